"""Check the arguments that all jobs have, carry out what is left of one, and tell how far it is."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeGuard

from relay_agents.files import StrPath
from relay_agents.jobs import workers
from relay_agents.jobs.folder import JobFolder
from relay_agents.jobs.parcels import Returned
from relay_agents.jobs.task import Kept, Task, execute
from relay_gym.support import checks
from relay_gym.support.origins import warn
from relay_gym.support.progress import ignore, told_to

Progress = Callable[[float, str], None]


class Runner:
    """Runs a job on `jobs` cores of this machine, or on the Ray cluster at the address `ray`."""

    def __init__(self, jobs: int | None, ray: str | None, progress: Progress | None) -> None:
        self._jobs = (checks.NONE | checks.whole(1))("jobs", jobs)
        self._ray, self._progress = ray, progress
        self.tell: Progress = progress or ignore
        if ray is not None:
            workers.check_ray_address(ray)

    def preparing(self, doing: str) -> contextlib.AbstractContextManager[None]:
        """Pass on the progress of long work before the runs, which alone count in the share."""
        if self._progress is None:
            return contextlib.nullcontext()

        def tell(share: float, _: str | None = None) -> None:
            self.tell(0.0, f"{doing}, {share:.0%}" if share else doing)

        return told_to(tell)

    @contextlib.contextmanager
    def started(self, folder: JobFolder) -> Iterator[None]:
        """Meanwhile the job has its cluster, and its folder to itself."""
        joined = workers.ray_joined(self._ray) if self._ray else contextlib.nullcontext()
        with joined, folder.claimed():
            yield

    def finish(
        self, tasks: Sequence[Task[Kept]], finished: Mapping[str, Kept], folder: JobFolder
    ) -> list[Kept]:
        """Every task's run. Those that are not finished are carried out, and kept one by one."""
        runs = dict(finished)
        left = [folder.resumed(task) for task in tasks if task.key not in runs]
        weights = {task.key: 1 if task.seed is None else 50 for task in tasks}
        shares, warn_once = dict.fromkeys(runs, 1.0), functools.cache(warn)

        def advance(task: Task, share: float) -> None:
            shares[task.key] = max(share, shares.get(task.key, 0.0))
            done = sum(weights[key] * each for key, each in list(shares.items()))
            busy = next((t for t in left if t.key not in runs and t.key in shares), None)
            doing = f"{len(runs)} of {len(tasks)} runs done"
            if busy is not None:
                verb = "training" if busy.trains else "scoring"
                doing = f"{verb} {busy.contender.title()}, {doing}"
            self.tell(done / sum(weights.values()), doing)

        if left:
            advance(left[0], 0.0)
        if self._ray is None:
            outcomes = workers.run_locally(left, self._jobs, advance)
        else:
            outcomes = workers.run_on_ray(left, advance)
        with contextlib.closing(outcomes):
            for task, outcome in outcomes:
                if isinstance(outcome, Returned):
                    warn_once(f"the system cannot be sent to a worker ({outcome}), so it runs here")
                    outcome = execute(task, functools.partial(advance, task))
                runs[task.key] = folder.keep(task, outcome)
                advance(task, 1.0)
        self.tell(1.0, "writing the report")
        return [runs[task.key] for task in sorted(tasks, key=lambda task: task.point)]


def as_list(given: object) -> list[object]:
    """From one thing, or several."""
    return list(given) if _is_list(given) else [given]


def labelled(given: object) -> list[tuple[object, str | None]]:
    """Each with its label, from one thing, a list, or a dict from labels to things."""
    if isinstance(given, Mapping):
        return [(each, str(label)) for label, each in given.items()]
    return [(each, None) for each in as_list(given)]


def included(files: Iterable[StrPath]) -> tuple[Path, ...]:
    found = tuple(Path(file).expanduser().absolute() for file in files)
    for file in found:
        if not file.is_file():
            raise FileNotFoundError(f"there is no file {file} to include")
    return found


def seed_list(seeds: object) -> list[int]:
    """A count, or the seeds themselves."""
    if not _is_list(seeds):
        return list(range(checks.whole(1, 10_000)("seeds", seeds)))
    found = sorted({checks.whole(0, 2**32 - 1)("a seed", seed) for seed in seeds})
    if not found:
        raise ValueError("seeds must hold at least one seed")
    return found


def _is_list(value: object) -> TypeGuard[Iterable[object]]:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)
