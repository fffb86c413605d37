"""One run of a job, in a form that another process or machine can carry out."""

import contextlib
import dataclasses
import hashlib
import io
import json
import re
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import relay_agents
import relay_baselines
from relay_agents.comparison import modules
from relay_agents.comparison.contenders import Contender
from relay_agents.comparison.records import Run, Step, plain
from relay_agents.comparison.scoring import MODES, Score, Simulation, as_needed, score_modes
from relay_gym import Scenario

MAP = "policy-map.png"
_TRAINING_SHARE = 0.95  # of a run's progress bar


@dataclass(frozen=True)
class Outcome:
    """A run, and the files that it made. They travel as bytes, since workers may share no disk."""

    run: Run
    files: dict[str, bytes]


@dataclass(frozen=True, kw_only=True)
class Task:
    """A policy to score in a scenario.

    Attributes:
        fitted_on: Where it is trained or tuned: the scenario, or another part of its trace.
        key: A digest of all that the outcome depends on, the content of files included.
        code: The user's modules that it imports.
        inputs, trace: The other files that it reads.
        as_given: `fitted_on` before a worker moved the trace, for the record of a trained agent.
    """

    point: int
    contender: Contender
    seed: int | None
    scenario: Scenario
    fitted_on: Scenario
    simulation: Simulation
    key: str
    cwd: Path
    code: tuple[modules.Module, ...]
    inputs: tuple[Path, ...]
    trace: Path | None
    as_given: Scenario | None = None

    @property
    def name(self) -> str:
        """The name of its folder."""
        seed = "" if self.seed is None else f"-seed{self.seed}"
        return f"{slug(self.contender.title())}{seed}-{self.key[:10]}"

    @property
    def portable(self) -> bool:
        """Whether another process can build it: not from an object, or a class in a script."""
        fading = self.scenario.fading
        unnamed = fading.startswith("__main__:") or "<locals>" in fading
        return self.contender.kind != "object" and not unnamed

    def record(self, policy: Any = None, **fields: Any) -> Run:
        who = self.contender
        return Run(
            point=self.point,
            policy=who.spec,
            kind=who.kind,
            label=who.title(policy),
            seed=self.seed,
            **fields,
        )

    def failed(self, reason: str, details: str = "") -> Outcome:
        return Outcome(self.record(error=reason), {"error.txt": (details or reason).encode()})


def execute(task: Task, progress: Callable[[float], None] = lambda share: None) -> Outcome:
    """Train or load the policy, and score it. An error becomes a failed run."""
    try:
        with (
            contextlib.chdir(task.cwd),
            contextlib.redirect_stdout(sys.stderr),
            modules.importable(task.code),
            modules.blamed(task.code),
        ):
            progress(0.0)
            return _carry_out(task, progress)
    except (Exception, SystemExit) as error:
        return task.failed(modules.describe(error), traceback.format_exc())


def _carry_out(task: Task, progress: Callable[[float], None]) -> Outcome:
    who, files = task.contender, {}
    if task.seed is not None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "no checkpoint kept")  # the table marks it
            policy = relay_agents.train(
                task.fitted_on,
                who.source,
                task.seed,
                progress=lambda share, _: progress(_TRAINING_SHARE * share),
                **who.training(task.fitted_on),
            )
        files = _saved(dataclasses.replace(policy, scenario=task.as_given or policy.scenario))
    else:
        policy = who.load(task.fitted_on if who.kind == "baseline" else task.scenario)

    scenario, needs = as_needed(policy, task.scenario)
    fields: dict[str, Any] = {"needs": plain(needs)}
    if isinstance(policy, relay_baselines.Baseline):
        fields["settings"] = plain(policy.settings)
    scores = score_modes(policy, scenario, task.simulation, progress)
    mode = next(iter(scores))
    fields["score"] = scores[mode]
    fields["details"] = {name: scores[name] for name in MODES if name in scores}
    if isinstance(policy, relay_agents.Agent) and _trained_here(policy.scenario, task):
        fields["details"]["last checkpoint"] = Score(policy.last.metrics)
        fields |= {
            "history": [
                Step(c.steps, c.seconds, c.metrics.throughput, bool(c.feasible), c == policy.best)
                for c in policy.history
            ],
            "settings": plain(policy.settings),
            "training_seconds": policy.seconds,
        }
    if fields["score"].exact and (who.kind != "baseline" or who.source == "delay_limited"):
        files |= _policy_map(policy, scenario, MODES.get(mode))
    return Outcome(task.record(policy, **fields), files)


def _policy_map(policy: Any, scenario: Scenario, deterministic: bool | None) -> dict[str, bytes]:
    try:
        figure = relay_baselines.policy_map(policy, scenario, deterministic)
    except relay_baselines.NotExact:
        return {}
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    return {MAP: picture.getvalue()}


def _saved(agent: Any) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "agent")
        agent.save(folder)
        return {f"agent/{file.name}": file.read_bytes() for file in folder.iterdir()}


def _trained_here(trained_on: Scenario, task: Task) -> bool:
    """Whether the scores of an agent's checkpoints belong to this task's problem."""
    reward = {"delay_price": 0, "power_price": 0, "arrival_credit": 0}
    here = [each.replace(**reward) for each in (task.fitted_on, task.as_given) if each is not None]
    return trained_on.replace(**reward) in here


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()


def contents(files: Iterable[Path]) -> list[str]:
    """A digest of each file's content."""
    digests = []
    for file in files:
        with file.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
    return digests


def slug(text: str) -> str:
    """Text as part of a file name."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text)[:48].strip("-") or "run"
