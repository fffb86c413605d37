"""One run of a job, in a form that another process or machine can carry out."""

import contextlib
import dataclasses
import hashlib
import io
import json
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import relay_baselines
from relay_agents.agent import Agent
from relay_agents.comparison import edits, optima, references, trained, user_code
from relay_agents.comparison.contenders import Contender
from relay_agents.files import encodable
from relay_agents.results.records import LOSSES, MAP, Run, plain
from relay_agents.results.scoring import (
    MODES,
    Sampling,
    Simulation,
    as_needed,
    caveat_unspoken,
    score_modes,
)
from relay_gym import Scenario
from relay_gym.channels import trace_doubts
from relay_gym.scenario.rules import network_field
from relay_gym.support.progress import ignore, told_to

_TRAINING_SHARE = 0.95  # of a run's progress bar


@dataclass(frozen=True)
class Outcome:
    """A run, and the files that it made. They travel as bytes, since workers may share no disk.

    Attributes:
        also_read: The user's code that only the run brought to light. What lies in the current
            folder is named from there, so that a copy of a project answers for its own files.
    """

    run: Any
    files: dict[str, bytes]
    also_read: edits.Digests = dataclasses.field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Task:
    """A policy to score in a scenario.

    Attributes:
        fitted_on: Where it is trained or tuned: the scenario, or another part of its trace.
        key: A digest of all that the outcome depends on, the content of files included.
        code: The user's modules that it imports.
        inputs: Those and the other files that it reads, as they were when `key` was made.
        trace: The file of the scenario's trace.
        as_given: `fitted_on` before a worker moved the trace, for the record of a trained agent.
        trained: The files of the agent that an earlier start trained, which needs only scoring.
        optimum: The job's solve of `scenario`, where that is worth handing over.
    """

    point: int
    contender: Contender
    seed: int | None
    scenario: Scenario
    fitted_on: Scenario
    simulation: Simulation
    key: str
    cwd: Path
    code: tuple[references.Module, ...]
    inputs: edits.Digests
    trace: Path | None
    as_given: Scenario | None = None
    trained: Mapping[str, bytes] = dataclasses.field(default_factory=dict)
    optimum: bytes | None = dataclasses.field(default=None, repr=False)

    @property
    def name(self) -> str:
        """The name of its folder."""
        seed = "" if self.seed is None else f"-seed{self.seed}"
        return f"{slug(self.contender.title())}{seed}-{self.key[:10]}"

    @property
    def portable(self) -> bool:
        """Whether another process can build it: not from an object, or a class in a script."""
        return self.contender.kind != "object" and not references.is_transient(self.scenario.fading)

    def carry_out(self, progress: Callable[[float], None]) -> Outcome:
        return _carry_out(self, progress)

    def record(self, policy: Any = None, **fields: Any) -> Any:
        spec, kind, label = self.contender.spec, self.contender.kind, self.contender.title(policy)
        return Run(point=self.point, policy=spec, kind=kind, label=label, seed=self.seed, **fields)

    def failed(self, reason: str, details: str = "") -> Outcome:
        files = {**self.trained, "error.txt": encodable(details or reason).encode()}
        return Outcome(self.record(error=reason), files)


def execute(task: Task, progress: Callable[[float], None] = ignore) -> Outcome:
    """Train or load the policy, and score it. An error, or an edited file, makes a failed run."""
    done = 0.0

    def advance(share: float) -> None:
        nonlocal done
        done = max(done, share)
        progress(done)

    try:
        _refuse_edited(task.inputs)
        with (
            contextlib.chdir(task.cwd),
            contextlib.redirect_stdout(sys.stderr),
            edits.watching() if task.code else contextlib.nullcontext(edits.Digests()) as ran,
            user_code.importable(task.code),
            user_code.blamed(task.code),
            caveat_unspoken(),
            trace_doubts.unspoken(),
            # A run may score many candidates, so the share of any one says nothing of the whole.
            told_to(lambda *_: progress(done)),
        ):
            advance(0.0)
            optima.adopt(task.scenario, task.optimum)
            outcome = task.carry_out(advance)
        _refuse_edited(task.inputs)
        _refuse_edited(ran)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        return task.failed(user_code.describe(error), traceback.format_exc())
    also_read = {
        file.relative_to(task.cwd) if file.is_relative_to(task.cwd) else file: ran[file]
        for file in ran.keys() - task.inputs.keys()
    }
    return dataclasses.replace(outcome, also_read=also_read)


def _refuse_edited(then: edits.Digests) -> None:
    if files := edits.edited(then):
        raise ValueError(edits.complaint(files))


def _carry_out(task: Task, progress: Callable[[float], None]) -> Outcome:
    who, files = task.contender, dict[str, bytes]()
    if task.seed is not None:
        policy, files = _agent(task, task.seed, progress)
    else:
        policy = who.load(task.fitted_on if who.kind == "baseline" else task.scenario)

    scenario, needs = as_needed(policy, task.scenario)
    fields: dict[str, Any] = {"needs": plain(needs)}
    if isinstance(policy, relay_baselines.Baseline):
        fields["settings"] = plain(policy.settings)
    sampling = Sampling(task.simulation) if network_field(task.scenario) else None
    scores = score_modes(policy, scenario, sampling or task.simulation, progress)
    mode = next(iter(scores))
    fields["score"] = scores[mode]
    fields["details"] = {name: scores[name] for name in MODES if name in scores}
    if isinstance(policy, Agent) and (
        task.seed is not None or trained.was_trained_on(policy, task.fitted_on, task.as_given)
    ):
        fields |= trained.record(policy)
        held_out = task.fitted_on != task.scenario
        fields["details"] |= trained.last_checkpoint(policy, scenario, task.simulation, held_out)
    baseline = who.source if who.kind == "baseline" else None
    if sampling is not None:
        if baseline != "exact":
            files |= _loss_map(sampling.regret(policy, scenario, MODES.get(mode)))
    elif fields["score"].exact and baseline in (None, "delay_limited"):
        files |= _policy_map(policy, scenario, MODES.get(mode))
    return Outcome(task.record(policy, **fields), files)


def _agent(
    task: Task, seed: int, progress: Callable[[float], None]
) -> tuple[Any, dict[str, bytes]]:
    """The agent and its files. It is trained unless an earlier start has left it."""
    if (earlier := trained.from_files(task.trained)) is not None:
        return earlier, dict(task.trained)
    from relay_agents.training.floor import POOR
    from relay_agents.training.run import train  # loads PyTorch

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f"no checkpoint kept|{POOR}")  # the table shows it
        agent = train(
            task.fitted_on,
            task.contender.source,
            seed,
            progress=lambda share, _: progress(_TRAINING_SHARE * share),
            **task.contender.training(task.fitted_on),
        )
    as_given = dataclasses.replace(agent, scenario=task.as_given or agent.scenario)
    return agent, trained.as_files(as_given)


def _policy_map(policy: Any, scenario: Scenario, deterministic: bool | None) -> dict[str, bytes]:
    try:
        figure = relay_baselines.policy_map(policy, scenario, deterministic, wrapped=False)
    except relay_baselines.NotExact:
        return {}
    return {MAP: _as_png(figure)}


def _loss_map(regret: relay_baselines.Regret | None) -> dict[str, bytes]:
    from relay_agents.report.loss_map import loss_map  # loads matplotlib

    return {} if regret is None else {LOSSES: _as_png(loss_map(regret))}


def _as_png(figure: Any) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()


def slug(text: str) -> str:
    """Text as part of a file name."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text)[:48].strip("-") or "run"
