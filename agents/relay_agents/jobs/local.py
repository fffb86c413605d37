"""Carry out tasks on this machine's cores."""

import contextlib
import functools
import importlib.util
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path

from relay_agents.jobs.task import Outcome, Task, execute
from relay_gym.support.progress import expecting, time_left

Outcomes = Generator[tuple[Task, Outcome], None, None]
#: Hears how far a task is.
Advance = Callable[[Task, float], None]

DIED = "its process died: it crashed, ran out of memory or was killed"


def run_locally(tasks: Sequence[Task], jobs: int | None, progress: Advance) -> Outcomes:
    """Yield each task's outcome as soon as it is known. Without joblib, all run in this process."""
    apart: list[Task] = []
    if importlib.util.find_spec("joblib") is not None:
        import joblib

        jobs = jobs or joblib.cpu_count()
        # Starting workers takes seconds, which several trainings or a sweep win back. Foreign
        # code gets a worker in any case, since it may take its process down.
        trainings = sum(task.seed is not None for task in tasks)
        worth_it = trainings > 1 or len({task.point for task in tasks}) > 1
        anyway = jobs > 1 and worth_it
        apart = [t for t in tasks if t.portable and (anyway or t.contender.references())]
    if apart:
        yield from _in_workers(apart, jobs or 1, progress)
    sent = {task.key for task in apart}
    for task in tasks:
        if task.key not in sent:
            yield task, execute(task, functools.partial(progress, task))


def _in_workers(tasks: Sequence[Task], jobs: int, progress: Advance) -> Outcomes:
    """A worker that dies takes its whole pool along. Those that had started then run alone."""
    left = {task.key: task for task in tasks}
    with _board(left, progress) as board:
        suspects: list[Task] = []
        while left:
            batch = [suspects.pop()] if suspects else list(left.values())[: None if jobs > 1 else 1]
            try:
                for key, outcome in _pool(batch, jobs, board):
                    yield left.pop(key), outcome
            except BrokenExecutor:
                if len(batch) == 1:
                    yield left.pop(batch[0].key), batch[0].failed(DIED)
                else:
                    started = [task for task in left.values() if (board / task.key).exists()]
                    suspects = started or list(left.values())


def _pool(batch: Sequence[Task], jobs: int, board: Path) -> Iterator[tuple[str, Outcome]]:
    import joblib

    # With one job joblib would run the task in this very process.
    workers = max(2, min(jobs, len(batch)))
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(workers, batch_size=1, return_as="generator_unordered")
    yield from parallel(joblib.delayed(_work)(task, board, os.getpid()) for task in batch)


def _work(task: Task, board: Path, parent: int) -> tuple[str, Outcome]:
    _follow(parent)
    last, last_left = -1.0, ""

    def report(share: float) -> None:
        nonlocal last, last_left
        left = time_left()
        if abs(share - last) >= 0.01 or left != last_left:
            last, last_left = share, left
            with contextlib.suppress(OSError):
                (board / task.key).write_text(f"{share:.3f} {left}")

    return task.key, execute(task, report)


@functools.cache
def _follow(parent: int) -> None:
    """End this worker when the job is killed, or it would train on for nobody."""

    def watch() -> None:
        if _outlives(parent):
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _outlives(parent: int) -> bool:
    """Wait for the job's process to end. False at once if it cannot be watched from here."""
    if sys.platform == "win32":  # there a process keeps its parent's ID after the parent is gone
        import _winapi

        try:
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
        except OSError:
            return False
        return _winapi.WaitForSingleObject(handle, _winapi.INFINITE) == _winapi.WAIT_OBJECT_0
    if os.getppid() != parent:
        return False
    while os.getppid() == parent:
        time.sleep(0.5)
    return True


@contextlib.contextmanager
def _board(left: dict[str, Task], progress: Advance) -> Iterator[Path]:
    """A folder where workers write their progress, which a thread here passes on."""
    done = threading.Event()

    def pass_on(board: Path) -> None:
        while not done.wait(0.25):
            busy = [file for file in board.iterdir() if file.name in left]
            for file in busy:
                with contextlib.suppress(OSError, ValueError, KeyError):  # half written, or over
                    share, _, words = file.read_text().partition(" ")
                    # Among several runs, one line could not say whose time it is.
                    with expecting(functools.partial(str, words if len(busy) == 1 else "")):
                        progress(left[file.name], float(share))

    with tempfile.TemporaryDirectory(prefix="relay-gym-", ignore_cleanup_errors=True) as scratch:
        reader = threading.Thread(target=pass_on, args=[Path(scratch)], daemon=True)
        reader.start()
        try:
            yield Path(scratch)
        finally:
            done.set()
            reader.join()
