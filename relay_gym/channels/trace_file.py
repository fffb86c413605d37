"""Load a trace once for each process."""

import functools
import hashlib
import os
import shlex
import zlib
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from relay_gym.channels import trace_cells
from relay_gym.channels.trace_cells import ALLOWED, MAX_DECIBELS, Gap
from relay_gym.channels.trace_table import read_table
from relay_gym.support import Floats, archives
from relay_gym.support.text_files import TooLarge, as_text, blaming, checked_status

MAX_BYTES = 2 * 10**9
COLUMNS = ("source_snr_db", "relay_snr_db")
_HEAD_BYTES = 2**20


class NotPlain(ValueError):
    """A .npy file is cut short, or holds Python's objects."""


@dataclass(frozen=True, eq=False)
class Trace:
    """The linear SNRs of the source's and the relay's link, read-only, with shape (2, rows)."""

    snr: Floats
    names: tuple[str, ...] = ()  # of their columns

    def __deepcopy__(self, memo: Any) -> "Trace":
        return self

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(np.ascontiguousarray(self.snr).data).hexdigest()


def load_trace(path: str, columns: tuple[str, str] | None = None) -> Trace:
    """The trace in a text or .npy file. It is read again only when the file has changed."""
    with blaming(path):
        real = os.path.realpath(os.path.expanduser(path))
        status = checked_status(real, MAX_BYTES)
        # A copy may keep the time of change, and a small file can be written twice in one tick.
        with open(real, "rb") as raw:
            head = zlib.crc32(raw.read(_HEAD_BYTES))
        version = (status.st_size, status.st_mtime_ns, status.st_ctime_ns, head)
        try:
            return _load(real, version, columns)
        except TooLarge:
            raise
        except ValueError as error:
            raise ValueError(f"{error}. {_remedy(error, path, columns)}") from None


def _remedy(error: ValueError, path: str, columns: tuple[str, str] | None) -> str:
    command = f"relay-gym trace {shlex.quote(path)}"
    if not isinstance(error, Gap):
        return f"To list a log's columns and convert it, run: {command}"
    named = f" --columns {shlex.quote(','.join(columns))} --unit db" if columns else ""
    return (
        f"To fill gaps by hold, outage or skip, run: {command}{named} --gaps hold --out filled.csv"
    )


@functools.lru_cache(maxsize=4)
def _load(path: str, version: tuple[int, ...], columns: tuple[str, str] | None) -> Trace:
    with open(path, "rb") as raw:
        if is_array(raw):
            snr, names = _read_array(path, columns), list(columns or COLUMNS)
        else:
            with archives.unpacked(raw, MAX_BYTES) as content:
                if is_matlab(content) or archives.is_workbook(content):
                    kind = "MATLAB file" if is_matlab(content) else "workbook"
                    raise ValueError(f"this is a {kind}, and a trace is text or a .npy array")
                with as_text(content) as stream:
                    snr, names = read_table(stream, columns or COLUMNS)
    if snr.size == 0:
        raise ValueError("the trace has no rows")
    snr = linear(snr)
    snr.flags.writeable = False
    return Trace(snr, tuple(names))


def linear(decibels: Floats) -> Floats:
    """The SNRs that a trace with these values replays. It takes their place in memory."""
    decibels /= 10
    return np.power(10.0, decibels, out=decibels)


def is_array(raw: IO[bytes]) -> bool:
    return archives.start_of(raw, 6) == np.lib.format.MAGIC_PREFIX


def is_matlab(raw: IO[bytes]) -> bool:
    start = archives.start_of(raw, 128)
    return start.startswith(b"MATLAB ") and start[124:] in (b"\0\1IM", b"\1\0MI", b"\0\2IM")


def mapped_array(path: str | os.PathLike[str]) -> Any:
    try:
        # Mapped, so that a damaged header cannot ask for more memory than the file holds.
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise NotPlain(f"this is not a whole .npy array of plain numbers ({error})") from None


def _read_array(path: str, columns: tuple[str, str] | None) -> Floats:
    stored = mapped_array(path)
    fields, names = stored.dtype.names, columns or COLUMNS
    if fields is not None and stored.ndim == 1:
        if not trace_cells.has_columns(fields, names):
            raise trace_cells.lacking(fields, names, trace_cells.BY_FIELD)
        links = [stored[fields[trace_cells.column_of(fields, name)]] for name in names]
    elif stored.ndim != 2 or stored.shape[1] != 2:
        raise ValueError(f"the array must have shape (slots, 2), not {stored.shape}")
    elif columns is not None:
        raise ValueError("trace_columns needs named fields, and this array has none")
    else:
        links = list(stored.T)
    if any(link.dtype.kind not in "iuf" or link.ndim != 1 for link in links):
        raise ValueError(f"the array must hold real numbers, not {stored.dtype}")

    decibels = np.array(links, np.float64)
    valid = decibels <= MAX_DECIBELS
    if not valid.all():
        row, link = divmod(int(valid.T.argmin()), 2)
        raise (Gap if np.isnan(decibels[link, row]) else ValueError)(
            f"row {row} (counting from 0), column {COLUMNS[link]}: the value must be {ALLOWED}, "
            f"not {decibels[link, row]}"
        )
    return decibels
