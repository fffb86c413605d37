"""A job's folder: whose it is, and the finished work that lets the job resume."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock

from relay_agents import files
from relay_agents.jobs import user_code
from relay_agents.jobs.results import CLAIM, RUN
from relay_agents.jobs.task import Kept, Outcome, Task
from relay_agents.results.records import DAMAGE, FORMAT_VERSION, Record, to_json
from relay_gym.support.json_text import read_json

# Rises when scores are corrected, or a bound is tightened. Files without one are of revision 1.
REVISION = 4
_LOCK, _ALSO_READ = ".lock", "also-read.json"

#: Makes a record of the JSON that was stored.
Reader = Callable[[dict[str, Any]], Record]


class JobFolder:
    """Checks the folder when it is made, and writes nothing until it is `claimed`."""

    def __init__(self, path: files.StrPath, key: str, overwrite: bool) -> None:
        self.path = Path(path).expanduser()
        self._key, self._overwrite = key, overwrite
        self._also_read: user_code.Digests = {}  # as the first run that read each file found it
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
            self.write(CLAIM, {"key": self._key})
            yield

    def _refuse_other_work(self) -> None:
        # A job that was killed in its first write leaves only hidden files.
        used = any(not entry.name.startswith(".") for entry in self.path.glob("*"))
        if used and not self._overwrite and key_of(self.path) != self._key:
            holds = "a different job" if (self.path / CLAIM).exists() else "other files"
            raise FileExistsError(
                f"{self.path} holds {holds}: choose another folder, {files.OVERWRITE_HINT}"
            )

    def write(self, name: str, fields: Mapping[str, object]) -> None:
        files.write_file(self.path / name, _versioned(fields), overwrite=True)

    def kept(self, task: Task[Kept], read: Reader[Kept]) -> tuple[Kept | None, int]:
        """A task's record and its revision. None if it failed, or its code has changed since."""
        place = self.path / "runs" / task.name
        run, revision = read_record(place / RUN, read)
        if run is None or run.error is not None or (also_read := _still_read(place)) is None:
            return None, 0
        self._also_read |= also_read
        return run, revision

    def resumed(self, task: Task[Kept]) -> Task[Kept]:
        """An unfinished task, with what an earlier start left, unless its code has changed."""
        place = self.path / "runs" / task.name
        return task if _still_read(place) is None else task.resumed(place)

    def keep(self, task: Task[Kept], outcome: Outcome[Kept]) -> Kept:
        first, read = self._also_read, outcome.also_read
        if edited := [file for file in read if first.setdefault(file, read[file]) != read[file]]:
            outcome = task.failed(user_code.complaint(edited))
        elif read:
            outcome.files[_ALSO_READ] = to_json(read).encode()
        place = f"runs/{task.name}"
        run = dataclasses.replace(outcome.run, folder=place)
        with files.atomic_folder(self.path / place, overwrite=True) as draft:
            for name, content in (outcome.files | {RUN: _versioned(vars(run))}).items():
                (draft / name).parent.mkdir(exist_ok=True)
                (draft / name).write_bytes(content)
        return run


def key_of(folder: files.StrPath) -> str | None:
    """That of the job in a folder, if there is one."""
    return read_record(Path(folder).expanduser() / CLAIM, lambda held: held["key"])[0]


def read_record(file: Path, read: Reader[Record]) -> tuple[Record | None, int]:
    """A record and its revision. None for what is missing, damaged or of another version."""
    with contextlib.suppress(OSError, *DAMAGE):
        stored = read_json(file)
        version, revision = stored.pop("version"), stored.pop("revision", 1)
        if version == FORMAT_VERSION and revision <= REVISION:
            return read(stored), revision
    return None, 0


def _still_read(place: Path) -> user_code.Digests | None:
    """What a kept run has also read, or None if any of that has been edited since."""
    with contextlib.suppress(OSError, *DAMAGE):
        stored = read_json(place / _ALSO_READ) if (place / _ALSO_READ).exists() else {}
        then = {Path(name): digest for name, digest in stored.items()}
        return None if user_code.edited(then) else then
    return None


def _versioned(fields: Mapping[str, object]) -> bytes:
    return to_json({"version": FORMAT_VERSION, "revision": REVISION, **fields}).encode()
