"""The format of an agent's folder: agent.json, and SB3's own model.zip."""

import dataclasses
import hashlib
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

from relay_agents.files import StrPath, atomic_folder, check_folder
from relay_gym.support.checks import unreadable
from relay_gym.support.json_text import parse_json, read_json

FORMAT = "relay-gym agent"
FORMAT_VERSION = 1
RECORD, MODEL = "agent.json", "model.zip"

# What file managers leave in a folder that someone has looked at.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def check_target(folder: StrPath, overwrite: bool = False) -> None:
    """Raise now the OSError that saving an agent there would raise after the training."""
    target = check_folder(folder, overwrite)
    others = sorted({*os.listdir(target)} - {RECORD, MODEL, *_LITTER}) if target.exists() else []
    if others:
        raise FileExistsError(
            f"{folder} holds {others[0]}, which is no part of an agent: overwriting replaces only "
            "a saved agent, so choose another folder"
        )


def save(agent: Any, folder: StrPath, overwrite: bool = False) -> Path:
    check_target(folder, overwrite)
    record = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "scenario": json.loads(agent.scenario.to_json()),
        "algo": agent.algo,
        "seed": agent.seed,
        "settings": agent.settings,
        "inputs": agent.sb3_model.policy_kwargs.get("features_extractor_kwargs"),
        "versions": agent.versions,
        "seconds": agent.seconds,
        "interrupted": agent.interrupted,
        "channel_digest": agent.channel_digest,
        "best": _strict(dataclasses.asdict(agent.best)),
        "history": _strict([dataclasses.asdict(checkpoint) for checkpoint in agent.history]),
    }
    with atomic_folder(folder, overwrite) as draft:
        with (draft / MODEL).open("wb") as stream:
            agent.sb3_model.save(stream)
        record["weights_sha256"] = weights_digest(draft / MODEL)
        (draft / RECORD).write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
    return Path(folder)


def read_record(file: Path) -> dict[str, Any]:
    record = read_json(file)
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{file} does not describe a relay-gym agent")
    version = record.get("version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{file} is damaged: its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise unreadable(file, version, FORMAT_VERSION)
    return record


def weights_digest(file: Path) -> str:
    return hashlib.sha256(zip_member(file, "policy.pth")).hexdigest()


def zip_data(file: Path) -> Any:
    """The settings that SB3 keeps in its zip."""
    content = zip_member(file, "data")
    try:
        return parse_json(content)
    except ValueError as error:
        raise ValueError(f"{file} is damaged: its member 'data' is {error}") from None


def zip_member(file: Path, name: str) -> bytes:
    try:
        with zipfile.ZipFile(file) as archive:
            return archive.read(name)
    except KeyError:
        raise ValueError(f"{file} is no model of Stable-Baselines3: it lacks {name}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise ValueError(f"{file} is damaged: {error}") from None


def _strict(value: Any) -> Any:
    """JSON has no infinity, which a delay can be, so it is written as text."""
    if isinstance(value, dict):
        return {name: _strict(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
