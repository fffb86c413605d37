"""From logs to the two links of a trace: in decibels, and without gaps."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from relay_agents.traces import logs, pairing, request
from relay_agents.traces.converted import ConvertedTrace, LinkRows
from relay_agents.traces.picking import Picked, Wish, pick
from relay_gym.channels.trace import TraceWarning, trace_warnings
from relay_gym.logs.cells import stated_unit
from relay_gym.logs.traces import COLUMNS, MAX_DECIBELS, linear
from relay_gym.scenario.rules import KINDS
from relay_gym.support import Flags, Floats, checks, progress
from relay_gym.support.text_files import blaming

GAPS = ("hold", "outage", "skip")
_DIGITS = 10  # that a sum with an offset keeps, so that -110.1 + 117 is 6.9


def convert_trace(
    log: object,
    relay_log: object = None,
    *,
    columns: str | int | Sequence[str | int] | None = None,
    where: request.Conditions | Sequence[request.Conditions] | None = None,
    unit: str | Sequence[str] | None = None,
    offset_db: float | str | Sequence[float] = 0.0,
    gaps: str | None = None,
    rate: float = 2.0,
    align: str | int | Sequence[str | int] | None = None,
    absent_is_zero: bool = False,
) -> ConvertedTrace:
    """The trace in a log, or in one for each link.

    `columns`, `where`, `unit`, `offset_db` and `align` take one value for both links, or a pair.

    ## Formats of logs

    The content tells the format. A file may have 2 GB, also once unpacked, and a line 262,144
    characters. JSON may have 100 million characters, and a workbook 50 MB beside its sheets.

    - Text is read as people save it: parted by commas, tabs, semicolons, bars or spaces, quoted or
      not, with decimal commas where they cannot be separators, and in UTF-8, UTF-16, UTF-32 or
      Windows-1252. It may have a title within the first 200 lines, a row of units, R's row numbers,
      empty rows, and comments that start with "# " or "% ". Beneath a repeated header, columns
      follow its order. Between spaces, a short row is refused unless it is clear which cells it
      lacks. A row that `where` rules out may have any length.
    - In a `.gz` or `.zip`, name one of several files as `logs.zip/drive.csv`.
    - In an `.xlsx`, name one of several sheets as `book.xlsx/Sheet2`. A formula that was never
      calculated is refused, and a merged cell counts in each of its rows.
    - A `.mat` has each vector, as `snr` or `run.snr`, and each line of a matrix, as `snr.1`. Slots
      run along a matrix's longer side. Version 7.3 needs the `[mat]` extra. Export a MATLAB table
      with `writetable`, and in Octave save with `save -v7`.
    - `.npy` and `.npz` files are never unpickled.
    - JSON has records, in a list or one on each line, or lists by name. A nested field is
      `data.rx.snr`, or just `snr` if that is clear. Where each record has a list, pick its entries
      with `where`, as in "rx.gateway=north". `rx.1.snr` means the first entry, and is refused if
      different gateways stand there.

    ## Gaps

    A gap is an empty cell, one without a digit, a spreadsheet's error, or Android's 2147483647. A
    mistyped number is an error under every rule. A wholly empty row is dropped and counted; given a
    rule, it is a gap if it has all its separators and values follow. A few SNRs above 190 dB that
    lie far from the rest, such as a logger's 999, are gaps; more are an error, since the unit is
    then in doubt. A value below −190 dB is a dead link. The last two draw a warning.

    ## Pairing by packet number

    With `align`, there is a slot for each number in the span that both links cover. Times serve
    too, if they lie on an exact grid. A warning tells of each of these:

    - Packets outside that span are dropped, and one up to 32 slots late is sorted in.
    - A counter of 8, 10, 12, 16, 24 or 32 bits that wraps is counted on. The links must start, and
      end, within half its range of each other. A whole range of lost packets may go unseen.
    - Numbers that all rise by multiples of one step get a slot for each step.
    - Over a tenth of the slots are in neither log, as after a corrupt number or with jitter.

    A log with the newest row first is reversed. A packet logged twice is dropped if its value is
    the same, and refused if not. A counter that restarts is refused, so pick one run with `where`.
    Logs with rows for under a tenth of the slots in both links are refused too.

    ## The trace file

    `Scenario(trace=...)` reads text as above, with the columns `source_snr_db` and `relay_snr_db`
    in any letter case and with any spaces and signs, or an `.npy` file of shape (slots, 2). Write
    `-inf` for a dead link. A gap, a value above 190 dB, a last row labelled as a total, or a row
    with too many cells raises a `ValueError` that names its line. A process parses a file once,
    into 16 bytes a row, and again when it has changed.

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
        absent_is_zero: Read a field that a record leaves out as 0, and not as a gap. Some LoRaWAN
            servers mean it so. If the whole record or entry is missing, it stays a gap.
    """
    names, rows = request.column_names(columns), request.conditions(where)
    offsets, rate = request.offsets(offset_db), KINDS["source_rate"]("rate", rate)
    stated, aligned = request.units(unit), request.column_names(align, "--align")
    gaps = gaps and checks.choice(*GAPS)("gaps", gaps)
    absent_is_zero = checks.BOOLEAN("absent_is_zero", absent_is_zero)
    asked = zip(names or COLUMNS, rows, aligned or (None, None), strict=True)
    wishes = [Wish(*each, absent_is_zero) for each in asked]
    given = [log, log if relay_log is None else relay_log]
    labels = list(map(logs.label_of, given))

    picked: list[Picked] = []
    for links in [[0, 1]] if relay_log is None else [[0], [1]]:
        own = [wishes[link] for link in links]
        with (
            progress.work(f"Reading {labels[links[0]]}"),
            logs.opened(given[links[0]], request.names_in(own)) as table,
        ):
            own = request.settled(table.header, links, own, bool(names))
            picked += pick(table, own, bool(gaps))
    paired, unsure = pairing.by_number(picked, labels) if aligned else pairing.by_order(picked)

    read_as, values = [], []
    for link, each in enumerate(paired):
        with blaming(labels[link]):
            _check_gaps(each, gaps)
            read_as.append(stated[link] or _unit_of(each))
            values.append(_decibels(each, read_as[link], offsets[link], bool(gaps)))
    decibels = np.array(values)
    missing = np.isnan(decibels)
    decibels, kept = _without_gaps(decibels, missing, gaps)
    logged = [each.places[: len(kept)] > 0 for each in paired]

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
            empty=each.empty,
            not_picked=each.not_picked,
            unpaired=each.unpaired,
            skipped=int((logged[link] & ~kept).sum()),
            filled=int(missing[link, kept].sum()),
            align=wishes[link].align,
            repeated=each.repeated,
            lost=int((~logged[link]).sum()),
            zeros=each.absent * absent_is_zero,
        )
        for link, each in enumerate(paired)
    )
    found = (
        *request.offset_warnings(offset_db),
        *(f"{labels[link]}: {text}" for link in (0, 1) for text in paired[link].warnings),
        *unsure,
        *_mismatches(counts, decibels),
        *trace_warnings(linear(decibels.copy()), (), (rate, rate)),
    )
    for text in (found := tuple(dict.fromkeys(found))):
        warnings.warn(text, TraceWarning, stacklevel=2)
    files = tuple(logs.file_and_part(each)[0].resolve() for each in given if logs.is_path(each))
    return ConvertedTrace(decibels.T, counts, gaps, rate, found, files, missing[:, kept].T)


def _check_gaps(picked: Picked, rule: str | None) -> None:
    missing = np.isnan(picked.values)
    if missing.all():
        raise ValueError(f"{picked.label} holds no number in these rows")
    # Protocol Buffers, and so many LoRaWAN servers, write no field whose value is 0.
    zero = ""
    if picked.absent and not (picked.values == 0).any():
        zero = (
            f"{picked.absent:,} records leave out {picked.name}, and none gives it as 0. If the "
            "log leaves out a field that is zero, add --absent-is-zero"
        )
        picked.warnings.append(zero)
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


def _unit_of(picked: Picked) -> str:
    """The unit that a log itself states, where that leaves one reading."""
    if np.iscomplexobj(picked.values):
        return "complex"
    stated = stated_unit(picked.name)
    if stated == "db":
        return stated
    hint = {
        "linear": ". Its name suggests linear",
        "dbm": ". Its name suggests a power in dBm, which needs db and an offset",
    }.get(stated or "", "")
    low, high = np.nanmin(picked.values), np.nanmax(picked.values)
    raise ValueError(
        f"give the unit of {picked.label}, whose values run from "
        f"{low:.4g} to {high:.4g}: --unit db, linear or complex{hint}"
    )


def _decibels(picked: Picked, unit: str, offset: float, has_rule: bool) -> Floats:
    """A gap stays NaN. Given a rule for gaps, an impossible value becomes one, with a warning."""
    values, imaginary = picked.values.real, picked.values.imag
    if unit == "complex":
        with np.errstate(over="ignore"):
            values = values**2 + imaginary**2
    elif np.iscomplexobj(picked.values):
        _refuse(picked, np.nan_to_num(imaginary) != 0, "is complex, which needs --unit complex")
    if unit != "db":
        _refuse(
            picked, values < 0, "is negative: is the unit db, or does that mark a missing value?"
        )
        values = _from_linear(values)
    if offset:
        with np.errstate(over="ignore"):
            values = np.round(values + offset, _DIGITS)
    high, low = values > MAX_DECIBELS, np.isfinite(values) & (values < -MAX_DECIBELS)
    if unit == "db" and low.any():
        picked.warnings.append(_said(picked, low, "is taken for a dead link, and not for a gap"))
    problem = f"makes an SNR above {MAX_DECIBELS:g} dB"
    if not _stand_apart(values, high):
        by_unit = unit == "db" and (picked.values.real > MAX_DECIBELS).any()
        hint = "is the unit linear?" if by_unit else "lower the values with --offset-db"
        _refuse(picked, high, f"{problem}: {hint}")
    elif has_rule:
        picked.warnings.append(_said(picked, high, f"{problem}, and is taken for a gap"))
    else:
        remedy = "Correct it, or if it marks a missing value, choose --gaps hold, outage or skip"
        raise ValueError(f"{_said(picked, high, f'{problem}, which is impossible')}. {remedy}")
    return np.where(high, np.nan, values)


def _stand_apart(decibels: Floats, high: Flags) -> bool:
    """Whether a few `high` values lie far from the rest. In a wrong unit, others come near them."""
    rest = decibels[decibels <= MAX_DECIBELS]
    return bool(0 < 2 * high.sum() <= len(rest) and rest.max() < MAX_DECIBELS / 2)


def _from_linear(snr: Floats) -> Floats:
    """Rounded up, since a link at exactly the SNR that its rate needs must still be up."""
    with np.errstate(divide="ignore", over="ignore"):
        found = 10 * np.log10(snr)
        step = np.maximum(np.spacing(np.abs(np.nan_to_num(found))), np.finfo(float).eps)
        short = np.flatnonzero(linear(found.copy()) < snr)
        for _ in range(8):
            found[short] += step[short]
            short = short[linear(found[short]) < snr[short]]
    return found


def _said(picked: Picked, wrong: Flags, problem: str) -> str:
    slot, count = int(wrong.argmax()), f" ({wrong.sum():,} of {len(wrong):,} values)"
    return f"{picked.at(slot)}: {picked.values[slot]:g} {problem}" + count * bool(wrong.sum() > 1)


def _refuse(picked: Picked, wrong: Flags, problem: str) -> None:
    if wrong.any():
        raise ValueError(_said(picked, wrong, problem))
