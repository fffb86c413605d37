"""Open saved agents. `training.agent` writes them."""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relay_agents.files import StrPath
from relay_agents.storage.metrics import read_metrics
from relay_agents.storage.sb3_zip import load_zip, read_weights, zip_member
from relay_agents.training import Inputs
from relay_agents.training.agent import (
    FORMAT,
    FORMAT_VERSION,
    MODEL,
    RECORD,
    WEIGHTS,
    Agent,
    Checkpoint,
    check_target,
    save,
)
from relay_agents.training.relays.traits import PRICE_COLUMNS, check_inputs, with_same_spaces
from relay_agents.training.settings import check_algorithm, check_settings
from relay_agents.training.system_record import SystemRecord
from relay_gym import Scenario
from relay_gym.declared.problem import FORMAT_VERSION as SYSTEM_VERSION
from relay_gym.problem import Problem
from relay_gym.support import checks
from relay_gym.support.json_text import read_json

if TYPE_CHECKING:
    from relay_agents.training.learner import Weights

__all__ = ["check_target", "load", "load_zip", "save"]

_CHECKPOINT = {
    "steps": checks.whole(0),
    "seconds": checks.NON_NEGATIVE,
    "feasible": checks.BOOLEAN,
    **dict.fromkeys(PRICE_COLUMNS, checks.NON_NEGATIVE),
    "deterministic": checks.BOOLEAN,
}


def load(folder: StrPath) -> Agent:
    """The agent that `Agent.save` wrote. It reads JSON and plain tensors: no code in it runs.

    A system's agent opens and acts without its class. To read `agent.scenario` imports the class,
    though never from the agent's folder, and warns if the system has changed since the training. If
    the class cannot be found, or JSON could not hold a field, give the system yourself.

    Args:
        folder: The agent's folder.

    Raises:
        FileNotFoundError: There is no such folder.
        ValueError: It holds no agent, a damaged one, or one of a newer format.
    """
    path = Path(folder).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"there is no saved agent at {folder}")
    if not path.is_dir():
        hint = "; for a zip of SB3, use load_zip" if zipfile.is_zipfile(path) else ""
        raise ValueError(f"{folder} is a file, and a saved agent is a folder{hint}")
    for name in (RECORD, MODEL):
        if not (path / name).is_file():
            raise ValueError(f"{folder} is not a saved agent, or a damaged one: it lacks {name}")
    record = _read_record(path / RECORD)
    weights = read_weights(path / MODEL)
    digest = hashlib.sha256(zip_member(path / MODEL, WEIGHTS)).hexdigest()
    if digest != record.get("weights_sha256"):
        raise ValueError(f"{folder} is damaged: {MODEL} is not the one that {RECORD} describes")
    try:
        return _agent(record, weights, path.resolve())
    except KeyError as error:
        raise ValueError(f"{path / RECORD} is damaged: it lacks {error}") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path / RECORD} is damaged: {error}") from None
    except RuntimeError as error:
        raise ValueError(
            f"{folder} is damaged: the weights in {MODEL} do not fit the network in {RECORD}"
        ) from error


def _read_record(file: Path) -> dict[str, Any]:
    record = read_json(file)
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{file} does not describe a relay-gym agent")
    version = record.get("version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{file} is damaged: its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise checks.unreadable(file, version, FORMAT_VERSION)
    return record


def _agent(record: dict[str, Any], weights: "Weights", folder: Path) -> Agent:
    from relay_agents.training.learner import rebuild_model  # loads PyTorch

    shape: Problem | SystemRecord
    if "system" in record["scenario"]:
        if (version := record["scenario"]["version"]) > SYSTEM_VERSION:
            raise checks.unreadable("its system", version, SYSTEM_VERSION)
        shape = system = SystemRecord(**record["scenario"], folder=folder)
        scenario, limits, inputs = None, [], _knots(record["inputs"], system)
        algo = str(checks.choice("ppo", "dqn")("algo", record["algo"]))
    else:
        scenario = Scenario.from_json(json.dumps(record["scenario"]))
        shape, system = with_same_spaces(scenario), None
        limits, inputs = [x.name for x in scenario.limits], check_inputs(record["inputs"])
        algo = check_algorithm(record["algo"], scenario)
    settings = check_settings(algo, record["settings"])
    best = _checkpoint(record["best"], limits)
    history = [_checkpoint(entry, limits) for entry in record["history"]]
    if not history:
        raise ValueError("its history is empty")
    return Agent(
        sb3_model=rebuild_model(algo, shape, settings, inputs, weights, best.steps),
        scenario=scenario,
        algo=algo,
        seed=checks.whole(0)("seed", record["seed"]),
        settings=settings,
        history=history,
        best=best,
        seconds=checks.NON_NEGATIVE("seconds", record["seconds"]),
        interrupted=checks.BOOLEAN("interrupted", record["interrupted"]),
        versions=dict(record["versions"]),
        channel_digest=record.get("channel_digest"),
        system=system,
    )


def _knots(stored: Inputs, system: SystemRecord) -> Inputs:
    if stored is None:
        return None
    knots = [[checks.REAL("a knot", each) for each in own] for own in stored["knots"]]
    rising = all(len(own) > 1 and own == sorted(set(own)) for own in knots)
    if not rising or len(knots) != len(system.observation_names):
        raise ValueError("its inputs need rising knots for each number of the observation")
    return {"knots": knots}


def _checkpoint(entry: dict[str, Any], limits: list[str]) -> Checkpoint:
    """`limits` are those of a `Scenario`, whose early files have no `prices`."""
    fields: dict[str, Any] = {name: kind(name, entry[name]) for name, kind in _CHECKPOINT.items()}
    stored = entry.get("prices", {name: fields[f"{name}_price"] for name in limits})
    prices = {name: checks.NON_NEGATIVE(f"{name}_price", x) for name, x in stored.items()}
    return Checkpoint(metrics=read_metrics(entry["metrics"]), prices=prices, **fields)
