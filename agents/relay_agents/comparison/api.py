"""`compare`: plan a job, carry out what is left of it, and write its report."""

import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from relay_agents.comparison import tables
from relay_agents.comparison.planning import Job, SweepWarning, swept, why_left_out
from relay_agents.comparison.records import Point, Run
from relay_agents.comparison.relays import specifics_of
from relay_agents.comparison.results import Results, rank, values_in
from relay_agents.comparison.task import PolicyTask
from relay_agents.files import StrPath, encodable
from relay_agents.jobs import user_code
from relay_agents.jobs.folder import JobFolder, read_record
from relay_agents.jobs.results import CSV, PLOT, REPORT, RESULTS, results_file, save_files
from relay_agents.jobs.runner import Progress, Runner, included, seed_list
from relay_agents.jobs.task import digest, packed_optimum, slug
from relay_agents.report.wording import settings
from relay_agents.results import scoring
from relay_agents.results.records import DAMAGE, FORMAT_VERSION
from relay_agents.results.scoring import Simulation
from relay_gym.scenario.rules import KINDS
from relay_gym.support import checks
from relay_gym.support.checks import unreadable
from relay_gym.support.encoding import printable
from relay_gym.support.json_text import read_json
from relay_gym.wrapping.entry import warn_of_wrappers


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison(Results):
    """Every score of a job. `print` shows its table, with every note.

    Results open without a system's class, and run none of its code. `point.scenario` then has only
    `fields()`, `objective` and `limits`. A system's rows have `objective`, `means` and `levels` in
    place of the figures of relays. In `reference` and `history`, the key `throughput` holds its
    objective.

    Attributes:
        points: Each scenario with its reference, one for each combination of the sweep.
        runs: Each policy's scores in each scenario, seed by seed.
        field: The swept field, or None. The names of several are parted by commas.
        folder: Where the files are.
    """

    def save(self, folder: StrPath, overwrite: bool = False) -> list[Path]:
        """Write results.json, results.csv, plot.png and report.html into a folder.

        `results.csv` is the table in full precision. The ranked rows have an empty `variant`.
        `exact` means not simulated, `error` is the score's relative error (`inf` if unknown), and
        `reference_error` the optimum's. `reference_kind` is "optimum" or "bound", and
        `reference_sees_more` marks a bound that sees what the agent cannot. `NAME_excess` is the
        worst seed's share over a limit. A system adds `gap` and `NAME_level`, and a sweep a column
        for each field. Text that a spreadsheet would run starts with `'`.

        `results.json` has format version 1: those `rows`, the `points` and the `runs`.

        Args:
            folder: It is made if it does not exist.
            overwrite: Whether files of the same names may be replaced.
        """
        from relay_agents.comparison import page  # loads matplotlib
        from relay_agents.report.plots import as_png

        makers: dict[str, Callable[[], str | bytes]] = {
            RESULTS: self.to_json,
            CSV: lambda: tables.as_csv(self),
            PLOT: lambda: as_png(page.headline(self), dpi=160),
            REPORT: lambda: page.as_html(self),
        }
        return save_files(folder, makers, overwrite)

    @classmethod
    def load(cls, path: StrPath) -> "Comparison":
        """Open a finished job. Of an unfinished one, the error says how many runs are kept.

        Args:
            path: Its folder, or its results.json.
        """
        file = results_file(path, "compare")
        stored = read_json(file)
        try:
            if stored["version"] == FORMAT_VERSION:
                points = list(map(Point.read, stored["points"]))
                train_part = stored["train_part"] and tuple(stored["train_part"])
                held_out = [point.is_held_out(train_part) for point in points]
                runs = [Run.read(run, held_out[run["point"]]) for run in stored["runs"]]
                fields = {key: stored[key] for key in ("name", "field", "made_by")}
                fields |= {"simulation": Simulation(**stored["simulation"]), "folder": file.parent}
                result = cls(points=points, runs=runs, train_part=train_part, **fields)
                str(result)  # the table reads every figure, and so finds damage now
                return result
        except DAMAGE as error:
            cause = user_code.describe(error)
            raise ValueError(f"{file} is damaged, or is not a comparison: {cause}") from None
        raise unreadable(file, stored["version"], FORMAT_VERSION)

    def __str__(self) -> str:
        return printable(tables.as_text(self))

    def __repr__(self) -> str:
        return printable(f"<Comparison of {len(self.runs)} runs on {self.name}>")


def compare(
    scenario: object,
    policies: object = "ppo",
    *,
    baselines: bool = True,
    seeds: int | Iterable[int] = 1,
    sweep: Mapping[str, Iterable[object]] | None = None,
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
    """Train and score policies side by side, and save the results.

    ## Resuming

    A run is reused only if nothing that it depends on has changed: the scenario, the settings, and
    the content of the trace, the saved policy, the `include` files, and all code of yours that it
    ran. Installed packages do not count. If such a file is edited while the job runs, the runs that
    meet the edit fail and name the file. A channel class is known by its draws and its source. A
    system is known by its name, fields and table, and a rule by its answer in every state, so an
    edit of a comment costs no run; without a table, any edit of the class counts. Policy objects
    run in the calling process, and are never reused.

    A training that was under way starts again. A run that raises an error or takes its process down
    is listed as failed, and is tried again at the next start. A folder takes one job at a time.
    Workers end when their job is killed; on Windows that is untested.

    A job of version 0.1 that is named with `out` goes on with the PPO settings that it began with.
    Scores that a later release has corrected are not reused: the run's saved agent is scored again,
    and its learning curve stays as it was recorded.

    ## Workers

    Workers and Ray get a system's class with its code, also from a notebook. If the class cannot be
    sent, a warning says why, and the runs go one at a time in the calling process. Ray's nodes need
    share no disk: traces, saved policies, your modules and the `include` files are sent along. A
    module that no `import` statement names needs `include`. A run whose worker is lost is tried
    once more. A job can be started on a cluster and resumed without it, or the other way round.

    Args:
        scenario: A `Scenario`, a `System`, an ID, a TOML file, "file.py:Class" or an env.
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
    train_part = KINDS["trace_part"]("train_part", train_part)
    scenarios, fields = swept(scenario, sweep or {}), list(sweep or {})
    repeats = specifics_of(scenarios[0]).repeats(scenarios, fields)
    for warning in itertools.chain(*repeats):
        warnings.warn(warning, SweepWarning, stacklevel=2)
    parts = [specifics_of(x).split(train_part) if train_part else (x, x) for x in scenarios]
    job = Job(
        scenarios=[scored_on for _, scored_on in parts],
        fitted_on=[fitted_on for fitted_on, _ in parts],
        field=",".join(fields) or None,
        policies=policies,
        add_baselines=baselines,
        seeds=seed_list(seeds),
        steps=(checks.NONE | checks.whole(1))("steps", steps),
        train_part=train_part,
        tolerance=tolerance,
        simulation=scoring.Simulation.of(slots, simulation_seed),
        include=included(include),
    )
    runner = Runner(jobs, ray, progress)
    by_name = isinstance(scenario, str | os.PathLike)
    name = name or (Path(str(scenario)).name if by_name else type(scenarios[0]).__name__)

    runner.tell(0.0, "checking")
    with user_code.importable(job.problem_code), runner.preparing("checking"):
        if fields:
            job, repeats = _within_reach(job, fields, repeats)
        allowances = [scoring.allowance(each, tolerance) for each in job.scenarios]
        key, tasks, left_out = job.plan(out)
        folder = JobFolder(out or Path("runs", f"{slug(name)}-{key[:8]}"), key, overwrite)
        finished = {task.key: run for task in tasks if (run := _finished(task, folder))}
        unfinished = {task.point for task in tasks if task.key not in finished}
        # Solving comes first, because it finds a limit that nothing can meet.
        runner.tell(0.0, "solving")
        files = [f"runs/reference-{digest(x, job.field)[:10]}.json" for x in job.scenario_keys]
        points, optima = [], []
        for at, each in enumerate(job.scenarios):
            # An edit of the user's channel that has spoilt a run may have spoilt the solve too.
            in_doubt = at in unfinished and job.problem_files(each)
            kept = None if in_doubt else _kept_point(folder.path / files[at])
            own, values = specifics_of(each), values_in(each, fields)
            value = tuple(values.values()) if len(fields) > 1 else values.get(job.field or "")
            with runner.preparing(f"solving {settings(values)}".strip()):
                reference = kept.reference if kept else scoring.reference(each)
                rules = kept.rules if kept else scoring.optimal_rules(each, reference)
                wanted = at in unfinished and reference.optimum
                optima.append(packed_optimum(each) if wanted else None)
            curve = kept.frontier if kept else []
            remarks = left_out[at], own.warnings() + repeats[at], own.why_hard(), rules
            points.append(Point(value, each, reference, allowances[at], curve, *remarks))
        tasks = [replace(task, optimum=optima[task.point]) for task in tasks]
        tasks, points = _without_refused(tasks, points)

    with runner.started(folder):
        for file, point in zip(files, points, strict=True):
            folder.write(file, point.stored())
        runs = runner.finish(tasks, finished, folder)
        if job.field is None and (tradeoff := specifics_of(job.scenarios[0]).tradeoff):
            with user_code.importable(job.problem_code):
                curve = tradeoff.frontier(points[0], rank(points, runs))
            points = [replace(points[0], frontier=curve)]
            folder.write(files[0], points[0].stored())
        result = Comparison(
            name=encodable(name),
            field=job.field,
            points=points,
            runs=runs,
            simulation=job.simulation,
            train_part=train_part,
            folder=folder.path,
            reused=len(finished),
        )
        result.save(folder.path, overwrite=True)
    return result


def _within_reach(
    job: Job, fields: list[str], notes: list[list[str]]
) -> tuple[Job, list[list[str]]]:
    """The job and each point's notes, without the points at which no policy meets the limits."""
    causes = [why_left_out(each, values_in(each, fields)) for each in job.scenarios]
    if all(causes):
        raise ValueError(causes[0])
    left_out = [f"the sweep leaves out its point {cause}" for cause in causes if cause]
    for warning in left_out:
        warnings.warn(warning, SweepWarning, stacklevel=3)
    kept = [at for at, cause in enumerate(causes) if cause is None]
    scenarios, fitted_on = ([each[at] for at in kept] for each in (job.scenarios, job.fitted_on))
    first, *others = (notes[at] for at in kept)
    return replace(job, scenarios=scenarios, fitted_on=fitted_on), [left_out + first, *others]


def _finished(task: PolicyTask, folder: JobFolder) -> Run | None:
    run, revision = folder.kept(task, Run.read)
    if run is None or not specifics_of(task.scenario).still_holds(run, revision, task.held_out):
        return None
    return replace(run, point=task.point)


def _kept_point(file: Path) -> Point | None:
    point, revision = read_record(file, Point.read)
    return point if point and specifics_of(point.scenario).still_holds(point, revision) else None


def _without_refused(
    tasks: list[PolicyTask], points: list[Point]
) -> tuple[list[PolicyTask], list[Point]]:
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
