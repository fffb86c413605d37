"""Rules for relays: policies that compile, and so run inside the loop of `simulate`."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from relay_gym.channels.feed import Block
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.base import Choice
from relay_gym.dynamics.one_relay.slot import slot_parameters, transfer
from relay_gym.dynamics.one_relay.spaces import RelayActions, observations_of
from relay_gym.dynamics.outcome import terms
from relay_gym.scenario import Scenario
from relay_gym.scenario.rules import network_field
from relay_gym.support import Floats, Indices, checks
from relay_gym.support.compiler import compiled, lazily_compiled

#: rule(parameters, source_up, relay_up, capacity, queue, slot) returns the probability that the
#: relay is chosen, and its power, which counts in power mode only. It sees the values of the
#: float32 observation, and the number of slots since the start. numba must be able to compile it.
#: With `power_levels` the power must be one of the levels: `simulate` does not round it.
Rule = Callable[[Any, bool, bool, float, float, int], tuple[float, float]]

_WIDTHS = (4, 5)  # of an observation: without and with the source's SNR, which a rule is not shown

COIN_SIDES = 2.0**53

_MOST_STATES = 1024  # of an automaton: past this, adding up its counts after a block eats the gain
_SLOTS_TO_PAY_FOR_A_STATE = 2000
_EVENTS = list(itertools.product((False, True), repeat=3))  # O_S, O_R and d_i


def coin(counter: np.uint64) -> np.int64:
    """A number below `COIN_SIDES` from a counter (SplitMix64), cheaper than a third array."""
    bits = counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))


class RulePolicy:
    """A policy given by a scalar rule, which serves `predict`, `simulate` and `evaluate` alike.

    The coin that turns the rule's probability into an action belongs to the protocol, so
    `deterministic=True` does not turn it off. A `scheduled` rule reads the slot count, which
    `predict` keeps in `state`. A `blind` rule promises to ignore the capacity.
    """

    #: Whether the rule draws its power by a hash of `slot`, which then must differ in every call.
    draws_power = False

    def __init__(
        self,
        scenario: Scenario,
        rule: Rule,
        parameters: Any,
        *,
        seed: int | None = None,
        scheduled: bool = False,
        blind: bool = False,
    ) -> None:
        self.scenario = scenario
        self.rule = rule
        self.parameters = parameters
        self.scheduled = scheduled
        self.blind = blind
        self._actions = RelayActions(scenario)
        self._rng = np.random.default_rng(checks.SEED("seed", seed))

    def decide(self, observations: ArrayLike, slots: ArrayLike = 0) -> tuple[Floats, Floats]:
        """The probability of choosing the relay, and the relay's power.

        Args:
            observations: A batch.
            slots: The number of slots since the start, which only a schedule reads.
        """
        batch = np.ascontiguousarray(observations, np.float32)
        if batch.ndim != 2 or batch.shape[1] not in _WIDTHS:
            raise ValueError(f"a baseline needs observations of shape (n, 4), not {batch.shape}")
        counts = np.full(len(batch), slots, np.int64)
        probability, power = np.empty((2, len(batch)))
        _batch_kernel(self.rule)(self.parameters, batch, counts, probability, power)
        return probability, power

    def actions(self, observations: ArrayLike, slots: ArrayLike, rng: Generator) -> np.ndarray:
        """For a batch of observations, with coins from `rng`."""
        probability, power = self.decide(observations, slots)
        return self._actions.encode(rng.random(len(power)) < probability, power)

    def first_slots(self, lanes: int, rng: Generator) -> Indices:
        """Where the slot count of each lane of a simulation starts."""
        if self.draws_power or (self.scheduled and lanes > 1):
            # In step, all lanes would end on the same part of a frame: a bias no interval shows.
            return rng.integers(2**40, size=lanes)
        return np.zeros(lanes, np.int64)

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, tuple[Indices] | None]:
        """SB3's `predict`: it returns the actions and a state.

        Args:
            observation: One observation, or a batch.
            state: What the last call returned. A schedule counts its slots there, so pass it back.
            episode_start: Where it is true, that count restarts.
            deterministic: It changes nothing, since a protocol's coin is part of the protocol.
        """
        shown = np.asarray(observation, np.float32)
        self.check_shape(shown)
        batch = np.atleast_2d(shown)
        slots = np.zeros(len(batch), np.int64)
        if self.draws_power:
            slots = self._rng.integers(2**40, size=len(batch))
        elif self.scheduled and state is not None:
            slots[:] = state[0]
            if episode_start is not None:
                slots *= np.logical_not(episode_start)
        actions = self.actions(batch, slots, self._rng)
        return actions if shown.ndim == 2 else actions[0], (slots + 1,) if self.scheduled else None

    def check_shape(self, shown: np.ndarray) -> None:
        if shown.ndim not in (1, 2) or shown.shape[-1] not in _WIDTHS:
            raise ValueError(
                "the policy was made for 1 relay, so an observation must have shape (4,) or "
                f"(n, 4), not {shown.shape}"
            )

    def shown_in(self, scenario: Scenario) -> Scenario:
        """The same problem, with observations that hold all that this policy looks at."""
        return scenario

    def check_fits(self, scenario: Scenario) -> None:
        """Refuse a scenario whose actions mean something else than this policy's."""
        if (cause := network_field(scenario)) is not None:
            raise ValueError(
                f"the policy was made for 1 relay and no deadline, and the scenario has {cause}"
            )
        mine, theirs = self._actions, RelayActions(scenario)
        same_kind = (self.scenario.mode == "power") == (scenario.mode == "power")
        if not same_kind or mine.space != theirs.space:
            raise ValueError(
                f"the policy was made for {self.scenario.mode} mode with actions {mine.space}, and "
                f"the scenario has {scenario.mode} mode with actions {theirs.space}"
            )

    def acts_natively_in(self, scenario: Scenario) -> bool:
        """Whether the scenario turns this policy's actions back into the powers that it meant."""
        self.check_fits(scenario)
        return scenario.mode != "power" or all(
            getattr(scenario, name) == getattr(self.scenario, name)
            for name in ("power_budget", "peak_power")
        )

    def chooser(self) -> Callable[..., Choice]:
        """choose(params, self.parameters, state, fading, slot, coin), which compiles."""
        return _chooser(self.rule)

    def shortcut(
        self, scenario: Scenario, states: Floats, reference: float, slots: int
    ) -> "Automaton | None":
        """A quicker way than `chooser` to play so many slots from these states, or None."""
        blind = (self.blind or not scenario.observe_snr) and not scenario.outdated_csi
        if scenario.mode != "fixed" or scenario.buffer_size is None or self.scheduled or not blind:
            return None
        return _automaton(self, scenario, states[:, 0], reference, slots)


@functools.cache
def _chooser(rule: Rule) -> Callable[..., Choice]:
    def choose(
        params: Any, own: object, state: Floats, fading: Floats, slot: int, drawn: int
    ) -> Choice:
        source_up = fading[0] >= params.source_threshold
        relay_up = fading[1] >= params.relay_threshold
        capacity = np.float64(np.float32(fading[2])) if params.observe_snr else 0.0
        queue = np.float64(np.float32(state[0]))
        probability, power = rule(own, source_up, relay_up, capacity, queue, slot)
        return bool(drawn < probability * COIN_SIDES), min(power, params.peak_power)

    return choose


@functools.cache
def _batch_kernel(rule: Rule) -> Callable[..., None]:
    def decide(
        own: object, shown: Floats, slots: Indices, probability: Floats, power: Floats
    ) -> None:
        for row in range(len(shown)):
            capacity, queue = np.float64(shown[row, 2]), np.float64(shown[row, 3])
            seen = shown[row, 0] > 0, shown[row, 1] > 0, capacity, queue, slots[row]
            probability[row], power[row] = rule(own, *seen)

    return compiled(decide)


class Automaton(NamedTuple):
    """A fixed-rate rule in a finite buffer, as a transition table between queue lengths.

    In the general loop each slot waits for the arithmetic of the one before. Here that arithmetic
    is done once for each queue length, by the same `transfer`, and a slot is two look-ups.
    A transition has the index 8·state + 4·O_S + 2·O_R + d_i, and a state is kept as 8·state.
    """

    thresholds: tuple[float, float]
    relay_below: Indices  # at each transition with d_i = 0: the coins that pick the relay
    successor: NDArray[np.uint64]
    terms: Floats  # what each transition adds to the sums
    states: NDArray[np.uint64]  # of each lane

    def play(
        self, coins: NDArray[np.uint64], block: Block, first_slot: int, totals: Floats
    ) -> None:
        _play(tuple(self), coins, tuple(block), first_slot, totals)


def _automaton(
    policy: RulePolicy, scenario: Scenario, queues: Floats, reference: float, slots: int
) -> Automaton | None:
    """The automaton that starts from `queues`, or None if none is small enough for `slots`."""
    params = slot_parameters(scenario)
    levels: list[float] = []
    known: dict[int, int] = {}

    def state_of(queue: float) -> int:
        key = round(queue / params.tolerance)
        if key not in known:
            known[key] = len(_EVENTS) * len(levels)
            levels.append(queue)
        return known[key]

    states = np.array([state_of(queue) for queue in queues.tolist()], np.uint64)
    successor, rows = [], []
    for queue in levels:  # which grows as new lengths turn up
        if len(levels) > min(slots // _SLOTS_TO_PAY_FOR_A_STATE, _MOST_STATES):
            return None
        for source_up, relay_up, relay in _EVENTS:
            outcome = transfer(params, queue, source_up, relay_up, 0.0, 0.0, relay, 0.0)
            successor.append(state_of(outcome[4]))
            rows.append(terms(outcome, reference))

    source, relay_link, _ = np.tile(_EVENTS, (len(levels), 1)).T
    seen = observations_of(scenario, source, relay_link, 0.0, np.repeat(levels, len(_EVENTS)))
    thresholds = params.source_threshold, params.relay_threshold
    below = np.ceil(policy.decide(seen)[0] * COIN_SIDES).astype(np.int64)
    return Automaton(thresholds, below, np.array(successor, np.uint64), np.array(rows), states)


@lazily_compiled
def _play(
    automaton: Automaton, coins: np.ndarray, block: Block, first_slot: int, totals: Floats
) -> None:
    thresholds, relay_below, successor, rows, states = automaton
    source_snr, relay_snr, _ = block
    counts = np.zeros(len(successor), np.int64)
    for lane in range(len(states)):
        state, counter = states[lane], coins[lane] + np.uint64(first_slot)
        for row in range(len(source_snr)):
            links = 4 * (source_snr[row, lane] >= thresholds[0])
            links += 2 * (relay_snr[row, lane] >= thresholds[1])
            index = state + np.uint64(links)
            index += np.uint64(coin(counter + np.uint64(row)) < relay_below[index])
            counts[index] += 1
            state = successor[index]
        states[lane] = state
        for made in range(len(counts)):
            if counts[made]:
                for column in range(rows.shape[1]):
                    totals[lane, column] += counts[made] * rows[made, column]
                counts[made] = 0


def relays_text(relays: int) -> str:
    return f"{relays} relay{'s' * (relays != 1)}"


def require_as_many_relays(policy: object, scenario: Scenario) -> None:
    """Refuse a policy whose own spaces are those of a network of another size."""
    acts, sees = (getattr(policy, f"{name}_space", None) for name in ("action", "observation"))
    if not (isinstance(acts, spaces.Discrete) and isinstance(sees, spaces.Box)):
        return
    if acts == dynamics_of(scenario).actions.space:
        return
    (relays, odd), width = divmod(int(acts.n), 2), sees.low.size
    if not odd and relays != scenario.relays and width % relays == 0 and width >= 4 * relays:
        raise ValueError(
            f"the policy was made for {relays_text(relays)}, with actions {acts}, and the scenario "
            f"has {relays_text(scenario.relays)}"
        )
