"""The kinds of finite model."""

from relay_baselines.exact.engine.model import FiniteModel
from relay_baselines.exact.models.banded.model import Banded
from relay_baselines.exact.models.correlated.model import OnSnrGrid
from relay_baselines.exact.models.network.model import Listed
from relay_baselines.exact.models.source_snr import WithSourceSnr
from relay_gym.scenario import as_scenario, without_prices
from relay_gym.wrapping.entry import warn_of_other_problem

#: A scenario belongs to the first that covers it.
MODELS: list[type[FiniteModel]] = [Listed, OnSnrGrid, WithSourceSnr, Banded]


def model_of(scenario: object) -> FiniteModel:
    warn_of_other_problem(scenario)
    problem = without_prices(as_scenario(scenario))
    return next(kind for kind in MODELS if kind.covers(problem))(problem)
