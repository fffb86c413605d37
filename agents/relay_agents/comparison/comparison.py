"""The results of a comparison."""

import dataclasses
import functools
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import relay_gym
from relay_agents.comparison.user_code import describe
from relay_agents.files import StrPath, check_file, write_file
from relay_agents.results.ranking import Row, rank
from relay_agents.results.records import Point, Run, plain, to_json
from relay_agents.results.scoring import Simulation

FORMAT_VERSION = 1
RESULTS, CSV, PLOT, REPORT = "results.json", "results.csv", "plot.png", "report.html"


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison:
    """Every score of a job. `print` shows its table.

    Attributes:
        name: The scenario's ID or file, for titles.
        field: The scenario field that was swept, or None.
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

    @property
    def failures(self) -> list[Run]:
        """The runs that failed, each with its `error`. Running the job again retries them."""
        return [run for run in self.runs if run.error is not None]

    def to_json(self) -> str:
        fields = plain(self)
        del fields["folder"], fields["reused"]
        return to_json({"version": FORMAT_VERSION, "rows": self.rows, **fields})

    def save(self, folder: StrPath, overwrite: bool = False) -> list[Path]:
        """Write results.json, results.csv, plot.png and report.html into a folder."""
        from relay_agents.report import csv_file, page, plots

        makers: dict[str, Callable[[], str | bytes]] = {
            RESULTS: self.to_json,
            CSV: lambda: csv_file.as_csv(self),
            PLOT: lambda: plots.as_png(plots.headline(self), dpi=160),
            REPORT: lambda: page.as_html(self),
        }
        for name in makers:
            check_file(Path(folder, name), overwrite)
        return [write_file(Path(folder, name), make(), overwrite) for name, make in makers.items()]

    @classmethod
    def load(cls, path: StrPath) -> "Comparison":
        """Open a job's folder, or its results.json."""
        file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
        try:
            stored = json.loads(file.read_bytes())
            if stored["version"] == FORMAT_VERSION:
                points = list(map(Point.read, stored["points"]))
                train_part = stored["train_part"] and tuple(stored["train_part"])
                result = cls(
                    name=stored["name"],
                    field=stored["field"],
                    points=points,
                    runs=[
                        Run.read(run, points[run["point"]].is_held_out(train_part))
                        for run in stored["runs"]
                    ],
                    simulation=Simulation(**stored["simulation"]),
                    train_part=train_part,
                    made_by=stored["made_by"],
                    folder=file.parent,
                )
                str(result)  # the table reads every figure, and so finds damage now
                return result
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            cause = describe(error)
            raise ValueError(f"{file} is damaged, or is not a comparison: {cause}") from None
        raise ValueError(
            f"{file} has format version {stored['version']!r}, and this relay-gym reads version "
            f"{FORMAT_VERSION}: upgrade relay-gym"
        )

    def __str__(self) -> str:
        from relay_agents.report.terminal import as_text

        return as_text(self)

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.runs)} runs on {self.name}>"
