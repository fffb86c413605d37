"""A sheet of an .xlsx workbook, through openpyxl."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Any
from xml.etree.ElementTree import iterparse

from relay_agents.traces.tables import Rows, text_of
from relay_gym.logs import formats
from relay_gym.logs.cells import Cells, has_columns
from relay_gym.logs.layout import HEADER_LINES, Header, Layout, header_among, header_at

# openpyxl streams the sheets, and holds all else in memory, at many times this size.
_MOST_BESIDE_SHEETS = 5 * 10**7

#: By the first row of merged cells: the first column, from 0, and the last row of each.
Merged = dict[int, list[tuple[int, int]]]


def _uncalculated(cell: str) -> str:
    return (
        f"cell {cell} holds a formula that was never calculated: open the workbook in a "
        "spreadsheet program, recalculate it, and save it"
    )


def sheet(raw: IO[bytes], name: str | None, wanted: Sequence[str]) -> Rows:
    """The sheet of that name, or the only one with numbers, or with the `wanted` columns."""
    with zipfile.ZipFile(raw) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        formats.require_within(sum(sizes.values()), formats.MAX_BYTES)
        beside = (size for part, size in sizes.items() if not _is_streamed(part))
        formats.require_within(sum(beside), _MOST_BESIDE_SHEETS)
        sheets = {each.title: each for each in _sheets(raw)}
        # openpyxl reports this flag as set where the file leaves it out.
        stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))

    found = {title: _header(_rows(each), wanted) for title, each in sheets.items()}
    headers = {title: header for title, header in found.items() if header is not None}
    for each in () if headers else sheets.values():
        for cell in _survey(each, stale, 0)[1].values():
            raise ValueError(_uncalculated(cell))
    fitting = [t for t in headers if wanted and has_columns(headers[t].names, wanted)]
    title = formats.chosen("sheet", list(headers if name else fitting or headers), name)
    merged, formulas = _survey(sheets[title], stale, headers[title].start)
    header = _header(_rows(sheets[title], merged), wanted) or headers[title]
    below = itertools.islice(enumerate(_rows(sheets[title], merged), 1), header.start, None)
    # Cells cannot shift here, so those beside the table do no harm.
    cut = ((at, _of_width(row, len(header.names))) for at, row in below)
    table = Rows(Layout("\t", header, ()), cut, "row")
    table.refused = {column: _uncalculated(cell) for column, cell in formulas.items()}
    table.unreadable = [table.refused[min(formulas)]] if formulas else []
    return table


def _of_width(row: Cells, width: int) -> Cells:
    return [*row, *[""] * width][:width]


def _is_streamed(part: str) -> bool:
    return part.startswith(("xl/worksheets/sheet", "xl/media/", "xl/calcChain"))


def _damaged(error: Exception) -> ValueError:
    return ValueError(f"the workbook is damaged, or no .xlsx file ({error})")


def _sheets(raw: IO[bytes]) -> list[Any]:
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            return load_workbook(raw, read_only=True, data_only=True, keep_links=False).worksheets
    except Exception as error:  # any that an XML parser or a missing part may cause
        raise _damaged(error) from None


def _survey(sheet: Any, stale: bool, above: int) -> tuple[Merged, dict[int, str]]:
    """What openpyxl's stream leaves out: merged cells, and by column a formula without a result.

    Some writers give every formula the result 0, and mark the workbook as `stale`.
    """
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    merged: Merged = {}
    formulas: dict[str, dict[int, str]] = {"": {}, "0": {}}  # by their result
    try:
        with sheet._get_source() as source:
            for _, element in iterparse(source):
                kind = element.tag.rpartition("}")[2]
                if kind == "mergeCell":
                    column, top, _, bottom = range_boundaries(element.get("ref"))
                    merged.setdefault(top, []).append((column - 1, bottom))
                elif kind == "c" and element.find("{*}f") is not None:
                    result, cell = element.findtext("{*}v", ""), element.get("r", "A1")
                    row, column = coordinate_to_tuple(cell)
                    stale &= result in formulas
                    if result in formulas and row > above and element.get("t") != "str":
                        formulas[result].setdefault(column - 1, cell)
                elif kind == "row":
                    element.clear()
    except Exception as error:
        raise _damaged(error) from None
    return merged, (formulas["0"] if stale else {}) | formulas[""]


def _rows(sheet: Any, merged: Merged | None = None) -> Iterator[Cells]:
    """A merged cell gives its value to each of its rows."""
    sheet.reset_dimensions()  # some programs write wrong ones
    spans: dict[int, tuple[str, int]] = {}  # by column: the value, and its last row
    try:
        for at, row in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = list(map(text_of, row))
            for column, last in merged.get(at, ()) if merged else ():
                spans[column] = "".join(cells[column : column + 1]), last
            for column, (value, last) in spans.items():
                if at <= last:
                    cells += [""] * (column + 1 - len(cells))
                    cells[column] = value
            yield cells
    except Exception as error:
        raise _damaged(error) from None


def _header(rows: Iterator[Cells], wanted: Sequence[str]) -> Header | None:
    head = list(itertools.islice(rows, HEADER_LINES))
    width = max(map(len, head), default=0)
    head = [_of_width(row, width) for row in head]
    header = header_among(head)
    if wanted and not (header and has_columns(header.names, wanted)):
        for at, (row, below) in enumerate(itertools.pairwise(head)):
            if has_columns(row, wanted):
                return header_at(row, at + 1, below)
    return header
