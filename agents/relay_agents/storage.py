"""Open a saved agent."""

import json
import zipfile
from pathlib import Path
from typing import Any

from relay_agents.agent import Agent, Checkpoint
from relay_agents.agent_folder import MODEL, RECORD, check_target, read_record, save, weights_digest
from relay_agents.files import StrPath
from relay_agents.storage_zip import load_zip, read_weights
from relay_agents.stored_metrics import read_metrics
from relay_agents.training.settings import check_algorithm, check_settings
from relay_gym import Scenario
from relay_gym.scenario.limits import PRICES
from relay_gym.support import checks

__all__ = ["check_target", "load", "load_zip", "save"]

_INPUTS = {
    "capacity_mean": checks.NON_NEGATIVE,
    "capacity_spread": checks.POSITIVE,
    "queue_range": checks.POSITIVE,
    "source_rate": checks.POSITIVE,
}
_ONE_RELAY_INPUTS = _INPUTS | {
    "relay_rate": checks.NONE | checks.POSITIVE,
    "buffer_size": checks.NONE | checks.POSITIVE,
}
_SOURCE_SNR_INPUTS = _ONE_RELAY_INPUTS | {
    "source_mean": checks.POSITIVE,
    "source_spread": checks.POSITIVE,
}
_NETWORK_INPUTS = _INPUTS | {
    "room": checks.NONE | checks.POSITIVE,
    "relays": checks.whole(1),
    "deadline": checks.whole(0),
    "relay_snr": checks.BOOLEAN,
    "source_snr": checks.BOOLEAN,
}
_CHECKPOINT = {
    "steps": checks.whole(0),
    "seconds": checks.NON_NEGATIVE,
    "feasible": checks.BOOLEAN,
    **dict.fromkeys(PRICES, checks.NON_NEGATIVE),
    "deterministic": checks.BOOLEAN,
}


def load(folder: StrPath) -> Agent:
    """The agent that `Agent.save` wrote. It reads JSON and plain tensors: no code in it runs.

    Raises:
        FileNotFoundError: If there is no such folder.
        ValueError: If it holds no agent, a damaged one, or one of a newer format.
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
    record = read_record(path / RECORD)
    weights = read_weights(path / MODEL)
    if weights_digest(path / MODEL) != record.get("weights_sha256"):
        raise ValueError(f"{folder} is damaged: {MODEL} is not the one that {RECORD} describes")
    try:
        return _agent(record, weights)
    except KeyError as error:
        raise ValueError(f"{path / RECORD} is damaged: it lacks {error}") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path / RECORD} is damaged: {error}") from None
    except RuntimeError as error:
        raise ValueError(
            f"{folder} is damaged: the weights in {MODEL} do not fit the network in {RECORD}"
        ) from error


def _agent(record: dict[str, Any], weights: dict[str, Any]) -> Agent:
    from relay_agents.training.models import rebuild_model  # loads PyTorch

    scenario = Scenario.from_json(json.dumps(record["scenario"]))
    algo = check_algorithm(record["algo"], scenario)
    settings = check_settings(algo, record["settings"])
    best = _checkpoint(record["best"])
    history = [_checkpoint(entry) for entry in record["history"]]
    if not history:
        raise ValueError("its history is empty")
    inputs = record["inputs"]
    if inputs is not None:
        one_relay = _SOURCE_SNR_INPUTS if "source_mean" in inputs else _ONE_RELAY_INPUTS
        kinds = _NETWORK_INPUTS if "relays" in inputs else one_relay
        inputs = {name: kind(name, inputs[name]) for name, kind in kinds.items()}
    return Agent(
        sb3_model=rebuild_model(algo, scenario, settings, inputs, weights, best.steps),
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
    )


def _checkpoint(entry: dict[str, Any]) -> Checkpoint:
    fields = {name: kind(name, entry[name]) for name, kind in _CHECKPOINT.items()}
    return Checkpoint(metrics=read_metrics(entry["metrics"]), **fields)
