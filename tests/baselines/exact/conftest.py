import numpy as np
import pytest

from relay_gym import Scenario

# A 95% interval's half-width, times this, is about 4.5 standard errors.
WIDEN = 2.2


@pytest.fixture
def within_interval():
    """Whether a value agrees with a simulation's interval, given the value's own accuracy."""

    def agrees(value, interval, accuracy=0.0):
        low, high = interval
        return abs(value - (low + high) / 2) <= WIDEN * (high - low) / 2 + accuracy * abs(value)

    return agrees


@pytest.fixture
def random_scenario():
    def draw(mode, seed):
        rng = np.random.default_rng([len(mode), ord(mode[0]), seed])
        rates = [(2, 2), (3, 2), (1, 2), (0.1, 0.1), (1.3, 0.5)][seed % 5]
        fields = {
            "mode": mode,
            "snr_db": rng.uniform(5, 20),
            "source_gain": rng.uniform(0.4, 3),
            "relay_gain": rng.uniform(0.4, 3),
            "source_rate": rates[0],
            "relay_rate": rates[1],
            "buffer_size": max(rates) * rng.choice([2, 3.3, 6]),
            "max_delay": rng.uniform(3, 6) if seed % 2 else None,
        }
        if seed % 3 == 2:
            shape = [("nakagami", 2.5), ("rician", 3)][seed % 2]
            fields["fading"], fields["fading_shape"] = shape
        return Scenario(**fields)

    return draw
