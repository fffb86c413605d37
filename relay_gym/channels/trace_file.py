"""Load a trace once for each process."""

import functools
import hashlib
import os
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from relay_gym.channels.trace_table import ALLOWED, MAX_DECIBELS, find_columns, read_table
from relay_gym.support import Floats
from relay_gym.support.text_files import blaming, checked_status, open_text

MAX_BYTES = 2 * 10**9
COLUMNS = ("source_snr_db", "relay_snr_db")
_HEAD_BYTES = 2**20


@dataclass(frozen=True, eq=False)
class Trace:
    """The linear SNRs of the source's and the relay's link, read-only, with shape (2, rows)."""

    snr: Floats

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
        return _load(real, version, columns)


@functools.lru_cache(maxsize=4)
def _load(path: str, version: tuple[int, ...], columns: tuple[str, str] | None) -> Trace:
    with open(path, "rb") as raw:
        is_array = raw.read(6) == np.lib.format.MAGIC_PREFIX
    if is_array:
        snr = _read_array(path, columns)
    else:
        with open_text(path) as stream:
            snr = read_table(stream, columns or COLUMNS)
    if snr.size == 0:
        raise ValueError("the trace has no rows")
    snr /= 10
    np.power(10.0, snr, out=snr)
    snr.flags.writeable = False
    return Trace(snr)


def _read_array(path: str, columns: tuple[str, str] | None) -> Floats:
    try:
        # Mapped, so that a damaged header cannot ask for more memory than the file holds.
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"this is not a whole .npy array of plain numbers ({error})") from None

    fields = stored.dtype.names
    if fields is not None and stored.ndim == 1:
        found = find_columns(fields, columns or COLUMNS)
        if found is None:
            raise ValueError(f"the array has the fields {fields}: name two in trace_columns")
        links = [stored[fields[at]] for at in found]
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
        raise ValueError(
            f"row {row} (counting from 0), column {COLUMNS[link]}: the value must be {ALLOWED}, "
            f"not {decibels[link, row]}"
        )
    return decibels
