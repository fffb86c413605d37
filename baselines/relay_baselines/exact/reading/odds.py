"""The probability of each of a network's links, for any kind of policy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relay_baselines.exact.engine.errors import NotExact
from relay_baselines.exact.reading.choices import checked_odds
from relay_baselines.exact.reading.consistency import CheckedReader
from relay_baselines.exact.reading.gaussian import Gaussian
from relay_baselines.exact.reading.readers import BATCH, checked, law_of_policy
from relay_baselines.exact.reading.sight import Sight, sight_of
from relay_gym import Scenario
from relay_gym.policies.answers import Odds
from relay_gym.simulation.reading import reading_of
from relay_gym.support import Flags, Floats, Observations


class _CheckedOdds(CheckedReader):
    def _agree(self, answer: Any, rows: Any, other: Any) -> Flags:
        return np.asarray(np.isclose(other, answer[rows], atol=1e-5).all(axis=1))

    def _is_rounding(self, observations: Observations) -> bool:
        return False


def odds_reader(
    policy: Any, scenario: Scenario, deterministic: bool | None
) -> Callable[[Observations], Floats]:
    policy = reading_of(policy, scenario, deterministic)
    law, masked = law_of_policy(policy, scenario)
    sight = sight_of(policy, scenario, masked)

    def read(raw: Observations) -> Floats:
        parts = (raw[first : first + BATCH] for first in range(0, len(raw), BATCH))
        return np.concatenate([_odds(law(*sight.see(part)), sight, part) for part in parts])

    return checked(_CheckedOdds, read, policy)


def _odds(answer: Any, sight: Sight, raw: Observations) -> Floats:
    if isinstance(answer, Gaussian):
        raise NotExact.because("a draw from a box cannot be read as a link: use deterministic")
    links, rows = np.zeros((len(raw), sight.actions.space.n)), np.arange(len(raw))
    if not isinstance(answer, Odds):
        links[rows, sight.reaching(raw, answer)] = 1.0
        return links
    odds = checked_odds(answer.probabilities, sight.space)
    for action, column in enumerate(odds.T, sight.space.start):
        links[rows, sight.reaching(raw, np.full(len(raw), action))] += column
    return np.asarray(links / links.sum(axis=1, keepdims=True))
