"""The judge of checkpoints for relays, which knows where a full score is slow."""

import contextlib
import dataclasses
import math

import numpy as np

from relay_agents.training.judge import Judge, Verdict
from relay_agents.training.relays.traits import has_long_queue, on_snr_grid
from relay_baselines.exact import NotExact
from relay_baselines.exact.engine.linear import one_thread
from relay_baselines.exact.models.correlated.chain import run_by_level
from relay_baselines.exact.models.correlated.evaluation import Questions
from relay_baselines.exact.models.correlated.links import grid_of
from relay_baselines.exact.models.correlated.transitions import FINENESS, transitions_of
from relay_baselines.exact.models.network.transitions import count_states, shape_of
from relay_baselines.exact.reading.readers import Gaps, reader_of
from relay_gym import Metrics, Scenario
from relay_gym.metrics import metrics_of
from relay_gym.problem import Problem
from relay_gym.scenario import as_scenario
from relay_gym.scenario.rules import network_field
from relay_gym.simulation.reading import read
from relay_gym.support import Floats, Observations
from relay_gym.wrapping.entry import Policy

# To ask a network about more observations than this takes longer than a glance.
_MOST_LISTED = 2**19
_TOLERANCE = 1e-4  # of an estimate


class RelayJudge(Judge):
    """It glances on the grid of the SNRs, with an `estimate`, and in a network."""

    def __init__(self, problem: Problem, modes: tuple[bool, ...], slots: int, seed: int) -> None:
        super().__init__(problem, modes, slots, seed)
        self._scenario = as_scenario(problem)
        self._in_network = network_field(self._scenario) is not None
        # An estimate is so near that few checkpoints seem to beat the best full score.
        self.confirms_quickly = self._on_grid = on_snr_grid(self._scenario)
        self.glances = self._on_grid or self._in_network
        if self._in_network:  # to send off what the buffers start with would pass for throughput
            self._simulated = problem.replace(initial_queue=0)

    def sketch(self, policy: Policy) -> Verdict:
        if not has_long_queue(self._scenario):
            return self(policy)
        return self._verdict(self._simulate(policy, False, self._slots), False)

    def rank(self, verdict: Verdict) -> tuple[float, float]:
        # A policy that delivers nothing keeps most limits, and is no answer to any problem.
        return (-math.inf, 0.0) if verdict.metrics.throughput <= 0 else super().rank(verdict)

    def figures(self, metrics: Metrics) -> dict[str, float]:
        return {name: metrics.figure(name) for name in ("throughput", "delay", "power")}

    def _glance(self, policy: Policy, deterministic: bool) -> Metrics:
        scenario = self._scenario
        if self._on_grid:
            with contextlib.suppress(NotExact):
                return estimate(policy, scenario, deterministic)
        slots = self._slots_of_a_glance
        listed = count_states(shape_of(scenario)) * 4**scenario.relays if self._in_network else 0
        if listed > _MOST_LISTED:
            return self._simulate(policy, deterministic, slots)
        return self._score(policy, deterministic, slots)


def estimate(policy: Policy, scenario: Scenario, deterministic: bool) -> Metrics:
    """From one question in each cell of the SNRs' first grid, which cannot tell its own `error`."""
    moves, grid = transitions_of(scenario), grid_of(scenario, FINENESS[0])
    choices_of = reader_of(read(policy, scenario, deterministic), scenario, gaps=Gaps())

    def ask(both_snrs: Observations) -> Floats:
        shown = both_snrs[:, : 4 + scenario.observe_source_snr].copy()
        shown[:, 2] *= scenario.observe_snr
        return np.clip([choices_of(shown).relay], 0.0, 1.0)

    with one_thread():
        (probabilities,) = Questions(ask, scenario, moves.levels, grid).in_the_middles()
        run = run_by_level(moves, grid, probabilities, None, _TOLERANCE)
    return dataclasses.replace(metrics_of(scenario, run.means), error=math.inf)
