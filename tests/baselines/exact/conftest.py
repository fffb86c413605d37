import numpy as np
import pytest

from relay_gym import Scenario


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
