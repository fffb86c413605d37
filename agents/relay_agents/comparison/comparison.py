"""The results of a comparison, with their files and their table."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from relay_agents.comparison.unfinished import RESULTS, refuse_unfinished
from relay_agents.comparison.user_code import describe
from relay_agents.files import StrPath, check_file, write_files
from relay_agents.report.terminal import as_text
from relay_agents.results.records import Point, Run
from relay_agents.results.results import FORMAT_VERSION, Results
from relay_agents.results.scoring import Simulation
from relay_gym.rendering.encoding import printable
from relay_gym.support.checks import unreadable
from relay_gym.support.json_text import read_json

CSV, PLOT, REPORT = "results.csv", "plot.png", "report.html"


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison(Results):
    """Every score of a job. `print` shows its table; `Results` lists its attributes."""

    def save(self, folder: StrPath, overwrite: bool = False) -> list[Path]:
        """Write results.json, results.csv, plot.png and report.html into a folder."""
        from relay_agents.report import csv_file, page, plots  # loads matplotlib

        makers: dict[str, Callable[[], str | bytes]] = {
            RESULTS: self.to_json,
            CSV: lambda: csv_file.as_csv(self),
            PLOT: lambda: plots.as_png(plots.headline(self), dpi=160),
            REPORT: lambda: page.as_html(self),
        }
        for name in makers:
            check_file(Path(folder, name), overwrite)
        return write_files({Path(folder, name): make() for name, make in makers.items()}, overwrite)

    @classmethod
    def load(cls, path: StrPath) -> "Comparison":
        """Open a job's folder, or its results.json."""
        file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
        refuse_unfinished(file)
        stored = read_json(file)
        try:
            if stored["version"] == FORMAT_VERSION:
                points = list(map(Point.read, stored["points"]))
                train_part = stored["train_part"] and tuple(stored["train_part"])
                held_out = [point.is_held_out(train_part) for point in points]
                runs = [Run.read(run, held_out[run["point"]]) for run in stored["runs"]]
                fields = {key: stored[key] for key in ("name", "field", "made_by")}
                fields |= {"simulation": Simulation(**stored["simulation"]), "folder": file.parent}
                result = cls(points=points, runs=runs, train_part=train_part, **fields)
                str(result)  # the table reads every figure, and so finds damage now
                return result
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            cause = describe(error)
            raise ValueError(f"{file} is damaged, or is not a comparison: {cause}") from None
        raise unreadable(file, stored["version"], FORMAT_VERSION)

    def __str__(self) -> str:
        return printable(as_text(self))

    def __repr__(self) -> str:
        return printable(f"<Comparison of {len(self.runs)} runs on {self.name}>")
