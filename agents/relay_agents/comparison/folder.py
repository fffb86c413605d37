"""A job's folder: whose it is, and the finished work that lets the job resume."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import filelock

from relay_agents import files
from relay_agents.comparison import edits, trained
from relay_agents.comparison.task import Outcome, Task
from relay_agents.comparison.unfinished import CLAIM, RUN
from relay_agents.results.records import LAST, Point, Run, to_json
from relay_agents.training.snr_grid import on_snr_grid
from relay_baselines.exact.hindsight import bound as hindsight
from relay_gym import Scenario
from relay_gym.support.json_text import read_json

FORMAT_VERSION = 1
# Rises when scores are corrected, or a bound is tightened. Files without one are of revision 1.
REVISION = 4
_LOCK, _ALSO_READ = ".lock", "also-read.json"

Record = TypeVar("Record")


class JobFolder:
    """Checks the folder when it is made, and writes nothing until it is `claimed`."""

    def __init__(self, path: files.StrPath, key: str, overwrite: bool) -> None:
        self.path = Path(path).expanduser()
        self._key, self._overwrite = key, overwrite
        self._also_read: edits.Digests = {}  # as the first run that read each file found it
        files.check_writable(self.path)
        self._refuse_other_work()

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Meanwhile no other job can write here. A job that is killed loses its lock."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(self.path / _LOCK).acquire(timeout=0)
        except filelock.Timeout:
            raise FileExistsError(
                f"a job is running in {self.path}: wait for it to end, or choose another folder"
            ) from None
        with lock:
            self._refuse_other_work()  # another job may have come and gone while this one solved
            self._write(CLAIM, {"key": self._key})
            yield

    def _refuse_other_work(self) -> None:
        # A job that was killed in its first write leaves only hidden files.
        used = any(not entry.name.startswith(".") for entry in self.path.glob("*"))
        if used and not self._overwrite and key_of(self.path) != self._key:
            holds = "a different job" if (self.path / CLAIM).exists() else "other files"
            raise FileExistsError(
                f"{self.path} holds {holds}: choose another folder, {files.OVERWRITE_HINT}"
            )

    def point(self, key: str) -> Point | None:
        point, revision = read_record(self.path / f"runs/reference-{key[:10]}.json", Point.read)
        if point is None or revision == 1 or _outdone(point.scenario, revision):
            return None
        return None if revision < 4 and hindsight.applies(point.scenario) else point

    def keep_point(self, key: str, point: Point) -> None:
        self._write(f"runs/reference-{key[:10]}.json", vars(point))

    def kept(self, task: Task, read: Callable[[Any], Any]) -> tuple[Any, int]:
        """A task's record and its revision. None if it failed, or its code has changed since."""
        place = self.path / "runs" / task.name
        run, revision = read_record(place / RUN, read)
        if run is None or run.error is not None or (also_read := _still_read(place)) is None:
            return None, 0
        self._also_read |= also_read
        return run, revision

    def finished(self, task: Task) -> Run | None:
        run: Run | None
        run, revision = self.kept(task, Run.read)
        if run is None or _outdone(task.scenario, revision):
            return None
        if revision == 1 and _corrected(run, task):
            return None
        return dataclasses.replace(run, point=task.point)

    def with_agent(self, task: Task) -> Task:
        """An unfinished task, with the agent that an earlier start trained for it, if any."""
        place = self.path / "runs" / task.name
        outdated = _still_read(place) is None
        return task if outdated else dataclasses.replace(task, trained=trained.files_in(place))

    def keep(self, task: Task, outcome: Outcome) -> Run:
        first, read = self._also_read, outcome.also_read
        if edited := [file for file in read if first.setdefault(file, read[file]) != read[file]]:
            outcome = task.failed(edits.complaint(edited))
        elif read:
            outcome.files[_ALSO_READ] = to_json(read).encode()
        place = f"runs/{task.name}"
        run = dataclasses.replace(outcome.run, folder=place)
        with files.atomic_folder(self.path / place, overwrite=True) as draft:
            for name, content in (outcome.files | {RUN: _versioned(vars(run))}).items():
                (draft / name).parent.mkdir(exist_ok=True)
                (draft / name).write_bytes(content)
        return run

    def _write(self, name: str, fields: dict[str, Any]) -> None:
        files.write_file(self.path / name, _versioned(fields), overwrite=True)


def key_of(folder: files.StrPath) -> str | None:
    """That of the job in a folder, if there is one."""
    return read_record(Path(folder).expanduser() / CLAIM, lambda held: held["key"])[0]


def read_record(file: Path, read: Callable[[Any], Record]) -> tuple[Record | None, int]:
    """A record and its revision. None for what is missing, damaged or of another version."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        stored = read_json(file)
        version, revision = stored.pop("version"), stored.pop("revision", 1)
        if version == FORMAT_VERSION and revision <= REVISION:
            return read(stored), revision
    return None, 0


def _still_read(place: Path) -> edits.Digests | None:
    """What a kept run has also read, or None if any of that has been edited since."""
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        stored = read_json(place / _ALSO_READ) if (place / _ALSO_READ).exists() else {}
        then = {Path(name): digest for name, digest in stored.items()}
        return None if edits.edited(then) else then
    return None


def _outdone(scenario: Scenario, revision: int) -> bool:
    """Before revision 3 these were tuned and scored by simulation, against a looser bound."""
    return revision < 3 and on_snr_grid(scenario)


def _corrected(run: Run, task: Task) -> bool:
    """Whether a run of revision 1 holds a score that would now come out otherwise."""
    scores = [score for score in (run.score, *run.details.values()) if score is not None]
    on_grid = any(score.exact and score.metrics.error > 0 for score in scores)
    on_training_rows = LAST in run.details and task.fitted_on != task.scenario
    # Code that is not ours may draw its noise once for a whole batch, as SB3's DQN does.
    foreign = run.kind in ("zip", "function") and not all(score.exact for score in scores)
    return on_grid or on_training_rows or foreign


def _versioned(fields: dict[str, Any]) -> bytes:
    return to_json({"version": FORMAT_VERSION, "revision": REVISION, **fields}).encode()
