"""Catch memory and hidden randomness in a policy of unknown kind."""

from typing import Any

import numpy as np

from relay_baselines.exact.engine.errors import NotExact
from relay_baselines.exact.reading.choices import Choices, Reader
from relay_gym.policies.belongings import Belongings, borrowed
from relay_gym.simulation.reading import Reading
from relay_gym.support import Flags, Observations

_REPEATS = 200


class CheckedReader:
    """Checks that a policy of unknown kind answers the same question the same way.

    Each large batch is asked again in another order. Parts of the first are asked many times more,
    which finds a policy that flips one coin for a whole batch, or that counts its calls. A
    count too slow to show in that time gives itself away by changing. With `repeats=None` nothing
    is asked twice.
    """

    def __init__(self, read: Reader, reading: Reading, repeats: int | None = _REPEATS) -> None:
        self._reading = reading
        self._read = read
        self._rng = np.random.default_rng(0)
        self._repeats = repeats

    def __call__(self, observations: Observations) -> Choices:
        """Each batch meets the policy as the user gave it."""
        with borrowed(self._reading.policy, self._reading.way.set_up) as held:
            return self._checked(observations, held)

    def _checked(self, observations: Observations, held: Belongings) -> Choices:
        answer = self._read(observations)
        if self._repeats is None:
            return answer
        count = len(observations)
        again = [self._rng.permutation(count)]
        again += [self._rng.integers(count, size=16) for _ in range(self._repeats)]
        self._repeats = 0
        for rows in again:
            other = self._read(observations[rows])
            same = self._agree(answer, rows, other)
            if not same.all() and not self._is_rounding(observations[rows[~same]]):
                raise NotExact.because(
                    "the policy answers one observation in different ways, so it has memory or "
                    "randomness that cannot be read (give it an action_probabilities method)"
                )
        if (place := held.memory(lambda: self._read(observations[again[-1]]))) is not None:
            raise NotExact.because(f"the policy keeps a count in {place}, so it has memory")
        return answer

    def _agree(self, answer: Any, rows: Any, other: Any) -> Flags:
        alike = np.isclose(other.powers, answer.powers[rows], 1e-3, 1e-6 * answer.powers.max())
        return np.asarray(
            np.isclose(other.relay, answer.relay[rows], atol=1e-5) & alike.all(axis=1)
        )

    def _is_rounding(self, observations: Observations) -> bool:
        """Whether these lie on the policy's threshold, where a batch's layout can tip a network."""
        if len(observations) > 64:
            return False
        tips = np.zeros(len(observations), bool)
        for column in (2, 4)[: observations.shape[1] - 3]:  # the SNRs
            sides = []
            for shift in (-1e-4, 1e-4):
                moved = np.repeat(observations, 8, axis=0)
                moved[:, column] += shift
                sides.append(self._read(moved).relay.reshape(-1, 8))
            tips |= (np.abs(sides[0] - sides[1]) == 1).all(axis=1) & (np.ptp(sides[0], axis=1) == 0)
        return bool(tips.all())
