"""`suite`: plan the runs, carry out those that are left, and write the report."""

import contextlib
import dataclasses
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from relay_agents.comparison import cluster, edits, optima, user_code
from relay_agents.comparison.carrying import Progress, finish, following
from relay_agents.comparison.contenders import Contender
from relay_agents.comparison.folder import JobFolder
from relay_agents.comparison.job import included, seed_list
from relay_agents.comparison.task import digest
from relay_agents.files import StrPath
from relay_agents.results.scoring import Simulation, reference
from relay_agents.suites import learners as named
from relay_agents.suites import tasks as fixed
from relay_agents.suites.records import SuiteRun
from relay_agents.suites.results import SuiteResults
from relay_agents.suites.scores import shipped_for
from relay_agents.suites.trial import Trial
from relay_gym.support import checks
from relay_gym.support.progress import ignore


def suite(
    learners: Any = "ppo",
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
    tell, quick = progress or ignore, checks.BOOLEAN("quick", quick)
    usual = (fixed.QUICK_TASKS, fixed.QUICK_SEEDS) if quick else (fixed.SUITE_TASKS, fixed.SEEDS)
    names = fixed.chosen(usual[0] if tasks is None else tasks)
    every_seed = seed_list(usual[1] if seeds is None else seeds)
    steps, shipped = checks.whole(1)("steps", steps), checks.BOOLEAN("shipped", shipped)
    jobs, files = (checks.NONE | checks.whole(1))("jobs", jobs), included(include)
    if ray is not None:
        cluster.check_address(ray)

    tell(0.0, "checking")
    simulation = Simulation.of()
    each = [
        [*_trials(who, names, every_seed, simulation, files)]
        for who in named.parse_learners(learners, steps)
    ]
    trials = sorted((trial for own in each for trial in own), key=lambda trial: trial.point)
    key = digest(sorted(trial.key for trial in trials))
    folder = JobFolder(out or Path("runs", f"suite-{key[:8]}"), key, overwrite)
    reused = {trial.key: run for trial in trials if (run := folder.kept(trial, SuiteRun.read)[0])}
    reasons = {trial.key: named.cannot_act(trial.contender, trial.scenario) for trial in trials}
    known = {t.key: t.record(skipped=reasons[t.key]) for t in trials if reasons[t.key]} | reused

    solved = {}
    for name in dict.fromkeys(trial.task for trial in trials if trial.key not in known):
        tell(0.0, f"solving {name}")
        with following(progress, f"solving {name}"):
            reference(fixed.SUITE_TASKS[name])
            solved[name] = optima.packed(fixed.SUITE_TASKS[name])
    trials = [dataclasses.replace(trial, optimum=solved.get(trial.task)) for trial in trials]
    with cluster.connected(ray) if ray else contextlib.nullcontext(), folder.claimed():
        runs = finish(trials, known, folder, jobs, ray is not None, tell)

        tell(1.0, "writing the report")
        result = SuiteResults(
            runs=runs,
            steps=steps,
            slots=simulation.slots,
            shipped=shipped_for(names) if shipped else [],
            folder=folder.path,
            reused=len(reused),
        )
        result.save(folder.path, overwrite=True)
    return result


def _trials(
    who: Contender,
    names: list[str],
    seeds: list[int],
    simulation: Simulation,
    files: tuple[Path, ...],
) -> Iterator[Trial]:
    code = who.own_code()
    with user_code.importable(code):
        named.load(who, fixed.SUITE_TASKS[names[0]])
    read = [*files, *(module.file for module in code)] if code else []
    inputs = {file: edits.digest_of(file) for file in read}
    # What a function object holds cannot be told, so it never resumes.
    source = uuid.uuid4().hex if who.kind == "object" else who.source
    key = [fixed.VERSION, who.spec, who.label, source, who.steps, simulation]
    key.append([inputs[file] for file in read])
    for name in names:
        scenario = fixed.SUITE_TASKS[name]
        ours = who.kind == "algorithm" and not named.cannot_act(who, scenario)
        settings = who.training(scenario) if ours else None
        for seed in seeds:
            yield Trial(
                task=name,
                point=list(fixed.SUITE_TASKS).index(name),
                contender=who,
                seed=seed,
                scenario=scenario,
                fitted_on=scenario,
                simulation=simulation,
                key=digest(key, name, settings, seed),
                cwd=Path.cwd(),
                code=tuple(code),
                inputs=inputs,
                trace=None,
            )
