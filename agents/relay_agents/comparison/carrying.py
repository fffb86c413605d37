"""Carry out what is left of a job, here or on Ray, and tell how far it is."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from relay_agents.comparison import cluster
from relay_agents.comparison.folder import JobFolder
from relay_agents.comparison.local import run_locally
from relay_agents.comparison.task import Task
from relay_gym.support.progress import told_to

Progress = Callable[[float, str], None]


def following(progress: Progress | None, doing: str) -> contextlib.AbstractContextManager[None]:
    """Pass on the progress of long work before the runs, which alone count in the job's share."""
    if progress is None:
        return contextlib.nullcontext()
    return told_to(lambda share, _=None: progress(0.0, f"{doing}, {share:.0%}" if share else doing))


def finish(
    tasks: Sequence[Task],
    finished: Mapping[str, Any],
    folder: JobFolder,
    jobs: int | None,
    on_ray: bool,
    tell: Progress,
) -> list[Any]:
    """Every task's run. Those that are not finished are carried out, and kept one by one."""
    runs = dict(finished)
    left = [folder.with_agent(task) for task in tasks if task.key not in runs]
    weights = {task.key: 1 if task.seed is None else 50 for task in tasks}
    shares = dict.fromkeys(runs, 1.0)

    def advance(task: Task, share: float) -> None:
        shares[task.key] = max(share, shares.get(task.key, 0.0))
        done = sum(weights[key] * each for key, each in list(shares.items()))
        busy = next((t for t in left if t.key not in runs and t.key in shares), None)
        doing = f"{len(runs)} of {len(tasks)} runs done"
        if busy is not None:
            verb = "scoring" if busy.seed is None or busy.trained else "training"
            doing = f"{verb} {busy.contender.title()}, {doing}"
        tell(done / sum(weights.values()), doing)

    if left:
        advance(left[0], 0.0)
    outcomes = cluster.run_on_ray(left, advance) if on_ray else run_locally(left, jobs, advance)
    with contextlib.closing(outcomes):
        for task, outcome in outcomes:
            runs[task.key] = folder.keep(task, outcome)
            advance(task, 1.0)
    return sorted((runs[task.key] for task in tasks), key=lambda run: run.point)
