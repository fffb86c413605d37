"""Open a log as a table. Its content tells its format."""

import contextlib
import itertools
import os
import re
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, TextIO, TypeGuard

from relay_agents import files
from relay_agents.traces import matlab, workbook
from relay_agents.traces.columns import Columns
from relay_agents.traces.tables import Rows, Table
from relay_gym import TraceWarning
from relay_gym.logs import formats
from relay_gym.logs.cells import has_columns
from relay_gym.logs.layout import head_of, is_only_units, likely_layout, named_layout
from relay_gym.support.json_text import parse_json
from relay_gym.support.text_files import TooLarge, as_text, blaming, checked_status, lines_of

_MOST_JSON = 10**8  # characters. Python's objects take several times that
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|(-?\d[\d.eE+-]*|null|NaN)\s*,))')


class Unchosen(ValueError):
    """A log is one of the `parts` of its file, and must be named as "file/part"."""

    def __init__(self, file: Path, part: str | None, found: formats.Unchosen) -> None:
        if found.kind == "sheet":
            with file.open("rb") as raw:
                if inside := formats.members(raw):
                    file /= formats.chosen("file", inside, _member_and_sheet(part)[0])
        self.parts = [f"{file}/{part}" for part in found.parts]
        super().__init__(
            f"{file} holds {len(self.parts)} {found.kind}s: name one, as in {self.parts[0]!r}"
        )


def is_path(log: object) -> TypeGuard[files.StrPath]:
    return isinstance(log, str | os.PathLike)


def label_of(log: object) -> str:
    return os.fspath(log) if is_path(log) else "the data"


def file_and_part(log: files.StrPath) -> tuple[Path, str | None]:
    """A path may go on into a zip file or a workbook."""
    path = Path(log).expanduser()
    file = next((each for each in path.parents if each.is_file()), None)
    return (path, None) if file is None else (file, path.relative_to(file).as_posix())


@contextlib.contextmanager
def opened(log: object, wanted: Sequence[str] = ()) -> Iterator[Table]:
    """A file or data in memory. The names that are `wanted` help to find a header or a sheet."""
    unchosen = None
    with blaming(label_of(log)), contextlib.ExitStack() as stack:
        try:
            table = _of_file(*file_and_part(log), wanted, stack) if is_path(log) else Columns(log)
        except formats.Unchosen as error:
            unchosen = error
        else:
            try:
                yield table
            except ValueError as error:  # what was asked for may be among the unreadable
                causes = dict.fromkeys([str(error), *table.unreadable])
                raise ValueError(". Besides, ".join(causes)) from None
    if unchosen is not None and is_path(log):
        raise Unchosen(*file_and_part(log), unchosen)


def log_columns(log: object) -> list[tuple[str, list[str]]]:
    """The name and the first values of each column of a log, as `convert_trace` takes one.

    A column without a name has "". The first column has position 1.

    Args:
        log: A path, an array, a list of records, a dict of columns or a data frame.
    """
    with opened(log) as table:
        for cause in table.unreadable:
            warnings.warn(f"{label_of(log)}: {cause}", TraceWarning, stacklevel=2)
        return list(zip(table.header, table.first_values(), strict=True))


def _of_file(
    file: Path, part: str | None, wanted: Sequence[str], stack: contextlib.ExitStack
) -> Table:
    size = checked_status(file, formats.MAX_BYTES).st_size
    outer = stack.enter_context(file.open("rb"))
    member, sheet = _member_and_sheet(part) if formats.format_of(outer) == "zip" else (None, part)
    if member is None and {Path(name).suffix for name in formats.members(outer)} == {".npy"}:
        return _of_npz(outer, stack)
    raw = stack.enter_context(formats.unpacked(outer, formats.MAX_BYTES, member))
    if raw is not outer and formats.format_of(raw) == "gzip":
        raw = stack.enter_context(formats.unpacked(raw, formats.MAX_BYTES))
    kind = formats.format_of(raw)
    if kind == "xlsx":
        return workbook.sheet(raw, sheet, wanted)
    if sheet is not None:
        raise ValueError(f"{file.name} is no zip file and no workbook, so it holds no {sheet!r}")
    if kind == "npy":
        return Columns(formats.mapped_array(file if raw is outer else _on_disk(raw, stack)))
    # Version 4 has no header, and starts with a small number.
    if kind == "mat" or (file.suffix == ".mat" and 0 in formats.start_of(raw, 4)):
        return matlab.table(raw)
    if kind == "xls":
        raise ValueError("this is an .xls workbook, or one with a password: save it as .xlsx")
    stream = stack.enter_context(as_text(raw))
    start = stream.read(200)
    stream.seek(0)
    is_json = ".json" in Path(part or file).suffixes or _JSON.match(start)
    table = Columns(_json(stream)) if is_json else _of_text(stream, wanted)
    table.share_read = lambda: outer.tell() / size
    return table


def _member_and_sheet(part: str | None) -> tuple[str | None, str | None]:
    found = re.fullmatch(r"(.*\.xls[xm])/([^/]+)", part or "", re.IGNORECASE)
    return (part, None) if found is None else (found[1], found[2])


def _of_npz(raw: IO[bytes], stack: contextlib.ExitStack) -> Table:
    names, arrays, unreadable = formats.members(raw), {}, []
    for member in names:
        with formats.unpacked(raw, formats.MAX_BYTES // len(names), member) as packed:
            copy = _on_disk(packed, stack)
        name = member.removesuffix(".npy")
        try:
            arrays[name] = formats.mapped_array(copy)
        except formats.NotPlain as error:  # such as settings, which numpy pickles
            unreadable.append(f"{name!r} is left out, since {error}")
    return Columns(arrays, unreadable)


def _on_disk(packed: IO[bytes], stack: contextlib.ExitStack) -> Path:
    """Mapped from a copy on disk, an array takes no memory."""
    copy = stack.enter_context(files.scratch_folder()) / "unpacked"
    with copy.open("wb") as out:
        shutil.copyfileobj(packed, out)
    return copy


def _json(stream: TextIO) -> object:
    """One value, or records that each start a line."""
    text = stream.read(_MOST_JSON + 1)
    if len(text) > _MOST_JSON:
        raise TooLarge(f"JSON may have up to {_MOST_JSON:,} characters: save a longer log as CSV")
    listed, joints = re.subn(r"(?<=[}\]])(?=[^\S\n]*\n\s*[\[{])", ",", text)
    return parse_json(f"[{listed}]" if joints else text)


def _one_variable(lines: Iterator[str]) -> Iterator[str]:
    """Octave's text has each variable beneath the last, and only comments between them."""
    variables = 0
    for line in lines:
        variables += line.startswith("# type: ")
        if variables > 1 or re.match(r"# (ndims:|type: .*(range|sparse))", line):
            raise ValueError(
                "this is Octave's text format, with more than one plain matrix: save it there "
                "with save -v7"
            )
        yield line


def _of_text(stream: TextIO, wanted: Sequence[str]) -> Rows:
    later = lines_of(stream)
    head = head_of(later)
    if any(line.startswith("# name: ") for line in head):
        later = _one_variable(itertools.chain(head, later))
        head = head_of(later)
    layout = likely_layout(head)
    if wanted and not (layout and has_columns(layout.header.names, wanted)):
        named = named_layout(head, wanted)
        # "SNR, dB" is one name, and "8,75" beneath it one number.
        layout = layout if named is None or is_only_units(named.header.names) else named
    if layout is None:
        first = "".join(head).strip()[:100]
        raise ValueError(
            f"found no numbers in its first lines: {first!r}" if first else "the file is empty"
        )
    start = layout.header.start
    return Rows(layout, layout.rows(itertools.chain(head[start:], later), start), "line")
