"""The cost of each choice in a network, from the values of its optimum."""

import functools
from typing import Any

import numpy as np

from relay_baselines.exact.engine.model import StepRegret
from relay_baselines.exact.models.network.iteration import Values, worths_of
from relay_baselines.exact.models.network.listing import Listing, State, described, event_of
from relay_baselines.selection.codes import place_of
from relay_gym import Scenario
from relay_gym.dynamics.network.slot import network_parameters, snr_of
from relay_gym.dynamics.outcome import Slots, outcome_of
from relay_gym.support import Floats, Indices
from relay_gym.support.compiler import lazily_compiled, specialised


class NetworkCosts(StepRegret):
    def __init__(self, scenario: Scenario, listing: Listing, values: Values) -> None:
        params = network_parameters(scenario)
        self._listing, self._values, self._rate = listing, values, params.rate
        numbers = tuple(listing.shape), params.threshold, params.rate
        self._table = numbers, listing.codes, listing.after, listing.event, *values[:2]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_one"}

    @functools.cached_property
    def _one(self) -> Any:
        row = np.zeros(2)
        return specialised(_cost, self._table, row, np.zeros((2, 2)), (0.0,) * 6, row, row)

    def of_slot(self, before: Any, fading: Any, outcome: Any, after: Any) -> float:
        keys = np.empty(2 * len(fading[0]))
        given = np.array(before), np.array(fading), tuple(map(float, outcome)), np.array(after)
        return float(self._one(self._table, *given, keys))

    def of_slots(self, slots: Slots) -> Floats:
        outcomes = np.array(outcome_of(slots.outputs))
        return np.asarray(_costs(self._table, slots.before, slots.fading, outcomes, slots.after))

    def gains(self, states: Floats) -> Floats:
        return self._rate * (self._values.base + self._values.gains[self._places(states)])

    def stranded(self, slots: Slots) -> Floats:
        return np.zeros(len(slots.before))

    def states(self, slots: Slots) -> Indices:
        return self._places(slots.before)

    def describe(self, state: int, unbounded: bool) -> State:
        found = self._listing.states([state])[0].tolist()
        return described(found, self._listing.shape.relays, self._rate)

    def _places(self, states: Floats) -> Indices:
        return np.asarray(_places(self._listing.codes, states, *self._listing.shape))


def _cost(table: Any, before: Any, fading: Any, outcome: Any, after: Any, keys: Any) -> float:
    ((relays, deadline, room), threshold, rate), codes, leads_to, event, rewards, ahead = table
    place = place_of(codes, before, relays, deadline, room)
    best = worths_of(leads_to[place], event[place], rewards, ahead, keys)
    for link in range(len(keys)):
        if snr_of(fading, link) >= threshold:
            best = max(best, keys[link])
    taken = rewards[event_of(outcome)] + ahead[place_of(codes, after, relays, deadline, room)]
    return float(rate * (best - taken))


@lazily_compiled
def _costs(table: Any, before: Any, fading: Any, outcomes: Any, after: Any) -> Any:
    costs, keys = np.empty(len(before)), np.empty(2 * fading[0].shape[1])
    for row in range(len(costs)):
        slot = fading[0][row], fading[1][row]
        costs[row] = _cost(table, before[row], slot, outcomes[:, row], after[row], keys)
    return costs


@lazily_compiled
def _places(codes: Any, states: Any, relays: int, deadline: int, room: float) -> Any:
    places = np.empty(len(states), np.int64)
    for row in range(len(states)):
        places[row] = place_of(codes, states[row], relays, deadline, room)
    return places
