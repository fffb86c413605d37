"""Where outages are rare: no share is rounded up to 100%, and tuned PPO still learns from them."""

import numpy as np
import pytest

import relay_agents
import relay_baselines
from relay_agents.training.relays.thinning import Thinning
from relay_agents.training.relays.traits import measure_scales
from relay_gym import Scenario
from relay_gym.systems import Direct

GAINS = {"source_gain": (1.6, 0.94, 0.45), "relay_gain": (0.53, 0.94, 2.83)}
RARE = Scenario(relays=3, snr_db=15, source_rate=1, relay_rate=1, buffer_size=5, **GAINS)


@pytest.mark.parametrize(
    "problem", [RARE, Direct(snr_db=25, relays=2, direct_gain=1e-9)], ids=["scenario", "system"]
)
def test_a_share_is_not_rounded_up_where_the_outage_is_worse(problem, tmp_path):
    def shown(name):
        return str(relay_baselines.regret(relay_baselines.make(name, problem), problem))

    assert ">99.99% of the optimum" in shown("max_link")
    assert "100.00% of the optimum" in shown("exact")
    table = str(relay_agents.compare(problem, ["exact", "max_link"], out=tmp_path))
    assert (table.count("100.00%"), table.count(">99.99%")) == (1, 1)


def test_links_are_hidden_only_where_outages_are_rare_and_nothing_hurries():
    def thinning(scenario):
        rng = np.random.default_rng(0)
        return Thinning.where_needed(scenario, measure_scales(scenario, rng), rng)

    others = [RARE.replace(max_delay=5), RARE.replace(deadline=6), RARE.replace(snr_db=3)]
    assert not any(map(thinning, [*others, Scenario.from_id("RelayNetworkLarge-v0")]))
    seen = np.ones((100_000, 12), np.float32)
    thinning(RARE).hide(seen)
    assert (seen[:, 2::4] == 1).all()
    assert (seen[:, 0::4] == 0).all(axis=1).mean() == pytest.approx(0.02, abs=0.006)


def test_tuned_ppo_nears_an_outage_that_it_never_meets():
    agent = relay_agents.train(RARE, steps=400_000, checkpoints=1)
    assert agent.last.metrics.outage < 2 * relay_baselines.solve(RARE).metrics.outage
