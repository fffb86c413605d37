"""One run of a job, in a form that another process or machine can carry out."""

import contextlib
import hashlib
import json
import pickle
import re
import sys
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

from relay_agents.files import encodable
from relay_agents.jobs import time_limit, user_code
from relay_agents.jobs.contenders import Contender
from relay_agents.jobs.user_code import Digests, Module
from relay_agents.results.records import plain
from relay_agents.results.scoring import Simulation, caveat_unspoken
from relay_baselines.exact import NotExact
from relay_baselines.exact.models import model_of
from relay_gym import Scenario, System
from relay_gym.channels.trace import trace_warnings_ignored
from relay_gym.kinds import problem_of
from relay_gym.simulation.run import Progress
from relay_gym.support.progress import ignore, told_to


class RunRecord(Protocol):
    """The dataclass that a job keeps of each run. It also has the field `folder`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def error(self) -> str | None: ...


Kept = TypeVar("Kept", bound=RunRecord)


@dataclass(frozen=True)
class Outcome(Generic[Kept]):
    """A run, and the files that it made. They travel as bytes, since workers may share no disk.

    Attributes:
        also_read: The user's code that only the run brought to light. What lies in the current
            folder is named from there, so that a copy of a project answers for its own files.
    """

    run: Kept
    files: dict[str, bytes] = field(default_factory=dict)
    also_read: Digests = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Task(ABC, Generic[Kept]):
    """A policy or a learner in one scenario. A subclass says what is done with it.

    Attributes:
        point: The scenario's place in the job.
        key: A digest of all that the outcome depends on, the content of files included.
        code: The user's modules that it imports.
        inputs: Those and the other files that it reads, as they were when `key` was made.
        optimum: The job's solve of `scenario`, where that is worth handing over.
        time_limit: The seconds after which it fails. They are no part of the `key`.
    """

    point: int
    contender: Contender
    seed: int | None
    scenario: Scenario | System
    simulation: Simulation
    key: str
    code: tuple[Module, ...]
    inputs: Digests
    cwd: Path = field(default_factory=Path.cwd)
    optimum: bytes | None = field(default=None, repr=False)
    time_limit: float | None = None

    @abstractmethod
    def carry_out(self, progress: Progress) -> Outcome[Kept]: ...

    @abstractmethod
    def record(self) -> Kept:
        """One that says whose run it is, and has no result yet."""

    @property
    def name(self) -> str:
        """The name of its folder."""
        seed = "" if self.seed is None else f"-seed{self.seed}"
        return f"{slug(self.contender.title())}{seed}-{self.key[:10]}"

    @property
    def portable(self) -> bool:
        """Whether another process can build it."""
        return self.contender.kind != "object"

    @property
    def trains(self) -> bool:
        return self.seed is not None

    def failed(self, reason: str, details: str = "") -> Outcome[Kept]:
        files = {"error.txt": encodable(details or reason).encode()}
        return Outcome(replace(self.record(), error=reason), files)

    def resumed(self, folder: Path) -> Self:
        """With whatever is of use in the folder that an earlier start left for it."""
        return self

    def moved(self, place: Callable[[Path], Path]) -> Self:
        """For a machine that has each of its files in another `place`."""
        own = (each for each in self.code if not each.installed)
        return replace(
            self,
            contender=self.contender.moved(place),
            cwd=place(self.cwd),
            inputs={place(file): digest for file, digest in self.inputs.items()},
            code=tuple(replace(each, file=place(each.file), root=place(each.root)) for each in own),
        )


def execute(task: Task[Kept], progress: Progress = ignore) -> Outcome[Kept]:
    """Carry out a task in this process. An error, or an edited file, makes a failed run."""
    done = 0.0

    def advance(share: float) -> None:
        nonlocal done
        done = max(done, share)
        progress(done)

    try:
        _refuse_edited(task.inputs)
        with (
            contextlib.chdir(task.cwd),
            contextlib.redirect_stdout(sys.stderr),
            user_code.watching() if task.code else contextlib.nullcontext(Digests()) as ran,
            user_code.importable(task.code),
            user_code.blamed(task.code),
            caveat_unspoken(),
            trace_warnings_ignored(),
            # A run may score many candidates, so the share of any one says nothing of the whole.
            told_to(lambda *_: progress(done)),
        ):
            advance(0.0)
            if task.optimum is not None:  # the running job's own bytes, and never from a file
                model_of(task.scenario).adopt(pickle.loads(task.optimum))
            with time_limit.interrupted_after(task.time_limit):
                outcome = task.carry_out(advance)
        _refuse_edited(task.inputs)
        _refuse_edited(ran)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        return task.failed(user_code.describe(error), traceback.format_exc())
    also_read = {
        file.relative_to(task.cwd) if file.is_relative_to(task.cwd) else file: ran[file]
        for file in ran.keys() - task.inputs.keys()
    }
    return replace(outcome, also_read=also_read)


def _refuse_edited(then: Digests) -> None:
    if files := user_code.edited(then):
        raise ValueError(user_code.complaint(files))


def imported_by(scenario: Scenario | System) -> list[str]:
    """The references that a worker must import. A system brings its code along, in a `Parcel`."""
    return [] if isinstance(scenario, System) else problem_of(scenario).references()


def packed_optimum(scenario: Scenario | System) -> bytes | None:
    """The solve that a task spares its worker, or None where there is none to hand over.

    It travels as bytes. joblib and Ray would deliver arrays read-only, and numba would compile
    every function again for those.
    """
    try:
        solved = model_of(scenario).solved()
    except NotExact:
        return None
    return None if solved is None else pickle.dumps(solved)


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()


def slug(text: str) -> str:
    """Text as part of a file name."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text)[:48].strip("-") or "run"
