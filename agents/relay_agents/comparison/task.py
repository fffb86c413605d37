"""One run of a comparison: train or load a policy, and score it."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import relay_baselines
from relay_agents import storage
from relay_agents.comparison.records import LAST, Run, Step
from relay_agents.comparison.relays import specifics_of
from relay_agents.files import scratch_folder
from relay_agents.jobs.task import Outcome, Task, imported_by
from relay_agents.jobs.user_code import is_transient
from relay_agents.results.records import plain
from relay_agents.results.scoring import MODES, Score, as_needed, score_modes
from relay_agents.training.agent import Agent
from relay_gym import Scenario, System
from relay_gym.kinds import problem_of
from relay_gym.simulation.run import Progress

_TRAINING_SHARE = 0.95  # of a run's progress bar
_AGENT = "agent"  # its folder within that of the run
_AGENT_FILES = (f"{_AGENT}/{storage.RECORD}", f"{_AGENT}/{storage.MODEL}")


@dataclass(frozen=True, kw_only=True)
class PolicyTask(Task[Run]):
    """A policy to score. With a seed it is an algorithm, which is trained first.

    Attributes:
        fitted_on: Where it is trained or tuned: the scenario, or another part of its trace.
        data_files: Those of the scenario, by the field that names each.
        as_given: `fitted_on` before a worker moved those, for the record of a trained agent.
        class_name: That of a system, for the same record. A worker does not know its file.
        trained: The files of the agent that an earlier start trained, which needs only scoring.
    """

    fitted_on: Scenario | System
    data_files: Mapping[str, Path]
    as_given: Scenario | System | None = None
    class_name: str | None = None
    trained: Mapping[str, bytes] = field(default_factory=dict)

    @property
    def portable(self) -> bool:
        return super().portable and not any(map(is_transient, imported_by(self.scenario)))

    @property
    def trains(self) -> bool:
        return super().trains and not self.trained

    @property
    def held_out(self) -> bool:
        return isinstance(self.scenario, Scenario) and self.fitted_on != self.scenario

    def record(self, policy: object = None) -> Run:
        spec, kind, label = self.contender.spec, self.contender.kind, self.contender.title(policy)
        return Run(point=self.point, policy=spec, kind=kind, label=label, seed=self.seed)

    def failed(self, reason: str, details: str = "") -> Outcome[Run]:
        outcome = super().failed(reason, details)
        return replace(outcome, files={**self.trained, **outcome.files})

    def resumed(self, folder: Path) -> Self:
        return replace(self, trained=_files_in(folder))

    def moved(self, place: Callable[[Path], Path]) -> Self:
        files = {name: place(file) for name, file in self.data_files.items()}
        scenario, fitted_on = self.scenario.replace(**files), self.fitted_on.replace(**files)
        here = super().moved(place)
        return replace(here, scenario=scenario, fitted_on=fitted_on, as_given=self.fitted_on)

    def carry_out(self, progress: Progress) -> Outcome[Run]:
        who, files = self.contender, dict[str, bytes]()
        if self.seed is None:
            policy = who.load(self.scenario, fitted_on=self.fitted_on)
        else:
            policy, files = self._agent(self.seed, progress)

        scenario, needs = as_needed(policy, self.scenario)
        scorer = specifics_of(self.scenario).scorer(self.simulation)
        scores = score_modes(policy, scenario, scorer, progress)
        run = replace(
            self.record(policy),
            score=next(iter(scores.values())),
            details={mode: scores[mode] for mode in MODES if mode in scores},
            needs=plain(needs),
            settings=plain(policy.settings) if isinstance(policy, relay_baselines.Baseline) else {},
        )
        if isinstance(policy, Agent) and (self.seed is not None or self._was_for_this(policy)):
            run = self._with_training(run, policy, scenario)
        return Outcome(run, files | specifics_of(scenario).pictures(policy, who, scores, scorer))

    def _agent(self, seed: int, progress: Progress) -> tuple[Agent, dict[str, bytes]]:
        """The agent and its files. It is trained unless an earlier start has left it."""
        if (earlier := _from_files(self.trained)) is not None:
            return earlier, dict(self.trained)
        from relay_agents.training.judge import POOR
        from relay_agents.training.run import train  # loads PyTorch

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f"no checkpoint kept|{POOR}")  # the table shows it
            agent = train(
                self.fitted_on,
                self.contender.source,
                seed,
                progress=lambda share, _: progress(_TRAINING_SHARE * share),
                **self.contender.training(self.fitted_on),
            )
        if agent.system and self.class_name:
            agent = replace(agent, system=replace(agent.system, system=self.class_name))
        with scratch_folder() as scratch:
            replace(agent, scenario=self.as_given or agent.scenario).save(scratch / _AGENT)
            return agent, _files_in(scratch)

    def _was_for_this(self, agent: Agent) -> bool:
        """Whether a saved agent's checkpoints are of this problem, whose files may have moved."""
        if agent.system is not None:  # its class may not be at hand
            return agent.channel_digest == problem_of(self.scenario).identity()
        here = [problem_of(each).unpriced() for each in (self.fitted_on, self.as_given) if each]
        if problem_of(agent.scenario).unpriced() not in here:
            return False
        return agent.channel_digest in (None, here[0].identity())

    def _with_training(self, run: Run, agent: Agent, scenario: Scenario | System) -> Run:
        """The last checkpoint is left out where it would take weights that were not saved."""
        last, details = agent.last, dict(run.details)
        model = agent.sb3_model if last == agent.best else agent.last_model
        # Training's own score serves, unless it is of other rows or its error is unknown.
        if not self.held_out and last.metrics.error < math.inf:
            details[LAST] = Score(last.metrics)
        elif model is not None:
            details[LAST] = self.simulation.score(model, scenario, last.deterministic)
        history = [
            Step(c.steps, c.seconds, c.metrics.objective, bool(c.feasible), c == agent.best)
            for c in agent.history
        ]
        return replace(
            run,
            details=details,
            history=history,
            settings=plain(agent.settings),
            training_seconds=agent.seconds,
        )


def _files_in(run_folder: Path) -> dict[str, bytes]:
    """The files of the agent in a run's folder, if it has one."""
    whole = all((run_folder / name).is_file() for name in _AGENT_FILES)
    return {name: (run_folder / name).read_bytes() for name in _AGENT_FILES if whole}


def _from_files(files: Mapping[str, bytes]) -> Agent | None:
    """The agent in these files, or None if there is none or it is damaged."""
    with scratch_folder() as scratch:
        Path(scratch, _AGENT).mkdir()
        for name, content in files.items():
            Path(scratch, name).write_bytes(content)
        try:
            return storage.load(Path(scratch, _AGENT))
        except ValueError:
            return None
