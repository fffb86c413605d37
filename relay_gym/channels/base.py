"""The channel interface."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from relay_gym.channels.laws import SlotLaw
from relay_gym.scenario import Scenario
from relay_gym.scenario.channel_names import NamedChannel
from relay_gym.support import Floats

Sample = tuple[Floats, Floats, Any]

LAW_SIDE = 1024  # the default law draws so many slots in so many lanes


class Channel(NamedChannel, ABC):
    """A model of both links. Subclass it, and pass the class or its "module:Class" as `fading`."""

    #: Set it to True if slots are independent. `solve` and `evaluate` need that.
    independent_slots: bool = False

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @abstractmethod
    def sample(self, rng: np.random.Generator, slots: int, lanes: int, state: Any) -> Sample:
        """Draw the next `slots` slots of `lanes` independent runs, using `rng` alone.

        Returns the linear received SNRs s(i) and r(i), each of shape (slots, lanes), and the
        state to pass to the next call. `state` is None at the start of a run.
        """

    def law(self) -> SlotLaw:
        """The stationary distribution of one slot. This default estimates it from 2^20 draws."""
        source, relay, _ = self.sample(np.random.default_rng(0), LAW_SIDE, LAW_SIDE, None)
        return SlotLaw.from_samples(source, relay, self.scenario.source_rate)
