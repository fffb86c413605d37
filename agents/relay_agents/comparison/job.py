"""Turn what was asked into tasks, and find every mistake before any of them starts."""

import functools
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from relay_agents.comparison import edits, references, user_code
from relay_agents.comparison.contenders import Contender, parse
from relay_agents.comparison.task import Task, digest
from relay_agents.files import StrPath
from relay_agents.results.scoring import Simulation
from relay_baselines.catalogue import obstacles, selection_obstacles
from relay_baselines.scoring import why_not_exact
from relay_gym import Scenario
from relay_gym.channels.identity import channel_digest
from relay_gym.scenario.rules import KINDS, network_field
from relay_gym.support.checks import hint, whole

ALL_BASELINES = "baselines"
# A new release must not orphan a job. Scores that it corrects go by the revision of the folder.
_KEYED_AS = "0.1.0"
_LATER_FIELDS = {"relays", "deadline", "observe_source_snr", "outdated_csi"}


@dataclass(frozen=True, kw_only=True)
class Job:
    """The checked arguments of `compare`, with one scenario for each point of a sweep."""

    scenarios: list[Scenario]
    policies: Any
    add_baselines: bool
    seeds: list[int]
    steps: int | None
    train_part: tuple[float, float] | None
    simulation: Simulation
    include: tuple[Path, ...]
    as_in_0_1: bool = False

    def channel_code(self) -> list[references.Module]:
        names = sorted({each.fading for each in self.scenarios if ":" in each.fading})
        return [module for name in names for module in references.sources(name)]

    def channel_files(self, scenario: Scenario) -> list[Path]:
        return [*_trace(scenario), *(module.file for module in self.channel_code())]

    def scenario_key(self, scenario: Scenario) -> str:
        # Fields that an earlier release lacked are left out at their defaults, so its jobs resume.
        unset = _LATER_FIELDS - scenario.changes().keys()
        fields = {k: v for k, v in scenario.to_dict().items() if k not in unset} | {"trace": None}
        parts = [_KEYED_AS, fields, list(map(self._digest_of, self.channel_files(scenario)))]
        if references.is_transient(scenario.fading):  # no file tells what this class does
            parts.append(self._channel_digest(scenario))
        return digest(*parts)

    @functools.cached_property
    def _channel_digest(self) -> Any:
        return functools.cache(channel_digest)

    @functools.cached_property
    def _digest_of(self) -> Callable[[Path], str]:
        return functools.cache(edits.digest_of)

    def plan(self) -> tuple[list[Task], list[dict[str, str]]]:
        """Every run, and for each scenario the baselines that cannot run there, with the reasons.

        The runs that train come first, since they take longest.
        """
        named, every_baseline = self._contenders()
        given = {who.source for who in named if who.kind == "baseline" and not who.settings}
        # A sweep that reaches networks keeps their rules at one relay, so their curves are whole.
        every_rule = every_baseline and any(map(network_field, self.scenarios))
        tasks, left_out = [], []
        for point, scenario in enumerate(self.scenarios):
            fitted_on = self._fitted_on(scenario)
            reasons = obstacles(fitted_on)
            if every_rule or given - reasons.keys():
                rules = selection_obstacles(fitted_on).items()
                reasons = {
                    name: why for name, why in rules if every_rule or name in given
                } | reasons
            applies = [name for name, reason in reasons.items() if reason is None]
            wanted = {name: why for name, why in reasons.items() if every_baseline or name in given}
            left_out.append({name: why_not_exact(why) for name, why in wanted.items() if why})
            added = [parse(name) for name in applies if every_baseline and name not in given]
            for who in [*named, *added]:
                if who.kind != "baseline" or who.settings or who.source in applies:
                    tasks += self._tasks_of(who, point, fitted_on)
        for who in named:
            if not any(task.contender is who for task in tasks):
                who.load(self._fitted_on(self.scenarios[0]))  # raises with the reason
                raise ValueError(f"{who.spec} does not apply to this scenario")
        if not tasks:
            raise ValueError("there is nothing to compare: name a policy")
        return sorted(tasks, key=lambda task: task.seed is None), left_out

    def _fitted_on(self, scenario: Scenario) -> Scenario:
        return scenario.replace(trace_part=self.train_part or scenario.trace_part)

    def _contenders(self) -> tuple[list[Contender], bool]:
        pairs = labelled(self.policies)
        wanted = [(p, label) for p, label in pairs if not (type(p) is str and p == ALL_BASELINES)]
        named: dict[str, Contender] = {}
        for who in (parse(*pair) for pair in wanted):
            earlier = named.setdefault(
                who.spec, replace(who, steps=self.steps, as_in_0_1=self.as_in_0_1)
            )
            if earlier.source is not who.source and who.kind == "object":
                raise ValueError(f"two policies are called {who.spec!r}: pass a dict of labels")
            if earlier.label != who.label:
                raise ValueError(f"{who.spec} is given twice, with different labels")
        titles = [who.title() for who in named.values()]
        for title in titles:
            if titles.count(title) > 1:
                raise ValueError(f"two policies are called {title!r}: give one another label")
        none_named = all(who.kind != "baseline" for who in named.values())
        return list(named.values()), len(wanted) < len(pairs) or (self.add_baselines and none_named)

    def _tasks_of(self, who: Contender, point: int, fitted_on: Scenario) -> list[Task]:
        scenario, code = self.scenarios[point], who.own_code()
        source: Any = who.source
        if who.kind == "algorithm":
            training = who.training(fitted_on)
            if self.as_in_0_1:
                training.pop("learn_potential", None)
            source = [source, training]
        elif who.kind != "baseline" or who.settings:
            with user_code.importable(code):
                who.load(scenario)
        if who.kind in ("agent", "zip"):
            source = None
        elif who.kind == "object":  # what an object holds cannot be told, so it never resumes
            source = uuid.uuid4().hex

        include = self.include if code or self.channel_code() else ()
        read = [*who.files(), *include, *(module.file for module in code)]
        key = [
            [who.spec, who.label, source, who.settings],
            list(map(self._digest_of, read)),
            [self.scenario_key(scenario), self.train_part, self.simulation],
        ]
        inputs = {file: self._digest_of(file) for file in read + self.channel_files(scenario)}
        seeds: Sequence[int | None] = self.seeds if who.kind == "algorithm" else [None]
        return [
            Task(
                point=point,
                contender=who,
                seed=seed,
                scenario=scenario,
                fitted_on=fitted_on,
                simulation=self.simulation,
                key=digest(key, seed),
                cwd=Path.cwd(),
                code=(*code, *self.channel_code()),
                inputs=inputs,
                trace=next(iter(_trace(scenario)), None),
            )
            for seed in seeds
        ]


def _trace(scenario: Scenario) -> list[Path]:
    return [] if scenario.trace is None else [Path(scenario.trace).expanduser().absolute()]


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def as_list(given: Any) -> list[Any]:
    """From one thing, or several."""
    return list(given) if _is_list(given) else [given]


def labelled(given: Any) -> list[tuple[Any, str | None]]:
    """Each with its label, from one thing, a list, or a dict from labels to things."""
    if isinstance(given, Mapping):
        return [(each, str(label)) for label, each in given.items()]
    return [(each, None) for each in as_list(given)]


def check_fields(names: Iterable[str]) -> None:
    """Refuse a name that is no scenario field, and suggest the nearest."""
    for name in names:
        if name not in KINDS:
            raise ValueError(f"unknown scenario field {name!r}: {hint(name.lower(), KINDS, 0.6)}")


def included(files: Iterable[StrPath]) -> tuple[Path, ...]:
    found = tuple(Path(file).expanduser().absolute() for file in files)
    for file in found:
        if not file.is_file():
            raise FileNotFoundError(f"there is no file {file} to include")
    return found


def seed_list(seeds: Any) -> list[int]:
    """A count, or the seeds themselves."""
    if not _is_list(seeds):
        return list(range(whole(1, 10_000)("seeds", seeds)))
    found = sorted({whole(0, 2**32 - 1)("a seed", seed) for seed in seeds})
    if not found:
        raise ValueError("seeds must hold at least one seed")
    return found


def held_out(scenario: Scenario, train_part: tuple[float, float] | None) -> Scenario:
    """The scenario to score in: its own part of the trace, or the longer end that training left."""
    if train_part is None:
        return scenario
    if scenario.trace is None:
        raise ValueError("train_part needs a scenario with a trace")
    if scenario.trace_part is not None:
        return scenario
    start, stop = train_part
    if (start, stop) == (0, 1):
        raise ValueError("train_part leaves nothing of the trace to score on")
    return scenario.replace(trace_part=(stop, 1) if 1 - stop >= start else (0, start))
