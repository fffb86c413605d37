"""The compiled draws of the fading, against NumPy's and SciPy's."""

import numpy as np
import pytest

from relay_gym import Scenario
from relay_gym.channels.feed import Feed, make_channel


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"fading": "nakagami", "fading_shape": 1.001},
        {"fading": "nakagami", "fading_shape": 7.3},
        {"fading": "rician", "fading_shape": 3},
        {"fading": "rician", "fading_shape": 0.5, "correlation": 0.6},
        {"correlation": 0.99, "relays": 3},
    ],
    ids=str,
)
def test_a_compiled_feed_draws_the_same_snrs(fields):
    scenario = Scenario(**fields)
    channel, links = make_channel(scenario), (3,) * (scenario.relays > 1)
    plain, quick = (Feed(channel, np.random.default_rng(0), 50, x, links) for x in (False, True))
    for slots in (1000, 1, 7):
        expected, found = (feed.draw(slots)[:2] for feed in (plain, quick))
        np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert not channel.compiled
