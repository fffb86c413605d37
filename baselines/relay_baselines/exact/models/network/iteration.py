"""The best plan at a price of delay, by policy iteration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.models.network.chain import chain_of
from relay_baselines.exact.models.network.equations import values_of
from relay_baselines.exact.models.network.links import NEVER, Links, first_up
from relay_baselines.exact.models.network.listing import ARRIVED, DELIVERED, FLOWS, Listing
from relay_gym.support import Floats, progress
from relay_gym.support.compiler import lazily_compiled

_TOLERANCE, _ROUNDING = 1e-9, 4e-15
_SWEEPS, _DAMPING = 4, 0.7
_MOST_ROUNDS, _PATIENCE = 400, 25


class Values(NamedTuple):
    """In packets. A move is worth the reward of its event, plus `ahead` of its next state."""

    rewards: Floats
    ahead: Floats
    #: The priced throughput that each state promises, less `base`. No policy earns more than the
    #: greatest, and the greedy one no less than the least.
    gains: Floats
    base: float
    weights: Floats  # of a chain's figures, in the reward
    price: float
    gain: float  # of the best state, which has the most digits
    width: float  # how far another's is from that, beyond rounding
    most: float  # the greatest, with its rounding


@dataclass(frozen=True)
class Problem:
    """With `by_waste`, a slot's reward is the negative of what it wastes. That has the same long
    run, up to a constant, and keeps the digits of a small outage.

    A minute `holding_price` on each packet picks, among equally good plans, that of short queues.
    """

    listing: Listing
    links: Links
    max_delay: float
    by_waste: bool
    holding_price: float

    def greedy(self, price: float, values: Floats) -> tuple[Values, Floats]:
        """Also how often the greedy policy takes each column of the listing."""
        worth, (after, event, held) = 1 + price * self.max_delay, self.listing[2:]
        of_flows = (0, 0, 0, 0, -worth / 2) if self.by_waste else (worth, 0, 0, 0, 0)
        weights = np.array([*of_flows, -price - self.holding_price])
        rewards, ahead = FLOWS @ weights[:-1], values + weights[-1] * held
        use, both = np.empty(after.shape), np.empty((2, len(after)))
        _best_use(self.links, after, event, rewards, ahead, values, use, both)
        gains, free = both[0].copy(), both[1]
        gain = float(gains[values.argmax()])
        sizes = np.abs(ahead) if self.by_waste else np.abs(ahead).max()
        noise = _ROUNDING * (self._pace * sizes + np.abs(gains))
        width = max(float((np.maximum(free - gain, gain - gains) - noise).max()), 0.0)
        most = float((free + noise).max() + self.holding_price * held.max())
        base = worth / 2 * self.by_waste
        return Values(rewards, ahead, gains, base, weights, price, gain, width, most), use

    def use_of(self, values: Values) -> Floats:
        """That of `greedy`, again."""
        (after, event), ahead = self.listing[2:4], values.ahead
        use, unused = np.empty(after.shape), np.empty((2, len(after)))
        _best_use(self.links, after, event, values.rewards, ahead, ahead, use, unused)
        return use

    def best_values(self, price: float, near: Sequence[Values] = ()) -> Values:
        """Value iteration for as long as it closes the bracket quickly, then policy iteration.

        It starts between the values of the `near` prices, one lower and one higher.
        Where the bracket stops closing, as beside a dead link, the narrowest one is returned.
        """
        held = self.listing.held
        values = np.zeros(len(held))
        for each, unit in zip(near, np.eye(len(near)), strict=True):
            share = np.interp(price, [x.price for x in near], unit)
            values += share * (each.ahead - each.weights[-1] * held)
        discount, tolerance, waited = (1e-3 if near else 0.03) * self._pace, 1e-3, 0
        best, values = self._swept(price, values)
        for _ in range(_MOST_ROUNDS):
            if _is_closed(best) or waited > _PATIENCE:
                break
            # The greedy policy's equations, for what the values still miss. A discount keeps the
            # step short while the policy is poor. It and the tolerance fall only when they bind.
            found, use = self.greedy(price, values)
            moves, missed = chain_of(self.listing, use).moves, found.gains - found.gain
            del use
            least = found.width / (np.ptp(values) + held.max())  # a trap would get endless values
            step, left = values_of(moves, missed, max(discount, least), tolerance)
            del moves
            tolerance *= 0.03 if left > 0.05 * found.width else 3 if left < found.width / 1e3 else 1
            tolerance = min(max(tolerance, 1e-12), 1e-3)
            if discount * np.ptp(step) > 0.01 * found.width:
                discount = max(discount / 8, 1e-18 * self._pace)
            found, values = self._swept(price, values + step)
            waited = 0 if found.width < 0.98 * best.width else waited + 1
            stalled = found.width > best.width / 2
            best = found if found.width < best.width else best
            if stalled and _is_closed(best, 10 * _TOLERANCE):
                break
        return best

    @property
    def _pace(self) -> float:
        """No state is left with a greater probability."""
        ages = self.listing.shape.deadline
        return 1.0 if ages else float(np.clip(self.links.up.sum(), 1e-300, 1))

    def _swept(self, price: float, values: Floats) -> tuple[Values, Floats]:
        """The sweeps are damped, since the chain is nearly periodic."""
        widths: list[float] = []
        while True:
            values = values - values.max()
            found = self.greedy(price, values)[0]
            widths.append(found.width)
            slow = len(widths) > _SWEEPS and widths[-1] > widths[-1 - _SWEEPS] / 3
            if _is_closed(found) or slow:
                return found, values
            values = values + _DAMPING / self._pace * (found.gains - found.gain)

    def priorities(self, values: Values) -> Any:
        """Of each link in each state, as whole numbers that order them as `greedy` does."""
        return _priorities(*self.listing[2:4], values.rewards, values.ahead)


def _is_closed(found: Values, tolerance: float = _TOLERANCE) -> bool:
    scale = max(abs(found.gain), found.price * (found.gain + found.base), 1e-290)
    progress.pulse(math.log(max(found.width / scale, _TOLERANCE)) / math.log(_TOLERANCE))
    return not found.width > tolerance * scale


def worths_of(after: Any, event: Any, rewards: Any, ahead: Any, keys: Any) -> float:
    """Fill in what each link is worth if it is up, and return what silence is. This compiles.

    A link that is no better than silence gets `NEVER`. At the optimum sending is never worse than
    silence, so it always stays a choice. Hence silence is to be had whenever it is chosen, and
    every plan empties its relays now and then.
    """
    silence = rewards[event[-1]] + ahead[after[-1]]
    for link in range(len(keys)):
        worth = rewards[event[link]] + ahead[np.uint32(after[link])]
        gains = (event[link] & ARRIVED > 0) & (worth > silence)
        keys[link] = worth if gains | (event[link] & DELIVERED > 0) else NEVER
    return float(silence)


@lazily_compiled
def _best_use(
    links: Any, after: Any, event: Any, rewards: Any, ahead: Any, values: Any, use: Any, gains: Any
) -> None:
    """`gains` has a second row, for a policy that may also keep silent where it could send."""
    keys = np.empty(after.shape[1] - 1)
    for state in range(len(after)):
        silence = worths_of(after[state], event[state], rewards, ahead, keys)
        first_up(links, keys, use[state])
        gain = most = use[state, -1] * (silence - values[state])
        for link in range(len(keys)):
            worth = keys[link] if keys[link] > NEVER else silence
            gain += use[state, link] * (worth - values[state])
            most += use[state, link] * (max(worth, silence) - values[state])
        gains[0, state], gains[1, state] = gain, most


@lazily_compiled
def _priorities(after: Any, event: Any, rewards: Any, ahead: Any) -> Any:
    count = after.shape[1] - 1
    keys, priorities = np.empty(count), np.zeros((len(after), count), np.int8)
    for state in range(len(after)):
        worths_of(after[state], event[state], rewards, ahead, keys)
        for link in range(count):
            ahead_of_it = 0
            for rival in range(count):
                tied = (keys[rival] == keys[link]) & (rival < link)
                ahead_of_it += (keys[rival] > keys[link]) | tied
            priorities[state, link] = count - ahead_of_it if keys[link] > NEVER else 0
    return priorities
