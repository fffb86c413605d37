"""Read a file from inside gzip or zip, unless it would unpack past a limit."""

import contextlib
import gzip
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any

from relay_gym.support import checks
from relay_gym.support.text_files import TooLarge

_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_HIDDEN = r"(\.(?!\.?/)|__MACOSX/)"
# README_first and LICENSE-MIT are notes, but license_free.txt and licensed.csv may be logs.
_NOTE = r"((?i:readme|licen[cs]e)|(README|LICEN[CS]E)[-_][^/.]*)(?i:\.(txt|md|rst|pdf|html))?$"
_NO_DATA = re.compile(rf"(^|/)({_HIDDEN}|{_NOTE})|/$")


class Unchosen(ValueError):
    """A file holds several `parts`, such as files or sheets, and none was named."""

    def __init__(self, kind: str, parts: Sequence[str]) -> None:
        super().__init__(f"it holds {len(parts)} {kind}s, such as {parts[0]!r}")
        self.kind, self.parts = kind, list(parts)


def start_of(raw: IO[bytes], count: int) -> bytes:
    raw.seek(0)
    start = raw.read(count)
    raw.seek(0)
    return start


def _names(raw: IO[bytes]) -> list[str]:
    """Of all that a zip file holds. `unpacked` says what is wrong with one that has none."""
    try:
        if start_of(raw, 4) == _ZIP:
            with zipfile.ZipFile(raw) as archive:
                return archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError):
        pass
    finally:
        raw.seek(0)
    return []


def is_workbook(raw: IO[bytes]) -> bool:
    return _has_sheets(_names(raw))


def _has_sheets(names: list[str]) -> bool:
    return any(name.startswith("xl/workbook.") for name in names)


def is_archive(raw: IO[bytes]) -> bool:
    return start_of(raw, 4) == _ZIP and not is_workbook(raw)


def is_gzip(raw: IO[bytes]) -> bool:
    return start_of(raw, 2) == _GZIP


def members(raw: IO[bytes]) -> list[str]:
    """The files in a zip archive that may hold data."""
    names = _names(raw)
    return [] if _has_sheets(names) else [name for name in names if not _NO_DATA.search(name)]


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
        if is_gzip(raw):
            with gzip.GzipFile(fileobj=raw) as stream:
                # Its own record of the size stops at 4 GB. Counted first, no row is kept in vain.
                while stream.read(2**22):
                    require_within(stream.tell(), limit)
                stream.seek(0)
                yield stream
        elif is_archive(raw):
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
