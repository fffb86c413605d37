"""A trained agent, and the record of its training."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relay_agents.agent_folder import save
from relay_gym import Metrics, Scenario
from relay_gym.policies.signature import preferred_mode
from relay_gym.scenario import as_scenario
from relay_gym.scenario.rules import NETWORK_FIELDS

# The fields that give observations and actions their meaning.
_INTERFACE = (*NETWORK_FIELDS, "mode", "power_levels", "observe_snr", "observe_source_snr")


@dataclass(frozen=True)
class Checkpoint:
    """The policy's score at one point of its training, in the better of its two modes.

    Attributes:
        steps, seconds: How far training had come.
        metrics: From `evaluate` where that applies; else simulated, and then with intervals. On
            the grid of the SNRs, one that cannot win has only an estimate, whose `error` is inf.
        feasible: Whether it keeps the limits; if simulated, by more than the sampling error.
        delay_price, power_price: The prices that had been learned.
        deterministic: The mode that was scored.
    """

    steps: int
    seconds: float
    metrics: Metrics
    feasible: bool
    delay_price: float
    power_price: float
    deterministic: bool


@dataclass(frozen=True, eq=False)
class Agent:
    """A policy from `train` or `load`, with the weights of its best checkpoint.

    Attributes:
        sb3_model: The Stable-Baselines3 model.
        scenario, algo, seed, settings: What it was trained on, and how.
        history: Every checkpoint, in order.
        best: The feasible checkpoint with the most throughput. If none is feasible, the one
            nearest to the limits, and `best.feasible` is False.
        seconds: The training time, with the scoring of checkpoints.
        interrupted: Whether Ctrl-C cut the training short.
        versions: The packages that it was trained with.
        last_model: The SB3 model of the last checkpoint. It is not saved, and None after `load`.
        channel_digest: Tells whether the trace or the user's channel is still the one trained on.
    """

    sb3_model: Any = field(repr=False)
    scenario: Scenario
    algo: str
    seed: int
    settings: dict[str, Any] = field(repr=False)
    history: list[Checkpoint] = field(repr=False)
    best: Checkpoint = field(repr=False)
    seconds: float = field(repr=False)
    interrupted: bool = field(repr=False)
    versions: dict[str, str] = field(repr=False)
    last_model: Any = field(default=None, repr=False)
    channel_digest: str | None = field(default=None, repr=False)

    @property
    def last(self) -> Checkpoint:
        """The last checkpoint: what training reached with no choice among checkpoints."""
        return self.history[-1]

    @property
    def deterministic(self) -> bool:
        """The mode in which the best checkpoint made its score."""
        return self.best.deterministic

    @property
    def action_space(self) -> Any:
        return self.sb3_model.action_space

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool | None = None,
    ) -> tuple[NDArray[Any], Any]:
        """SB3's `predict`, for one observation or a batch, by default in the agent's own mode."""
        seen = np.asarray(observation, np.float32)
        mode = preferred_mode(self, deterministic)
        return self.sb3_model.predict(seen, state, episode_start, mode)

    def check_fits(self, scenario: Any) -> None:
        """Refuse a scenario whose observations or actions mean something else.

        Other SNRs, rates, buffers, limits and channels pass: trying them is a fair experiment.
        """
        other = as_scenario(scenario)
        for name in _INTERFACE:
            mine, theirs = getattr(self.scenario, name), getattr(other, name)
            if mine != theirs:
                raise ValueError(
                    f"the agent was trained with {name}={mine!r}, and the scenario has "
                    f"{name}={theirs!r}"
                )

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> Path:
        """Write agent.json and SB3's model.zip into a new folder, all at once or not at all."""
        return save(self, folder, overwrite)


class TrainingInterrupted(KeyboardInterrupt):
    """Ctrl-C during `train`. `agent` is the best agent so far."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self.agent = agent

    def __str__(self) -> str:
        return "training was interrupted; this exception's .agent is the best agent so far"
