"""The kinds of finite model."""

from relay_baselines.exact.engine.model import FiniteModel, NotExact
from relay_baselines.exact.models.banded.model import Banded
from relay_baselines.exact.models.correlated.model import OnSnrGrid
from relay_baselines.exact.models.network.model import Listed
from relay_baselines.exact.models.source_snr import WithSourceSnr
from relay_baselines.exact.models.table.model import OnTable
from relay_gym.kinds import problem_of
from relay_gym.wrapping.entry import warn_of_other_problem

#: A scenario belongs to the first that covers it.
MODELS: list[type[FiniteModel]] = [OnTable, Listed, OnSnrGrid, WithSourceSnr, Banded]


def model_of(scenario: object) -> FiniteModel:
    warn_of_other_problem(scenario)
    unpriced = problem_of(scenario).unpriced()
    for kind in MODELS:
        if kind.covers(unpriced.scenario):
            return kind(unpriced)
    raise NotExact.because(f"no exact model covers this {type(unpriced.scenario).__name__}")
