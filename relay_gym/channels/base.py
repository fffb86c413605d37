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
    """A model of both links. Subclass it, and pass the class or its "module:Class" as `fading`.

    A scenario keeps the class that it was given, so after defining the class again, as in a
    notebook, build the scenario again. JSON and other processes get only the text "module:Class",
    which stands for the class as it is defined now or, if no import finds it, for the last one
    passed under that name. So for workers and saved agents, put the class in a module that they can
    import. Remembered results are keyed on the class and a seeded sample of its draws, and so
    follow a change to a global that `sample` reads.

    Args:
        scenario: It is kept as `self.scenario`, whose `fading_shape` and `correlation` are free for
            your own use.

    Attributes:
        independent_slots: Set it to True only if that is so. Exact results need it. The two links
            may still depend on each other.
    """

    #: Set it to True if slots are independent. `solve` and `evaluate` need that.
    independent_slots: bool = False

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @abstractmethod
    def sample(self, rng: np.random.Generator, slots: int, lanes: int, state: Any) -> Sample:
        """Draw the next `slots` slots of `lanes` independent runs, using `rng` alone.

        Returns the linear received SNRs s(i) and r(i), each of shape (slots, lanes), and the
        state to pass to the next call. `state` is None at the start of a run.

        Args:
            rng: The only randomness that may be used.
            slots, lanes: The shape of both arrays of linear SNRs.
            state: What the last call returned, or None at the start of a run. Keep all that changes
                here, and not on `self`.
        """

    def law(self) -> SlotLaw:
        """The stationary distribution of one slot, for the theory and the solver.

        This default estimates it from 2^20 draws. Then no bound is `proved`, and `evaluate` and
        `solve` add to `error` three standard errors of what the links carry: about 0.2%, and with a
        warning past 1%. A small outage, or the delay of a queue with no drift, can be further off.
        For exact results, return `SlotLaw.independent` of two distributions.
        """
        source, relay, _ = self.sample(np.random.default_rng(0), LAW_SIDE, LAW_SIDE, None)
        return SlotLaw.from_samples(source, relay, self.scenario.source_rate)
