"""Open the files that users write, whichever way their editor or spreadsheet saved them."""

import codecs
import contextlib
import io
import itertools
import os
import stat
from collections.abc import Iterator
from typing import IO, TextIO

# UTF-32's mark starts like UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGE = "relay_gym.cp1252"
_LONGEST_LINE = 2**18


class TooLarge(ValueError):
    """A file is past a limit on its size, whatever it holds."""


def _from_code_page(error: UnicodeError) -> tuple[str, int]:
    """Read what is not UTF-8 as Windows-1252. A wrong guess garbles names, and never a number."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_CODE_PAGE, _from_code_page)


@contextlib.contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever goes wrong with a file into a ValueError that starts with its name."""
    try:
        yield
    except OSError as error:
        raise ValueError(f"cannot read {os.fspath(path)!r}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def checked_status(path: str | os.PathLike[str], max_bytes: int) -> os.stat_result:
    """The status of a regular file of at most `max_bytes`."""
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("this is not a regular file")
    if status.st_size > max_bytes:
        raise TooLarge(f"the file has {status.st_size:,} bytes, and the limit is {max_bytes:,}")
    return status


@contextlib.contextmanager
def open_text(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends."""
    with open(path, "rb") as raw, as_text(raw) as text:
        yield text


def as_text(raw: IO[bytes]) -> TextIO:
    encoding = _encoding(raw.read(4096))
    raw.seek(0)
    return io.TextIOWrapper(raw, encoding, _CODE_PAGE if encoding == "utf-8-sig" else "replace")


def lines_of(stream: TextIO) -> Iterator[str]:
    """As iterating over it, but a file without line ends is refused before it fills the memory."""

    def blocks() -> Iterator[list[str]]:
        while text := stream.read(_LONGEST_LINE):
            rest = stream.readline(_LONGEST_LINE)
            if len(rest) == _LONGEST_LINE:
                raise TooLarge(
                    f"a line has more than {_LONGEST_LINE:,} characters: a log needs a line for "
                    "each slot"
                )
            yield io.StringIO(text + rest, newline="\n").readlines()

    return itertools.chain.from_iterable(blocks())


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) < 4:  # loggers leave a stray zero byte now and then
        return "utf-8-sig"
    # Without a mark, UTF-16 shows in the zero byte of each digit and Latin letter.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 8, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    raise ValueError("this is not a text file: if it is an archive, unpack it")
