"""The optimal policy in words: for each case of the conditions, a few rules on the state.

A rule tests that some numbers of the observation lie in ranges, and so stands for a *box* of
states. Each is checked against every state in its box, so nothing that is said is approximate.
"""

import itertools
import math
import re
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.models.table.process import are_alike
from relay_baselines.exact.opened.factors import Factors, OpenModel
from relay_gym.support import Flags, Floats

_MOST_STATES, _MOST_CONDITIONS = 10**6, 256
_MOST_LINES, _MOST_RULES, _MOST_TESTS = 12, 4, 3  # in a table, in a line, in a rule
_MOST_UNSAID = 0.5  # the share of the slots that a table may leave without a rule
_MOST_COMPARED = 4  # with so few numbers, a rule may also test the difference of two
_NEVER = 1e-9  # the chance of a coin that is not told
_ELSEWHERE = "`action_probabilities` has the whole policy"


class _Points(NamedTuple):
    """A row of numbers for each state, or for each case of the conditions."""

    numbers: Floats
    names: list[str]


class _Box(NamedTuple):
    inside: Flags
    ranges: dict[int, tuple[float, float]]  # by column


def table_of(model: OpenModel, policy: Any) -> str:
    """See `Solution.table`."""
    states, conditions, _ = model.size(_MOST_STATES)
    if states * conditions > _MOST_STATES or conditions > _MOST_CONDITIONS:
        return f"There are too many states to look for rules: {_ELSEWHERE}."
    factors, words = model.factors(), model.words()
    observations = factors.observations()
    chosen = policy.action_probabilities(observations)
    equal = _equally_good(model, factors, chosen) & (model.allowed() | (chosen > 0))
    mixes = (chosen * ~equal > _NEVER).any(axis=1)
    # A coin stands as its probabilities, and any other choice as 1 for each action that will do.
    choices = np.where(mixes[:, None], chosen * (chosen > _NEVER), equal)
    choices = choices.reshape(len(factors.start), len(factors.chances), -1)

    def points(observed: np.ndarray) -> _Points:
        varies = np.flatnonzero(np.ptp(observed, axis=0))
        columns = [at for at in varies if words.numbers[at]]
        numbers = observed[:, columns].astype(np.float64)
        return _with_differences(numbers, [words.numbers[at] for at in columns])

    of_states, of_conditions = points(factors.of_states), points(factors.of_conditions)
    rules, unsaid = np.full(len(factors.chances), "", object), 0.0
    for at in np.argsort(-factors.chances):
        rules[at] = _line(of_states, choices[:, at], words.actions[at])
        if (unsaid := unsaid + factors.chances[at] * (not rules[at])) > _MOST_UNSAID:
            return f"The optimum has no short rule: {_ELSEWHERE}."
    lines = _lines(rules, factors.chances, of_conditions, words.conditions)
    if any(re.search("[^,] or |any action", each) for each in lines):
        lines.append("Where there is a choice of actions, they are equally good.")
    return "\n".join(lines)


def _equally_good(model: OpenModel, factors: Factors, chosen: Floats) -> Flags:
    """In each state, the actions that may stand in for the likeliest of those `chosen`.

    Under a limit, two actions of equal priced value may differ in what they spend. So there, and
    wherever the values do not settle the policy, only actions that do just the same are equal.
    """
    if not factors.costs and (tie := model.tie()) is not None:
        tied = model.advantages(factors.observations()) >= -tie
        if not (chosen * ~tied).any():
            return tied
    rows, means = factors.rows(), np.column_stack([factors.rewards, *factors.costs.values()])
    own = rows[np.arange(len(rows)), chosen.argmax(axis=1)]
    return np.column_stack([are_alike(factors.moves, means, own, other) for other in rows.T])


def _with_differences(numbers: Floats, names: list[str]) -> _Points:
    """Those of whole numbers alone, since a difference would bring out the rounding to float32."""
    counts = [at for at, x in enumerate(numbers.T) if len(set(x)) > 2 and not (x % 1).any()]
    pairs = list(itertools.combinations(counts, 2)) if len(counts) <= _MOST_COMPARED else []
    differences = [numbers[:, a] - numbers[:, b] for a, b in pairs]
    more = [f"{names[a]} − {names[b]}" for a, b in pairs]
    return _Points(np.column_stack([numbers, *differences]), names + more)


def _lines(
    rules: np.ndarray, chances: Floats, points: _Points, phrases: list[str] | None
) -> list[str]:
    """Conditions with the same rules share a line. The likeliest come first."""
    lines, said = list[str](), np.zeros(len(rules), bool)
    for text in sorted(set(rules) - {""}, key=lambda x: (-round(chances[rules == x].sum(), 9), x)):
        own = rules == text
        if phrases:
            where = list(itertools.compress(phrases, own))
        else:
            where = [_tests(points, box) for _, box in _cover(points, own[:, None], own) or ()]
        if where and len(lines) < _MOST_LINES:
            lines.append(text if own.all() else f"{', or '.join(where)}: {text}")
            said |= own
    if said.all():
        return lines
    share = f"In the other conditions, {100 * chances[~said].sum():.3g}% of the slots, the"
    return [*lines, f"{share if lines else 'The'} optimum has no short rule: {_ELSEWHERE}."]


def _line(points: _Points, choices: Floats, names: list[str]) -> str:
    """The rules under one case of the conditions, or "" if they would be too many.

    The first try keeps all equally good actions. The second names one where that is shorter.
    """
    kinds, kind = np.unique(choices, axis=0, return_inverse=True)
    fits, is_coin = (
        kind.reshape(-1, 1) == np.arange(len(kinds)),
        ~np.isin(kinds, (0, 1)).all(axis=1),
    )
    if is_coin.sum() > _MOST_RULES:
        return ""
    if len(kinds) <= _MOST_RULES + 1 and (text := _rules(points, kinds, fits, names)):
        return text
    single = np.vstack([np.eye(len(names)), kinds[is_coin]])
    return _rules(points, single, np.hstack([choices == 1, fits[:, is_coin]]), names)


def _rules(points: _Points, kinds: Floats, fits: Flags, names: list[str]) -> str:
    """`fits` tells which kinds of choice are right in each state. One kind is left for "else"."""
    tries = []
    for last in np.flatnonzero(fits.any(axis=0)):
        if (boxes := _cover(points, fits, ~fits[:, last])) is not None:
            tests, is_coin = sum(len(box.ranges) for _, box in boxes), kinds[last].max() < 1
            merit = len(boxes), is_coin, tests, -kinds[last].sum(), fits[:, last].sum()
            tries.append((merit, last, boxes))
    if not tries:
        return ""
    _, last, boxes = min(tries, key=lambda each: each[0])
    boxes.sort(key=lambda each: each[1].inside.argmax())
    rules = [f"{_choice(kinds[kind], names)} if {_tests(points, box)}" for kind, box in boxes]
    return "; ".join([*rules, "else " * bool(rules) + _choice(kinds[last], names)])


def _cover(points: _Points, fits: Flags, wanted: Flags) -> list[tuple[int, _Box]] | None:
    """A few boxes that hold all `wanted` points, each with a kind that fits all of its points."""
    boxes: list[tuple[int, _Box]] = []
    while wanted.any():
        kinds = np.flatnonzero(fits[wanted].any(axis=0)).tolist()
        found = [(kind, box) for kind in kinds if (box := _box(points, fits[:, kind], wanted))]
        if not found or len(boxes) == _MOST_RULES:
            return None
        boxes.append(max(found, key=lambda each: (each[1].inside & wanted).sum()))
        wanted = wanted & ~boxes[-1][1].inside
    return boxes


def _box(points: _Points, good: Flags, wanted: Flags) -> _Box | None:
    """One with only `good` points, and many `wanted` ones. Each cut is that of the greatest
    information gain, as in Quinlan's FOIL (1990)."""
    box = _Box(np.ones(len(good), bool), {})
    while (bad := box.inside & ~good).any():
        kept = box.inside & good & wanted
        cuts = []
        for column, sign in itertools.product(range(len(points.names)), (1, -1)):
            goods, bads = (np.sort(sign * points.numbers[x, column]) for x in (kept, bad))
            ends = np.unique(goods)
            held, spoilt = (np.searchsorted(x, ends, "right") for x in (goods, bads))
            gains = held * np.log(held / (held + spoilt) * (1 + len(bads) / len(goods)))
            gains[spoilt == len(bads)] = -np.inf
            cuts.append((gains.max(), -column, sign, sign * ends[gains.argmax()]))
        _, column, sign, end = max(cuts)
        low, high = box.ranges.get(-column, (-math.inf, math.inf))
        low, high = box.ranges[-column] = (low, end) if sign > 0 else (end, high)
        box.inside[(points.numbers[:, -column] < low) | (points.numbers[:, -column] > high)] = False
        if len(box.ranges) > _MOST_TESTS:
            return None
    return box


def _tests(points: _Points, box: _Box) -> str:
    tests = []
    for column, (low, high) in sorted(box.ranges.items()):
        name, every = points.names[column], points.numbers[:, column]
        if max(low, every.min()) == min(high, every.max()):
            tests.append(f"{name} = {_number(max(low, every.min()))}")
        elif math.isinf(low) or math.isinf(high):
            tests.append(
                f"{name} ≤ {_number(high)}" if math.isinf(low) else f"{name} ≥ {_number(low)}"
            )
        else:
            tests.append(f"{_number(low)} ≤ {name} ≤ {_number(high)}")
    return " and ".join(tests)


def _number(value: float) -> str:
    """As few digits as give the same float32."""
    return str(np.float32(value) + 0).removesuffix(".0")


def _choice(kind: Floats, names: list[str]) -> str:
    *others, last = taken = np.flatnonzero(kind).tolist()[::-1]
    if kind.max() < 1:
        # Three digits of the chance, and of what it lacks to 1.
        digits = [2 - math.floor(math.log10(min(kind[at], 1 - kind[at]))) for at in others]
        coins = [
            f"{names[at]} with chance {kind[at]:.{x}f}"
            for at, x in zip(others, digits, strict=True)
        ]
        return f"{', '.join(coins)} (otherwise {names[last]})"
    distinct = list(dict.fromkeys(names[at] for at in reversed(taken)))
    return "any action" if len(taken) == len(names) and len(distinct) > 1 else " or ".join(distinct)
