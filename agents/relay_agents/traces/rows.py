"""A table that comes row by row: text, or a sheet."""

import functools
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from relay_agents.traces.tables import SHOWN, Chunk, Concerns, Table
from relay_gym.channels import trace_cells
from relay_gym.channels.trace_cells import Cells, is_blank
from relay_gym.channels.trace_header import is_number
from relay_gym.channels.trace_layout import MARKS, Layout, order_under, refuse_shifted

# With many more rows at a time, Python's garbage collector takes longer than the reading.
_CHUNK, _CHUNK_CELLS = 1024, 2**18

Numbered = Iterator[tuple[int, Cells]]


class Rows(Table):
    def __init__(self, layout: Layout, rows: Numbered, place: str) -> None:
        self._layout, self._rows, self.place = layout, rows, place
        self.header = [name.strip() for name in layout.header.names]
        self.above = layout.header.start
        self._order: list[int] | None = None  # where a later header has moved the columns to

    def title(self, at: int) -> str:
        return self._layout.header.title(at)

    def first_values(self) -> list[list[str]]:
        rows = list(itertools.islice((row for _, row in self._slots(False)), SHOWN))
        columns = range(len(self.header))
        return [[row[at].strip() for row in rows if at < len(row)] for at in columns]

    def doubts(self, used: Sequence[int]) -> Iterator[str]:
        layout = self._layout
        if layout.header.doubt:
            yield layout.header.doubt
        if layout.delimiter == "," and self.header == ["", ""] and list(used) == [0]:
            rows = (",".join(row) for row in layout.sample if row)
            if all(re.fullmatch(r"-?\d+(,\d+)?", row) for row in rows):
                yield "its commas are taken to part two columns. If they are decimal, add a header"

    def _slots(self, empty_is_gap: bool) -> Numbered:
        sample, width, empty = self._layout.sample, len(self.header), []
        # Line ends that were doubled leave an empty line after every row.
        spaced = len(sample) > 3 and not any(sample[::2] if not sample[0] else sample[1::2])
        names = {*self.header, *self._layout.header.names} - {""}
        for place, cells in self._rows:
            if is_blank(cells):
                self.passed_over += 1
                if empty_is_gap and (len(cells) or not spaced) >= width:
                    empty.append((place, cells))
            elif (cells[0].strip(MARKS) in names or not names.isdisjoint(cells)) and (
                order := order_under(cells, self.header, f"{self.place} {place}")
            ):
                self.passed_over += 1
                self._order = None if order == sorted(order) else order
            elif trace_cells.is_comment(cells) or _is_remark(cells):
                self.passed_over += 1
            else:
                if empty:
                    self.passed_over -= len(empty)
                    yield from empty
                    empty.clear()
                yield place, cells

    def _whole(self, slots: Numbered, last: int, concerns: Concerns) -> Numbered:
        """Each row with a cell for each column. One that does not fit and `concerns` none is blank.

        Between spaces a missing cell leaves no trace, and the later ones move up. There a short row
        is clear if it lacks only notes at the end, or stops at a word in place of its values. The
        last may have been cut off.
        """
        width, unclear = len(self.header), None
        whole = next((row for row in self._layout.sample if len(row) == width), [])
        notes = len(list(itertools.takewhile(lambda cell: not is_number(cell), reversed(whole))))
        for place, cells in slots:
            if unclear is not None:
                raise unclear
            if len(cells) != width:
                cells = cells if concerns(cells) else []
                refuse_shifted(cells, self._layout, width - 1 if self._order else last, place)
                if self._layout.delimiter == " " and 0 < len(cells) < width:
                    clear = width - len(cells) <= notes if is_number(cells[-1]) else not notes
                    if self._order or not clear:
                        self.passed_over += 1
                        unclear = ValueError(
                            f"line {place} has {len(cells)} of {width} cells, and spaces do not "
                            "show which are missing: write - in their place, or rule the line out "
                            "with --where"
                        )
                        continue
                cells = [*cells, *[""] * width]
            yield place, [cells[at] for at in self._order] if self._order else cells

    def _labelled(self, slots: Numbered, used: Sequence[int]) -> Numbered:
        """Without a header, a row may name its own fields, as in "snr 5 rssi -90"."""
        labels = None
        for place, cells in slots:
            if labels is None and any(map(is_number, cells)):
                before = (at - 1 for at in used if at and at - 1 not in used)
                labels = {at: cells[at] for at in before if _is_label(cells, at)}
            for at, label in labels.items() if labels else ():
                if cells[at] != label and label in cells and _is_label(cells, cells.index(label)):
                    raise ValueError(
                        f"{self.place} {place} has {label!r} in another place than the first row: "
                        "give each field a column of its own, or save the log as JSON"
                    )
            yield place, cells

    def chunks(
        self, used: Sequence[int], empty_is_gap: bool, concerns: Concerns
    ) -> Iterator[Chunk]:
        slots = self._whole(self._slots(empty_is_gap), max(used), concerns)
        if not any(self.header):
            slots = self._labelled(slots, used)
        first: Cells = ()
        last: Cells = ()
        count = min(_CHUNK, _CHUNK_CELLS // len(self.header) + 1)
        while chunk := list(itertools.islice(slots, count)):
            places, rows = zip(*chunk, strict=True)
            first, last = first or rows[0], rows[-1]
            yield Chunk(np.array(places), functools.partial(_column, rows))
        if concerns(last):
            trace_cells.refuse_summary(",".join(first), ",".join(last).rstrip(","))


def _column(rows: Sequence[Cells], at: int) -> list[str]:
    return [row[at] for row in rows]


def _is_label(cells: Cells, at: int) -> bool:
    return (
        cells[at][:1].isalpha()
        and not is_number(cells[at])
        and is_number("".join(cells[at + 1 : at + 2]))
    )


def _is_remark(cells: Cells) -> bool:
    """A comment without a space after its mark. A spreadsheet's errors are in capitals."""
    return len(cells) == 1 and cells[0][:1] == "#" and not cells[0].isupper()
