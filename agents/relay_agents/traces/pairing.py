"""Which row of each link belongs to which slot: by their order, or by their packet numbers."""

from collections.abc import Sequence

import numpy as np

from relay_agents.traces.picking import Picked
from relay_gym.logs.traces import LINKS
from relay_gym.support import Floats, Indices
from relay_gym.support.text_files import blaming

_PERIODS = tuple(2**bits for bits in (8, 10, 12, 16, 24, 32))  # of the usual counters
_LATEST = 32  # slots by which a packet may be logged late
_LONGEST_LOSS = 1000  # of packets across a wrap
_SPARSEST = 10  # slots for each row of the fuller link
_MOST_UNLOGGED = 0.1  # of the slots, that both links may lack without a warning
_MOST_DECIMALS = 6


def by_order(links: Sequence[Picked]) -> tuple[list[Picked], list[str]]:
    """The links cut to the same length, and the warnings."""
    slots, warnings = min(len(each.values) for each in links), []
    for link, each in zip(LINKS, links, strict=True):
        if extra := len(each.values) - slots:
            warnings.append(
                f"the links have unequal lengths: the {link}'s has {slots + extra:,} rows and the "
                f"other {slots:,}, so its last {extra:,} are dropped. Rows are paired by their "
                "order, not by their time"
            )
    source, relay = (each.counters for each in links)
    alike = [(x, y) for x in source for y in relay if x.casefold() == y.casefold()]
    for names in alike or [(x, y) for x in source for y in relay if len(source) == len(relay) == 1]:
        name = ",".join(dict.fromkeys(names))
        ours, theirs = source[names[0]][:slots], relay[names[1]][:slots]
        if (apart := np.abs(ours - theirs) > 0).any():
            at = int(apart.argmax())
            warnings.append(
                f"rows are paired by their order, but column {name} disagrees in {apart.sum():,} "
                f"of {slots:,} pairs, first with {ours[at]:.15g} and {theirs[at]:.15g}. If it "
                f"numbers the packets of both links, add --align {name}"
            )
    paired = [x._replace(values=x.values[:slots], unpaired=len(x.values) - slots) for x in links]
    return paired, warnings


def by_number(links: Sequence[Picked], labels: Sequence[str]) -> tuple[list[Picked], list[str]]:
    """A slot for each number in the span that both links cover. A lost packet is a gap."""
    links = [_oldest_first(each) for each in links]
    numbers, scale = _whole([each.numbers for each in links])
    warnings = []
    if period := _period(numbers):
        numbers = _unwrapped(numbers, period)
        warnings.append(
            f"the packet numbers are taken to wrap at {period:,}, with the links starting less "
            f"than {period // 2:,} packets apart"
        )
    step = int(np.gcd.reduce(np.concatenate([np.diff(each) for each in numbers]))) or 1
    if step != scale:
        warnings.append(f"a slot is taken to be a step of {step / scale:g} in the packet numbers")
    unique = []
    for link, each, own, label in zip(LINKS, links, numbers, labels, strict=True):
        with blaming(label):
            _refuse_restart(each, own, step)
            unique.append(_once_each(each, own))
        if (falls := np.diff(unique[-1][1]) < 0).any():
            warnings.append(
                f"the {link}'s rows are sorted by their packet numbers, which are out of order in "
                f"{falls.sum():,} places: late packets are assumed, and no restart of the counter"
            )
    slots = _shared_span([own for own, _ in unique], step, links)

    paired = []
    for link, each, (own, rows) in zip(LINKS, links, unique, strict=True):
        at = np.minimum(np.searchsorted(own, slots), len(own) - 1)
        heard, row = own[at] == slots, rows[at]
        picked = each._replace(
            values=np.where(heard, each.values[row], np.nan),
            places=np.where(heard, each.places[row], 0),
            numbers=(slots % period if period else slots) / scale,
            unpaired=len(own) - int(heard.sum()),
            repeated=len(each.values) - len(own),
        )
        paired.append(picked)
        if picked.unpaired:
            warnings.append(
                f"{picked.unpaired:,} of the {link}'s {len(own):,} packets lie before the other "
                "link's first or after its last, and are dropped"
            )
    if (unlogged := ~np.any([x.places for x in paired], axis=0)).mean() > _MOST_UNLOGGED:
        warnings.append(
            f"{unlogged.sum():,} of {len(slots):,} slots have a row for neither link, first "
            f"{paired[0].at(int(unlogged.argmax()))}, and are taken for lost packets. A "
            "corrupt number, a clock such as HHMMSS, or times with jitter would look the same"
        )
    return paired, warnings


def _oldest_first(link: Picked) -> Picked:
    """Databases often export the newest row first."""
    steps = np.diff(link.numbers)
    if (steps < 0).sum() <= max(1, 4 * (steps > 0).sum()):
        return link
    return link._replace(
        values=link.values[::-1], places=link.places[::-1], numbers=link.numbers[::-1]
    )


def _whole(numbers: Sequence[Floats]) -> tuple[list[Indices], int]:
    """Times such as 0.25 as whole numbers, and the factor that made them so."""
    joined = np.concatenate(numbers)
    for scale in (10**decimals for decimals in range(_MOST_DECIMALS + 1)):
        scaled = joined * scale
        if np.abs(scaled).max() < 2**53 and np.allclose(scaled, scaled.round(), 1e-15, 1e-7):
            return [(each * scale).round().astype(np.int64) for each in numbers], scale
    raise ValueError("the numbers of --align have too many digits to be compared exactly")


def _period(numbers: Sequence[Indices]) -> int | None:
    """A counter wraps if it falls from the top of a usual range by a step as common as others."""
    highest = max(each.max() for each in numbers)
    period = next((each for each in _PERIODS if each > highest), None)
    if period is None or min(each.min() for each in numbers) < 0:
        return None
    steps = np.concatenate([np.diff(each) for each in numbers])
    onward = steps[steps < -period // 2] + period
    # A restart seldom comes within a thousandth of the top, so there a wrap may hide a loss.
    longest = max(steps[steps <= period // 16].max(initial=1), min(period // 1000, _LONGEST_LOSS))
    return period if (onward <= longest).any() else None


def _unwrapped(numbers: Sequence[Indices], period: int) -> list[Indices]:
    """Counted on past each wrap. A fall that no run of lost packets explains is left as it is."""
    found = []
    for each in numbers:
        steps = np.diff(each, prepend=each[0])
        wraps = (steps + period <= min(period // 4, _LONGEST_LOSS)).astype(int) - (
            period - steps <= _LATEST
        )
        found.append(each + period * wraps.cumsum())
    source, relay = found
    first, last = (round((source[at] - relay[at]) / period) for at in (0, -1))
    if first != last and all(np.diff(each).min(initial=0) >= -_LATEST for each in found):
        raise ValueError(
            f"the packet numbers wrap at {period:,}, and one link runs through more of them than "
            "the other, so it is not clear which packets belong together: cut the logs to the "
            "same span, or align them by a counter that does not wrap"
        )
    return [source, relay + first * period]


def _refuse_restart(link: Picked, numbers: Indices, step: int) -> None:
    late = np.maximum.accumulate(numbers) - numbers > _LATEST * step
    if late.any():
        row = int(late.argmax())
        raise ValueError(
            f"the packet number falls from {link.numbers[row - 1]:.15g} to "
            f"{link.numbers[row]:.15g} in {link.place} {link.places[row]}. If the counter restarts "
            "there, pick one run with --where or split the log; if the rows are out of order, "
            "sort them"
        )


def _once_each(link: Picked, numbers: Indices) -> tuple[Indices, Indices]:
    """The distinct numbers in order, and the row of each. A packet may be logged twice alike."""
    distinct, rows, index = np.unique(numbers, return_index=True, return_inverse=True)
    alike = np.isclose(link.values, link.values[rows[index]], 0, 0, equal_nan=True)
    if not alike.all():
        row = int(alike.argmin())
        raise ValueError(
            f"packet {link.numbers[row]:.15g} has one value in {link.place} "
            f"{link.places[rows[index[row]]]} and another in {link.place} {link.places[row]}. Pick "
            "one receiver or run with --where; if the packet was sent twice, remove one of the rows"
        )
    return distinct, rows


def _shared_span(numbers: Sequence[Indices], step: int, links: Sequence[Picked]) -> Indices:
    first, last = max(each[0] for each in numbers), min(each[-1] for each in numbers)
    if not np.isin(numbers[0], numbers[1]).any():
        source, relay = (f"{each.numbers[0]:.15g} to {each.numbers[-1]:.15g}" for each in links)
        raise ValueError(
            f"the links share no packet number: the source's run from {source}, and the relay's "
            f"from {relay}"
        )
    slots = (last - first) // step + 1
    rows = max(((first <= each) & (each <= last)).sum() for each in numbers)
    if slots > _SPARSEST * rows:
        raise ValueError(
            f"the numbers of --align span {slots:,} slots, and a link has at most {rows:,} rows in "
            "them: it needs a count of packets, or times on an exact grid"
        )
    return np.arange(first, last + 1, step)
