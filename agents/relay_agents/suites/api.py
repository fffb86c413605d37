"""`suite`: plan the runs, carry out those that are left, and write the report."""

import functools
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from relay_agents.files import StrPath
from relay_agents.jobs import user_code
from relay_agents.jobs.contenders import Contender
from relay_agents.jobs.folder import JobFolder
from relay_agents.jobs.results import CSV, REPORT, RESULTS, results_file, save_files
from relay_agents.jobs.runner import Progress, Runner, included, seed_list
from relay_agents.jobs.task import digest, packed_optimum
from relay_agents.report.tables import text_of
from relay_agents.results.records import DAMAGE, FORMAT_VERSION, to_json
from relay_agents.results.scoring import SLOTS, Simulation, reference
from relay_agents.suites import tables
from relay_agents.suites import tasks as fixed
from relay_agents.suites.records import SuiteRun
from relay_agents.suites.scores import FORMAT, Scores, shipped_for
from relay_agents.suites.trial import Trial, cannot_act, load_learner, parse_learners
from relay_gym.support import checks
from relay_gym.support.checks import unreadable
from relay_gym.support.encoding import printable
from relay_gym.support.json_text import read_json


@dataclass(frozen=True, kw_only=True, repr=False)
class SuiteResults(Scores):
    """Every run of a suite. `print` shows its tables; `Scores` lists its other attributes.

    Attributes:
        folder: Where the files are.
        reused: How many runs an earlier start had finished.
    """

    folder: Path | None = field(default=None, compare=False)
    reused: int = field(default=0, compare=False)

    def to_json(self) -> str:
        return to_json(self.summed_up())

    def save(self, folder: StrPath, overwrite: bool = False) -> list[Path]:
        """Write results.json, results.csv and report.html into a folder."""
        from relay_agents.suites import page  # loads matplotlib

        makers = {
            RESULTS: self.to_json,
            CSV: lambda: tables.as_csv(self),
            REPORT: lambda: page.as_html(self),
        }
        return save_files(folder, makers, overwrite)

    @classmethod
    def load(cls, path: StrPath) -> "SuiteResults":
        """Open a suite's folder, or its results.json."""
        file = results_file(path, "suite")
        stored = read_json(file)
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise ValueError(f"{file} does not hold the results of a suite")
        if stored.get("version") != FORMAT_VERSION:
            raise unreadable(file, stored.get("version"), FORMAT_VERSION)
        try:
            result = cls.read(stored, folder=file.parent)
            str(result)  # the tables read every figure, and so find damage now
        except DAMAGE as error:
            raise ValueError(f"{file} is damaged: {user_code.describe(error)}") from None
        return result

    def __str__(self) -> str:
        return printable(text_of(functools.partial(tables.show, self), 140))

    def __repr__(self) -> str:
        return f"<SuiteResults of {len(self.runs)} runs on {len(self.tasks)} tasks>"


def suite(
    learners: object = "ppo",
    *,
    tasks: str | Iterable[str] | None = None,
    steps: int = fixed.STEPS,
    seeds: int | Iterable[int] | None = None,
    quick: bool = False,
    shipped: bool = True,
    include: Iterable[StrPath] = (),
    out: StrPath | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    ray: str | None = None,
    progress: Progress | None = None,
) -> SuiteResults:
    """Run learners over the suite's tasks and seeds, and save the results. See docs/suite.md.

    Args:
        learners: One learner, a list, or a dict from labels to learners. Each is "ppo", "dqn",
            "sac", "module:function", or a function `learn(make_env, steps, seed)`.
        tasks: Names from `SUITE_TASKS`. By default all.
        steps: The budget of each run, over all its envs.
        seeds: How many seeds, or the seeds themselves. By default five.
        quick: Five of the tasks and two seeds, unless `tasks` or `seeds` say otherwise.
        shipped: Whether to show our own results beside these.
        include, out, overwrite, jobs, ray, progress: As in `compare`.
    """
    quick = checks.BOOLEAN("quick", quick)
    usual = (fixed.QUICK_TASKS, fixed.QUICK_SEEDS) if quick else (fixed.SUITE_TASKS, fixed.SEEDS)
    names = fixed.chosen(usual[0] if tasks is None else tasks)
    every_seed = seed_list(usual[1] if seeds is None else seeds)
    steps, shipped = checks.whole(1)("steps", steps), checks.BOOLEAN("shipped", shipped)
    files, runner = included(include), Runner(jobs, ray, progress)

    runner.tell(0.0, "checking")
    trials: list[Trial] = []
    for who in parse_learners(learners, steps):
        trials += _trials(who, names, every_seed, files)
    trials.sort(key=lambda trial: trial.point)
    key = digest(sorted(trial.key for trial in trials))
    folder = JobFolder(out or Path("runs", f"suite-{key[:8]}"), key, overwrite)
    reused = {trial.key: run for trial in trials if (run := folder.kept(trial, SuiteRun.read)[0])}
    known = dict(reused)
    for trial in trials:
        if reason := cannot_act(trial.contender, trial.scenario):
            known.setdefault(trial.key, replace(trial.record(), skipped=reason))

    solved = {}
    for name in dict.fromkeys(trial.task for trial in trials if trial.key not in known):
        runner.tell(0.0, f"solving {name}")
        with runner.preparing(f"solving {name}"):
            reference(fixed.SUITE_TASKS[name])
            solved[name] = packed_optimum(fixed.SUITE_TASKS[name])
    trials = [replace(trial, optimum=solved.get(trial.task)) for trial in trials]
    with runner.started(folder):
        result = SuiteResults(
            runs=runner.finish(trials, known, folder),
            steps=steps,
            slots=SLOTS,
            shipped=shipped_for(names) if shipped else [],
            folder=folder.path,
            reused=len(reused),
        )
        result.save(folder.path, overwrite=True)
    return result


def _trials(
    who: Contender, names: list[str], seeds: list[int], files: tuple[Path, ...]
) -> Iterator[Trial]:
    code, simulation = who.own_code(), Simulation.of()
    with user_code.importable(code):
        load_learner(who, fixed.SUITE_TASKS[names[0]])
    read = [*files, *(module.file for module in code)] if code else []
    inputs = {file: user_code.digest_of(file) for file in read}
    # What a function object holds cannot be told, so it never resumes.
    source = uuid.uuid4().hex if who.kind == "object" else who.source
    key = [fixed.VERSION, who.spec, who.label, source, who.steps, simulation]
    key.append([inputs[file] for file in read])
    for name in names:
        scenario = fixed.SUITE_TASKS[name]
        ours = who.kind == "algorithm" and not cannot_act(who, scenario)
        settings = who.training(scenario) if ours else None
        for seed in seeds:
            yield Trial(
                task=name,
                point=list(fixed.SUITE_TASKS).index(name),
                contender=who,
                seed=seed,
                scenario=scenario,
                simulation=simulation,
                key=digest(key, name, settings, seed),
                code=tuple(code),
                inputs=inputs,
            )
