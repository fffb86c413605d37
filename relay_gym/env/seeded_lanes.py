"""The lanes of a vector env that a partial reset gave a seed of their own."""

import numpy as np

from relay_gym.channels.base import Channel
from relay_gym.channels.feed import Block
from relay_gym.dynamics.base import Dynamics
from relay_gym.support import Floats


class SeededLane:
    """One episode of one lane, which draws as the single env does."""

    def __init__(self, dynamics: Dynamics, channel: Channel, seed: np.random.SeedSequence) -> None:
        rng = np.random.default_rng(seed)
        self.start = dynamics.start(rng, 1)[0]
        self._dynamics, self._channel = dynamics, channel
        self._seed = seed
        self._feed = dynamics.feed(channel, rng, 1)
        self._ahead = self._drawn()

    def _drawn(self) -> Floats:
        return np.array(self._feed.draw())[:, :, 0]

    def next_episode(self) -> "SeededLane":
        """It depends on the seed alone, not on how far ahead this episode was drawn."""
        seed = np.random.SeedSequence(self._seed.generate_state(4).tolist())
        return SeededLane(self._dynamics, self._channel, seed)

    def take(self, slots: int) -> Floats:
        """The next slots, with a row for each field of a `Block`."""
        while self._ahead.shape[1] < slots:
            self._ahead = np.hstack([self._ahead, self._drawn()])
        taken, self._ahead = self._ahead[:, :slots], self._ahead[:, slots:]
        return taken


def spliced(block: Block, row: int, lanes: dict[int, SeededLane]) -> Block:
    """`block` with the fading of these lanes in place of the shared one, from `row` on."""
    if not lanes:
        return block
    columns = np.array(block)
    for index, lane in lanes.items():
        columns[:, row:, index] = lane.take(columns.shape[1] - row)
    return type(block)(*columns)
