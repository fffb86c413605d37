"""Make rare outages common for the learner, by hiding some of the links that are up.

At a high SNR a run meets no outage, and so has no reason to keep the buffers away from empty and
full. A hidden link looks down, and to use it is charged as a wasted slot, so the learner meets a
worse channel that is made of the true one's samples. The best choices hardly depend on the SNR:
they are those that keep the most links usable.
"""

import math

import numpy as np

from relay_agents.training.relays.traits import Scales
from relay_agents.training.vec_env import Columns
from relay_gym import Scenario
from relay_gym.channels.identity import has_independent_slots
from relay_gym.dynamics.network import slot
from relay_gym.support import Floats, Indices, Observations

# The share of slots in which all links of the weaker hop are to look down.
_ALL_DOWN = 0.02


class Thinning:
    """`hiding` has, for each relay and hop, the chance that a link which is up is hidden."""

    def __init__(self, hiding: Floats, rng: np.random.Generator) -> None:
        self._hiding, self._rng = hiding, rng
        self._hidden: np.ndarray | None = None

    @classmethod
    def where_needed(
        cls, scenario: Scenario, scales: Scales, rng: np.random.Generator
    ) -> "Thinning | None":
        """Not under a delay limit or a deadline, where a worse channel asks for another policy."""
        unhurried = scenario.max_delay is None and scenario.deadline is None
        all_down = float(scales.down.prod(axis=0).max())
        rare = scenario.relays > 1 and 0 < all_down < _ALL_DOWN
        if not (rare and unhurried and has_independent_slots(scenario)):
            return None
        # A power of each link's chance to be down keeps their order.
        shown = scales.down ** (math.log(_ALL_DOWN) / math.log(all_down))
        hiding = (shown - scales.down) / np.maximum(1 - scales.down, 1e-12)
        return cls(hiding, rng)

    def hide(self, observations: Observations) -> None:
        rows = observations.reshape(len(observations), len(self._hiding), -1)
        self._hidden = self._rng.random((len(rows), *self._hiding.shape)) < self._hiding
        rows[..., slot.SOURCE_UP : slot.RELAY_UP + 1] *= ~self._hidden

    def charges(self, actions: Indices, columns: Columns) -> Floats | float:
        """A packet that a hidden link moves is worth nothing. Any other is worth half its bits."""
        if self._hidden is None:
            return 0.0
        used = self._hidden.reshape(len(actions), -1)[np.arange(len(actions)), actions]
        return np.asarray(used * (columns["delivered"] + columns["arrived"]) / 2)
