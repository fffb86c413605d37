"""A sheet of an .xlsx workbook, through openpyxl."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Any

from relay_agents.traces.rows import Rows
from relay_agents.traces.tables import text_of
from relay_gym.channels import trace_cells
from relay_gym.channels.trace_cells import Cells
from relay_gym.channels.trace_header import Header, header_among, header_at
from relay_gym.channels.trace_layout import HEADER_LINES, Layout
from relay_gym.support import archives

# openpyxl streams the sheets, and holds all else in memory, at many times this size.
_MOST_BESIDE_SHEETS = 5 * 10**7


def sheet(raw: IO[bytes], limit: int, name: str | None, wanted: Sequence[str]) -> Rows:
    """The sheet of that name, or the only one with numbers, or with the `wanted` columns."""
    with zipfile.ZipFile(raw) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    archives.require_within(sum(sizes.values()), limit)
    beside = (size for part, size in sizes.items() if not _is_streamed(part))
    archives.require_within(sum(beside), _MOST_BESIDE_SHEETS)

    sheets = {each.title: each for each in _opened(raw).worksheets}
    found = {title: _header(each, wanted) for title, each in sheets.items()}
    headers = {title: header for title, header in found.items() if header is not None}
    fitting = [t for t in headers if wanted and trace_cells.has_columns(headers[t].names, wanted)]
    title = archives.chosen("sheet", list(headers if name else fitting or headers), name)
    layout = Layout("\t", headers[title], (), False)
    rows = itertools.islice(enumerate(_rows(sheets[title]), 1), layout.header.start, None)
    # Cells cannot shift here, so those beside the table do no harm.
    width = len(layout.header.names)
    return Rows(layout, ((at, [*row, *[""] * width][:width]) for at, row in rows), "row")


def _is_streamed(part: str) -> bool:
    return part.startswith(("xl/worksheets/sheet", "xl/media/", "xl/calcChain"))


def _damaged(error: Exception) -> ValueError:
    return ValueError(f"the workbook is damaged, or no .xlsx file ({error})")


def _opened(raw: IO[bytes]) -> Any:
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            return load_workbook(raw, read_only=True, data_only=True, keep_links=False)
    except Exception as error:  # any that an XML parser or a missing part may cause
        raise _damaged(error) from None


def _rows(sheet: Any) -> Iterator[Cells]:
    sheet.reset_dimensions()  # some programs write wrong ones
    try:
        for row in sheet.iter_rows(values_only=True):
            yield list(map(text_of, row))
    except Exception as error:
        raise _damaged(error) from None


def _header(sheet: Any, wanted: Sequence[str]) -> Header | None:
    head = list(itertools.islice(_rows(sheet), HEADER_LINES))
    width = max(map(len, head), default=0)
    head = [[*row, *[""] * (width - len(row))] for row in head]
    header = header_among(head)
    if wanted and not (header and trace_cells.has_columns(header.names, wanted)):
        for at, (row, below) in enumerate(itertools.pairwise(head)):
            if trace_cells.has_columns(row, wanted):
                return header_at(row, at + 1, below)
    return header
