"""Changes to the reward that speed up learning, and leave the ranking of policies as it is."""

import numpy as np

from relay_agents.training.scales import Scales
from relay_gym.support import Floats, Observations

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

    def __init__(self, scales: Scales) -> None:
        self._scales = scales
        self._totals = np.zeros(4 * _CAPACITY_BINS)
        self._counts = np.zeros(4 * _CAPACITY_BINS)

    def __call__(self, before: Observations, after: Observations, rewards: Floats) -> Floats:
        shaped = rewards + self.potential(after[:, 3]) - self.potential(before[:, 3])
        return (shaped - self._channel_mean(before, shaped)) / self._scales.packet

    def potential(self, queue: Observations) -> Floats:
        """Its slope is 1 at an empty queue, 0 at the end of the queue's range, and -1 at least."""
        share = queue.astype(np.float64) / self._scales.queue
        near = np.minimum(share, 2.0)
        return self._scales.queue * (near - near**2 / 2 - (share - near))

    def _channel_mean(self, observations: Observations, rewards: Floats) -> Floats:
        """The mean of earlier rewards in each env's channel state."""
        scales = self._scales
        deviations = (observations[:, 2] - scales.capacity_mean) / scales.capacity_spread
        level = np.clip((deviations / 6 + 0.5) * _CAPACITY_BINS, 0, _CAPACITY_BINS - 1)
        states = 4 * level.astype(np.intp)
        states += (2 * observations[:, 0] + observations[:, 1]).astype(np.intp)
        means = self._totals[states] / (self._counts[states] + 1e-9)

        kept = np.exp(-len(rewards) / _MEMORY)
        self._totals = kept * self._totals + np.bincount(states, rewards, len(self._totals))
        self._counts = kept * self._counts + np.bincount(states, None, len(self._counts))
        return means
