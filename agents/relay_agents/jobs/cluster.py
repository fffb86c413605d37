"""Carry out tasks on a Ray cluster, whose workers may share no disk with this process."""

import contextlib
import functools
import importlib.util
import logging
import os
import socket
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import relay_gym
from relay_agents.jobs.local import DIED, Advance, Outcomes
from relay_agents.jobs.task import Outcome, Task, execute
from relay_agents.jobs.user_code import describe

_ON_A_NODE = (
    "run this on a node of the cluster: 'ray start --head' starts one here, and "
    "'ray start --address HOST:PORT --num-cpus 0' joins one"
)
_OUT_OF_MEMORY = (
    "Ray killed it, since its node ran out of memory: use a node with more, or start Ray with a "
    "lower --num-cpus, so that fewer runs share it"
)


def check_address(address: str) -> None:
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
def connected(address: str) -> Iterator[None]:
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
    remote = ray.remote(num_cpus=1, max_retries=0)(_work)
    upload = functools.cache(lambda file: ray.put(file.read_bytes()))
    share = functools.cache(ray.put)  # the runs of one scenario have one optimum

    def send(task: Task) -> object:
        installed = {each.file for each in task.code if each.installed}
        inputs = {file: digest for file, digest in task.inputs.items() if file not in installed}
        sent = replace(task, optimum=None, inputs=inputs), share(task.optimum), *map(upload, inputs)
        return remote.remote(relay_gym.__version__, *sent)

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


def _work(version: str, task: Task, optimum: bytes | None, *contents: bytes) -> Outcome:
    """Lay the task's files out under a temporary root, as they were on the driver, and run it."""
    if version != relay_gym.__version__:
        return task.failed(f"the worker has relay-gym {relay_gym.__version__}, not {version}")
    with tempfile.TemporaryDirectory(prefix="relay-gym-") as root:

        def moved(path: Path) -> Path:
            return Path(root, *Path(os.path.normpath(path)).parts[1:])

        moved(task.cwd).mkdir(parents=True, exist_ok=True)
        for path, content in zip(task.inputs, contents, strict=True):
            moved(path).parent.mkdir(parents=True, exist_ok=True)
            moved(path).write_bytes(content)
        return execute(replace(task.moved(moved), optimum=optimum))
