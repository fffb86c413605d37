"""Open a log as a table. Its content tells its format."""

import contextlib
import itertools
import os
import re
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, TextIO

from relay_agents import files
from relay_agents.traces import matlab, workbook
from relay_agents.traces.nested import columns_in
from relay_agents.traces.tables import Columns, Rows, Table
from relay_gym.channels import trace_cells, trace_file, trace_layout
from relay_gym.support import archives
from relay_gym.support.json_text import parse_json
from relay_gym.support.text_files import TooLarge, as_text, blaming, checked_status, lines_of

_MOST_JSON = 10**8  # characters. Python's objects take several times that
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|(-?\d[\d.eE+-]*|null|NaN)\s*,))')
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


class Unchosen(ValueError):
    """A log is one of the `parts` of its file, and must be named as "file/part"."""

    def __init__(self, file: Path, found: archives.Unchosen) -> None:
        self.kind, self.parts = found.kind, [f"{file}/{part}" for part in found.parts]
        super().__init__(
            f"{file} holds {len(self.parts)} {self.kind}s: name one, as in {self.parts[0]!r}"
        )


def is_path(log: Any) -> bool:
    return isinstance(log, str | os.PathLike)


def file_and_part(log: Any) -> tuple[Path, str | None]:
    """A path may go on into a zip file or a workbook."""
    path = Path(log).expanduser()
    file = next((each for each in path.parents if each.is_file()), None)
    return (path, None) if file is None else (file, path.relative_to(file).as_posix())


@contextlib.contextmanager
def opened(log: Any, label: str, wanted: Sequence[str] = ()) -> Iterator[Table]:
    """A file or data in memory. The names that are `wanted` help to find a header or a sheet."""
    unchosen = None
    with blaming(label), contextlib.ExitStack() as stack:
        try:
            table = _of_file(*file_and_part(log), wanted, stack) if is_path(log) else _of_data(log)
        except archives.Unchosen as error:
            unchosen = error
        else:
            yield table
    if unchosen is not None:
        raise Unchosen(file_and_part(log)[0], unchosen)


def log_columns(log: Any) -> list[tuple[str, list[str]]]:
    """The name and the first values of each column of a log, as `convert_trace` takes one.

    A column without a name has "". The first column has position 1.
    """
    with opened(log, os.fspath(log) if is_path(log) else "the data") as table:
        return list(zip(table.header, table.first_values(), strict=True))


def _of_data(data: Any) -> Table:
    return Columns(columns_in(data))


def _of_file(
    file: Path, part: str | None, wanted: Sequence[str], stack: contextlib.ExitStack
) -> Table:
    limit = trace_file.MAX_BYTES
    size = checked_status(file, limit).st_size
    outer = stack.enter_context(file.open("rb"))
    in_archive = archives.is_archive(outer)
    raw = stack.enter_context(archives.unpacked(outer, limit, part))
    if archives.is_workbook(raw):
        return workbook.sheet(raw, limit, None if in_archive else part, wanted)
    if part is not None and not in_archive:
        raise ValueError(f"{file.name} is no zip file and no workbook, so it holds no {part!r}")
    if trace_file.is_array(raw):
        return _of_data(trace_file.mapped_array(file if raw is outer else _on_disk(raw, stack)))
    # Version 4 has no header, and starts with a small number.
    if trace_file.is_matlab(raw) or (file.suffix == ".mat" and 0 in archives.start_of(raw, 4)):
        return _of_data(matlab.variables(raw, limit))
    if archives.start_of(raw, 4) == _OLD_WORKBOOK:
        raise ValueError("this is an .xls workbook, or one with a password: save it as .xlsx")
    stream = stack.enter_context(as_text(raw))
    start = stream.read(200)
    stream.seek(0)
    is_json = ".json" in Path(part or file).suffixes or _JSON.match(start)
    table = _of_data(_json(stream)) if is_json else _of_text(stream, wanted)
    table.share_read = lambda: outer.tell() / size
    return table


def _on_disk(raw: IO[bytes], stack: contextlib.ExitStack) -> Path:
    """An array that is mapped from there takes no memory."""
    copy = stack.enter_context(files.scratch_folder()) / "unpacked"
    with copy.open("wb") as out:
        shutil.copyfileobj(raw, out)
    return copy


def _json(stream: TextIO) -> Any:
    """One value, or a record on each line."""
    text = stream.read(_MOST_JSON + 1)
    if len(text) > _MOST_JSON:
        raise TooLarge(f"JSON may have up to {_MOST_JSON:,} characters: save a longer log as CSV")
    if not re.match(r"\s*(\{.*\}|\[.*\])[^\S\n]*\n\s*[\[{]", text):
        return parse_json(text)
    records = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            records += [parse_json(line)] if line.strip() else []
        except ValueError as error:
            raise ValueError(str(error).replace("line 1,", f"line {number},", 1)) from None
    return records


def _of_text(stream: TextIO, wanted: Sequence[str]) -> Rows:
    later = lines_of(stream)
    head = trace_layout.head_of(later)
    layout = trace_layout.likely_layout(head)
    if wanted and not (layout and trace_cells.has_columns(layout.header, wanted)):
        layout = trace_layout.named_layout(head, wanted) or layout
    if layout is None:
        first = "".join(head).strip()[:100]
        raise ValueError(
            f"found no numbers in its first lines: {first!r}" if first else "the file is empty"
        )
    lines = head[layout.start :]
    rows = trace_layout.numbered_rows(itertools.chain(lines, later), layout.delimiter, layout.start)
    widths = Counter(
        len(line.split()) for line in lines if line.strip() and layout.delimiter == " "
    )
    return Rows(layout, rows, "line", max(widths, key=widths.__getitem__, default=0))
