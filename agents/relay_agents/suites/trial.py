"""One run of the suite: name a learner, let it learn, and score the policy that it returns."""

import functools
import inspect
import os
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gymnasium.spaces import Discrete

from relay_agents.jobs import user_code
from relay_agents.jobs.contenders import Contender, literal, repeated, split_spec
from relay_agents.jobs.runner import labelled
from relay_agents.jobs.task import Outcome, Task, slug
from relay_agents.results import scoring
from relay_agents.results.records import Interval
from relay_agents.suites.counting import MakeEnv, Tally
from relay_agents.suites.records import Final, SuiteRun
from relay_agents.suites.tasks import BY_OUTAGE, TOLERANCE
from relay_agents.training.settings import ALGORITHMS, algorithms_for, check_settings
from relay_gym import Metrics, Scenario
from relay_gym.kinds import problem_of
from relay_gym.metrics import full_rate
from relay_gym.scenario import as_scenario, without_prices
from relay_gym.simulation.run import Progress
from relay_gym.support.origins import RelayWarning, is_users
from relay_gym.wrapping.entry import GIVE_THE_ENV, Policy, prepared
from relay_gym.wrapping.layers import is_env

Learn = Callable[[MakeEnv, int, int], object]

_FORM = "a learner is a function learn(make_env, steps, seed) that returns a policy"
_LEARNING_SHARE = 0.9  # of a run's progress bar


def parse_learners(given: object, steps: int) -> list[Contender]:
    """One learner, a list, or a dict from labels to learners."""
    learners = [replace(_parse(*pair), steps=steps) for pair in labelled(given)]
    if not learners:
        raise ValueError(f"name a learner: {', '.join(ALGORITHMS)} or module:function")
    for names in ([who.spec for who in learners], [who.title() for who in learners]):
        if (name := repeated(names)) is not None:
            raise ValueError(f"two learners are called {name!r}: give each its own label")
    return learners


def _parse(learner: object, label: str | None) -> Contender:
    if not isinstance(learner, str | os.PathLike):
        name = label or getattr(learner, "__name__", type(learner).__name__)
        return Contender(name, "object", _checked(learner, name))
    spec = os.fspath(learner).strip()
    name, given = split_spec(spec)
    label = given.pop("label", label)
    spec = spec if label is None or "label" in spec else f"{spec},label={label}"
    if name.lower() in ALGORITHMS:
        if "steps" in given:
            raise ValueError(f"{spec}: all learners have one budget, so give steps to the suite")
        settings = {key: literal(text) for key, text in given.items()}
        check_settings(name.lower(), {k: v for k, v in settings.items() if k != "tuned"})
        return Contender(spec, "algorithm", name.lower(), settings, label)
    if (reference := user_code.as_reference(name)) is None:
        if name.endswith(".py"):
            raise ValueError(f"name the function in {name}, as in {name}:learn")
        raise ValueError(
            f"unknown learner {name!r}: give {', '.join(ALGORITHMS)}, module:function or "
            "file.py:function. To score a policy that does not learn, use compare"
        )
    if given:
        raise ValueError(f"{name} takes no setting but label, not {', '.join(given)}")
    return Contender(spec, "function", reference, label=label)


def _checked(learn: object, name: str) -> Learn:
    if not callable(learn):
        raise ValueError(f"{name} is no function: {_FORM}")
    try:
        inspect.signature(learn).bind(None, None, None)
    except TypeError:
        raise ValueError(f"{name} takes {inspect.signature(learn)}, and {_FORM}") from None
    return learn


def cannot_act(who: Contender, scenario: Scenario) -> str | None:
    """Why one of our algorithms is no match for a task's actions."""
    if who.kind != "algorithm" or who.source in algorithms_for(scenario):
        return None
    return f"it needs {'discrete' if who.source == 'dqn' else 'continuous'} actions"


def declined(error: Exception, scenario: Scenario) -> str | None:
    """The reason, if this error of a user's learner says that the task is not one for it."""
    if isinstance(error, NotImplementedError):  # a library's is of a method that was misspelt
        file = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        reason = user_code.with_notes(error) or "it raised NotImplementedError"
        return reason if is_users(file) else None
    space = problem_of(scenario).action_space
    lacks = ("low", "high") if isinstance(space, Discrete) else ("n",)
    if isinstance(error, AttributeError) and type(error.obj) is type(space) and error.name in lacks:
        return f"it asks for .{error.name}, which a {type(space).__name__} space lacks"
    of_sb3 = isinstance(error, AssertionError) and "only supports" in str(error)
    return "its algorithm does not support these actions" if of_sb3 else None


def load_learner(who: Contender, scenario: Scenario) -> Learn:
    """Call it where `who.own_code()` is importable."""
    if who.kind != "algorithm":
        own = who.source if who.kind == "object" else user_code.import_name(who.source)
        return _checked(own, who.spec)

    def learn(make_env: MakeEnv, steps: int, seed: int) -> object:
        """The weights that it ends with. No score picks among its checkpoints."""
        from relay_agents.training.learner import Learner, own_torch_state  # loads PyTorch

        learner = Learner(scenario, who.source, seed, who.training(scenario), make_env)
        with own_torch_state():
            model = learner.learn()
        return learner.model_with(scenario, model.policy.state_dict(), model.num_timesteps)

    return learn


@dataclass(frozen=True, kw_only=True)
class Trial(Task[SuiteRun]):
    """Its contender is a learner, whose `steps` are the budget."""

    task: str
    seed: int
    scenario: Scenario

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
        try:
            returned = learn(make_env, budget, seed)
        except Exception as error:
            if (reason := declined(error, self.scenario)) is None or tally.marks[-1].steps:
                raise
            return Outcome(replace(self.record(), skipped=reason))
        seconds, marks = time.perf_counter() - start, tally.marks
        if tally.refusal is not None:
            raise ValueError(tally.refusal)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            final = self._final(_policy_of(returned, self.scenario, marks[-1].steps))
        ours = (x for x in caught if x.category in (UserWarning, RelayWarning))
        said = [*dict.fromkeys(str(each.message) for each in ours)]
        run = replace(self.record(), priced=make_env.priced, marks=marks, seconds=seconds)
        return Outcome(replace(run, final=final, warnings=said))

    def _final(self, policy: Policy) -> Final:
        # Each seed meets other fading, so that the interval over seeds holds the sampling error.
        own = replace(self.simulation, seed=self.simulation.seed + self.seed)
        scenario, sampling = self.scenario, scoring.Sampling(own)
        # By the mean alone: the benefit of a doubt would favour policies that must be sampled.
        keeps = functools.partial(Metrics.keeps_limits, scenario=scenario, tolerance=TOLERANCE)
        scores = scoring.score_modes(policy, scenario, sampling, keeps_limits=keeps)
        mode, reference = next(iter(scores)), scoring.reference(scenario)
        metrics = scores[mode].metrics
        share = problem_of(scenario).objective.share(metrics.objective, reference.throughput)
        by_outage = self.task == BY_OUTAGE
        ratio_ci = _ratio_interval(metrics, scenario, reference.optimum) if by_outage else None
        return Final(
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


def _ratio_interval(metrics: Metrics, scenario: Scenario, best: Metrics | None) -> Interval:
    """That of a sampled outage ratio. The outage is the share of the full rate that is missing."""
    if metrics.throughput_ci is None or best is None or not best.outage:
        return None
    full = full_rate(scenario)
    high, low = (max((1 - end / full) / best.outage, 0.0) for end in metrics.throughput_ci)
    return low, high


def _policy_of(returned: Any, scenario: Scenario, counted: int) -> Policy:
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
        start = {"initial_queue": scenario.initial_queue}
        if without_prices(as_scenario(env)).replace(**start) != scenario:
            raise ValueError("the env that the learner returned is not one from make_env")
    try:
        return prepared(policy, env if pair else scenario, wrapped=pair or None)[0]
    except (TypeError, ValueError) as error:
        cause = user_code.with_notes(error).replace(GIVE_THE_ENV, "return (policy, env)")
        raise ValueError(cause) from error
