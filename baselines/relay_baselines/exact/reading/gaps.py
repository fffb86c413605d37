"""A table may lack the queue lengths that its policy never reaches."""

import numpy as np

from relay_baselines.exact.reading.choices import Choices, Reader
from relay_gym.support import Observations

#: For each queue length at which a policy lacks an entry, the error that it raised there.
Gaps = dict[float, LookupError]


def with_gaps(read: Reader, gaps: Gaps) -> Reader:
    """In a gap the policy picks the relay, and the caller must check that it never gets there."""
    width = 1

    def lenient(observations: Observations) -> Choices:
        nonlocal width
        known = ~np.isin(observations[:, 3], list(gaps))
        try:
            answer = read(observations[known]) if known.any() else None
        except LookupError:
            found = len(gaps)
            for queue in np.unique(observations[known, 3]).tolist():
                try:
                    read(observations[observations[:, 3] == queue])
                except LookupError as error:
                    gaps[queue] = error
            if len(gaps) == found:
                raise
            return lenient(observations)
        width = width if answer is None else answer.powers.shape[1]
        if answer is not None and known.all():
            return answer
        shape = len(observations), width
        whole = Choices(np.ones(shape[0]), np.zeros(shape), np.full(shape, 1 / width))
        for column, part in zip(whole, answer or (), strict=False):
            column[known] = part
        return whole

    return lenient
