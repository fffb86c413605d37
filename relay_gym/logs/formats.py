"""Tell a file's format by its content, and unpack gzip or zip within a limit."""

import contextlib
import gzip
import os
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any, Literal

import numpy as np

from relay_gym.support import checks
from relay_gym.support.text_files import TooLarge

MAX_BYTES = 2 * 10**9  # of a file, also once it is unpacked

Format = Literal["gzip", "zip", "xlsx", "xls", "npy", "mat"]

_SIGNATURES: dict[bytes, Format] = {
    b"\x1f\x8b": "gzip",
    b"\xd0\xcf\x11\xe0": "xls",
    np.lib.format.MAGIC_PREFIX: "npy",
}
_HIDDEN = r"(\.(?!\.?/)|__MACOSX/)"
# README_first and LICENSE-MIT are notes, but license_free.txt and licensed.csv may be logs.
_NOTE = r"((?i:readme|licen[cs]e)|(README|LICEN[CS]E)[-_][^/.]*)(?i:\.(txt|md|rst|pdf|html))?$"
_NO_DATA = re.compile(rf"(^|/)({_HIDDEN}|{_NOTE})|/$")


class Unchosen(ValueError):
    """A file holds several `parts`, such as files or sheets, and none was named."""

    def __init__(self, kind: str, parts: Sequence[str]) -> None:
        super().__init__(f"it holds {len(parts)} {kind}s, such as {parts[0]!r}")
        self.kind, self.parts = kind, list(parts)


class NotPlain(ValueError):
    """A .npy file is cut short, or holds Python's objects."""


def start_of(raw: IO[bytes], count: int) -> bytes:
    raw.seek(0)
    start = raw.read(count)
    raw.seek(0)
    return start


def format_of(raw: IO[bytes]) -> Format | None:
    """None for all that may be text."""
    start = start_of(raw, 128)
    if start.startswith(b"PK\x03\x04"):
        return "xlsx" if any(name.startswith("xl/workbook.") for name in _names(raw)) else "zip"
    if start.startswith(b"MATLAB ") and start[124:] in (b"\0\1IM", b"\1\0MI", b"\0\2IM"):
        return "mat"
    return next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)


def _names(raw: IO[bytes]) -> list[str]:
    """Of all that a zip file holds. `unpacked` says what is wrong with one that has none."""
    try:
        with zipfile.ZipFile(raw) as archive:
            return archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError):
        return []
    finally:
        raw.seek(0)


def members(raw: IO[bytes]) -> list[str]:
    """The files in a zip archive that may hold data. Other formats have none."""
    names = _names(raw) if format_of(raw) == "zip" else []
    return [name for name in names if not _NO_DATA.search(name)]


def require_within(size: int, limit: int) -> None:
    if size > limit:
        raise TooLarge(f"it unpacks to more than the limit of {limit:,} bytes")


def chosen(kind: str, parts: Sequence[str], name: str | None) -> str:
    """The only part, or that of this name. Its folders and its suffix may be left out."""
    if not parts:
        raise ValueError(f"it holds no {kind} with data")
    if name is None:
        found = list(parts)
    else:
        ends = re.compile(rf"(^|/){re.escape(name)}(\.\w+)?$", re.IGNORECASE)
        exact = [part for part in parts if name in (part, posixpath.normpath(part))]
        found = exact or list(filter(ends.search, parts))
        if not found:
            raise ValueError(f"it holds no {kind} {name!r}: {checks.hint(name, parts[:20], 0.6)}")
    if len(found) > 1:
        raise Unchosen(kind, found)
    return found[0]


@contextlib.contextmanager
def unpacked(raw: IO[bytes], limit: int, member: str | None = None) -> Iterator[Any]:
    """The content of a gzip file, a `member` of a zip file, or else the file itself."""
    try:
        if (kind := format_of(raw)) == "gzip":
            with gzip.GzipFile(fileobj=raw) as stream:
                # Its own record of the size stops at 4 GB. Counted first, no row is kept in vain.
                while stream.read(2**22):
                    require_within(stream.tell(), limit)
                stream.seek(0)
                yield stream
        elif kind == "zip":
            names = members(raw)
            with zipfile.ZipFile(raw) as archive:
                entry = archive.getinfo(chosen("file", names, member))
                require_within(entry.file_size, limit)  # zipfile gives no byte past that size
                if entry.flag_bits & 1:
                    raise ValueError("the archive needs a password: unpack it first")
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    # zipfile unpacks the others a whole block at a time, however much that makes.
                    raise ValueError("the archive is not packed by Deflate: unpack it first")
                with archive.open(entry) as stream:
                    yield stream
        else:
            yield raw
    except (
        zipfile.BadZipFile,
        gzip.BadGzipFile,
        zlib.error,
        EOFError,
        NotImplementedError,
    ) as error:
        raise ValueError(f"the archive is damaged or cut short ({error})") from None


def mapped_array(path: str | os.PathLike[str]) -> np.memmap:
    try:
        # Mapped, so that a damaged header cannot ask for more memory than the file holds.
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise NotPlain(f"this is not a whole .npy array of plain numbers ({error})") from None
