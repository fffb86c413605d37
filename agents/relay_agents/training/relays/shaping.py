"""Changes to the reward that speed up learning, and leave the ranking of policies as it is."""

import numpy as np

from relay_agents.training.relays.traits import Scales
from relay_gym import Scenario
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.network.slot import QUEUE, RELAY_CAPACITY, RELAY_UP, SOURCE_UP
from relay_gym.scenario.rules import network_field
from relay_gym.support import Floats, Indices, Observations

_CAPACITY_BINS = 32
# The running means forget with this time constant, in samples.
_MEMORY = 50_000


class Shaper:
    """Adds a potential of the queue, and subtracts the luck of the channel.

    A bit pays only when it leaves, long after the choice to receive it. The potential pays part on
    arrival and takes it back on departure, so its sum over any run is bounded: there is nothing to
    farm, also where packets are discarded.

    Most of what then varies in the reward is the fading. No action changes the fading, so the mean
    reward of each channel state is the same handicap for every policy, and can go.
    """

    def __init__(self, scenario: Scenario, scales: Scales) -> None:
        self._scales, self._rows = scales, dynamics_of(scenario).rows
        self._in_network = network_field(scenario) is not None
        self._link_counts = scenario.relays + 1
        states = self._link_counts**2 * (1 if self._in_network else _CAPACITY_BINS)
        self._totals, self._counts = np.zeros((2, states))

    def __call__(self, before: Observations, after: Observations, rewards: Floats) -> Floats:
        shaped = rewards + self._potential(after) - self._potential(before)
        return (shaped - self._channel_mean(before, shaped)) / self._scales.packet

    def _potential(self, observations: Observations) -> Floats:
        """The sum over relays. Its slope is 1 at an empty queue, 0 at the end of the queue's range,
        and -1 at least.
        """
        share = self._rows(observations)[..., QUEUE].astype(np.float64) / self._scales.queue
        near = np.minimum(share, 2.0)
        return (self._scales.queue * (near - near**2 / 2 - (share - near))).sum(axis=1)

    def _channel_states(self, observations: Observations) -> Indices:
        """How many links of each hop are up, and for one relay the capacity of its link too."""
        rows, scales = self._rows(observations), self._scales
        links = self._link_counts * rows[..., SOURCE_UP] + rows[..., RELAY_UP]
        states = links.sum(axis=1).astype(np.intp)
        if self._in_network:
            return states
        deviations = (rows[:, 0, RELAY_CAPACITY] - scales.capacity_mean) / scales.capacity_spread
        level = np.clip((deviations / 6 + 0.5) * _CAPACITY_BINS, 0, _CAPACITY_BINS - 1)
        return states + self._link_counts**2 * level.astype(np.intp)

    def _channel_mean(self, observations: Observations, rewards: Floats) -> Floats:
        """The mean of earlier rewards in each env's channel state."""
        states = self._channel_states(observations)
        means = self._totals[states] / (self._counts[states] + 1e-9)

        kept = np.exp(-len(rewards) / _MEMORY)
        self._totals = kept * self._totals + np.bincount(states, rewards, len(self._totals))
        self._counts = kept * self._counts + np.bincount(states, None, len(self._counts))
        return means
