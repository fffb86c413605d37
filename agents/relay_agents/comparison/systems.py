"""What a comparison does for a declared `System`."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from relay_agents.comparison.records import Point, Run
from relay_agents.comparison.results import Results, Row, SystemRow, where
from relay_agents.comparison.specifics import (
    Column,
    Gallery,
    Measure,
    Notes,
    Specifics,
    shown_level,
)
from relay_agents.jobs.contenders import Contender
from relay_agents.report import losses
from relay_agents.report.wording import capitalized, number, setting
from relay_agents.results.scoring import MODES, Sampling, Score, Scorer
from relay_agents.results.statistics import grouped
from relay_baselines.exact.models.table.evaluation import answers
from relay_gym import System
from relay_gym.declared.dynamics import Tabled
from relay_gym.declared.system import own_values
from relay_gym.kinds import dynamics_for
from relay_gym.problem import Limit
from relay_gym.support.digest import digest_of
from relay_gym.wrapping.entry import Policy

# The optimum is known to this share of its objective, and so are its other figures at best.
_BY_PRODUCT = 1e-9


_LOSSES = Gallery(
    "losses.json",
    "The costliest states",
    losses.ABOUT,
    "The costliest states of {}",
    lambda content, _: losses.as_html(json.loads(content)),
)


class Systems(Specifics):
    """Those on reporting ask only the `problem`, since stored results have no `System`."""

    scenario: System

    def keyed_fields(self) -> dict[str, object]:
        """A table stands for the code, so an edit that changes nothing costs no run."""
        listed = isinstance(dynamics_for(self.problem), Tabled)
        code = type(self.scenario).__qualname__, self.problem.identity(), listed or self._code()
        keyed = {"fields": json.loads(self.problem.to_json())["fields"], "code": code}
        if type(self.scenario).allowed is not System.allowed:  # some policies act on the masks
            keyed["masks"] = self._known_by(dynamics_for(self.problem).masks)
        return keyed

    def keyed_baseline(self, name: str) -> object:
        if name not in (rules := self.scenario.baselines()):
            return name
        return name, self._known_by(self.scenario.policy(rules[name]).action_probabilities)

    def _known_by(self, ask: Callable[..., Any]) -> str:
        """A rule or a mask is known by its answer in every state, if it can be asked in all."""
        if isinstance(dynamics := dynamics_for(self.problem), Tabled):
            with contextlib.suppress(ValueError, LookupError):
                found = answers(ask, dynamics, np.arange(len(dynamics.of_states)))
                return hashlib.sha256(found.tobytes()).hexdigest()
        return self._code()

    def _code(self) -> str:
        """With all that it reads. It may differ for the same code, which only costs a run."""
        return digest_of(type(self.scenario), own_values(self.scenario))

    def still_holds(self, stored: Point | Run, revision: int, held_out: bool = False) -> bool:
        """Planning has solved each point anyway."""
        return isinstance(stored, Run)

    def pictures(
        self, policy: Policy, who: Contender, scores: Mapping[str, Score], scorer: Scorer
    ) -> dict[str, bytes]:
        if not isinstance(scorer, Sampling) or (who.kind, who.source) == ("baseline", "exact"):
            return {}
        found = scorer.regret(policy, self.scenario, MODES.get(next(iter(scores))))
        states = [] if found is None else losses.costly_states(found)
        cells = list(losses.cells_of(states, self.problem.objective.name))
        return {_LOSSES.file: json.dumps(cells).encode()} if cells else {}

    def galleries(self, result: Results) -> dict[Gallery, list[Point]]:
        return {_LOSSES: []}

    def level(self, result: Results, limit: str) -> Measure:
        known = (x.problem.limits[limit] for x in result.points if limit in x.problem.limits)
        label = next((f"{limit} ({_bounded(each)})" for each in known), limit)
        title = capitalized(limit)
        return Measure(limit, title, label, lambda x: x.levels.get(limit), _BY_PRODUCT)

    def measures(self, result: Results) -> list[Measure]:
        """A mean that is also the level of its name is drawn once."""
        rows = _rows(result)
        levels = [self.level(result, name) for name in _level_names(result)]
        means = [
            _mean(name)
            for name in dict.fromkeys(name for row in rows for name in row.means)
            if name != self.problem.objective.measure
            and any(row.levels.get(name) != row.means.get(name) for row in rows)
        ]
        return sorted([self.objective(), *levels, *means], key=lambda each: each.name != "outage")

    def by_shares(self, result: Results) -> bool:
        rows = [row for row in result.rows if result.points[row.point].reference.known]
        return {result.points[x.point].share(x.objective) is None for x in rows} == {False}

    def columns(self, result: Results) -> dict[str, Column]:
        def gap(row: Row) -> str:
            return number(result.points[row.point].gap(row.objective))

        has_gaps = any(point.reference.known for point in result.points)
        columns = {"gap": Column("gap", gap)} if has_gaps and not self.by_shares(result) else {}
        for at, name in enumerate(_level_names(result)):
            columns[f"level{at}"] = Column(name, functools.partial(shown_level, result, name))
        return columns

    def csv_figures(self, result: Results, row: Row) -> dict[str, object]:
        levels = {f"{name}_level": row.figure(name) for name in _level_names(result)}
        return {"gap": result.points[row.point].gap(row.objective), **levels}

    def notes(self, result: Results) -> Notes:
        objective = self.problem.objective
        better = "more" if objective.maximized else "less"
        units = [f"The objective is the mean of {objective.name} per slot: {better} is better."]
        if "gap" in self.columns(result):
            units.append("A share means nothing at an optimum of 0, or where the signs differ.")
        return Notes(units=units, limits=_on_limits(result))


def _rows(result: Results) -> list[SystemRow]:
    return [row for row in result.rows if isinstance(row, SystemRow)]


def _level_names(result: Results) -> list[str]:
    """Those of the limits, and of the figures that are only reported."""
    return list(dict.fromkeys(name for row in _rows(result) for name in row.levels))


def _mean(name: str) -> Measure:
    """A measure that no slot gave is 0."""
    label = f"{name} per slot"
    return Measure(name, capitalized(name), label, lambda x: x.means.get(name, 0.0), _BY_PRODUCT)


def _on_limits(result: Results) -> Iterator[str]:
    def worded(point: Point) -> str:
        return "; ".join(_limit(name, each) for name, each in point.problem.limits.items())

    alike = grouped(result.points, worded)
    for points in alike:
        if words := worded(points[0]):
            yield f"Limits{where(result, points) * (len(alike) > 1)}: {words}."


def _limit(name: str, limit: Limit) -> str:
    side = "most" if limit.from_above else "least"
    return f"{name} is {_bounded(limit)}, at {side} {setting(limit.bound)}"


def _bounded(limit: Limit) -> str:
    return f"{limit.measure} per {limit.per or 'slot'}"
