"""A trained agent, the record of its training, and the folder that holds both."""

import hashlib
import json
import os
import zipfile
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from relay_agents.files import StrPath, atomic_folder, check_folder
from relay_agents.training import Settings
from relay_agents.training.relays.traits import INTERFACE
from relay_agents.training.system_record import SystemRecord
from relay_gym import Metrics, Scenario
from relay_gym.kinds import problem_of
from relay_gym.policies.forms import preferred_mode

FORMAT = "relay-gym agent"
FORMAT_VERSION = 1
RECORD, MODEL = "agent.json", "model.zip"
WEIGHTS = "policy.pth"  # within SB3's zip

# What file managers leave in a folder that someone has looked at.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


@dataclass(frozen=True)
class Checkpoint:
    """The policy's score at one point of its training, in the better of its two modes.

    Attributes:
        steps, seconds: How far training had come.
        metrics: From `evaluate` where that applies; else simulated, and then with intervals. On
            the grid of the SNRs, one that cannot win has only an estimate, whose `error` is inf.
        feasible: Whether it keeps the limits; if simulated, by more than the sampling error.
        delay_price, power_price: Those of `prices`, or 0 where there is no such limit.
        deterministic: The mode that was scored.
        prices: The Lagrange multipliers that had been learned, by the name of the limit.
    """

    steps: int
    seconds: float
    metrics: Metrics
    feasible: bool
    delay_price: float
    power_price: float
    deterministic: bool
    prices: dict[str, float] = field(default_factory=dict, hash=False)


class _ImportedOnUse:
    """`Agent.scenario`. `load` leaves a system's at None, since to import its class runs code."""

    def __get__(self, agent: "Agent | None", owner: type) -> Any:
        if agent is None:
            return self
        if vars(agent)["scenario"] is None and agent.system is not None:
            vars(agent)["scenario"] = agent.system.imported(agent.channel_digest).scenario
        return vars(agent)["scenario"]

    def __set__(self, agent: "Agent", scenario: object) -> None:
        vars(agent)["scenario"] = scenario


@dataclass(frozen=True, eq=False, repr=False)
class Agent:
    """A policy from `train` or `load`, with the weights of its best checkpoint.

    Attributes:
        sb3_model: The Stable-Baselines3 model.
        scenario, algo, seed, settings: What it was trained on, and how. After `load`, to read
            `scenario` imports a system's class, and raises a `ValueError` if that fails.
        history: Every checkpoint, in order.
        best: The feasible checkpoint with the best objective. If none is feasible, the one
            nearest to the limits, and `best.feasible` is False.
        seconds: The training time, with the scoring of checkpoints.
        interrupted: Whether Ctrl-C cut the training short.
        versions: The packages that it was trained with.
        last_model: The SB3 model of the last checkpoint. It is not saved, and None after `load`.
        channel_digest: Tells whether the trace, the user's channel or the system is still the one
            trained on: it is the `identity()` of the problem.
        system: What it knows of a `System` without the class. None for a `Scenario`.
    """

    sb3_model: Any
    scenario: Any
    algo: str
    seed: int
    settings: Settings
    history: list[Checkpoint]
    best: Checkpoint
    seconds: float
    interrupted: bool
    versions: dict[str, str]
    last_model: Any = None
    channel_digest: str | None = None
    system: SystemRecord | None = None

    def __repr__(self) -> str:
        trained_on = self.system or self.scenario
        return f"Agent(scenario={trained_on!r}, algo={self.algo!r}, seed={self.seed!r})"

    @property
    def last(self) -> Checkpoint:
        """The last checkpoint: what training reached with no choice among checkpoints."""
        return self.history[-1]

    @property
    def deterministic(self) -> bool:
        """The mode in which the best checkpoint made its score."""
        return self.best.deterministic

    @property
    def action_space(self) -> spaces.Space:
        return self.sb3_model.action_space

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool | None = None,
    ) -> tuple[NDArray, object]:
        """SB3's `predict`: it returns the actions and a state.

        Args:
            observation: One observation, or a batch.
            state, episode_start: Unused, since the agent has no memory.
            deterministic: By default the agent's own mode, in which it keeps its limits.
        """
        seen = np.asarray(observation, np.float32)
        mode = preferred_mode(self, deterministic)
        return self.sb3_model.predict(seen, state, episode_start, mode)

    def check_fits(self, scenario: object) -> None:
        """Refuse a problem whose observations or actions mean something else.

        That is another `relays`, `deadline`, `mode`, `power_levels`, `observe_snr` or
        `observe_source_snr`, or a system with other observation names or actions.

        Args:
            scenario: The problem in which the agent is to act.
        """
        problem = problem_of(scenario)
        if self.system is not None:
            self.system.check_fits(problem)
            return
        if not isinstance(problem.scenario, Scenario):
            raise ValueError(f"the agent was trained on a Scenario, not on the system {problem!r}")
        mine, theirs = problem_of(self.scenario).fields(), problem.fields()
        for name in INTERFACE:
            if mine[name] != theirs[name]:
                raise ValueError(
                    f"the agent was trained with {name}={mine[name]!r}, and the scenario has "
                    f"{name}={theirs[name]!r}"
                )

    def save(self, folder: StrPath, overwrite: bool = False) -> Path:
        """Write the agent into a new folder, all at once or not at all.

        `agent.json` has the format's version, the scenario, algorithm, seed, settings, input scales
        and package versions, the checkpoints' scores, a digest of the weights, and one of a trace,
        a channel of your own or a system's behaviour. A system is saved by the name of its class
        and its fields.

        `model.zip` is SB3's own zip of the best checkpoint, without optimiser state or replay
        buffer. `PPO.load` opens it wherever relay-gym is installed. To train it further on the
        env's own rewards, set its `gamma`.

        Args:
            folder: Where the two files go.
            overwrite: Whether a folder that holds nothing but an agent may be replaced.
        """
        return save(self, folder, overwrite)


# In the class's body, `dataclass` would take it for a default.
Agent.scenario = _ImportedOnUse()


class TrainingInterrupted(KeyboardInterrupt):
    """Ctrl-C during `train`. `agent` is the best agent so far."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self.agent = agent

    def __str__(self) -> str:
        return "training was interrupted; this exception's .agent is the best agent so far"


def check_target(folder: StrPath, overwrite: bool = False) -> None:
    """Raise now the OSError that saving an agent there would raise after the training."""
    target = check_folder(folder, overwrite)
    others = sorted({*os.listdir(target)} - {RECORD, MODEL, *_LITTER}) if target.exists() else []
    if others:
        raise FileExistsError(
            f"{folder} holds {others[0]}, which is no part of an agent: overwriting replaces only "
            "a saved agent, so choose another folder"
        )


def save(agent: Agent, folder: StrPath, overwrite: bool = False) -> Path:
    check_target(folder, overwrite)
    system = agent.system
    record = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "scenario": system.stored() if system else json.loads(agent.scenario.to_json()),
        "algo": agent.algo,
        "seed": agent.seed,
        "settings": agent.settings,
        "inputs": agent.sb3_model.policy_kwargs.get("features_extractor_kwargs"),
        "versions": agent.versions,
        "seconds": agent.seconds,
        "interrupted": agent.interrupted,
        "channel_digest": agent.channel_digest,
        "best": _strict(agent.best),
        "history": list(map(_strict, agent.history)),
    }
    with atomic_folder(folder, overwrite) as draft:
        with (draft / MODEL).open("wb") as stream:
            agent.sb3_model.save(stream)
        with zipfile.ZipFile(draft / MODEL) as archive:
            record["weights_sha256"] = hashlib.sha256(archive.read(WEIGHTS)).hexdigest()
        (draft / RECORD).write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
    return Path(folder)


def _strict(checkpoint: Checkpoint) -> object:
    """JSON has no infinity, which a delay can be, so it is written as text."""
    return json.loads(json.dumps(asdict(checkpoint)), parse_constant=lambda word: str(float(word)))
