"""Policies for one relay that compile, and so run inside the loop of `simulate`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from relay_gym.dynamics.one_relay.spaces import RelayActions
from relay_gym.policies.automaton import automaton_of
from relay_gym.policies.coins import COIN_SIDES
from relay_gym.scenario import Scenario
from relay_gym.scenario.rules import network_field
from relay_gym.support import Floats, Indices, checks
from relay_gym.support.compiler import compiled

#: rule(parameters, source_up, relay_up, capacity, queue, slot) returns the probability that the
#: relay is chosen, and its power, which counts in power mode only. It sees the values of the
#: float32 observation, and the number of slots since the start. numba must be able to compile it.
#: With `power_levels` the power must be one of the levels: `simulate` does not round it.
Rule = Callable[[Any, bool, bool, float, float, int], tuple[float, float]]

_WIDTHS = (4, 5)  # of an observation: without and with the source's SNR, which a rule is not shown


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
        """For a batch of observations, the probability of choosing the relay, and its power."""
        batch = np.ascontiguousarray(observations, np.float32)
        if batch.ndim != 2 or batch.shape[1] not in _WIDTHS:
            raise ValueError(f"a baseline needs observations of shape (n, 4), not {batch.shape}")
        counts = np.full(len(batch), slots, np.int64)
        probability, power = np.empty((2, len(batch)))
        _batch_kernel(self.rule)(self.parameters, batch, counts, probability, power)
        return probability, power

    def actions(self, observations: ArrayLike, slots: ArrayLike, rng: Generator) -> NDArray[Any]:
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
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[NDArray[Any], Any]:
        """SB3's `predict`, for one observation or a batch."""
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

    def check_shape(self, shown: NDArray[Any]) -> None:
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

    def chooser(self) -> Callable[..., Any]:
        """choose(params, self.parameters, state, fading, slot, coin), which compiles."""
        return _chooser(self.rule)

    def shortcut(self, scenario: Scenario, states: Floats, reference: float, slots: int) -> Any:
        """A quicker way than `chooser` to play so many slots from these states, or None."""
        blind = (self.blind or not scenario.observe_snr) and not scenario.outdated_csi
        if scenario.mode != "fixed" or scenario.buffer_size is None or self.scheduled or not blind:
            return None
        return automaton_of(self.decide, scenario, states[:, 0], reference, slots)


@functools.cache
def _chooser(rule: Rule) -> Callable[..., Any]:
    def choose(params: Any, own: Any, state: Any, fading: Any, slot: int, coin: int) -> Any:
        source_up = fading[0] >= params.source_threshold
        relay_up = fading[1] >= params.relay_threshold
        capacity = np.float64(np.float32(fading[2])) if params.observe_snr else 0.0
        queue = np.float64(np.float32(state[0]))
        probability, power = rule(own, source_up, relay_up, capacity, queue, slot)
        return bool(coin < probability * COIN_SIDES), min(power, params.peak_power)

    return choose


@functools.cache
def _batch_kernel(rule: Rule) -> Any:
    def decide(parameters: Any, shown: Any, slots: Any, probability: Any, power: Any) -> None:
        for row in range(len(shown)):
            capacity, queue = np.float64(shown[row, 2]), np.float64(shown[row, 3])
            seen = shown[row, 0] > 0, shown[row, 1] > 0, capacity, queue, slots[row]
            probability[row], power[row] = rule(parameters, *seen)

    return compiled(decide)
