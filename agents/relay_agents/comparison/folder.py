"""A job's folder: whose it is, and the finished work that lets the job resume."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from relay_agents import files
from relay_agents.comparison.records import Point, Run, to_json
from relay_agents.comparison.task import Outcome, Task

FORMAT_VERSION = 1
_CLAIM = "job.json"
_RUN = "run.json"

Record = TypeVar("Record")


class JobFolder:
    """Checks the folder when it is made, and writes nothing until `claim`."""

    def __init__(self, path: files.StrPath, key: str, overwrite: bool) -> None:
        self.path = Path(path).expanduser()
        self._key = key
        files.check_writable(self.path)
        # A job that was killed in its first write leaves only a hidden draft.
        used = any(not entry.name.startswith(".") for entry in self.path.glob("*"))
        if used and not overwrite and self._read(_CLAIM, lambda stored: stored["key"]) != key:
            holds = "a different job" if (self.path / _CLAIM).exists() else "other files"
            raise FileExistsError(
                f"{path} holds {holds}: choose another folder, {files.OVERWRITE_HINT}"
            )

    def claim(self) -> None:
        self._write(_CLAIM, {"key": self._key})

    def point(self, key: str) -> Point | None:
        return self._read(f"runs/reference-{key[:10]}.json", Point.read)

    def keep_point(self, key: str, point: Point) -> None:
        self._write(f"runs/reference-{key[:10]}.json", vars(point))

    def finished(self, task: Task) -> Run | None:
        run = self._read(f"runs/{task.name}/{_RUN}", Run.read)
        if run is None or run.error is not None:
            return None
        return dataclasses.replace(run, point=task.point)

    def keep(self, task: Task, outcome: Outcome) -> Run:
        place = f"runs/{task.name}"
        run = dataclasses.replace(outcome.run, folder=place)
        with files.atomic_folder(self.path / place, overwrite=True) as draft:
            for name, content in (outcome.files | {_RUN: _versioned(vars(run))}).items():
                (draft / name).parent.mkdir(exist_ok=True)
                (draft / name).write_bytes(content)
        return run

    def _write(self, name: str, fields: dict[str, Any]) -> None:
        files.write_file(self.path / name, _versioned(fields), overwrite=True)

    def _read(self, name: str, read: Callable[[Any], Record]) -> Record | None:
        """None for what is missing, damaged or of another version: that work is done again."""
        try:
            stored = json.loads((self.path / name).read_bytes())
            return read(stored) if stored.pop("version") == FORMAT_VERSION else None
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None


def _versioned(fields: dict[str, Any]) -> bytes:
    return to_json({"version": FORMAT_VERSION, **fields}).encode()
