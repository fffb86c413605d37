"""What a comparison does for one kind of problem alone.

The rest of this package knows a system only as a `Problem`, and asks its `Specifics` for all else.
The answers here serve any problem. `relays` has those for a `Scenario`.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import NamedTuple

from relay_agents.comparison.records import Point, Run
from relay_agents.comparison.results import Results, Row
from relay_agents.jobs.contenders import Contender
from relay_agents.report.wording import signed_share
from relay_agents.results.scoring import Score, Scorer, Simulation, allowance
from relay_baselines.catalogue import obstacles
from relay_gym import Scenario
from relay_gym.kinds import problem_of
from relay_gym.wrapping.entry import Policy


class Column(NamedTuple):
    heading: str
    cell: Callable[[Row], str]


class Notes(NamedTuple):
    """Further notes, by the subject that they stand with."""

    policies: Iterable[str] = ()
    warnings: Iterable[str] = ()
    units: Iterable[str] = ()
    scores: Iterable[str] = ()
    curves: Iterable[str] = ()
    limits: Iterable[str] = ()


class Tradeoff(NamedTuple):
    """The objective against another figure: `draw(axes, result, at, named)` plots a point's."""

    title: str
    about: str
    draw: Callable[..., None]
    frontier: Callable[[Point, Sequence[Row]], list[tuple[float, float]]]


class Gallery(NamedTuple):
    """A section of the page, with the picture `file` from each run's folder."""

    file: str
    heading: str
    about: str
    each: str


class Specifics:
    """The answers for one scenario. Those on a whole job are asked of its first scenario."""

    #: The figures of a `Row` that the CSV gives beside the objective.
    figures: tuple[str, ...] = ()
    tradeoff: Tradeoff | None = None

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.problem = scenario, problem_of(scenario)

    # Planning

    def combinations(self, sweep: Mapping[str, list[object]]) -> list[dict[str, object]]:
        """The fields to change at each point of a sweep. The last field changes fastest."""
        for name in sweep:
            if not sweep[name]:
                raise ValueError(f"the sweep of {name} has no values")
        return [dict(zip(sweep, each, strict=True)) for each in itertools.product(*sweep.values())]

    def repeats(self, scenarios: Sequence[Scenario], fields: Sequence[str]) -> list[list[str]]:
        """For each scenario of a sweep, a warning if an earlier one is the same system."""
        return [[] for _ in scenarios]

    def split(self, train_part: tuple[float, float]) -> tuple[Scenario, Scenario]:
        """Where to train and tune, and where to score."""
        raise ValueError("train_part needs a scenario with a trace")

    def baselines(
        self, named: Set[str], every: bool, scenarios: Sequence[Scenario]
    ) -> dict[str, str | None]:
        """Those for this one of a job's `scenarios`, each with the reason if it cannot run."""
        return obstacles(self.scenario)

    # Resuming

    def keyed_fields(self) -> dict[str, object]:
        return self.problem.fields()

    def keyed_allowance(self, tolerance: float) -> float:
        return allowance(self.scenario, tolerance)

    def still_holds(self, stored: Point | Run, revision: int, held_out: bool = False) -> bool:
        """Whether what was stored at this revision of the folder would come out the same today."""
        return True

    # Running

    def scorer(self, simulation: Simulation) -> Scorer:
        return simulation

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

    def limit_names(self) -> list[str]:
        """Those that the CSV has a column for."""
        return list(self.problem.limits)

    def columns(self, result: Results) -> dict[str, Column]:
        """Those of the table between the shares and the verdict, by their keys."""

        def excess(name: str, row: Row) -> str:
            return signed_share(row.excess[name]) if name in row.excess else ""

        names = (name for point in result.points for name in point.problem.limits)
        return {f"{x}_excess": Column(f"{x} excess", functools.partial(excess, x)) for x in names}

    def notes(self, result: Results) -> Notes:
        return Notes()

    def galleries(self, result: Results) -> dict[Gallery, list[Point]]:
        """Each with the points that it is for."""
        return {}
