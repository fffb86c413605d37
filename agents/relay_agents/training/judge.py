"""Score checkpoints and rank them. No score flows back into learning."""

import functools
import math
from typing import NamedTuple

from relay_baselines.scoring import score_or
from relay_gym import Metrics, simulate
from relay_gym.declared.dynamics import Tabled
from relay_gym.kinds import dynamics_for
from relay_gym.metrics import level_of
from relay_gym.problem import Problem
from relay_gym.support.progress import ignore
from relay_gym.wrapping.entry import Policy

#: How every warning of an agent that does worse than a simple rule begins.
POOR = "the agent has learned too little"

SLOTS_PER_LANE = 1000
# Many buffers take thousands of slots to fill, and until then a score can flatter.
_SLOTS_PER_LONG_LANE = 10_000
# A glance simulates this many times fewer slots than a full score.
_GLANCE = 5
# Of a system, conditions included. To score more of them exactly takes longer than a glance.
_MOST_STATES = 2**15
# A policy does nothing if a ratio's denominator is below this share of an earlier checkpoint's.
_IDLE = 1e-4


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
        glances: Whether a full score would take longer than the training. A call then gives a rough
            one, and the checkpoints that may win are left to `confirm`.
        confirms_quickly: Whether to confirm all of those takes only seconds.
    """

    glances = confirms_quickly = False

    def __init__(self, problem: Problem, modes: tuple[bool, ...], slots: int, seed: int) -> None:
        self._problem = self._simulated = problem
        self._modes = modes
        self._slots, self._seed = slots, seed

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

    def figures(self, metrics: Metrics) -> dict[str, float]:
        """Those that are logged."""
        levels = {name: metrics.figure(name) for name in self._problem.limits}
        return levels | {self._problem.objective.name: metrics.objective}

    def _glance(self, policy: Policy, deterministic: bool) -> Metrics:
        return self._score(policy, deterministic, self._slots_of_a_glance)

    @property
    def _slots_of_a_glance(self) -> int:
        return max(self._slots // _GLANCE, SLOTS_PER_LANE) if self.glances else self._slots

    def _score(
        self, policy: Policy, deterministic: bool, slots: int, confirming: bool = False
    ) -> Metrics:
        sample = functools.partial(self._simulate, policy, deterministic, slots, confirming)
        return score_or(sample, policy, self._problem, deterministic)[0]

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
        ends = ((limit, end) for limit, level in levels for end in level)
        # Any share of a bound of 0 is infinite, and would not tell which policy is nearest.
        excess = max((x.excess(end) if x.bound else x.sign * end for x, end in ends), default=0.0)
        simulated = metrics.objective_ci is not None
        return Verdict(metrics, deterministic, simulated, feasible, excess)


def scores_quickly(system: Problem) -> bool:
    """Whether every checkpoint of a declared system gets an exact score."""
    found = dynamics_for(system)
    if not isinstance(found, Tabled):
        return False
    return len(found.of_states) * len(found.of_conditions) <= _MOST_STATES


class SystemJudge(Judge):
    """The judge for a declared system. It glances at a large one by simulation."""

    def __init__(self, problem: Problem, modes: tuple[bool, ...], slots: int, seed: int) -> None:
        super().__init__(problem, modes, slots, seed)
        self.glances = not scores_quickly(problem)
        self._busiest = {limit.per: 0.0 for limit in problem.limits.values() if limit.per}

    def _glance(self, policy: Policy, deterministic: bool) -> Metrics:
        score = self._simulate if self.glances else self._score
        return score(policy, deterministic, self._slots_of_a_glance)

    def _verdict(self, metrics: Metrics, deterministic: bool) -> Verdict:
        verdict = super()._verdict(metrics, deterministic)
        self._busiest = {per: max(x, metrics.means[per]) for per, x in self._busiest.items()}
        # Nothing per nothing keeps a ratio, and is no answer to the problem.
        if any(metrics.means[per] <= _IDLE * most for per, most in self._busiest.items()):
            return verdict._replace(feasible=False, excess=math.inf)
        return verdict
