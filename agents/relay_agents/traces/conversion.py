"""From logs to the two links of a trace."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from relay_agents.traces import logs, pairing, request, units
from relay_agents.traces.converted import ConvertedTrace, LinkRows
from relay_agents.traces.picking import Picked, Wish, pick
from relay_gym import TraceWarning
from relay_gym.channels.trace_cells import stated_unit
from relay_gym.channels.trace_doubts import doubts
from relay_gym.channels.trace_file import COLUMNS, linear
from relay_gym.scenario.rules import KINDS
from relay_gym.support import Flags, Floats, checks, progress
from relay_gym.support.text_files import blaming

GAPS = ("hold", "outage", "skip")


def convert_trace(
    log: Any,
    relay_log: Any = None,
    *,
    columns: Any = None,
    where: Any = None,
    unit: str | Sequence[str] | None = None,
    offset_db: Any = 0.0,
    gaps: str | None = None,
    rate: float = 2.0,
    align: Any = None,
    absent_is_zero: bool = False,
) -> ConvertedTrace:
    """The trace in a log, or in one for each link. docs/traces.md has the formats and the rules.

    `columns`, `where`, `unit`, `offset_db` and `align` take one value for both links, or a pair.

    Args:
        log: A path, an array, a list of records, a dict of columns or a data frame.
        relay_log: Another, if `log` holds only the source's link.
        columns: Names, or positions that count from 1.
        where: The rows to take: "KEY=VALUE", or a dict of such conditions.
        unit: "db", "linear" or "complex". It may be left out where the log states it.
        offset_db: Added to the decibels. For a power in dBm, it is minus the noise floor.
        gaps: For a missing value, "hold" repeats the last one, "outage" makes the link dead, and
            "skip" drops the slot from both links. By default a gap is an error.
        rate: The bits that a link must carry in a good slot. Only the description depends on it.
        align: The column of packet numbers that pairs the links. A packet that a link lacks is
            a gap. By default rows are paired by their order.
        absent_is_zero: Read a field that a record leaves out as 0, and not as a gap.
    """
    names, rows = request.column_names(columns), request.conditions(where)
    offsets, rate = request.offsets(offset_db), KINDS["source_rate"]("rate", rate)
    stated, aligned = request.units(unit), request.column_names(align, "--align")
    gaps = gaps and checks.choice(*GAPS)("gaps", gaps)
    absent_is_zero = checks.BOOLEAN("absent_is_zero", absent_is_zero)
    wishes = [
        Wish(
            (names or COLUMNS)[link], rows[link], aligned[link] if aligned else None, absent_is_zero
        )
        for link in (0, 1)
    ]
    given = [log, log if relay_log is None else relay_log]
    labels = list(map(logs.label_of, given))

    picked: list[Picked] = []
    for links in [[0, 1]] if relay_log is None else [[0], [1]]:
        own = [wishes[link] for link in links]
        with (
            progress.work(f"Reading {labels[links[0]]}"),
            logs.opened(given[links[0]], request.names_in(own)) as table,
        ):
            picked += pick(
                table, request.settled(table.header, links, own, bool(names)), bool(gaps)
            )
    paired, unsure = pairing.by_number(picked, labels) if aligned else pairing.by_order(picked)

    read_as, values = [], []
    for link, (each, *_) in enumerate(paired):
        with blaming(labels[link]):
            _check_gaps(each, gaps)
            read_as.append(stated[link] or units.unit_of(each))
            values.append(units.decibels(each, read_as[link], offsets[link], bool(gaps)))
    decibels = np.array(values)
    missing = np.isnan(decibels)
    decibels, kept = _without_gaps(decibels, missing, gaps)
    logged = [each.picked.places[: len(kept)] > 0 for each in paired]

    counts = tuple(
        LinkRows(
            log=labels[link],
            column=each.column + 1,
            name=each.name,
            where=dict(rows[link]),
            unit=read_as[link],
            offset_db=offsets[link],
            above=each.above,
            read=each.read,
            empty=each.passed_over,
            not_picked=each.read - each.passed_over - len(each.values),
            unpaired=paired[link].unpaired,
            skipped=int((logged[link] & ~kept).sum()),
            filled=int(missing[link, kept].sum()),
            align=wishes[link].align,
            repeated=paired[link].repeated,
            lost=int((~logged[link]).sum()),
            zeros=each.absent * absent_is_zero,
        )
        for link, each in enumerate(picked)
    )
    found = (
        *request.offset_doubts(offset_db),
        *(f"{label}: {x}" for label, each in zip(labels, picked, strict=True) for x in each.doubts),
        *unsure,
        *_mismatches(counts, decibels),
        *doubts(linear(decibels.copy()), (), (rate, rate)),
    )
    for doubt in (found := tuple(dict.fromkeys(found))):
        warnings.warn(doubt, TraceWarning, stacklevel=2)
    files = tuple(logs.file_and_part(each)[0].resolve() for each in given if logs.is_path(each))
    return ConvertedTrace(decibels.T, counts, gaps, rate, found, files, missing[:, kept].T)


def _check_gaps(picked: Picked, rule: str | None) -> None:
    missing = np.isnan(picked.values)
    if missing.all():
        raise ValueError(f"column {picked.name or picked.column + 1} holds no number in these rows")
    # Protocol Buffers, and so many LoRaWAN servers, write no field whose value is 0.
    zero = ""
    if picked.absent and not (picked.values == 0).any():
        zero = (
            f"{picked.absent:,} records leave out {picked.name}, and none gives it as 0. If the "
            "log leaves out a field that is zero, add --absent-is-zero"
        )
        picked.doubts.append(zero)
    if missing.any() and rule is None:
        raise ValueError(
            f"{picked.at(int(missing.argmax()))} has no value, and in all {missing.sum():,} of "
            f"{len(missing):,} {'slots' if len(picked.numbers) else 'rows'} have none. Choose a "
            "rule: --gaps hold repeats the last value, outage makes the link dead, and skip drops "
            f"the slot{'. ' * bool(zero)}{zero}"
        )


def _without_gaps(decibels: Floats, missing: Flags, rule: str | None) -> tuple[Floats, Flags]:
    """Also which slots are kept. Before a link's first value there is none to hold."""
    if rule == "outage":
        decibels[missing] = -np.inf
    elif rule == "hold":
        last = np.maximum.accumulate(np.where(missing, 0, np.arange(missing.shape[1])), axis=1)
        decibels = np.take_along_axis(decibels, last, axis=1)
    kept = ~np.isnan(decibels[0]) & ~np.isnan(decibels[1])
    if not kept.any():
        raise ValueError("no slot has a value for both links")
    return decibels[:, kept], kept


def _mismatches(links: Sequence[LinkRows], decibels: Floats) -> Iterator[str]:
    for each in links:
        stated = stated_unit(each.name)
        if stated and (stated == "linear") == (each.unit == "db"):
            yield f"{each.name!r} is read as {each.unit}, and its name says otherwise"
        elif stated == "dbm" and not each.offset_db:
            yield f"{each.name!r} names a received power, and no --offset-db makes an SNR of it"
    if np.array_equal(*decibels):
        yield "both links have the same value in every slot"
