"""Stored scenarios: TOML files, and the JSON of `Scenario.to_json`."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from relay_gym.scenario.rules import KINDS
from relay_gym.support import checks
from relay_gym.support.json_text import parse_json
from relay_gym.support.text_files import checked_status, open_text

FORMAT_VERSION = 1
MAX_BYTES = 10**6

_KEYS = ("version", "id", *KINDS)


def file_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields in a TOML or .json file. A relative `trace` starts from the file's folder."""
    file = Path(os.path.expanduser(path))
    checked_status(file, MAX_BYTES)
    with open_text(file) as stream:
        text = stream.read()
    fields = json_fields(text) if file.suffix.lower() == ".json" else _toml_fields(text)
    trace = KINDS["trace"]("trace", fields.get("trace"))
    if trace is not None:
        portable = os.path.expanduser(trace.replace("\\", "/"))
        fields["trace"] = str(file.absolute().parent / portable)
    return fields


def json_fields(text: str | bytes) -> dict[str, Any]:
    stored = parse_json(text)
    if not isinstance(stored, dict):
        raise ValueError("a scenario in JSON must be an object of fields")
    return _known_fields(stored)


def _toml_fields(text: str) -> dict[str, Any]:
    if not text.strip():
        raise ValueError("the file is empty")
    # Text pasted from a page has no-break spaces, which TOML refuses outside quotes.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|\xa0""", lambda found: found[1] or " ", text)
    try:
        stored = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rpartition("\n")[2]
        raise ValueError(
            f"not valid TOML: {error}: {line.strip()[:80]!r}. Write lines such as snr_db = 2.5, "
            """retransmit = false, buffer_size = "none" or trace = 'data\\links.csv'"""
        ) from None
    return _known_fields(stored)


def _known_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """`stored` under the proper names, without its version."""
    fields = {}
    for key, value in stored.items():
        name = re.sub(r"[\s-]+", "_", key.strip().lower())
        if name in fields:
            raise ValueError(f"{name} is given twice")
        fields[name] = value

    # Before the keys, since a later version may have keys that this one does not know.
    version = checks.whole(1)("version", fields.pop("version", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise checks.unreadable("the scenario", version, FORMAT_VERSION)
    for name, value in fields.items():
        if isinstance(value, dict):
            raise ValueError(f"fields stand at the top level, not in a table such as [{name}]")
        if name not in _KEYS:
            raise ValueError(f"unknown key {name!r}: {checks.hint(name, _KEYS, 0.5, repr)}")
    return fields
