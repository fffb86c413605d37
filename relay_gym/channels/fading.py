"""Rayleigh, Nakagami-m and Rician fading, independent or Gauss–Markov in time."""

import inspect
import math
from abc import abstractmethod

import numpy as np
from numpy.random import Generator

from relay_gym.channels import draws
from relay_gym.channels.base import Channel, Sample
from relay_gym.channels.laws import Continuous, Exponential, NoncentralChi2, SlotLaw
from relay_gym.scenario import Scenario
from relay_gym.support import Floats, checks

Shape = tuple[int, int, int]  # links, slots, lanes
State = Floats | None  # what correlated fading carries from one block to the next


class Fading(Channel):
    """Independent links that fade alike, each around its own mean SNR.

    With several relays, the means and the samples have a last axis for the relay.
    """

    #: Whether to use `draws`, which are quicker and load numba.
    compiled = False

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.independent_slots = scenario.correlation == 0
        self.shape = scenario.fading_shape or 0.0
        self._links = (scenario.relays,) * (scenario.relays > 1)
        ones = np.ones(self._links)
        self.source_mean = scenario.source_snr * ones * np.asarray(scenario.source_gain)
        self.relay_mean = scenario.relay_snr * ones * np.asarray(scenario.relay_gain)

    @abstractmethod
    def gains(self, rng: Generator, size: Shape, state: State) -> tuple[Floats, State]:
        """Squared gains of mean 1, and the next state."""

    @staticmethod
    @abstractmethod
    def distribution(mean: float, shape: float) -> Continuous:
        """The distribution of an SNR with this mean and this `fading_shape`."""

    def sample(self, rng: Generator, slots: int, lanes: int, state: State) -> Sample:
        gains, state = self.gains(rng, (2, slots, lanes * self.scenario.relays), state)
        for hop, mean in zip(gains, (self.source_mean, self.relay_mean), strict=True):
            hop *= np.tile(mean, lanes) if self._links else mean  # numpy is slow on a short axis
        source, relay = gains.reshape(2, slots, lanes, *self._links)
        return source, relay, state

    def distributions(self) -> list[Continuous]:
        """Of each link's SNR: relay 0's first hop, its second hop, then those of relay 1."""
        means = np.stack([self.source_mean, self.relay_mean], axis=-1)
        return [self.distribution(mean, self.shape) for mean in means.ravel().tolist()]

    def law(self) -> SlotLaw:
        if self._links:
            raise ValueError(f"a SlotLaw is for one relay, not for relays={self.scenario.relays}")
        source, relay = self.distributions()
        return SlotLaw.independent(source, relay, self.scenario.source_rate)


class Nakagami(Fading):
    def gains(self, rng: Generator, size: Shape, state: State) -> tuple[Floats, State]:
        if self.compiled and self.shape > 1:
            return draws.gammas(rng, math.prod(size), self.shape).reshape(size), None
        return rng.gamma(self.shape, 1 / self.shape, size), None

    @staticmethod
    def distribution(mean: float, shape: float) -> Continuous:
        from scipy.stats import gamma

        return Continuous(gamma(shape, scale=mean / shape))


class Rician(Fading):
    """A fixed path plus scattering. K = 0 is Rayleigh fading.

    The scattered part follows w(i) = ρ·w(i−1) + √(1 − ρ²)·noise, and starts from its stationary
    distribution.
    """

    def gains(self, rng: Generator, size: Shape, state: State) -> tuple[Floats, State]:
        k, rho = self.shape, self.scenario.correlation
        if k == 0 and rho == 0:
            draw = draws.exponentials if self.compiled else Generator.standard_exponential
            return draw(rng, math.prod(size)).reshape(size), None
        count = 2 * math.prod(size)  # the real and the imaginary parts
        noise = draws.normals(rng, count) if self.compiled else rng.standard_normal(count)
        scatter = noise.reshape(4, *size[1:])
        if rho > 0:
            state = rho * rng.standard_normal((4, size[2])) if state is None else state
            scatter, state = self._correlated(scatter, state)
        squared = draws.squared_gains if self.compiled else inspect.unwrap(draws.squared_gains)
        return squared(*scatter.reshape(2, -1), k).reshape(size), state

    def _correlated(self, noise: Floats, state: Floats) -> tuple[Floats, Floats]:
        rho = self.scenario.correlation
        if self.compiled:
            draws.correlate(noise, state := state.copy(), rho)
            return noise, state
        from scipy.signal import lfilter

        scatter, last = lfilter([math.sqrt(1 - rho**2)], [1, -rho], noise, 1, state[:, None])
        return scatter, last[:, 0]

    @staticmethod
    def distribution(mean: float, shape: float) -> Continuous:
        return NoncentralChi2(mean, shape) if shape else Exponential(mean)


FADING_MODELS: dict[str, type[Fading]] = {
    "rayleigh": Rician,
    "rician": Rician,
    "nakagami": Nakagami,
}


def doppler_correlation(doppler_hz: float, slot_seconds: float) -> float:
    """The `correlation` that matches Clarke's model at a lag of one slot: J_0(2π f_D T).

    It does not match at longer lags. An f_D T past the first zero of J_0, 0.383, is refused.

    Args:
        doppler_hz: The greatest Doppler shift f_D.
        slot_seconds: The length T of a slot.
    """
    from scipy.special import j0, jn_zeros

    cycles = checks.POSITIVE("doppler_hz", doppler_hz)
    cycles *= checks.POSITIVE("slot_seconds", slot_seconds)
    most = jn_zeros(0, 1)[0] / (2 * math.pi)
    if cycles > most:
        raise ValueError(
            f"doppler_hz × slot_seconds must be at most {most:.3f}, not {cycles:g}: past that the "
            "gain changes within a slot, and correlation=0 is the nearest model"
        )
    return float(np.clip(j0(2 * math.pi * cycles), 0.0, math.nextafter(1, 0)))
