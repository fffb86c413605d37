"""A table may lack the queue lengths that its policy never reaches."""

from typing import NamedTuple

import numpy as np

from relay_baselines.exact.reading.choices import Choices, Reader
from relay_gym.support import Observations


class Gap(NamedTuple):
    error: LookupError
    #: Whether the table ends just here, and so has an answer for the next shorter queue.
    at_edge: bool


#: By the queue length at which a policy lacks an entry.
Gaps = dict[float, Gap]


class WithGaps:
    """In a gap the policy picks the relay, and at its edge it acts as just below.

    The caller must check that the policy never gets there.
    """

    def __init__(self, read: Reader, gaps: Gaps) -> None:
        self._read, self._gaps, self._width = read, gaps, 1

    def __call__(self, observations: Observations) -> Choices:
        queues, asked = observations[:, 3], observations
        known = ~np.isin(queues, [queue for queue, gap in self._gaps.items() if not gap.at_edge])
        if self._gaps:
            asked = _shortened(observations, np.isin(queues, list(self._gaps)))[known]
        try:
            answer = self._read(asked) if len(asked) else None
        except LookupError:
            if not self._find_gaps(observations):
                raise
            return self(observations)
        self._width = self._width if answer is None else answer.powers.shape[1]
        if answer is not None and known.all():
            return answer
        shape = len(observations), self._width
        whole = Choices(np.ones(shape[0]), np.zeros(shape), np.full(shape, 1 / self._width))
        for column, part in zip(whole, answer or (), strict=False):
            column[known] = part
        return whole

    def _find_gaps(self, observations: Observations) -> bool:
        before, order = len(self._gaps), np.argsort(observations[:, 3], kind="stable")
        queues, starts = np.unique(observations[order, 3], return_index=True)
        within = False  # a gap, in which no edge is looked for
        for queue, rows in zip(queues.tolist(), np.split(order, starts[1:]), strict=True):
            if queue not in self._gaps and (error := self._error(observations[rows])):
                at_edge = not within and not self._error(_shortened(observations[rows], True))
                self._gaps[queue] = Gap(error, at_edge)
            within = queue in self._gaps
        return len(self._gaps) > before

    def _error(self, observations: Observations) -> LookupError | None:
        try:
            self._read(observations)
        except LookupError as error:
            return error
        return None


def _shortened(observations: Observations, which: object) -> Observations:
    queues, changed = observations[:, 3], observations.copy()
    changed[:, 3] = np.where(np.asarray(which), np.nextafter(queues, np.float32(0)), queues)
    return changed
