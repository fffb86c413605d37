"""`compare`: plan a job, carry out what is left of it, and write its report."""

import contextlib
import itertools
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from relay_agents.comparison import cluster, optima, user_code
from relay_agents.comparison.carrying import Progress, finish, following
from relay_agents.comparison.comparison import Comparison
from relay_agents.comparison.folder import JobFolder, key_of
from relay_agents.comparison.job import Job, held_out, included, seed_list
from relay_agents.comparison.sweep import SweepWarning, repeats, swept, values_in
from relay_agents.comparison.task import Task, digest, slug
from relay_agents.files import StrPath, encodable
from relay_agents.report.wording import settings
from relay_agents.results import frontier, of_trace, scoring
from relay_agents.results.ranking import rank
from relay_agents.results.records import Point
from relay_gym.scenario import as_scenario
from relay_gym.scenario.rules import KINDS
from relay_gym.support import checks
from relay_gym.support.progress import ignore
from relay_gym.wrapping.entry import warn_of_wrappers


def compare(
    scenario: Any,
    policies: Any = "ppo",
    *,
    baselines: bool = True,
    seeds: int | Iterable[int] = 1,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    steps: int | None = None,
    train_part: tuple[float, float] | str | None = None,
    tolerance: float = 0.0,
    slots: int = scoring.SLOTS,
    simulation_seed: int = scoring.SEED,
    include: Iterable[StrPath] = (),
    out: StrPath | None = None,
    overwrite: bool = False,
    name: str | None = None,
    jobs: int | None = None,
    ray: str | None = None,
    progress: Progress | None = None,
    wrapped: bool | None = None,
) -> Comparison:
    """Train and score policies side by side, and save the results. See docs/compare.md.

    Args:
        scenario: A `Scenario`, an ID, a TOML file or an env.
        policies: One policy, a list, or a dict from labels to policies. Each is a name as on the
            command line, a path, or a policy object.
        baselines: Whether to add every baseline that applies when none is named.
        seeds: How many seeds to train each algorithm with, or the seeds themselves.
        sweep: Scenario fields and their values, such as `{"snr_db": [0, 10, 20]}`. Several fields
            give every combination.
        steps: The training steps of each algorithm, in place of its tuned number.
        train_part: The part of the trace to train and tune on, such as `(0, 0.7)`.
        tolerance: The share by which a score may pass a limit and count as keeping it.
        slots, simulation_seed: The simulation of every policy that has no exact score.
        include: Data files that `module:function` policies read.
        out: The job's folder. By default one under runs/, named after the job.
        overwrite: Whether `out` may hold other work. Finished runs there are still reused.
        name: The scenario's name in titles.
        jobs: How many runs go at once. By default one for each core.
        ray: The address of a Ray cluster to run on.
        progress: Called with the share that is done, and what is being worked on.
        wrapped: An env's wrappers take no part. False silences the warning of that.
    """
    warn_of_wrappers(scenario, wrapped, "compare")
    tell = progress or ignore
    train_part = KINDS["trace_part"]("train_part", train_part)
    jobs = (checks.NONE | checks.whole(1))("jobs", jobs)
    scenarios, fields = swept(as_scenario(scenario), sweep or {}), list(sweep or {})
    field, repeated = ",".join(fields) or None, repeats(scenarios, fields)
    for warning in itertools.chain(*repeated):
        warnings.warn(warning, SweepWarning, stacklevel=2)
    job = Job(
        scenarios=[held_out(each, train_part) for each in scenarios],
        policies=policies,
        add_baselines=baselines,
        seeds=seed_list(seeds),
        steps=(checks.NONE | checks.whole(1))("steps", steps),
        train_part=train_part,
        simulation=scoring.Simulation.of(slots, simulation_seed),
        include=included(include),
    )
    if ray is not None:
        cluster.check_address(ray)
    name = name or (Path(scenario).name if isinstance(scenario, str | os.PathLike) else "Scenario")

    tell(0.0, "checking")
    with user_code.importable(job.channel_code()), following(progress, "checking"):
        allowances = [scoring.allowance(each, tolerance) for each in job.scenarios]
        key, tasks, left_out = _planned(job, field, tolerance, out)
        folder = JobFolder(out or Path("runs", f"{slug(name)}-{key[:8]}"), key, overwrite)
        finished = {task.key: run for task in tasks if (run := folder.finished(task))}
        unfinished = {task.point for task in tasks if task.key not in finished}
        # Solving comes first, because it finds a limit that nothing can meet.
        tell(0.0, "solving")
        points, point_keys = [], [digest(job.scenario_key(each), field) for each in job.scenarios]
        solved = []
        for at, each in enumerate(job.scenarios):
            # An edit of the user's channel that has spoilt a run may have spoilt the solve too.
            in_doubt = at in unfinished and job.channel_files(each)
            kept = None if in_doubt else folder.point(point_keys[at])
            values = values_in(each, fields)
            value = tuple(values.values()) if len(fields) > 1 else values.get(field or "")
            with following(progress, f"solving {settings(values)}".strip()):
                reference = kept.reference if kept else scoring.reference(each)
                solved.append(
                    optima.packed(each) if at in unfinished and reference.optimum else None
                )
            curve = kept.frontier if kept else []
            remarks = of_trace.doubts(each) + repeated[at], of_trace.why_hard(each)
            points.append(
                Point(value, each, reference, allowances[at], curve, left_out[at], *remarks)
            )
        tasks = [replace(task, optimum=solved[task.point]) for task in tasks]
        tasks, points = _without_refused(tasks, points)

    with cluster.connected(ray) if ray else contextlib.nullcontext(), folder.claimed():
        for point_key, point in zip(point_keys, points, strict=True):
            folder.keep_point(point_key, point)
        runs = finish(tasks, finished, folder, jobs, ray is not None, tell)

        tell(1.0, "writing the report")
        if field is None:
            with user_code.importable(job.channel_code()):
                points = [
                    replace(points[0], frontier=frontier.through(points[0], rank(points, runs)))
                ]
            folder.keep_point(point_keys[0], points[0])
        result = Comparison(
            name=encodable(name),
            field=field,
            points=points,
            runs=runs,
            simulation=job.simulation,
            train_part=train_part,
            folder=folder.path,
            reused=len(finished),
        )
        result.save(folder.path, overwrite=True)
    return result


def _planned(
    job: Job, field: str | None, tolerance: float, out: StrPath | None
) -> tuple[str, list[Task], list[dict[str, str]]]:
    """The job's key and its plan. In a folder that version 0.1 began, it goes on as it began."""

    def plan(job: Job) -> tuple[str, list[Task], list[dict[str, str]]]:
        tasks, left_out = job.plan()
        # The key leaves out what the grid of the SNRs allows, so that jobs from before it resume.
        keyed = [scoring.allowance(s.replace(correlation=0), tolerance) for s in job.scenarios]
        return digest(field, keyed, sorted((x.point, x.key) for x in tasks)), tasks, left_out

    today, held = plan(job), None if out is None else key_of(out)
    if held not in (None, today[0]) and any(task.seed is not None for task in today[1]):
        with contextlib.suppress(ValueError):  # it has a setting that is new
            if (earlier := plan(replace(job, as_in_0_1=True)))[0] == held:
                return earlier
    return today


def _without_refused(tasks: list[Task], points: list[Point]) -> tuple[list[Task], list[Point]]:
    """Leave out the `exact` baseline where only solving showed that the solver refuses."""
    kept, points = [], list(points)
    for task in tasks:
        who, point = task.contender, points[task.point]
        reason = point.reference.why_not_exact
        if reason and who.kind == "baseline" and who.source == "exact":
            points[task.point] = replace(point, left_out=point.left_out | {"exact": reason})
        else:
            kept.append(task)
    if not kept:
        raise ValueError(f"exact does not apply to this scenario: {reason}")
    return kept, points
