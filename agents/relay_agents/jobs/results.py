"""The files of a finished job: write them, open them, and say what stands in their place."""

import contextlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from relay_agents.files import StrPath, check_file, write_files
from relay_agents.results.records import DAMAGE
from relay_gym.support.json_text import read_json

CLAIM, RUN = "job.json", "run.json"
RESULTS, CSV, PLOT, REPORT = "results.json", "results.csv", "plot.png", "report.html"


def save_files(
    folder: StrPath, makers: Mapping[str, Callable[[], str | bytes]], overwrite: bool
) -> list[Path]:
    """Write all of them or none. Drawing takes long, so each name is checked before any is made."""
    for name in makers:
        check_file(Path(folder, name), overwrite)
    return write_files({Path(folder, name): make() for name, make in makers.items()}, overwrite)


def file_of_run(job: Path | None, run: str | None, name: str) -> bytes | None:
    """Its content, if it is there. Stored results cannot name a file outside the job's folder."""
    if job is None or run is None or not (file := job / run / name).is_file():
        return None
    return file.read_bytes() if file.resolve().is_relative_to(job.resolve()) else None


def results_file(path: StrPath, command: str) -> Path:
    """That in the folder of a finished job, or the file that was named."""
    file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
    refuse_unfinished(file, command)
    return file


def refuse_unfinished(path: StrPath, command: str = "compare") -> None:
    """Raise if this is the folder of a job without results, or its job.json or results.json."""
    folder = _folder_of(path)
    if not os.path.exists(folder / RESULTS) and _is_job(folder):
        count = sum(map(_is_kept, folder.glob(f"runs/[!.]*/{RUN}")))
        kept = {0: "no run is", 1: "1 run is"}.get(count, f"{count} runs are")
        raise FileNotFoundError(
            f"{folder} is an unfinished job, and has no {RESULTS} yet: {kept} kept. Unless it is "
            f"still running, run the original {command} command again to resume it"
        ) from None


def refuse_job(path: StrPath, wanted: str) -> None:
    """Raise if this is any job, and say what was `wanted`."""
    refuse_unfinished(path)
    if _is_job(folder := _folder_of(path)):
        raise ValueError(
            f"{folder} is a finished job, not {wanted}: 'relay-gym compare {folder}' shows its "
            f"table, and any agents that it trained are under {folder / 'runs'}"
        ) from None


def _folder_of(path: StrPath) -> Path:
    given = Path(os.path.expanduser(path))
    return given.parent if given.name in (CLAIM, RESULTS) else given


def _is_job(folder: Path) -> bool:
    claim = read_json(folder / CLAIM) if os.path.isfile(folder / CLAIM) else None
    return isinstance(claim, dict) and "key" in claim


def _is_kept(record: Path) -> bool:
    """A run that failed, or whose record is damaged, is done again."""
    with contextlib.suppress(OSError, *DAMAGE):
        return read_json(record)["error"] is None
    return False
