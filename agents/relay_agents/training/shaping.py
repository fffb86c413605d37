"""Changes to the reward that speed up learning, and leave the ranking of policies as it is."""

import numpy as np

from relay_agents.training.scales import Scales
from relay_gym import Scenario
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.base import Dynamics
from relay_gym.dynamics.network.slot import QUEUE, RELAY_UP, SOURCE_UP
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

    def __init__(self, scales: Scales, states: int = 4 * _CAPACITY_BINS) -> None:
        self._scales = scales
        self._totals = np.zeros(states)
        self._counts = np.zeros(states)

    def __call__(self, before: Observations, after: Observations, rewards: Floats) -> Floats:
        shaped = rewards + self._stored(after) - self._stored(before)
        return (shaped - self._channel_mean(before, shaped)) / self._scales.packet

    def potential(self, queue: Observations) -> Floats:
        """Its slope is 1 at an empty queue, 0 at the end of the queue's range, and -1 at least."""
        share = queue.astype(np.float64) / self._scales.queue
        near = np.minimum(share, 2.0)
        return self._scales.queue * (near - near**2 / 2 - (share - near))

    def _stored(self, observations: Observations) -> Floats:
        return self.potential(observations[:, 3])

    def _channel_states(self, observations: Observations) -> Indices:
        scales = self._scales
        deviations = (observations[:, 2] - scales.capacity_mean) / scales.capacity_spread
        level = np.clip((deviations / 6 + 0.5) * _CAPACITY_BINS, 0, _CAPACITY_BINS - 1)
        states = 4 * level.astype(np.intp)
        return states + (2 * observations[:, 0] + observations[:, 1]).astype(np.intp)

    def _channel_mean(self, observations: Observations, rewards: Floats) -> Floats:
        """The mean of earlier rewards in each env's channel state."""
        states = self._channel_states(observations)
        means = self._totals[states] / (self._counts[states] + 1e-9)

        kept = np.exp(-len(rewards) / _MEMORY)
        self._totals = kept * self._totals + np.bincount(states, rewards, len(self._totals))
        self._counts = kept * self._counts + np.bincount(states, None, len(self._counts))
        return means


class NetworkShaper(Shaper):
    """Each relay has a potential, and a channel state is how many links of each hop are up."""

    def __init__(self, scales: Scales, dynamics: Dynamics) -> None:
        self._rows = dynamics.rows
        self._counts_of_links = dynamics.scenario.relays + 1
        super().__init__(scales, self._counts_of_links**2)

    def _stored(self, observations: Observations) -> Floats:
        return self.potential(self._rows(observations)[..., QUEUE]).sum(axis=1)

    def _channel_states(self, observations: Observations) -> Indices:
        rows = self._rows(observations)
        states = self._counts_of_links * rows[..., SOURCE_UP] + rows[..., RELAY_UP]
        return states.sum(axis=1).astype(np.intp)


def shaper_for(scenario: Scenario, scales: Scales) -> Shaper:
    return (
        NetworkShaper(scales, dynamics_of(scenario)) if network_field(scenario) else Shaper(scales)
    )
