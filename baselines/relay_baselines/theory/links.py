"""Section II-D: the outage states of the two links, which every fixed-rate result starts from."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relay_baselines.theory.arrays import floats, require_positive, snr_threshold
from relay_gym.channels.feed import make_channel
from relay_gym.scenario import as_scenario


class _Probabilities(NamedTuple):
    neither: Any
    relay_only: Any
    source_only: Any
    both: Any


class LinkStates(_Probabilities):
    """The probabilities that neither link, one of them, or both are up. Each may be an array.

    They stand in for the paper's P_S and P_R, because 1 − P_S has no digits left at low SNR, and
    because measured links need not be independent. Those from `rayleigh` and `of` remember their
    rates, which the formulas then use unless they are given others.
    """

    _rates: tuple[ArrayLike, ArrayLike] = (2.0, 2.0)

    @classmethod
    def independent(cls, source_outage: ArrayLike, relay_outage: ArrayLike) -> "LinkStates":
        """Independent links with outage probabilities P_S and P_R."""
        source, relay = floats(source_outage, relay_outage)
        for name, outage in (("source_outage", source), ("relay_outage", relay)):
            if not np.all((outage >= 0) & (outage <= 1)):
                raise ValueError(f"{name} must be a probability from 0 to 1, not {outage}")
        return cls._product((source, 1 - source), (relay, 1 - relay))

    @classmethod
    def rayleigh(
        cls,
        source_snr: ArrayLike,
        relay_snr: ArrayLike,
        source_rate: ArrayLike = 2.0,
        relay_rate: ArrayLike = 2.0,
    ) -> "LinkStates":
        """Rayleigh fading with the linear mean received SNRs Ω_S and Ω_R, at rates S_0 and R_0."""
        require_positive(source_snr=source_snr, source_rate=source_rate)
        require_positive(relay_snr=relay_snr, relay_rate=relay_rate)
        depths = snr_threshold(source_rate) / source_snr, snr_threshold(relay_rate) / relay_snr
        states = cls._product(*((-np.expm1(-depth), np.exp(-depth)) for depth in depths))
        states._rates = source_rate, relay_rate
        return states

    @classmethod
    def of(cls, scenario: Any) -> "LinkStates":
        """The states of a scenario's channel, whatever its fading."""
        scenario = as_scenario(scenario)
        states = cls(*make_channel(scenario).law().outage_states(scenario.relay_rate).ravel())
        states._rates = scenario.source_rate, scenario.relay_rate
        return states

    @classmethod
    def _product(cls, source: tuple[Any, Any], relay: tuple[Any, Any]) -> "LinkStates":
        return cls(*(first * second for first in source for second in relay))

    @property
    def source_outage(self) -> Any:
        """P_S."""
        return self.neither + self.relay_only

    @property
    def relay_outage(self) -> Any:
        """P_R."""
        return self.neither + self.source_only

    @property
    def source_success(self) -> Any:
        """1 − P_S."""
        return self.source_only + self.both

    @property
    def relay_success(self) -> Any:
        """1 − P_R."""
        return self.relay_only + self.both


def rates_of(
    states: LinkStates, source_rate: ArrayLike | None, relay_rate: ArrayLike | None
) -> tuple[ArrayLike, ArrayLike]:
    """S_0 and R_0: those given, else those that the states were made for."""
    if not isinstance(states, LinkStates):
        raise TypeError(
            f"states must be LinkStates, such as LinkStates.independent(P_S, P_R), not {states!r}"
        )
    source_rate = states._rates[0] if source_rate is None else source_rate
    relay_rate = states._rates[1] if relay_rate is None else relay_rate
    require_positive(source_rate=source_rate, relay_rate=relay_rate)
    return source_rate, relay_rate


def common_rate(states: LinkStates, rate: ArrayLike | None) -> Any:
    """S_0 = R_0, for a result that needs them equal."""
    if rate is not None:
        require_positive(rate=rate)
    source_rate, relay_rate = rates_of(states, rate, rate)
    if np.any(np.not_equal(source_rate, relay_rate)):
        raise ValueError(f"this result needs S_0 = R_0, not {source_rate!s} and {relay_rate!s}")
    return np.asarray(source_rate, np.float64)[()]
