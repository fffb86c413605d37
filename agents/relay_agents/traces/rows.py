"""A table that comes row by row: text, or a sheet."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from relay_agents.traces.tables import SHOWN, Chunk, Table
from relay_gym.channels import trace_cells
from relay_gym.channels.trace_cells import Cells, is_blank
from relay_gym.channels.trace_header import is_number
from relay_gym.channels.trace_layout import Layout, refuse_shifted

_CHUNK = 16384

Numbered = Iterator[tuple[int, Cells]]


class Rows(Table):
    def __init__(self, layout: Layout, rows: Numbered, place: str) -> None:
        self._layout, self._rows, self.place = layout, rows, place
        self.header = [name.strip() for name in layout.header.names]
        self.above = layout.header.start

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
        names = sorted(self.header) if any(self.header) else None
        for place, cells in self._rows:
            if is_blank(cells):
                self.passed_over += 1
                if empty_is_gap and (len(cells) or not spaced) >= width:
                    empty.append((place, cells))
            elif trace_cells.is_comment(cells) or _is_remark(cells):
                self.passed_over += 1
            elif (first := cells[0].strip("\ufeff ")) in self.header and names == sorted(
                again := [first, *map(str.strip, cells[1:])]
            ):
                if again != self.header:
                    raise ValueError(f"{self.place} {place} gives the columns another order")
                self.passed_over += 1
            else:
                if empty:
                    self.passed_over -= len(empty)
                    yield from empty
                    empty.clear()
                yield place, cells

    def _unshifted(self, slots: Numbered) -> Numbered:
        """Between spaces a missing cell leaves no trace, and the later ones move up.

        A short row is clear if it lacks only notes at the end, or stops at a word in place of its
        values. The last may have been cut off.
        """
        width, unclear = len(self.header), None
        whole = next((row for row in self._layout.sample if len(row) == width), [])
        notes = len(list(itertools.takewhile(lambda cell: not is_number(cell), reversed(whole))))
        for place, cells in slots:
            if unclear is not None:
                raise unclear
            short = 0 < len(cells) < width
            if short and not (width - len(cells) <= notes if is_number(cells[-1]) else not notes):
                self.passed_over += 1
                unclear = ValueError(
                    f"line {place} has {len(cells)} of {width} cells, and spaces do not show which "
                    "are missing: write - in their place"
                )
            else:
                yield place, cells

    def chunks(self, used: Sequence[int], empty_is_gap: bool) -> Iterator[Chunk]:
        named, last, slots = len(self.header), max(used), self._slots(empty_is_gap)
        if self._layout.delimiter == " ":
            slots = self._unshifted(slots)
        first: Cells = ()
        cells: Cells = ()
        while True:
            places, columns = [], [list[str]() for _ in used]
            for place, cells in itertools.islice(slots, _CHUNK):
                first, row = first or cells, cells
                if len(row) != named:
                    refuse_shifted(row, self._layout, last, place)
                    row = [*row, *[""] * named]
                places.append(place)
                for at, column in zip(used, columns, strict=True):
                    column.append(row[at])
            if not places:
                break
            yield Chunk(np.array(places), dict(zip(used, columns, strict=True)))
        trace_cells.refuse_summary(",".join(first), ",".join(cells))


def _is_remark(cells: Cells) -> bool:
    """A comment without a space after its mark. A spreadsheet's errors are in capitals."""
    return len(cells) == 1 and cells[0][:1] == "#" and not cells[0].isupper()
