"""Every score of a job, as the report reads it."""

import dataclasses
import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import relay_gym
from relay_agents.results.ranking import Row, rank
from relay_agents.results.records import Point, Run, plain, to_json
from relay_agents.results.scoring import Simulation

FORMAT_VERSION = 1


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

    def swept_at(self, point: Point) -> dict[str, Any]:
        """Each swept field, with its value at one of the points."""
        fields = self.field.split(",") if self.field else []
        return {name: getattr(point.scenario, name) for name in fields}

    @property
    def failures(self) -> list[Run]:
        """The runs that failed, each with its `error`. Running the job again retries them."""
        return [run for run in self.runs if run.error is not None]

    def to_json(self) -> str:
        fields = plain(self)
        del fields["folder"], fields["reused"]
        return to_json({"version": FORMAT_VERSION, "rows": self.rows, **fields})


def ranked(result: Results, at: int | None = None) -> list[Row]:
    return [row for row in result.rows if row.variant is None and at in (None, row.point)]
