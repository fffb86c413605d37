"""Every score of a job, and what its policies and scenarios are called in all parts of a report."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import relay_gym
from relay_agents.comparison.ranking import Row, rank
from relay_agents.comparison.records import Point, Run
from relay_agents.report.relays import LOOKS, tag_of
from relay_agents.report.wording import (
    describe,
    how_many_keep,
    over,
    setting,
    settings,
    shorten,
    signed_share,
)
from relay_agents.results.records import FORMAT_VERSION, plain, to_json
from relay_agents.results.scoring import Simulation
from relay_baselines.plot_style import BLUE, GREEN, PURPLE, SKY
from relay_gym import Scenario
from relay_gym.kinds import problem_of

_OWN_COLOURS = (BLUE, GREEN, PURPLE, SKY, "#332288", "#117733")


@dataclass(frozen=True, kw_only=True, repr=False)
class Results:
    """What a `Comparison` holds.

    Attributes:
        name: The scenario's ID or file, for titles.
        field: The scenario field that was swept, or None. Several are parted by commas.
        points: Each scenario with its reference, one for each value of `field`.
        runs: Each policy's scores in each scenario, seed by seed.
        simulation: The slots, seed and lanes of every simulated score.
        train_part: The part of the trace that policies were fitted on, if not the scored one.
        folder: Where the files are.
        reused: How many runs an earlier start of the job had finished.
    """

    name: str
    field: str | None
    points: list[Point]
    runs: list[Run]
    simulation: Simulation
    train_part: tuple[float, float] | None
    made_by: str = f"relay-gym {relay_gym.__version__}"
    folder: Path | None = dataclasses.field(default=None, compare=False)
    reused: int = dataclasses.field(default=0, compare=False)

    @functools.cached_property
    def rows(self) -> list[Row]:
        """The lines of the table, in order. Those with `variant=None` are the ranking."""
        return rank(self.points, self.runs, self.simulation.slots)

    def swept_at(self, point: Point) -> dict[str, object]:
        """Each swept field, with its value at one of the points."""
        return values_in(point.scenario, self.field.split(",") if self.field else [])

    @property
    def failures(self) -> list[Run]:
        """The runs that failed, each with its `error`. Running the job again retries them."""
        return [run for run in self.runs if run.error is not None]

    def to_json(self) -> str:
        fields = plain(self)
        del fields["folder"], fields["reused"]
        return to_json({"version": FORMAT_VERSION, "rows": self.rows, **fields})


def values_in(scenario: Scenario, names: Sequence[str]) -> dict[str, object]:
    fields = problem_of(scenario).fields()
    return {name: fields[name] for name in names}


def ranked(result: Results, at: int | None = None) -> list[Row]:
    return [row for row in result.rows if row.variant is None and at in (None, row.point)]


def describe_job(result: Results) -> str:
    """As `describe`, of what all the scenarios of a job share."""
    first, *others = (point.problem.fields() for point in result.points)
    varying = [name for name in first if any(each[name] != first[name] for each in others)]
    return describe(result.points[0].scenario, [*varying, *result.swept_at(result.points[0])])


def where(result: Results, points: Iterable[Point]) -> str:
    """The words that confine a note to some points of a sweep."""
    values = [setting(point.value) for point in points]
    parting = "; " if any("," in value for value in values) else ", "
    return "" if result.field is None else f" at {result.field}={parting.join(values)}"


def labels(rows: Iterable[Row]) -> str:
    return ", ".join(dict.fromkeys(row.label for row in rows))


def share_name(result: Results) -> str:
    """What shares are of: "optimum", "bound", or in a sweep that has both, "reference"."""
    names = {point.reference.name for point in result.points}
    return names.pop() if len(names) == 1 else "reference"


def marks(result: Results) -> dict[str, str]:
    """A footnote mark for each set of changes that some baseline runs with."""
    changes = dict.fromkeys(settings(row.needs) for row in result.rows if row.needs)
    return {text: "*†‡§"[at % 4] * (1 + at // 4) for at, text in enumerate(changes)}


def mark(result: Results, row: Row) -> str:
    """What follows a row's label."""
    if row.variant is not None:
        return f", {row.variant}{' (training rows)' * row.on_training_rows}"
    return f" {marks(result)[settings(row.needs)]}" if row.needs else ""


def plotted_name(result: Results, row: Row, parting: str = ": ") -> str:
    """With a few words on a policy of the paper, after `parting`."""
    # matplotlib leaves out of a legend any label that starts with an underscore.
    label = f"{' ' * row.label.startswith('_')}{shorten(row.label)}{mark(result, row)}"
    tag = tag_of(row.label) if row.kind == "baseline" else None
    return label if tag is None else f"{label}{parting}{tag}"


def looks(result: Results) -> dict[str, tuple[str, str]]:
    """The colour and marker of each policy, alike in every panel."""
    others = dict.fromkeys(run.policy for run in result.runs if run.policy not in LOOKS)
    shapes = (shape for shape in itertools.cycle("oh<>") for _ in _OWN_COLOURS)
    return LOOKS | dict(zip(others, zip(itertools.cycle(_OWN_COLOURS), shapes), strict=False))


def verdict(row: Row, scenario: Scenario) -> str:
    limits = problem_of(scenario).limits
    if row.keeps_limits:
        return how_many_keep(row.seeds, row.seeds) if limits else ""
    if row.seeds == 1:
        return over(row.broken if len(limits) > 1 else [])
    worst = (f"{limit} {signed_share(row.excess[limit])}" for limit in row.broken)
    return ", ".join([how_many_keep(row.seeds_keeping, row.seeds), *worst])


def on_grid(row: Row) -> bool:
    return row.exact and row.error > 0
