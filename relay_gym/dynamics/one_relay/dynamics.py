"""The spaces, the start and the masks of one relay."""

import numpy as np
from gymnasium import spaces

from relay_gym.dynamics.base import Dynamics, row_tops, snr_showing
from relay_gym.dynamics.one_relay import slot
from relay_gym.dynamics.one_relay.spaces import RelayActions
from relay_gym.scenario import Scenario
from relay_gym.scenario.rules import network_field
from relay_gym.support import LN2, Flags, Floats


class OneRelay(Dynamics):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.params, self.actions = slot.slot_parameters(scenario), RelayActions(scenario)
        self.step, self.show_fading, self.show_state = slot.step, slot.show_fading, slot.show_state
        high = np.array(row_tops(scenario), np.float32)
        self.observation_space = spaces.Box(np.zeros_like(high), high, dtype=np.float32)

    @classmethod
    def covers(cls, scenario: Scenario) -> bool:
        return network_field(scenario) is None

    def start(self, rng: np.random.Generator, lanes: int) -> Floats:
        """Q(0). In fixed mode, "uniform" draws whole packets."""
        # Drawn even when unused, so that the fading that follows is the same for every start.
        uniform, scenario, params = rng.random((lanes, 1)), self.scenario, self.params
        if scenario.initial_queue != "uniform":
            return np.full((lanes, 1), float(scenario.initial_queue))
        if scenario.mode != "fixed":
            return uniform * params.buffer_size
        packets = (params.buffer_size + params.tolerance) // params.source_rate
        return np.minimum(
            np.floor(uniform * (packets + 1)) * params.source_rate, params.buffer_size
        )

    def queues(self, states: Floats) -> Floats:
        return states[:, 0]

    def masks(self, observations: Floats) -> Flags:
        scenario = self.scenario
        if not self.actions.discrete:
            raise ValueError("action_masks needs a discrete action space: set power_levels")
        source_up, relay_up, backlog = (observations[..., at] > 0 for at in (0, 1, 3))
        size = scenario.buffer_size or np.inf
        can_receive = source_up & slot.seen_to_fit(observations[..., 3], scenario.source_rate, size)
        can_send = backlog & (relay_up | (scenario.mode != "fixed"))
        source = can_receive | ~can_send

        if scenario.power_levels is not None:
            silence = np.ones_like(source)
            return np.stack([source, silence, *[can_send] * (scenario.power_levels - 1)], axis=-1)
        may_refuse = scenario.max_delay is not None or scenario.buffer_size is None
        can_discard = backlog & (not scenario.retransmit)
        return np.stack([source, can_send | can_discard | ~can_receive | may_refuse], axis=-1)

    def slots_showing(self, observations: Floats) -> tuple[Floats, Floats]:
        params, (source_up, relay_up, capacity, queue, *more) = self.params, observations.T
        seen = more[0] if more else np.zeros(len(queue))
        source = snr_showing(np.expm1(seen * LN2), source_up, params.source_threshold)
        relay = snr_showing(np.expm1(capacity * LN2), relay_up, params.relay_threshold)
        return queue[:, None], np.column_stack([source, relay, capacity])
