"""The spaces, the start and the masks of a network."""

import numpy as np
from gymnasium import spaces

from relay_gym.dynamics.base import Actions, Dynamics, row_tops, snr_showing
from relay_gym.dynamics.network import slot
from relay_gym.dynamics.network.slot import QUEUE, RELAY_CAPACITY, RELAY_UP, SOURCE_UP
from relay_gym.scenario import Scenario
from relay_gym.scenario.rules import network_field
from relay_gym.support import LN2, Flags, Floats


class Network(Dynamics):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.params, self.links = slot.network_parameters(scenario), (scenario.relays,)
        self.step, self.show_fading, self.show_state = slot.step, slot.show_fading, slot.show_state
        count = 2 * scenario.relays
        allows = f"a whole number from 0 to {count - 1}: 2k is the source to relay k, 2k + 1 onward"
        self.actions = Actions(spaces.Discrete(count), allows)
        row = row_tops(scenario)
        high = np.array(row * scenario.relays, np.float32)
        high[QUEUE :: len(row)] = max(row[QUEUE], min(self.params.room * self.params.rate, 1e15))
        self.observation_space = spaces.Box(np.zeros_like(high), high, dtype=np.float32)

    @classmethod
    def covers(cls, scenario: Scenario) -> bool:
        return network_field(scenario) is not None

    def start(self, rng: np.random.Generator, lanes: int) -> Floats:
        """Under a deadline, "uniform" gives each age to any relay that has room, or to none."""
        relays, deadline, room = self.params.relays, self.params.deadline, self.params.room
        # Drawn even when unused, so that the fading that follows is the same for every start.
        uniform, queue = rng.random((lanes, deadline or relays)), self.scenario.initial_queue
        states = np.zeros((lanes, relays * (2 if deadline else 1)))
        if not isinstance(queue, str):
            states[:, :relays] = round(queue / self.params.rate)
        elif not deadline:
            states[:] = np.floor(uniform * (room + 1))
        else:
            for age, holder in enumerate(np.floor(uniform.T * (relays + 1))):
                taken = (holder[:, None] == np.arange(relays)) & (states[:, :relays] < room)
                states += np.hstack([taken, taken * 2.0**age])
        return states

    def queues(self, states: Floats) -> Floats:
        return states[:, : self.params.relays].sum(axis=1) * self.params.rate

    def masks(self, observations: Floats) -> Flags:
        """Where silence may be best, the first link that wastes the slot for free stays open."""
        rows, scenario = self.rows(observations), self.scenario
        held = np.rint(rows[..., QUEUE] / self.params.rate)
        receives = (rows[..., SOURCE_UP] > 0) & (held < self.params.room)
        sends = (rows[..., RELAY_UP] > 0) & (held > 0)
        moves = np.stack([receives, sends], axis=-1).reshape(*rows.shape[:-2], -1)
        # A packet can be refused by any relay that cannot send. If all can, sending is better.
        may_refuse = scenario.max_delay or scenario.deadline or scenario.buffer_size is None
        silent = ~sends & (np.cumsum(~sends, axis=-1) == 1)
        moves[..., 1::2] |= silent & (bool(may_refuse) | ~moves.any(axis=-1, keepdims=True))
        return moves

    def slots_showing(self, observations: Floats) -> tuple[Floats, Floats]:
        rows, params = self.rows(observations), self.params
        states = np.rint(rows[..., QUEUE] / params.rate)
        if params.deadline:
            ages = rows[..., -params.deadline :] @ 2.0 ** np.arange(params.deadline)
            states = np.hstack([states, ages])
        capacity = rows[..., RELAY_CAPACITY]
        source = rows[..., slot.SOURCE_CAPACITY] if params.observe_source_snr else 0 * capacity
        snrs = (
            snr_showing(np.expm1(seen * LN2), rows[..., up] > 0, params.threshold)
            for seen, up in ((source, SOURCE_UP), (capacity, RELAY_UP))
        )
        return states, np.stack([*snrs, capacity], axis=1)
