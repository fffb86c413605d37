"""A sheet of an .xlsx workbook, through openpyxl."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Any

from relay_agents.traces.tables import Rows, text_of
from relay_gym.channels import trace_cells
from relay_gym.channels.trace_layout import HEADER_LINES, Cells, Layout, header_among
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
    layouts = {title: _layout(each, wanted) for title, each in sheets.items()}
    filled = [title for title, layout in layouts.items() if layout.header]
    fitting = [t for t in filled if wanted and trace_cells.has_columns(layouts[t].header, wanted)]
    title = archives.chosen("sheet", filled if name else fitting or filled, name)
    layout = layouts[title]
    rows = itertools.islice(enumerate(_rows(sheets[title]), 1), layout.start, None)
    # Cells cannot shift here, so those beside the table do no harm.
    width = len(layout.header)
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


def _layout(sheet: Any, wanted: Sequence[str]) -> Layout:
    head = list(itertools.islice(_rows(sheet), HEADER_LINES))
    width = max(map(len, head), default=0)
    head = [[*row, *[""] * (width - len(row))] for row in head]
    header, start = header_among(head)
    if wanted and not trace_cells.has_columns(header, wanted):
        named = (at for at, row in enumerate(head) if trace_cells.has_columns(row, wanted))
        if (at := next(named, None)) is not None:
            header, start = list(head[at]), at + 1
    return Layout("\t", header, start)
