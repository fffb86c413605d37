"""The results of a suite, with their files and their tables."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from relay_agents.comparison.comparison import CSV, REPORT
from relay_agents.comparison.unfinished import RESULTS, refuse_unfinished
from relay_agents.comparison.user_code import describe
from relay_agents.files import StrPath, check_file, write_files
from relay_agents.results.records import to_json
from relay_agents.suites import tables
from relay_agents.suites.scores import FORMAT, FORMAT_VERSION, Scores
from relay_gym.rendering.encoding import printable
from relay_gym.support.checks import unreadable
from relay_gym.support.json_text import read_json


@dataclass(frozen=True, kw_only=True, repr=False)
class SuiteResults(Scores):
    """Every run of a suite. `print` shows its tables; `Scores` lists its other attributes.

    Attributes:
        folder: Where the files are.
        reused: How many runs an earlier start had finished.
    """

    folder: Path | None = dataclasses.field(default=None, compare=False)
    reused: int = dataclasses.field(default=0, compare=False)

    def to_json(self) -> str:
        return to_json(self.summed_up())

    def save(self, folder: StrPath, overwrite: bool = False) -> list[Path]:
        """Write results.json, results.csv and report.html into a folder."""
        from relay_agents.suites import page  # loads matplotlib

        for name in (RESULTS, CSV, REPORT):
            check_file(Path(folder, name), overwrite)
        made = {RESULTS: self.to_json(), CSV: tables.as_csv(self), REPORT: page.as_html(self)}
        return write_files({Path(folder, name): text for name, text in made.items()}, overwrite)

    @classmethod
    def load(cls, path: StrPath) -> "SuiteResults":
        """Open a suite's folder, or its results.json."""
        file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
        refuse_unfinished(file, "suite")
        stored = read_json(file)
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise ValueError(f"{file} does not hold the results of a suite")
        if stored.get("version") != FORMAT_VERSION:
            raise unreadable(file, stored.get("version"), FORMAT_VERSION)
        try:
            result = cls.read(stored, folder=file.parent)
            str(result)  # the tables read every figure, and so find damage now
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise ValueError(f"{file} is damaged: {describe(error)}") from None
        return result

    def __str__(self) -> str:
        return printable(tables.as_text(self))

    def __repr__(self) -> str:
        return f"<SuiteResults of {len(self.runs)} runs on {len(self.tasks)} tasks>"
