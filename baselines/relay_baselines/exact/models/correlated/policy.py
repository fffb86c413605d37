"""The optimum's policy in the real, continuous fading."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relay_baselines.baseline import BOTH_SNRS, Baseline, without_snrs
from relay_baselines.exact.models.correlated.advantage import Advantage, advantage_at, advantages_in
from relay_gym import Scenario
from relay_gym.policies.coins import COIN_SIDES
from relay_gym.support import Floats


class Plans(NamedTuple):
    """Each plan picks the relay where its advantage is positive."""

    slow: Advantage
    quick: Advantage
    share: float  # of the slots in which the quick one is followed


def _choose(params: Any, own: Plans, state: Any, fading: Any, slot: int, coin: int) -> Any:
    ups = fading[0] >= params.source_threshold, fading[1] >= params.relay_threshold
    if coin < own.share * COIN_SIDES:
        return advantage_at(own.quick, ups, fading[0], fading[1], state[0]) > 0, 0.0
    return advantage_at(own.slow, ups, fading[0], fading[1], state[0]) > 0, 0.0


class Informed(Baseline):
    """It follows `Plans`, which under correlation look at both SNRs."""

    def __init__(self, scenario: Scenario, plans: Plans) -> None:
        needs = BOTH_SNRS if scenario.correlation else {}
        choose: Any = _choose
        super().__init__("exact", "Exact optimum", scenario, choose, plans, seed=0, needs=needs)
        self.blind = not needs
        self.label += ", seeing both SNRs" * self.sees_more

    def decide(self, observations: ArrayLike, slots: ArrayLike = 0) -> tuple[Floats, Floats]:
        seen = np.atleast_2d(np.asarray(observations, np.float32))
        self.check_shape(seen)
        if not self.blind and (seen[:, 1] > 0)[seen[:, 2] == 0].any():
            raise without_snrs(self.name, "these show no SNR of the relay's link")
        slow, quick, share = self.parameters
        first, second = (advantages_in(plan, seen) > 0 for plan in (slow, quick))
        odds = np.where(first == second, first, np.where(second, share, 1 - share))
        return odds, np.full(len(seen), self.scenario.relay_snr)

    def check_shape(self, shown: NDArray[Any]) -> None:
        super().check_shape(shown)
        if not self.blind and shown.shape[-1] == 4:
            raise without_snrs(self.name, "these lack the SNR of the source's link")

    def check_fits(self, scenario: Scenario) -> None:
        super().check_fits(scenario)
        if scenario.mode != "fixed":
            raise ValueError(f"the policy was made for fixed mode, not for {scenario.mode} mode")

    def shown_in(self, scenario: Scenario) -> Scenario:
        self.check_fits(scenario)
        return scenario.replace(**self.needs)

    def chooser(self) -> Callable[..., Any]:
        return _choose
