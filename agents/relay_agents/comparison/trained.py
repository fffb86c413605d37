"""A trained agent within a job: its files, and which parts of its record hold for a run."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from relay_agents import storage
from relay_agents.agent import Agent
from relay_agents.files import scratch_folder
from relay_agents.results.records import LAST, Step, plain
from relay_agents.results.scoring import Score, Simulation
from relay_gym.channels.identity import channel_digest
from relay_gym.scenario import Scenario, without_prices

_FOLDER = "agent"
_FILES = (f"{_FOLDER}/{storage.RECORD}", f"{_FOLDER}/{storage.MODEL}")


def files_in(run_folder: Path) -> dict[str, bytes]:
    """The files of the agent in a run's folder, if it has one."""
    whole = all((run_folder / name).is_file() for name in _FILES)
    return {name: (run_folder / name).read_bytes() for name in _FILES if whole}


def as_files(agent: Agent) -> dict[str, bytes]:
    with scratch_folder() as scratch:
        agent.save(scratch / _FOLDER)
        return files_in(scratch)


def from_files(files: Mapping[str, bytes]) -> Agent | None:
    """The agent in these files, or None if there is none or it is damaged."""
    with scratch_folder() as scratch:
        Path(scratch, _FOLDER).mkdir()
        for name, content in files.items():
            Path(scratch, name).write_bytes(content)
        try:
            return storage.load(Path(scratch, _FOLDER))
        except ValueError:
            return None


def was_trained_on(agent: Agent, scenario: Scenario, as_given: Scenario | None) -> bool:
    """Whether a saved agent's checkpoints belong to this problem, whose trace may have moved."""
    here = [without_prices(each) for each in (scenario, as_given) if each is not None]
    if without_prices(agent.scenario) not in here:
        return False
    return agent.channel_digest in (None, channel_digest(here[0]))


def record(agent: Agent) -> dict[str, Any]:
    """The fields of a `Run` that tell of the training."""
    history = [
        Step(c.steps, c.seconds, c.metrics.throughput, bool(c.feasible), c == agent.best)
        for c in agent.history
    ]
    settings = plain(agent.settings)
    return {"history": history, "settings": settings, "training_seconds": agent.seconds}


def last_checkpoint(
    agent: Agent, scenario: Scenario, simulation: Simulation, held_out: bool
) -> dict[str, Score]:
    """Its entry in `Run.details`, or none where that would take weights that were not saved.

    Training's own score serves, unless it is of other rows or its error is unknown.
    """
    last = agent.last
    if not held_out and last.metrics.error < math.inf:
        return {LAST: Score(last.metrics)}
    model = agent.sb3_model if last == agent.best else agent.last_model
    return {} if model is None else {LAST: simulation.score(model, scenario, last.deterministic)}
