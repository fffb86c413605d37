"""A quick estimate of a checkpoint on the grid of the two SNRs."""

import dataclasses
import math
from typing import Any

import numpy as np

from relay_baselines.exact import NotExact
from relay_baselines.exact.engine.krylov import one_thread
from relay_baselines.exact.models.correlated.asking import Questions
from relay_baselines.exact.models.correlated.links import grid_of
from relay_baselines.exact.models.correlated.long_run import run_by_level
from relay_baselines.exact.models.correlated.moves import FINENESS, moves_of
from relay_baselines.exact.models.correlated.reach import require_on_grid
from relay_baselines.exact.reading.gaps import Gaps
from relay_baselines.exact.reading.readers import reader_of
from relay_gym import Metrics, Scenario
from relay_gym.metrics import metrics_of
from relay_gym.support import Floats, Observations

_TOLERANCE = 1e-4


def on_snr_grid(scenario: Scenario) -> bool:
    """Whether `evaluate` scores its policies there."""
    if not (scenario.correlation or scenario.outdated_csi):
        return False
    try:
        require_on_grid(scenario)
    except NotExact:
        return False
    return True


def estimate(policy: Any, scenario: Scenario, deterministic: bool) -> Metrics:
    """From one question in each cell of the first grid. One grid alone cannot tell its `error`."""
    moves, grid = moves_of(scenario), grid_of(scenario, FINENESS[0])
    read = reader_of(policy, scenario, deterministic, gaps=Gaps())

    def ask(both_snrs: Observations) -> Floats:
        shown = both_snrs[:, : 4 + scenario.observe_source_snr].copy()
        shown[:, 2] *= scenario.observe_snr
        return np.clip([read(shown).relay], 0.0, 1.0)

    with one_thread():
        (odds,) = Questions(ask, scenario, moves.levels, grid).in_the_middles()
        run = run_by_level(moves, grid, odds, None, _TOLERANCE)
    return dataclasses.replace(metrics_of(scenario, run.means), error=math.inf)
