"""Score checkpoints and rank them. No score flows back into learning."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

from relay_agents.training.settings import has_long_queue
from relay_agents.training.snr_grid import estimate, on_snr_grid
from relay_baselines.exact import NotExact
from relay_baselines.exact.models.network.listing import count_states, shape_of
from relay_baselines.scoring import score, score_or
from relay_gym import Metrics, Scenario, simulate
from relay_gym.kinds import problem_of
from relay_gym.metrics import level_of
from relay_gym.scenario.rules import network_field
from relay_gym.support.progress import ignore

_SLOTS_PER_LANE = 1000
# Many buffers take thousands of slots to fill, and until then a score can flatter.
_SLOTS_PER_LONG_LANE = 10_000
# A glance simulates this many times fewer slots than a full score.
_GLANCE = 5
# To ask a network about more observations than this takes longer than a glance.
_MOST_LISTED = 2**19


class Verdict(NamedTuple):
    metrics: Metrics
    deterministic: bool
    feasible: bool
    #: The largest share by which a limit is, or within the sampling error may be, exceeded.
    excess: float

    @property
    def exact(self) -> bool:
        return self.metrics.throughput_ci is None and self.metrics.error < math.inf

    @property
    def rank(self) -> tuple[float, float]:
        """Higher is better: nearness to the limits first, then throughput."""
        # A policy that delivers nothing keeps most limits, and is no answer to any problem.
        if self.metrics.throughput <= 0:
            return -float("inf"), 0.0
        return -max(self.excess, 0.0), self.metrics.throughput


class Judge:
    """Scores a model by its chain where it can, else by simulation, always on one fading.

    On the grid of the SNRs, or in a network whose chain is not small, that would take longer than
    the training. There it only `glances`, and the checkpoints that may win are left to `confirm`.
    """

    def __init__(self, scenario: Scenario, modes: tuple[bool, ...], slots: int, seed: int) -> None:
        self._scenario = scenario
        self._modes = modes
        self._slots, self._seed = slots, seed
        self.on_grid = on_snr_grid(scenario)
        self.glances = self.on_grid or network_field(scenario) is not None

    def __call__(self, model: Any) -> Verdict:
        """The verdict on the better of the model's modes."""
        return max((self._score(model, mode) for mode in self._modes), key=lambda v: v.rank)

    def confirm(self, model: Any, deterministic: bool) -> Verdict:
        """A full score. If simulated, it meets other fading than the glance that picked it."""
        run = _simulation(self._slots, self._seed + 1, _SLOTS_PER_LONG_LANE)
        if self.on_grid:
            return self._alone(model, deterministic, run)
        return self._in_network(model, deterministic, run, try_exact=True)

    def sketch(self, model: Any) -> Verdict:
        """The verdict on a policy that is not meant to win, simulated where a score is slow."""
        if not has_long_queue(self._scenario):
            return self(model)
        run = _simulation(self._slots, self._seed, _SLOTS_PER_LANE)
        return self._verdict(simulate(model, self._scenario, deterministic=False, **run), False)

    def _score(self, model: Any, deterministic: bool) -> Verdict:
        scenario = self._scenario
        if self.on_grid:
            with contextlib.suppress(NotExact):
                return self._verdict(estimate(model, scenario, deterministic), deterministic)
        slots = max(self._slots // _GLANCE, _SLOTS_PER_LANE) if self.glances else self._slots
        run = _simulation(slots, self._seed, _SLOTS_PER_LANE)
        if network_field(scenario) is None:
            return self._alone(model, deterministic, run)
        small = count_states(shape_of(scenario)) * 4**scenario.relays <= _MOST_LISTED
        return self._in_network(model, deterministic, run, try_exact=small)

    def _alone(self, model: Any, deterministic: bool, run: dict[str, Any]) -> Verdict:
        return self._verdict(score(model, self._scenario, deterministic, **run)[0], deterministic)

    def _in_network(
        self, model: Any, deterministic: bool, run: dict[str, Any], try_exact: bool
    ) -> Verdict:
        # To send off what the buffers start with would pass for throughput.
        empty = self._scenario.replace(initial_queue=0)
        sample = functools.partial(simulate, model, empty, deterministic=deterministic, **run)
        found = score_or(sample, model, self._scenario, deterministic)[0] if try_exact else sample()
        return self._verdict(found, deterministic)

    def _verdict(self, metrics: Metrics, deterministic: bool) -> Verdict:
        limits = problem_of(self._scenario).limits
        levels = [(limit, level_of(metrics, name, limit)) for name, limit in limits.items()]
        feasible = all(limit.keeps(level) for limit, level in levels)
        excess = max((limit.excess(end) for limit, level in levels for end in level), default=0.0)
        return Verdict(metrics, deterministic, feasible, excess)


def _simulation(slots: int, seed: int, slots_per_lane: int) -> dict[str, Any]:
    lanes = max(1, min(512, slots // slots_per_lane))
    return {"slots": slots, "seed": seed, "lanes": lanes, "progress": ignore}
