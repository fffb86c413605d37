"""What only relaying has to tell: the paper's policies, its fields, its delay and its losses."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from relay_baselines.exact import Regret
from relay_baselines.plot_style import GREY, INK, ORANGE, VERMILION
from relay_gym import Scenario
from relay_gym.problem import Problem
from relay_gym.scenario.rules import NETWORK_FIELDS, network_field

SEES_BOTH = "the optimum of an agent that sees both SNRs"
PAPER = "the paper by Zlatanov and Schober (2013)"


_ROUNDING, _SYSTEM_ROUNDING = 1e-13, 1e-9
# Of the outage or the throughput. A network's values lean to short queues by up to a tenth of this.
_VALUES_ERROR = 1e-7

#: The colour and the marker of each baseline.
LOOKS = {
    "exact": (INK, "*"),
    "delay_limited": (VERMILION, "s"),
    "optimal": (ORANGE, "D"),
    "conventional_1": ("#8C6D46", "^"),
    "conventional_2": ("#B5A07A", "v"),
    "conventional_delay": ("#882255", "P"),
    "max_link": ("#CC3311", "d"),
    "max_max": ("#999933", "v"),
    "relay_first": ("#44AA99", "^"),
    "buffer_state": ("#DDAA33", "s"),
    "max_weight": ("#AA4499", "D"),
    "greedy": (GREY, "X"),
    "random": ("#A9A9A9", "p"),
}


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


def glossary(labels: Iterable[str]) -> Iterator[str]:
    """A line for each of the paper's policies among these labels of baselines."""
    names = [*dict.fromkeys(filter(None, map(_name_in, labels)))]
    for name in names:
        yield f"{name}: {_ENTRIES[name].meaning}."
    if names:
        yield f"{'These names are' if names[1:] else 'That name is'} from {PAPER}."


def leading_fields(problem: Problem) -> dict[str, object]:
    """Those that a description starts with, though some be at their defaults."""
    if not isinstance(scenario := problem.scenario, Scenario):
        return {name: x for name, x in problem.fields().items() if isinstance(x, int | float)}
    shown = {"mode": scenario.mode} | ({} if scenario.trace else {"snr_db": scenario.snr_db})
    changes = scenario.changes()
    return shown | {name: changes[name] for name in NETWORK_FIELDS if name in changes}


def discards(scenario: Scenario) -> bool:
    """Whether bits can leave a queue without being delivered."""
    return scenario.deadline is not None or not scenario.retransmit


def delay_counted(scenario: Scenario) -> list[str]:
    """A note for where a delay below the limit can break it."""
    note = (
        "The delay shown is the mean wait of all packets that leave: one that expires or is "
        "discarded counts with its full wait. The limit is on the mean queue over the throughput, "
        "which charges all that waiting to the delivered packets alone."
    )
    return [note] if discards(scenario) and scenario.max_delay is not None else []


def costliest(found: Regret, count: int) -> list[tuple[Any, float]]:
    """Up to `count` states with their parts of the gap, without those that are only rounding."""
    best, worst = found.optimum, found.worst(count)
    least = _ROUNDING
    if not isinstance(best.policy.scenario, Scenario):  # a system's measure has any scale
        least = max(least, _SYSTEM_ROUNDING * abs(best.metrics.objective))
    elif network_field(best.policy.scenario) is not None:
        least, scale = 0.0, best.metrics.throughput
        if found.priced_gap_ci is None:  # an exact gap has the digits of a tiny outage
            scale = min(scale, best.metrics.outage or 0.0)
        if found.priced_gap <= _VALUES_ERROR * scale:
            return []
    return [(state, cost) for state, cost in worst if cost > max(least, 1e-6 * worst[0][1])]
