"""Open a log as a table. Its content tells its format."""

import contextlib
import itertools
import os
import re
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, TextIO

from relay_agents import files
from relay_agents.traces import matlab, workbook
from relay_agents.traces.nested import columns_in
from relay_agents.traces.rows import Rows
from relay_agents.traces.tables import Columns, Table
from relay_gym import TraceWarning
from relay_gym.channels import trace_cells, trace_file, trace_layout
from relay_gym.channels.trace_header import is_only_units
from relay_gym.support import archives
from relay_gym.support.json_text import parse_json
from relay_gym.support.text_files import TooLarge, as_text, blaming, checked_status, lines_of

_MOST_JSON = 10**8  # characters. Python's objects take several times that
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|(-?\d[\d.eE+-]*|null|NaN)\s*,))')
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


class Unchosen(ValueError):
    """A log is one of the `parts` of its file, and must be named as "file/part"."""

    def __init__(self, log: Any, found: archives.Unchosen) -> None:
        file, part = file_and_part(log)
        if found.kind == "sheet":
            with file.open("rb") as raw:
                inside = archives.members(raw)
            file = (
                file / archives.chosen("file", inside, _member_and_sheet(part)[0])
                if inside
                else file
            )
        self.parts = [f"{file}/{part}" for part in found.parts]
        super().__init__(
            f"{file} holds {len(self.parts)} {found.kind}s: name one, as in {self.parts[0]!r}"
        )


def is_path(log: Any) -> bool:
    return isinstance(log, str | os.PathLike)


def label_of(log: Any) -> str:
    return os.fspath(log) if is_path(log) else "the data"


def file_and_part(log: Any) -> tuple[Path, str | None]:
    """A path may go on into a zip file or a workbook."""
    path = Path(log).expanduser()
    file = next((each for each in path.parents if each.is_file()), None)
    return (path, None) if file is None else (file, path.relative_to(file).as_posix())


@contextlib.contextmanager
def opened(log: Any, wanted: Sequence[str] = ()) -> Iterator[Table]:
    """A file or data in memory. The names that are `wanted` help to find a header or a sheet."""
    unchosen = None
    with blaming(label_of(log)), contextlib.ExitStack() as stack:
        try:
            table = _of_file(*file_and_part(log), wanted, stack) if is_path(log) else _of_data(log)
        except archives.Unchosen as error:
            unchosen = error
        else:
            try:
                yield table
            except ValueError as error:  # what was asked for may be among the unreadable
                causes = dict.fromkeys([str(error), *table.unreadable])
                raise ValueError(". Besides, ".join(causes)) from None
    if unchosen is not None:
        raise Unchosen(log, unchosen)


def log_columns(log: Any) -> list[tuple[str, list[str]]]:
    """The name and the first values of each column of a log, as `convert_trace` takes one.

    A column without a name has "". The first column has position 1.
    """
    with opened(log) as table:
        for cause in table.unreadable:
            warnings.warn(f"{label_of(log)}: {cause}", TraceWarning, stacklevel=2)
        return list(zip(table.header, table.first_values(), strict=True))


def _of_data(data: Any) -> Table:
    return Columns(columns_in(data))


def _of_file(
    file: Path, part: str | None, wanted: Sequence[str], stack: contextlib.ExitStack
) -> Table:
    limit = trace_file.MAX_BYTES
    size = checked_status(file, limit).st_size
    outer = stack.enter_context(file.open("rb"))
    member, sheet = (None, part) if not archives.is_archive(outer) else _member_and_sheet(part)
    if member is None and _is_npz(outer):
        return _of_npz(outer, limit, stack)
    raw = stack.enter_context(archives.unpacked(outer, limit, member))
    if raw is not outer and archives.is_gzip(raw):
        raw = stack.enter_context(archives.unpacked(raw, limit))
    if archives.is_workbook(raw):
        return workbook.sheet(raw, limit, sheet, wanted)
    if sheet is not None:
        raise ValueError(f"{file.name} is no zip file and no workbook, so it holds no {sheet!r}")
    if trace_file.is_array(raw):
        packed = contextlib.nullcontext(raw)
        return _of_data(trace_file.mapped_array(file) if raw is outer else _array(packed, stack))
    # Version 4 has no header, and starts with a small number.
    if trace_file.is_matlab(raw) or (file.suffix == ".mat" and 0 in archives.start_of(raw, 4)):
        return matlab.table(raw, limit)
    if archives.start_of(raw, 4) == _OLD_WORKBOOK:
        raise ValueError("this is an .xls workbook, or one with a password: save it as .xlsx")
    stream = stack.enter_context(as_text(raw))
    start = stream.read(200)
    stream.seek(0)
    is_json = ".json" in Path(part or file).suffixes or _JSON.match(start)
    table = _of_data(_json(stream)) if is_json else _of_text(stream, wanted)
    table.share_read = lambda: outer.tell() / size
    return table


def _member_and_sheet(part: str | None) -> tuple[str | None, str | None]:
    found = re.fullmatch(r"(.*\.xls[xm])/([^/]+)", part or "", re.IGNORECASE)
    return (part, None) if found is None else (found[1], found[2])


def _is_npz(raw: IO[bytes]) -> bool:
    return {Path(name).suffix for name in archives.members(raw)} == {".npy"}


def _of_npz(raw: IO[bytes], limit: int, stack: contextlib.ExitStack) -> Table:
    names, arrays, unreadable = archives.members(raw), {}, []
    for member in names:
        name, packed = (
            member.removesuffix(".npy"),
            archives.unpacked(raw, limit // len(names), member),
        )
        try:
            arrays[name] = _array(packed, stack)
        except trace_file.NotPlain as error:  # such as settings, which numpy pickles
            unreadable.append(f"{name!r} is left out, since {error}")
    return Columns(columns_in(arrays), unreadable)


def _array(packed: contextlib.AbstractContextManager[Any], stack: contextlib.ExitStack) -> Any:
    """Mapped from a copy on disk, it takes no memory."""
    copy = stack.enter_context(files.scratch_folder()) / "unpacked"
    with packed as raw, copy.open("wb") as out:
        shutil.copyfileobj(raw, out)
    return trace_file.mapped_array(copy)


def _json(stream: TextIO) -> Any:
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
    head = trace_layout.head_of(later)
    if any(line.startswith("# name: ") for line in head):
        later = _one_variable(itertools.chain(head, later))
        head = trace_layout.head_of(later)
    layout = trace_layout.likely_layout(head)
    if wanted and not (layout and trace_cells.has_columns(layout.header.names, wanted)):
        named = trace_layout.named_layout(head, wanted)
        # "SNR, dB" is one name, and "8,75" beneath it one number.
        layout = layout if named is None or is_only_units(named.header.names) else named
    if layout is None:
        first = "".join(head).strip()[:100]
        raise ValueError(
            f"found no numbers in its first lines: {first!r}" if first else "the file is empty"
        )
    start = layout.header.start
    lines = itertools.chain(head[start:], later)
    return Rows(layout, trace_layout.numbered_rows(lines, layout.delimiter, start), "line")
