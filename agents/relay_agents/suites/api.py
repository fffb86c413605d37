"""`suite`: plan the runs, carry out those that are left, and write the report."""

import functools
import uuid
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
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
from relay_agents.suites import tables, terminal
from relay_agents.suites import tasks as fixed
from relay_agents.suites.facts import facts_of
from relay_agents.suites.learners import cannot_act, load_learner, parse_learners
from relay_agents.suites.records import SuiteRun
from relay_agents.suites.scores import FORMAT, Scores, shipped_for
from relay_agents.suites.trial import Trial
from relay_gym.support import checks
from relay_gym.support.checks import unreadable
from relay_gym.support.encoding import printable
from relay_gym.support.json_text import read_json

_SECONDS = checks.number("a number of seconds above 0 and up to 1e6", lambda x: 0 < x <= 1e6)


@dataclass(frozen=True, kw_only=True, repr=False)
class SuiteResults(Scores):
    """Every run of a suite. `print` shows its tables.

    Each of its `rows` is one learner in one task, with these figures. A figure is a mean over the
    seeds, with Student's 95% interval as `NAME_ci`, unless it is said to be otherwise.

    - `cumulative_regret`, `constrained_regret`, `sampling_floor` and `violation` are those of
      `RecordRegret`, during learning.
    - `share_of_optimum` and `outage_ratio` are of the final policies that keep the limits, since
      passing a limit buys throughput. A lone seed shows its own.
    - `excess` and `learning_excess` are the shares by which the worst seed passes each limit, at
      the end and while it learns. `seeds_keeping` counts those that end at most 1% over.
    - `score` is the median over all seeds, within `score_range`. The challenge adds `skill`,
      `level` and `dial`.

    Attributes:
        runs: Each seed alone, with its `costliest` states. Its folder has its map, as `map.png`.
            With one relay, a policy that must be sampled has no map.
        facts: In the challenge: each task's optimum, floor and hardness.
        shipped: Our own results, each with its `command`. They are not in the CSV. Under another
            budget their figures of learning are cut at `regret_steps`, by interpolation between
            records 4,000 steps apart. Their final policies still had all 100,000 steps.
        folder: Where the files are.
        reused: How many runs an earlier start had finished.
    """

    folder: Path | None = field(default=None, compare=False)
    reused: int = field(default=0, compare=False)

    def to_json(self) -> str:
        return to_json(self.summed_up())

    def save(self, folder: StrPath, overwrite: bool = False) -> list[Path]:
        """Write results.json, results.csv and report.html into a folder.

        Args:
            folder: It is made if it does not exist.
            overwrite: Whether files of the same names may be replaced.
        """
        from relay_agents.suites import page  # loads matplotlib

        makers = {
            RESULTS: self.to_json,
            CSV: lambda: tables.as_csv(self),
            REPORT: lambda: page.as_html(self, self.folder),
        }
        return save_files(folder, makers, overwrite)

    @classmethod
    def load(cls, path: StrPath) -> "SuiteResults":
        """Open a finished suite.

        Args:
            path: Its folder, or its results.json.
        """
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
        return printable(text_of(functools.partial(terminal.show, self), 140))

    def __repr__(self) -> str:
        return f"<SuiteResults of {len(self.runs)} runs on {len(self.tasks)} tasks>"


def suite(
    learners: object = "ppo",
    *,
    suite: str = fixed.STANDARD,
    tasks: str | Iterable[str] | None = None,
    steps: int = fixed.STEPS,
    seeds: int | Iterable[int] | None = None,
    quick: bool = False,
    shipped: bool = True,
    time_limit: float | None = None,
    include: Iterable[StrPath] = (),
    out: StrPath | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    ray: str | None = None,
    progress: Progress | None = None,
) -> SuiteResults:
    """Run learners over the suite's tasks and seeds, and save the results.

    ## What a learner may do

    `make_env` takes `num_envs`, `sb3`, `priced`, `max_episode_steps`, `autoreset_mode` and, for a
    scenario, `initial_queue`. Its envs cannot go to other processes. A reset empties the queue for
    free, so short episodes flatter the figures of learning, though not the final ones.
    `make_env.log` takes numbers by keyword or in a dict, and keeps about 100 values for each of up
    to 12 names.

    The budget counts every slot of every env, beneath all wrappers. A learner may finish its
    rollout, up to a tenth more or 4,096 steps, whichever is larger; past that the run fails. Regret
    counts only the steps within the budget. A run that stops more than 5% short of it has no
    regret, since few steps would pass for a good figure.

    Of a generator's policies, the first in each tenth of the budget is scored for the learning
    curve, in 10⁵ slots if it must be sampled. A final policy with a sampled and a deterministic
    mode counts in the better, unless its `deterministic` attribute names one.

    A task is skipped if, before its first step, the learner raises `NotImplementedError`, asks the
    action space for what it lacks, or builds an SB3 algorithm that refuses the actions. Any other
    error fails the run. A function that is passed as an object runs in this process and never
    resumes; the time limit can only interrupt it, which does not reach compiled code or work on
    Windows.

    Our learners return their last weights, so no score picks a checkpoint. They scale their inputs
    by a sample of the fading, which takes no action and is not counted. In the challenge that
    sample is of random actions, and counts as 3% more steps. SB3's default PPO takes it only under
    a limit, to scale its price.

    Args:
        learners: One learner, a list, or a dict from labels to learners. Each is "ppo", "dqn",
            "sac", "module:function", or a function `learn(make_env, steps, seed)`.
        suite: "standard", or "challenge".
        tasks: Names from `SUITE_TASKS`, by default all. The challenge takes those of
            `CHALLENGE_TASKS`, a skill for its three levels, or a dial's value, as in "credit=50".
        steps: The budget of each run, over all its envs.
        seeds: How many seeds, or the seeds themselves. By default five, or three in the challenge.
        quick: Fewer tasks and seeds, unless `tasks` or `seeds` say otherwise.
        shipped: Whether to show our own results beside these.
        time_limit: The seconds after which a run fails, its scoring included.
        include, out, overwrite, jobs, ray, progress: As in `compare`.
    """
    quick = checks.BOOLEAN("quick", quick)
    form = fixed.SUITES[suite := checks.choice(*fixed.SUITES)("suite", suite)]
    usual = (form.quick_tasks, form.quick_seeds) if quick else (form.tasks, form.seeds)
    names = fixed.chosen(usual[0] if tasks is None else tasks, suite)
    time_limit = (checks.NONE | _SECONDS)("time_limit", time_limit)
    every_seed = seed_list(usual[1] if seeds is None else seeds)
    steps, shipped = checks.whole(1)("steps", steps), checks.BOOLEAN("shipped", shipped)
    files, runner = included(include), Runner(jobs, ray, progress)

    runner.tell(0.0, "checking")
    trials: list[Trial] = []
    for who in parse_learners(learners, steps):
        trials += _trials(who, form.version, names, every_seed, files)
    trials.sort(key=lambda trial: trial.point)
    key = digest(sorted(trial.key for trial in trials))
    folder = JobFolder(out or Path("runs", f"suite-{key[:8]}"), key, overwrite)
    reused = {trial.key: run for trial in trials if (run := folder.kept(trial, SuiteRun.read)[0])}
    known = dict(reused)
    for trial in trials:
        if reason := cannot_act(trial.contender, trial.scenario):
            known.setdefault(trial.key, replace(trial.record(), skipped=reason))

    facts, solved = {}, {}
    for name in names if suite == fixed.CHALLENGE else ():
        with _solving(runner, name):
            facts[name] = facts_of(name)
    for name in dict.fromkeys(trial.task for trial in trials if trial.key not in known):
        with _solving(runner, name):
            reference(fixed.scenario_of(name))
            solved[name] = packed_optimum(fixed.scenario_of(name))
    trials = [
        replace(x, optimum=solved.get(x.task), facts=facts.get(x.task), time_limit=time_limit)
        for x in trials
    ]
    with runner.started(folder):
        result = SuiteResults(
            runs=runner.finish(trials, known, folder),
            steps=steps,
            slots=SLOTS,
            suite=suite,
            suite_version=form.version,
            facts=list(facts.values()),
            shipped=shipped_for(names) if shipped else [],
            folder=folder.path,
            reused=len(reused),
        )
        result.save(folder.path, overwrite=True)
    return result


def _solving(runner: Runner, task: str) -> AbstractContextManager[None]:
    runner.tell(0.0, f"solving {task}")
    return runner.preparing(f"solving {task}")


def _trials(
    who: Contender, version: int, names: list[str], seeds: list[int], files: tuple[Path, ...]
) -> Iterator[Trial]:
    code, simulation = who.own_code(), Simulation.of()
    with user_code.importable(code):
        load_learner(who, fixed.scenario_of(names[0]))
    read = [*files, *(module.file for module in code)] if code else []
    inputs = {file: user_code.digest_of(file) for file in read}
    # What a function object holds cannot be told, so it never resumes.
    source = uuid.uuid4().hex if who.kind == "object" else who.source
    key = [version, who.spec, who.label, source, who.steps, simulation]
    key.append([inputs[file] for file in read])
    order = [*fixed.SUITE_TASKS, *names]
    for name in names:
        scenario = fixed.scenario_of(name)
        ours = who.kind == "algorithm" and not cannot_act(who, scenario)
        settings = who.training(scenario) if ours else None
        for seed in seeds:
            yield Trial(
                task=name,
                point=order.index(name),
                contender=who,
                seed=seed,
                scenario=scenario,
                simulation=simulation,
                key=digest(key, name, settings, seed),
                code=tuple(code),
                inputs=inputs,
            )
