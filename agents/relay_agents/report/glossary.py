"""What the paper's policies are, for someone who has not read it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

PAPER = "the paper by Zlatanov and Schober (2013)"


class _Entry(NamedTuple):
    tag: str  # short enough for a legend
    meaning: str


_UNLIMITED = "best for an endless queue"
_FIXED_RATE = "the best link choice for an unlimited buffer and delay: use a link that is up, and "
_ENTRIES = {
    "Theorem 2": _Entry(_UNLIMITED, f"{_FIXED_RATE}toss a coin if both are"),
    "Lemma 1": _Entry(_UNLIMITED, f"{_FIXED_RATE}toss a coin if both are"),
    "Theorem 7": _Entry(
        _UNLIMITED,
        "the best link choice for an unlimited buffer and delay: the relay sends when its link is "
        "good enough, or the source's is down",
    ),
    "Theorem 8": _Entry(
        _UNLIMITED,
        "the best link and power for an unlimited buffer and delay: the relay sends when its link "
        "is good enough, with more power the better it is",
    ),
    "Proposition 1": _Entry(
        "a rule for a delay limit",
        "a rule for a delay limit: if both links are up, a biased coin keeps the queue short",
    ),
    "Proposition 2": _Entry(
        "a rule for a delay limit",
        "a rule for a delay limit: as without one, but the relay sends whenever the queue is long",
    ),
    "Proposition 3": _Entry(
        "fixed turns, short", "fixed turns of a few slots each, short enough for a delay limit"
    ),
    "Conventional Relaying 1": _Entry(
        "fixed turns, long", "fixed turns: the source sends for many slots, and then the relay"
    ),
    "Conventional Relaying 2": _Entry(
        "fixed turns, one slot",
        "fixed turns of one slot each: a packet is forwarded at once, or lost",
    ),
}


def _name_in(label: str) -> str | None:
    """A label may have settings in brackets after the name."""
    name = label.partition(" (")[0]
    return name if name in _ENTRIES else None


def tag_of(label: str) -> str | None:
    """A few words on the baseline with this label, if it is one of the paper's."""
    return None if (name := _name_in(label)) is None else _ENTRIES[name].tag


def explained(labels: Iterable[str]) -> Iterator[str]:
    """A line for each of the paper's policies among these labels of baselines."""
    names = [*dict.fromkeys(filter(None, map(_name_in, labels)))]
    for name in names:
        yield f"{name}: {_ENTRIES[name].meaning}."
    if names:
        yield f"{'These names are' if names[1:] else 'That name is'} from {PAPER}."
