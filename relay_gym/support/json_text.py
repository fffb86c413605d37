"""Read JSON that users hand us, and say in one line where it goes wrong."""

import json
from pathlib import Path
from typing import Any

_SHOWN = 30  # characters on each side of a fault: a whole file may be one line


class InvalidJSON(json.JSONDecodeError):
    """Python's own error, which callers catch, with the text at the fault in its message."""

    def __str__(self) -> str:
        if not self.doc.strip():
            return "not valid JSON: it is empty"
        # Some of Python's causes end in "at" already.
        cause = self.msg[:1].lower() + self.msg[1:].removesuffix(" at")
        place = f"line {self.lineno}, column {self.colno}"
        if not self.doc[self.pos :].strip():
            last = self.doc.rstrip().rpartition("\n")[2][-2 * _SHOWN :].strip()
            return f"not valid JSON: it ends too early, at {place}, after {last!r}"
        start = max(self.pos - self.colno + 1, self.pos - _SHOWN)
        there = self.doc[start : self.pos + _SHOWN].partition("\n")[0].strip()
        return f"not valid JSON: {cause} at {place}: {there!r}"


def parse_json(text: str | bytes) -> Any:
    """As `json.loads`, but any fault is a ValueError that starts with "not valid JSON: "."""
    try:
        # A file from Notepad keeps its byte order mark when it is read as plain UTF-8.
        return json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except json.JSONDecodeError as error:
        raise InvalidJSON(error.msg, error.doc, error.pos) from None
    except UnicodeDecodeError as error:
        read = error.object.decode(error.encoding, "replace")
        at = len(error.object[: error.start].decode(error.encoding, "replace"))
        raise InvalidJSON(f"a byte that is not {error.encoding.upper()}", read, at) from None
    except RecursionError:
        raise ValueError("not valid JSON: its brackets are nested too deeply") from None
    except ValueError:  # Python limits the digits of an integer
        raise ValueError("not valid JSON: a number has too many digits") from None


def read_json(file: Path) -> Any:
    """The JSON in a file that we wrote. A fault in it is a ValueError that names the file."""
    try:
        return parse_json(file.read_bytes())
    except ValueError as error:
        raise ValueError(f"{file} is damaged: {error}") from None
