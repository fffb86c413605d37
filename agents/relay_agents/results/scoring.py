"""Score one policy, without simulation where possible, and judge it against the limits."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import relay_baselines
from relay_baselines.exact import NotExact, Regret, solvable
from relay_baselines.exact.engine.model import Bound
from relay_baselines.exact.models import model_of
from relay_baselines.exact.regret import sampled_regret
from relay_baselines.scoring import score, score_or, why_not_exact
from relay_gym import Metrics, Scenario, System, simulate
from relay_gym.declared.rules import RuleOfFields
from relay_gym.kinds import problem_of
from relay_gym.metrics import broken_limits, outage_ratio
from relay_gym.policies.forms import is_module
from relay_gym.simulation.reading import modes_unspoken, read, reading_of
from relay_gym.simulation.run import SEGMENTS, Progress, batch_lanes
from relay_gym.support import checks
from relay_gym.support.progress import ignore
from relay_gym.wrapping.entry import Policy, unwrapped

SLOTS = 10**6
# Not 0, the seed that policies are tuned with by default: none is scored on fading it has met.
SEED = 2013
# A count of this many is good to about a fifth.
LEAST_OUTAGES = 100

#: Each mode of a learned policy, as the argument `deterministic` asks for it.
MODES = {"deterministic": True, "sampled": False}
_OBSERVED = {"observe_snr", "observe_source_snr", "hidden"}


@dataclass(frozen=True)
class Simulation:
    """The arguments of `simulate` that give every policy the same fading."""

    slots: int
    seed: int
    lanes: int

    @classmethod
    def of(cls, slots: object = SLOTS, seed: object = SEED) -> "Simulation":
        slots = checks.whole(SEGMENTS)("slots", slots)
        return cls(slots, checks.whole(0)("the simulation's seed", seed), batch_lanes(slots))

    def score(
        self,
        policy: Policy,
        scenario: Scenario | System,
        mode: bool | None,
        tell: Progress | None = None,
    ) -> "Score":
        asked = self.keywords(scenario)
        return Score(*score(policy, scenario, mode, progress=tell, **asked))

    def keywords(self, scenario: Scenario | System) -> dict[str, Any]:
        """One lane less where a batch could pass for a single observation of a network."""
        width = problem_of(scenario).observation_space.shape[0]
        return vars(self) | {"lanes": min(self.lanes, batch_lanes(self.slots, width))}


class Sampling:
    """Scores as a `Simulation` does, and where it simulates, keeps the regret of the same slots."""

    def __init__(self, simulation: Simulation) -> None:
        self._regrets: dict[bool | None, Regret] = {}
        self._simulation = simulation

    def score(
        self,
        policy: Policy,
        scenario: Scenario | System,
        mode: bool | None,
        tell: Progress | None = None,
    ) -> "Score":
        model, slots, seed = model_of(scenario), self._simulation.slots, self._simulation.seed

        def sample() -> Metrics:
            try:
                found = sampled_regret(
                    model, read(policy, model.problem, mode), None, slots, seed, tell
                )
            except NotExact:  # there is no optimum to hold it to
                asked = self._simulation.keywords(scenario)
                asked["progress"] = tell or ignore
                return simulate(policy, scenario, deterministic=mode, wrapped=False, **asked)
            self._regrets[mode] = found
            return found.metrics

        return Score(*score_or(sample, policy, scenario, mode))

    def regret(
        self, policy: Policy, scenario: Scenario | System, mode: bool | None
    ) -> Regret | None:
        """That of a policy which was scored here, exact or sampled. None without an optimum."""
        if mode not in self._regrets and solvable(scenario):
            with contextlib.suppress(NotExact):
                return relay_baselines.regret(policy, scenario, mode, wrapped=False)
        return self._regrets.get(mode)


Scorer = Simulation | Sampling


@dataclass(frozen=True)
class Score:
    """Metrics, and the reason if they had to be simulated.

    Early results hold scores `on_training_rows`, which the held-out reference does not apply to.
    `reading` is the line on how the policy was read, which early results lack.
    """

    metrics: Metrics
    why_simulated: str | None = None
    on_training_rows: bool = False
    reading: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "reading", self.reading or self.metrics.reading)

    @property
    def exact(self) -> bool:
        """Whether it is free of sampling. On a grid it still has `metrics.error`."""
        return self.metrics.objective_ci is None


@dataclass(frozen=True)
class Reference:
    """What shares are taken of: the optimum, or a bound and why the optimum is unknown.

    Attributes:
        throughput: The objective of that optimum or bound. Infinite if no bound is `known`.
        caveat: The solver's warning, where its policy and its bound do not meet.
        sees_more: Whether `optimum` sees what the observation hides, and so is a bound too.
    """

    throughput: float
    proved: bool
    method: str
    optimum: Metrics | None
    why_not_exact: str | None = None
    caveat: str | None = None
    sees_more: bool = False

    @property
    def error(self) -> float:
        """The relative error of `throughput`. A bound without an `optimum` has none."""
        return 0.0 if self.optimum is None else self.optimum.error

    @property
    def known(self) -> bool:
        """False for a system that is too large to list, which has not even a bound."""
        return math.isfinite(self.throughput)

    @property
    def is_bound(self) -> bool:
        return self.optimum is None or self.sees_more

    @property
    def name(self) -> str:
        return "bound" if self.is_bound else "optimum"

    def share(self, throughput: float) -> float | None:
        """Of a scenario's reference. `Objective.share` serves any problem."""
        return throughput / self.throughput if self.throughput > 0 else None

    def outage_ratio(self, outage: float | None, slots: int | None = None) -> float | None:
        """An outage over the optimum's. None against a bound, which no policy need come near.

        `slots` is the length of the simulation that measured it, which must have seen enough.
        """
        if self.optimum is None or self.sees_more or outage is None:
            return None
        if slots is not None and outage * slots < LEAST_OUTAGES:
            return None
        return outage_ratio(outage, self.optimum.outage)


def reference(scenario: Scenario | System) -> Reference:
    try:
        best = relay_baselines.solve(scenario)
    except NotExact as error:
        try:
            bound = relay_baselines.upper_bound(scenario)
        except NotExact:
            bound = Bound(problem_of(scenario).objective.sign * math.inf, True, "none")
        why = why_not_exact(error)
        return Reference(float(bound.value), bool(bound.proved), bound.method, None, why)
    metrics, caveat = best.metrics, model_of(scenario).shortfall()
    return Reference(
        metrics.objective, bool(best.proved), best.method, metrics, None, caveat, best.sees_more
    )


def optimal_rules(scenario: Scenario | System, known: Reference) -> str | None:
    """None also where the optimum is not pinned down, since its rules would be no surer."""
    if known.optimum is None or known.caveat is not None:
        return None
    try:
        return relay_baselines.solve(scenario).table()
    except NotExact:
        return None


@contextlib.contextmanager
def caveat_unspoken() -> Iterator[None]:
    """For work whose output has the `Reference.caveat`, of which every `solve` would warn again."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the optimum (is not pinned down|keeps the limits|takes)")
        yield


def same_problem(needs: Mapping[str, object]) -> bool:
    """Whether a policy's needs change only what it sees, so that the reference is its own too."""
    return needs.keys() <= _OBSERVED


def as_needed(
    policy: Policy, scenario: Scenario | System
) -> tuple[Scenario | System, dict[str, object]]:
    """The scenario that a policy must run in, and the fields in which that differs."""
    needs = policy.needs if isinstance(policy, relay_baselines.Baseline) else {}
    if not needs:
        return scenario, {}
    fields = problem_of(scenario).fields()
    changed = {name: value for name, value in needs.items() if fields[name] != value}
    return scenario.replace(**needs), changed


def score_modes(
    policy: Policy,
    scenario: Scenario | System,
    simulation: Scorer,
    progress: Progress | None = None,
    keeps_limits: Callable[[Metrics], bool] | None = None,
) -> dict[str, Score]:
    """A learned policy's score in each of its modes, or another's only score, under the name "".

    The mode that counts comes first: the policy's own if it has one, else the better.
    """
    bare, tell = unwrapped(policy)[0], progress or ignore
    learned = hasattr(bare, "predict") or is_module(bare)
    by_default = read(policy, problem := problem_of(scenario), None)
    if not learned or isinstance(bare, relay_baselines.Baseline | RuleOfFields):
        return {"": simulation.score(by_default, scenario, None, progress)}
    by_default = reading_of(by_default, problem, None)
    if not by_default.has_modes:
        only = "sampled" if by_default.draws or by_default.varies else "deterministic"
        return {only: simulation.score(by_default, scenario, None, progress)}
    with modes_unspoken():
        scores = {
            "deterministic": simulation.score(policy, scenario, True, lambda done: tell(done / 2)),
            "sampled": simulation.score(policy, scenario, False, lambda done: tell((1 + done) / 2)),
        }
    keeps = keeps_limits or (lambda x: not broken_limits(x, scenario, allowance(scenario, 0)))

    def merit(mode: str) -> tuple[bool, bool, float]:
        own = getattr(bare, "deterministic", None) is MODES[mode]
        metrics = scores[mode].metrics
        return own, keeps(metrics), problem.objective.sign * metrics.objective

    first, second = sorted(scores, key=merit, reverse=True)
    why = "its own" if merit(first)[0] else "the better of its two"
    chosen = replace(scores[first], reading=f"{scores[first].reading} That mode is {why}.")
    return {first: chosen, second: scores[second]}


def allowance(scenario: Scenario | System, tolerance: object) -> float:
    """The share by which a limit may be passed: the user's, or the accuracy of the solver."""
    return float(
        max(checks.between(0, 1)("tolerance", tolerance), model_of(scenario).limit_tolerance())
    )
