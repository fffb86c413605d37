"""Carry out tasks on this machine's cores, or on a Ray cluster whose nodes may share no disk."""

import contextlib
import functools
import importlib.util
import logging
import os
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import relay_gym
from relay_agents.jobs import time_limit
from relay_agents.jobs.parcels import Parcel, Returned, packed, unpacked
from relay_agents.jobs.task import Outcome, Task, execute
from relay_agents.jobs.user_code import describe
from relay_gym.support.progress import expecting, time_left

Outcomes = Generator[tuple[Task, Outcome | Returned], None, None]
#: Hears how far a task is.
Advance = Callable[[Task, float], None]

DIED = "its process died: it crashed, ran out of memory or was killed"
_ON_A_NODE = (
    "run this on a node of the cluster: 'ray start --head' starts one here, and "
    "'ray start --address HOST:PORT --num-cpus 0' joins one"
)
_NO_TIME_LIMIT = (
    "a time limit cannot stop a run in this process, on Windows or outside the main thread: "
    "name the function as module:function, so that it gets a worker"
)
_OUT_OF_MEMORY = (
    "Ray killed it, since its node ran out of memory: use a node with more, or start Ray with a "
    "lower --num-cpus, so that fewer runs share it"
)


def run_locally(tasks: Sequence[Task], jobs: int | None, progress: Advance) -> Outcomes:
    """Yield each task's outcome as soon as it is known. Without joblib, all run in this process."""
    apart: list[Task] = []
    if importlib.util.find_spec("joblib") is not None:
        import joblib

        jobs = jobs or joblib.cpu_count()
        # Starting workers takes seconds, which several trainings or a sweep win back. Foreign
        # code gets a worker in any case, since it may take its process down, and so does a run
        # that a time limit may have to kill.
        trainings = sum(task.seed is not None for task in tasks)
        worth_it = trainings > 1 or len({task.point for task in tasks}) > 1
        anyway = (jobs > 1 and worth_it) or any(task.time_limit for task in tasks)
        apart = [t for t in tasks if t.portable and (anyway or t.contender.references())]
    if apart:
        yield from _in_workers(apart, jobs or 1, progress)
    sent = {task.key for task in apart}
    for task in tasks:
        if task.key not in sent:
            if task.time_limit and not time_limit.can_interrupt():
                raise ValueError(_NO_TIME_LIMIT)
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
                late = {key: _late(board, key) for key in left}
                late = {key: x for key, x in late.items() if x.exists() and x.stat().st_size}
                for key, report in late.items():
                    task = left.pop(key)
                    yield (
                        task,
                        task.failed(time_limit.complaint(task.time_limit), report.read_text()),
                    )
                if late:
                    continue
                if len(batch) == 1:
                    yield left.pop(batch[0].key), batch[0].failed(DIED)
                else:
                    started = [task for task in left.values() if (board / task.key).exists()]
                    suspects = started or list(left.values())


def _late(board: Path, key: str) -> Path:
    """Where a worker that its time limit kills says where it hung."""
    return board / f"{key}.late"


def _pool(
    batch: Sequence[Task], jobs: int, board: Path
) -> Iterator[tuple[str, Outcome | Returned]]:
    import joblib

    # With one job joblib would run the task in this very process.
    workers = max(2, min(jobs, len(batch)))
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(workers, batch_size=1, return_as="generator_unordered")
    yield from parallel([joblib.delayed(_work)(packed(task), board, os.getpid()) for task in batch])


def _work(sent: Task | Parcel, board: Path, parent: int) -> tuple[str, Outcome | Returned]:
    _follow(parent)
    if isinstance(task := unpacked(sent), Returned):
        return sent.key, task
    last, last_left = -1.0, ""

    def report(share: float) -> None:
        nonlocal last, last_left
        left = time_left()
        if abs(share - last) >= 0.01 or left != last_left:
            last, last_left = share, left
            with contextlib.suppress(OSError):
                (board / task.key).write_text(f"{share:.3f} {left}")

    with time_limit.killed_after(task.time_limit, _late(board, task.key)):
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


def check_ray_address(address: str) -> None:
    """Fail in seconds where Ray itself would retry for many minutes."""
    if importlib.util.find_spec("ray") is None:
        raise ImportError('running on Ray needs the [ray] extra: pip install ".[ray]"')
    if address == "auto":
        return
    try:
        parts = urlsplit(address if "//" in address else f"//{address}")
        if not (parts.hostname and parts.port):
            raise ValueError
    except ValueError:
        raise ValueError(f"a Ray address is HOST:PORT or 'auto', not {address!r}") from None
    try:
        socket.create_connection((parts.hostname, parts.port), timeout=5).close()
    except OSError as error:
        raise ConnectionError(
            f"no Ray cluster answers at {address} ({error}): {_ON_A_NODE}"
        ) from None


@contextlib.contextmanager
def ray_joined(address: str) -> Iterator[None]:
    """Join the cluster, unless the caller's program already has."""
    import ray

    if ray.is_initialized():
        yield
        return
    try:
        ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    except Exception as error:  # which one depends on Ray's version, and on how far it got
        raise ConnectionError(
            f"Ray at {address} cannot be joined ({describe(error)}): {_ON_A_NODE}"
        ) from error
    try:
        yield
    finally:
        ray.shutdown()


def run_on_ray(tasks: Sequence[Task], progress: Advance) -> Outcomes:
    """Yield each task's outcome as soon as it is known."""
    import ray

    # With any other number Ray retries without end a task that it has killed for memory.
    remote = ray.remote(num_cpus=1, max_retries=0)(_work_on_ray)
    upload = functools.cache(lambda file: ray.put(file.read_bytes()))
    share = functools.cache(ray.put)  # the runs of one scenario have one optimum

    def send(task: Task) -> object:
        installed = {each.file for each in task.code if each.installed}
        inputs = {file: digest for file, digest in task.inputs.items() if file not in installed}
        sent = packed(replace(task, optimum=None, inputs=inputs)), share(task.optimum)
        return remote.remote(relay_gym.__version__, *sent, *map(upload, inputs))

    pending, tried_again = {send(task): task for task in tasks if task.portable}, set()
    for task in tasks:
        if not task.portable:
            yield task, execute(task, functools.partial(progress, task))
    while pending:
        [ready], _ = ray.wait(list(pending))
        task = pending.pop(ready)
        try:
            outcome = ray.get(ready)
        except ray.exceptions.RayError as error:
            # A second try tells a lost machine, or a greedy neighbour, from a fault of the run.
            if task.key not in tried_again:
                tried_again.add(task.key)
                pending[send(task)] = task
                continue
            causes = {ray.exceptions.WorkerCrashedError: DIED}
            causes[ray.exceptions.OutOfMemoryError] = _OUT_OF_MEMORY
            cause = causes.get(type(error)) or describe(getattr(error, "cause", None) or error)
            outcome = task.failed(cause, str(error))
        yield task, outcome


def _work_on_ray(
    version: str, sent: Task | Parcel, optimum: bytes | None, *contents: bytes
) -> Outcome | Returned:
    """Lay the task's files out under a temporary root, as they were on the driver, and run it."""
    if isinstance(task := unpacked(sent), Returned):
        return task
    if version != relay_gym.__version__:
        return task.failed(f"the worker has relay-gym {relay_gym.__version__}, not {version}")
    with tempfile.TemporaryDirectory(prefix="relay-gym-") as root:

        def moved(path: Path) -> Path:
            return Path(root, *Path(os.path.normpath(path)).parts[1:])

        moved(task.cwd).mkdir(parents=True, exist_ok=True)
        for path, content in zip(task.inputs, contents, strict=True):
            moved(path).parent.mkdir(parents=True, exist_ok=True)
            moved(path).write_bytes(content)
        with time_limit.killed_after(task.time_limit, _late(Path(root), task.key)):
            return execute(replace(task.moved(moved), optimum=optimum))
