"""One run of a suite: let a learner learn, and score the policy that it returns."""

import contextlib
import functools
import time
import warnings
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

from relay_agents.jobs import user_code
from relay_agents.jobs.task import Outcome, Task, slug
from relay_agents.report.losses import CostlyState, costly_states
from relay_agents.results import scoring
from relay_agents.results.records import Interval
from relay_agents.results.scoring import Sampling, Simulation
from relay_agents.suites.challenge import RARE
from relay_agents.suites.counting import MakeEnv, Tally
from relay_agents.suites.facts import TaskFacts
from relay_agents.suites.learners import declined, load_learner
from relay_agents.suites.records import MAP, Final, SuiteRun
from relay_agents.suites.tasks import BY_OUTAGE, TOLERANCE
from relay_baselines.exact import NotExact
from relay_baselines.exact.models import model_of
from relay_gym import Metrics, Scenario, System
from relay_gym.kinds import problem_of
from relay_gym.metrics import full_rate
from relay_gym.policies.generators import borrowed_generators
from relay_gym.simulation.run import Progress
from relay_gym.support.origins import RelayWarning
from relay_gym.wrapping.entry import GIVE_THE_ENV, Policy, prepared
from relay_gym.wrapping.layers import is_env

_LEARNING_SHARE = 0.9  # of a run's progress bar
# So many of the policies that a learner yields are scored, in so many slots if they are sampled.
_CURVE_POINTS, _CURVE_SLOTS = 10, 100_000


@dataclass(frozen=True, kw_only=True)
class Trial(Task[SuiteRun]):
    """Its contender is a learner, whose `steps` are the budget. The challenge has `facts`."""

    task: str
    seed: int
    facts: TaskFacts | None = None

    @property
    def name(self) -> str:
        return f"{slug(self.task)}-{super().name}"

    def record(self) -> SuiteRun:
        spec, label = self.contender.spec, self.contender.title()
        return SuiteRun(learner=spec, label=label, task=self.task, seed=self.seed, point=self.point)

    def carry_out(self, progress: Progress) -> Outcome[SuiteRun]:
        budget, seed = self.contender.steps or 0, self.seed
        learn = load_learner(self.contender, self.scenario)
        tally = Tally(self.scenario, budget, lambda share: progress(_LEARNING_SHARE * share))
        make_env, start = MakeEnv(self.scenario, tally, seed), time.perf_counter()
        curve, paused = list[tuple[int, float]](), 0.0
        try:
            returned = learn(make_env, budget, seed)
            if isinstance(returned, Generator):
                returned, curve, paused = self._followed(returned, tally)
        except Exception as error:
            if (reason := declined(error, self.scenario)) is None or tally.marks[-1].steps:
                raise
            return Outcome(replace(self.record(), skipped=reason))
        seconds, marks = time.perf_counter() - start - paused, tally.marks
        if tally.refusal is not None:
            raise ValueError(tally.refusal)
        steps, sampling = marks[-1].steps, self._sampling(self.simulation)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            policy = _policy_of(returned, self.scenario, steps)
            final = self._final(policy, sampling)
            costliest, files = self._faults(policy, scoring.MODES.get(final.mode), sampling)
        ours = (x for x in caught if x.category in (UserWarning, RelayWarning))
        said = [*dict.fromkeys(str(each.message) for each in ours)]
        run = replace(self.record(), priced=make_env.priced, marks=marks, seconds=seconds)
        run = replace(run, final=final, warnings=said, logged=tally.logged, costliest=costliest)
        if curve:
            run = replace(run, curve=[*(x for x in curve if x[0] < steps), (steps, run.score)])
        return Outcome(run, files)

    def _followed(
        self, learner: Generator[object, None, object], tally: Tally
    ) -> tuple[object, list[tuple[int, float]], float]:
        """The last policy, the scores of some before it, and the seconds that scoring took."""
        spacing = (self.contender.steps or 0) / _CURVE_POINTS
        least = min(model_of(self.scenario).least_slots(), scoring.SLOTS)
        brief = Simulation.of(max(_CURVE_SLOTS, least))
        last, curve, paused = None, list[tuple[int, float]](), 0.0
        while True:
            try:
                last = next(learner)
            except StopIteration as end:
                return last if end.value is None else end.value, curve, paused
            steps, start = tally.marks[-1].steps, time.perf_counter()
            if not curve or steps // spacing > curve[-1][0] // spacing:
                with borrowed_generators(), warnings.catch_warnings(action="ignore"):
                    policy = _policy_of(last, self.scenario, steps)
                    final = self._final(policy, self._sampling(brief))
                curve.append((steps, replace(self.record(), final=final).score))
                paused += time.perf_counter() - start

    def _sampling(self, simulation: Simulation) -> Sampling:
        """Each seed meets other fading, so that the interval over seeds has the sampling error."""
        return Sampling(replace(simulation, seed=simulation.seed + self.seed))

    def _final(self, policy: Policy, sampling: Sampling) -> Final:
        scenario, objective = self.scenario, problem_of(self.scenario).objective
        # By the mean alone: the benefit of a doubt would favour policies that must be sampled.
        keeps = functools.partial(Metrics.keeps_limits, scenario=scenario, tolerance=TOLERANCE)
        scores = scoring.score_modes(policy, scenario, sampling, keeps_limits=keeps)
        mode, reference = next(iter(scores)), scoring.reference(scenario)
        metrics = scores[mode].metrics
        share = objective.share(metrics.objective, reference.throughput)
        by_outage = self.task == BY_OUTAGE
        ratio_ci = _ratio_interval(metrics, scenario, reference.optimum) if by_outage else None
        final = Final(
            throughput=metrics.objective,
            share_of_optimum=share or 0.0,
            outage_ratio=reference.outage_ratio(metrics.outage),
            outage_ratio_ci=ratio_ci,
            excess=metrics.excess(scenario),
            keeps_limits=keeps(metrics),
            bound=reference.is_bound,
            mode=mode,
            simulated=not scores[mode].exact,
            error=metrics.error,
            reading=scores[mode].reading,
        )
        if self.facts is None:
            return final
        counted = self.facts.counted(metrics)
        return replace(
            final,
            throughput=counted,
            share_of_optimum=objective.share(counted, self.facts.optimum) or 0.0,
            outage_ratio=counted / self.facts.optimum if self.facts.skill == RARE else None,
            bound=False,  # `facts_of` has proved that memory attains the optimum
            score=self.facts.score(counted),
        )

    def _faults(
        self, policy: Policy, mode: bool | None, sampling: Sampling
    ) -> tuple[list[CostlyState], dict[str, bytes]]:
        """The policy's costliest states, and the file of its map if it has one."""
        from relay_agents.report import maps, plots  # loads matplotlib

        found, files = sampling.regret(policy, self.scenario, mode), {}
        with contextlib.suppress(NotExact):
            files[MAP] = plots.as_png(maps.map_of(policy, self.scenario, mode, found), dpi=90)
        return [] if found is None else costly_states(found), files


def _ratio_interval(metrics: Metrics, scenario: Any, best: Metrics | None) -> Interval:
    """That of a sampled outage ratio. The outage is the share of the full rate that is missing."""
    if metrics.throughput_ci is None or best is None or not best.outage:
        return None
    full = full_rate(scenario)
    high, low = (max((1 - end / full) / best.outage, 0.0) for end in metrics.throughput_ci)
    return low, high


def _policy_of(returned: Any, scenario: Scenario | System, counted: int) -> Policy:
    """What a learner returned, ready to be scored."""
    pair = isinstance(returned, tuple | list) and len(returned) == 2 and is_env(returned[1])
    policy, env = returned if pair else (returned, None)
    if policy is None or isinstance(policy, tuple):
        raise ValueError(f"a learner returns a policy, or (policy, env), not {returned!r:.60}")
    claimed = getattr(getattr(policy, "sb3_model", policy), "num_timesteps", 0)
    if isinstance(claimed, int) and claimed > 1.1 * counted:
        raise ValueError(
            f"the model has learned from {claimed:,} steps, and only {counted:,} were taken in "
            "envs from make_env: others cannot be counted"
        )
    if env is not None:
        start = {"initial_queue": scenario.initial_queue} if isinstance(scenario, Scenario) else {}
        if problem_of(env, start).unpriced() != problem_of(scenario):
            raise ValueError("the env that the learner returned is not one from make_env")
    try:
        return prepared(policy, env if pair else scenario, wrapped=pair or None)[0]
    except (TypeError, ValueError) as error:
        cause = user_code.with_notes(error).replace(GIVE_THE_ENV, "return (policy, env)")
        raise ValueError(cause) from error
