"""Turn what was asked into tasks, and find every mistake before any of them starts."""

import contextlib
import functools
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from relay_agents.comparison.relays import specifics_of
from relay_agents.comparison.task import PolicyTask
from relay_agents.files import StrPath
from relay_agents.jobs import user_code
from relay_agents.jobs.contenders import Contender, baseline_names, parse, repeated
from relay_agents.jobs.folder import key_of
from relay_agents.jobs.runner import as_list, labelled
from relay_agents.jobs.task import digest, imported_by
from relay_agents.jobs.user_code import Module
from relay_agents.report.wording import settings
from relay_agents.results.scoring import Simulation
from relay_baselines.exact import NotExact
from relay_baselines.exact.models import model_of
from relay_baselines.scoring import why_not_exact
from relay_gym import Scenario, System
from relay_gym.declared.names import reference_of
from relay_gym.kinds import problem_of

ALL_BASELINES = "baselines"
# A new release must not orphan a job. Scores that it corrects go by the revision of the folder.
_KEYED_AS = "0.1.0"
_OUT_OF_REACH = "no policy can meet"  # every solver says so


class SweepWarning(UserWarning):
    """Some values of a sweep give the same system, or a limit that no policy meets."""


def swept(source: object, sweep: Mapping[str, object]) -> list[Any]:
    """One for each combination of the values. Without any field, only the scenario itself."""
    scenario, values = problem_of(source).scenario, {name: as_list(sweep[name]) for name in sweep}
    points = specifics_of(scenario).combinations(values)
    problems = dict.fromkeys(problem_of(scenario, each) for each in points)
    if len({each.objective for each in problems}) > 1:
        raise ValueError("the sweep changes the objective, so its points cannot be compared")
    return [each.scenario for each in problems]


def why_left_out(scenario: Scenario | System, values: Mapping[str, object]) -> str | None:
    """A note if no policy meets the limits at these `values` of a sweep. Any mistake is raised."""
    try:
        model_of(scenario).check()
    except NotExact:
        return None
    except ValueError as error:
        cause = f"at {settings(values)}: {user_code.describe(error)}"
        if _OUT_OF_REACH not in cause:
            raise ValueError(cause) from error
        return cause
    return None


class Plan(NamedTuple):
    """A job's key, its runs, and for each scenario the baselines that cannot run there, and why."""

    key: str
    tasks: list[PolicyTask]
    left_out: list[dict[str, str]]


@dataclass(frozen=True, kw_only=True)
class Job:
    """The checked arguments of `compare`, with one scenario for each point of a sweep.

    Attributes:
        fitted_on: For each scenario, where its policies are trained and tuned.
        field: As in `Results`.
    """

    scenarios: Sequence[Scenario | System]
    fitted_on: Sequence[Scenario | System]
    field: str | None
    policies: object
    add_baselines: bool
    seeds: list[int]
    steps: int | None
    train_part: tuple[float, float] | None
    tolerance: float
    simulation: Simulation
    include: tuple[Path, ...]
    as_in_0_1: bool = False

    @functools.cached_property
    def problem_code(self) -> list[Module]:
        """The user's modules that the scenarios run, such as a channel."""
        names = {name for each in self.scenarios for name in imported_by(each)}
        return user_code.sources_of(sorted(names))

    def problem_files(self, scenario: Scenario | System) -> list[Path]:
        data = problem_of(scenario).data_files().values()
        return [*data, *(module.file for module in self.problem_code)]

    @functools.cached_property
    def scenario_keys(self) -> list[str]:
        """A file counts by its content, wherever it lies."""
        keys = []
        for scenario in self.scenarios:
            problem = problem_of(scenario)
            fields = specifics_of(scenario).keyed_fields() | dict.fromkeys(problem.data_files())
            parts = [_KEYED_AS, fields, list(map(self._digest_of, self.problem_files(scenario)))]
            if any(map(user_code.is_transient, imported_by(scenario))):
                parts.append(problem.identity())  # no file tells what its code does
            keys.append(digest(*parts))
        return keys

    @functools.cached_property
    def _digest_of(self) -> Callable[[Path], str]:
        return functools.cache(user_code.digest_of)

    def plan(self, out: StrPath | None) -> Plan:
        """In a folder that version 0.1 began, the job goes on as it began."""
        today, held = self._plan(), None if out is None else key_of(out)
        if held not in (None, today.key) and any(task.trains for task in today.tasks):
            with contextlib.suppress(ValueError):  # it has a setting that is new
                if (earlier := replace(self, as_in_0_1=True)._plan()).key == held:
                    return earlier
        return today

    def _plan(self) -> Plan:
        named, every_baseline = self._contenders()
        given = {who.source for who in named if who.kind == "baseline" and not who.settings}
        tasks, left_out = [], []
        for point, fitted_on in enumerate(self.fitted_on):
            reasons = specifics_of(fitted_on).baselines(given, every_baseline, self.scenarios)
            applies = [name for name, reason in reasons.items() if reason is None]
            wanted = {name: why for name, why in reasons.items() if every_baseline or name in given}
            left_out.append({name: why_not_exact(why) for name, why in wanted.items() if why})
            added = [self._parsed(name) for name in applies if every_baseline and name not in given]
            for who in [*named, *added]:
                if who.kind != "baseline" or who.settings or who.source in applies:
                    tasks += self._tasks_of(who, point)
        for who in named:
            if not any(task.contender is who for task in tasks):
                who.load(self.fitted_on[0])  # raises with the reason
                raise ValueError(f"{who.spec} does not apply to this scenario")
        if not tasks:
            raise ValueError("there is nothing to compare: name a policy")
        allowed = [specifics_of(each).keyed_allowance(self.tolerance) for each in self.scenarios]
        key = digest(self.field, allowed, sorted((task.point, task.key) for task in tasks))
        # The runs that train come first, since they take longest.
        return Plan(key, sorted(tasks, key=lambda task: not task.trains), left_out)

    def _contenders(self) -> tuple[list[Contender], bool]:
        pairs = labelled(self.policies)
        wanted = [(p, label) for p, label in pairs if not (type(p) is str and p == ALL_BASELINES)]
        named: dict[str, Contender] = {}
        for who in (self._parsed(*pair) for pair in wanted):
            earlier = named.setdefault(
                who.spec, replace(who, steps=self.steps, as_in_0_1=self.as_in_0_1)
            )
            if earlier.source is not who.source and who.kind == "object":
                raise ValueError(f"two policies are called {who.spec!r}: pass a dict of labels")
            if earlier.label != who.label:
                raise ValueError(f"{who.spec} is given twice, with different labels")
        if (title := repeated([who.title() for who in named.values()])) is not None:
            raise ValueError(f"two policies are called {title!r}: give one another label")
        none_named = all(who.kind != "baseline" for who in named.values())
        return list(named.values()), len(wanted) < len(pairs) or (self.add_baselines and none_named)

    def _parsed(self, policy: object, label: str | None = None) -> Contender:
        return parse(policy, label, baseline_names(*self.scenarios))

    def _tasks_of(self, who: Contender, point: int) -> list[PolicyTask]:
        scenario, fitted_on, code = self.scenarios[point], self.fitted_on[point], who.own_code()
        source: object = who.source
        if who.kind == "algorithm":
            training = who.training(fitted_on)
            if self.as_in_0_1:
                training.pop("learn_potential", None)
            source = [source, training]
        elif who.kind != "baseline" or who.settings:
            with user_code.importable(code):
                who.load(scenario, fitted_on=fitted_on)
        if who.kind == "baseline":
            source = specifics_of(scenario).keyed_baseline(who.source)
        elif who.kind in ("agent", "zip"):
            source = None
        elif who.kind == "object":  # what an object holds cannot be told, so it never resumes
            source = uuid.uuid4().hex

        include = self.include if code or self.problem_code else ()
        read = [*who.files(), *include, *(module.file for module in code)]
        key = [
            [who.spec, who.label, source, who.settings],
            list(map(self._digest_of, read)),
            [self.scenario_keys[point], self.train_part, self.simulation],
        ]
        inputs = {file: self._digest_of(file) for file in read + self.problem_files(scenario)}
        seeds: Sequence[int | None] = self.seeds if who.kind == "algorithm" else [None]
        return [
            PolicyTask(
                point=point,
                contender=who,
                seed=seed,
                scenario=scenario,
                fitted_on=fitted_on,
                simulation=self.simulation,
                key=digest(key, seed),
                code=(*code, *self.problem_code),
                inputs=inputs,
                data_files=problem_of(scenario).data_files(),
                class_name=reference_of(type(scenario)),
            )
            for seed in seeds
        ]
