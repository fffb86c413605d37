"""Score checkpoints and rank them. No score flows back into learning."""

import functools
import math
from typing import NamedTuple

from relay_baselines.scoring import score_or
from relay_gym import Metrics, simulate
from relay_gym.metrics import level_of
from relay_gym.problem import Problem
from relay_gym.scenario import as_scenario
from relay_gym.support.progress import ignore
from relay_gym.wrapping.entry import Policy

#: How every warning of an agent that does worse than a simple rule begins.
POOR = "the agent has learned too little"

SLOTS_PER_LANE = 1000
# Many buffers take thousands of slots to fill, and until then a score can flatter.
_SLOTS_PER_LONG_LANE = 10_000


class Verdict(NamedTuple):
    metrics: Metrics
    deterministic: bool
    simulated: bool
    feasible: bool
    #: The largest share by which a limit is, or within the sampling error may be, exceeded.
    excess: float

    @property
    def exact(self) -> bool:
        return not self.simulated and self.metrics.error < math.inf


class Judge:
    """Scores a policy by its chain where it can, else by simulation, always with the same seed.

    Attributes:
        figures: The names of the `Metrics` that are logged.
        glances: Whether a full score would take longer than the training. A call then gives a rough
            one, and the checkpoints that may win are left to `confirm`.
        confirms_quickly: Whether to confirm all of those takes only seconds.
    """

    glances = confirms_quickly = False

    def __init__(self, problem: Problem, modes: tuple[bool, ...], slots: int, seed: int) -> None:
        self._problem = self._simulated = problem
        self._modes = modes
        self._slots, self._seed = slots, seed
        self.figures = (problem.objective.name, *problem.limits)

    def __call__(self, policy: Policy) -> Verdict:
        """The verdict on the better of the policy's modes."""
        verdicts = (self._verdict(self._glance(policy, mode), mode) for mode in self._modes)
        return max(verdicts, key=self.rank)

    def confirm(self, policy: Policy, deterministic: bool) -> Verdict:
        """A full score. If simulated, it has another seed than the glance that picked it."""
        metrics = self._score(policy, deterministic, self._slots, confirming=True)
        return self._verdict(metrics, deterministic)

    def sketch(self, policy: Policy) -> Verdict:
        """The verdict on a policy that is not meant to win, which may be rougher still."""
        return self(policy)

    def rank(self, verdict: Verdict) -> tuple[float, float]:
        """Higher is better: nearness to the limits first, then the objective."""
        return -max(verdict.excess, 0.0), self._problem.objective.sign * verdict.metrics.objective

    def _glance(self, policy: Policy, deterministic: bool) -> Metrics:
        return self._score(policy, deterministic, self._slots)

    def _score(
        self, policy: Policy, deterministic: bool, slots: int, confirming: bool = False
    ) -> Metrics:
        sample = functools.partial(self._simulate, policy, deterministic, slots, confirming)
        return score_or(sample, policy, as_scenario(self._problem), deterministic)[0]

    def _simulate(
        self, policy: Policy, deterministic: bool, slots: int, confirming: bool = False
    ) -> Metrics:
        per_lane = _SLOTS_PER_LONG_LANE if confirming else SLOTS_PER_LANE
        return simulate(
            policy,
            self._simulated,
            slots,
            self._seed + confirming,
            deterministic=deterministic,
            lanes=max(1, min(512, slots // per_lane)),
            progress=ignore,
            wrapped=False,
        )

    def _verdict(self, metrics: Metrics, deterministic: bool) -> Verdict:
        limits = self._problem.limits
        levels = [(limit, level_of(metrics, name, limit)) for name, limit in limits.items()]
        feasible = all(limit.keeps(level) for limit, level in levels)
        excess = max((limit.excess(end) for limit, level in levels for end in level), default=0.0)
        simulated = metrics.objective_ci is not None
        return Verdict(metrics, deterministic, simulated, feasible, excess)
