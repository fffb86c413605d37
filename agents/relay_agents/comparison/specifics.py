"""What a comparison does for one kind of problem alone.

The rest of this package knows a system only as a `Problem`, and asks its `Specifics` for all else.
The answers here serve any problem. `relays` has those for a `Scenario`, `systems` for a `System`.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any, NamedTuple

from relay_agents.comparison.records import Point, Run
from relay_agents.comparison.results import Results, Row
from relay_agents.jobs.contenders import Contender
from relay_agents.report.tables import image
from relay_agents.report.wording import capitalized, number, percent, unit
from relay_agents.results.scoring import Sampling, Score, Scorer, Simulation, allowance
from relay_baselines.catalogue import obstacles
from relay_gym import Scenario
from relay_gym.kinds import problem_of
from relay_gym.metrics import worse_outage
from relay_gym.wrapping.entry import Policy


class Column(NamedTuple):
    heading: str
    cell: Callable[[Row], str]


class Routine(str):
    """A note that only explains. The terminal's short form keeps the others, which caution."""

    __slots__ = ()


class Notes(NamedTuple):
    """Further notes, by the subject that they stand with."""

    policies: Iterable[str] = ()
    warnings: Iterable[str] = ()
    units: Iterable[str] = ()
    scores: Iterable[str] = ()
    curves: Iterable[str] = ()
    limits: Iterable[str] = ()


class Measure(NamedTuple):
    """A figure that a sweep draws. `of` reads it from a `Row`, or from the optimum's `Metrics`.

    Attributes:
        label: That of its axis.
        accuracy: An exact value below this cannot be told from 0.
    """

    name: str
    title: str
    label: str
    of: Callable[[Any], float | None]
    accuracy: float
    is_objective: bool = False


class Tradeoff(NamedTuple):
    """The objective against another figure: `draw(result, axes)` plots it."""

    title: str
    about: str
    draw: Callable[..., None]
    frontier: Callable[[Point, Sequence[Row]], list[tuple[float, float]]]


class Gallery(NamedTuple):
    """A section of the page, with the `file` from each run's folder, which `as_html` shows."""

    file: str
    heading: str
    about: str
    each: str
    as_html: Callable[[bytes, str], str] = lambda png, about: image(png, about, "single")


class Specifics:
    """The answers for one scenario. Those on a whole job are asked of its first scenario."""

    #: What all simulations of a job share.
    chance = "random numbers"
    tradeoff: Tradeoff | None = None
    #: The least figure that an exact score or the optimum is trusted to.
    accuracy = 1e-11

    def __init__(self, scenario: Any) -> None:
        self.scenario, self.problem = scenario, problem_of(scenario)

    # Planning

    def combinations(self, sweep: Mapping[str, list[object]]) -> list[dict[str, object]]:
        """The fields to change at each point of a sweep. The last field changes fastest."""
        for name in sweep:
            if not sweep[name]:
                raise ValueError(f"the sweep of {name} has no values")
        return [dict(zip(sweep, each, strict=True)) for each in itertools.product(*sweep.values())]

    def repeats(self, scenarios: Sequence[Any], fields: Sequence[str]) -> list[list[str]]:
        """For each scenario of a sweep, a warning if an earlier one is the same system."""
        return [[] for _ in scenarios]

    def split(self, train_part: tuple[float, float]) -> tuple[Scenario, Scenario]:
        """Where to train and tune, and where to score."""
        raise ValueError("train_part needs a scenario with a trace")

    def baselines(
        self, named: Set[str], every: bool, scenarios: Sequence[Any]
    ) -> dict[str, str | None]:
        """Those for this one of a job's `scenarios`, each with the reason if it cannot run."""
        return obstacles(self.scenario)

    # Resuming

    def keyed_fields(self) -> dict[str, object]:
        return self.problem.fields()

    def keyed_baseline(self, name: str) -> object:
        return name

    def keyed_allowance(self, tolerance: float) -> float:
        return allowance(self.scenario, tolerance)

    def still_holds(self, stored: Point | Run, revision: int, held_out: bool = False) -> bool:
        """Whether what was stored at this revision of the folder would come out the same today."""
        return True

    # Running

    def scorer(self, simulation: Simulation) -> Scorer:
        return Sampling(simulation)

    def pictures(
        self, policy: Policy, who: Contender, scores: Mapping[str, Score], scorer: Scorer
    ) -> dict[str, bytes]:
        """The files of the `galleries`, for a policy that `scorer` has given these `scores`."""
        return {}

    def warnings(self) -> list[str]:
        return []

    def why_hard(self) -> str | None:
        """What a limit is up against, for a note where few policies keep it."""
        return None

    # Reporting

    def objective(self) -> Measure:
        name, _, maximized, _ = self.problem.objective
        title = capitalized(name) + " (less is better)" * (not maximized)
        label, of = unit(self.problem), operator.attrgetter("objective")
        return Measure(name, title, label, of, self.accuracy, is_objective=True)

    def level(self, result: Results, limit: str) -> Measure:
        """What the limit of this name bounds."""
        raise NotImplementedError

    def measures(self, result: Results) -> list[Measure]:
        """All that a sweep draws."""
        return [self.objective()]

    def limit_names(self, result: Results) -> list[str]:
        """Those that the CSV has a column for."""
        return list(dict.fromkeys(name for x in result.points for name in x.problem.limits))

    def csv_figures(self, result: Results, row: Row) -> dict[str, object]:
        """Those beside the objective and the shares."""
        return {}

    def by_shares(self, result: Results) -> bool:
        """Whether plots give each policy's share of the reference."""
        return True

    def columns(self, result: Results) -> dict[str, Column]:
        """Those of the table between the shares and the verdict, by their keys."""
        return {}

    def notes(self, result: Results) -> Notes:
        return Notes()

    def galleries(self, result: Results) -> dict[Gallery, list[Point]]:
        """Each with the points that it is for."""
        return {}


def shown_share(result: Results, row: Row, worst: bool = False) -> str:
    """That of the row, or of its worst seed, whose outage is not kept and may be far worse."""
    ratio = worse_outage(row, result.points[row.point].reference.optimum)
    if worst and ratio is not None and row.worst_share != row.share:
        ratio = math.inf
    return percent(row.worst_share if worst else row.share, ratio)


def shown_level(result: Results, name: str, row: Row) -> str:
    """A limit's figure, with as many digits as it takes to show that it passes its bound."""
    value = row.figure(name)
    if value is not None and name in row.broken:
        limit = result.points[row.point].problem.limits[name]
        for digits in range(3, 8) if limit.excess(value) > 0 else ():
            if limit.excess(float(shown := number(value, digits))) > 0:
                return shown
    return number(value, 3)
