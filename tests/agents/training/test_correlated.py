"""Training one relay under correlated fading, with outdated knowledge, or with the source's SNR."""

import math

import numpy as np
import pytest

import relay_agents
from relay_agents.training.relays.judge import estimate
from relay_agents.training.settings import settings_for
from relay_baselines import evaluate, make
from relay_gym import Scenario

pytestmark = pytest.mark.filterwarnings("ignore:no checkpoint kept")

MILD = {"correlation": 0.5}
SEEN = np.array([[1, 1, 3, 2, 3], [1, 1, 3, 2, 4], [0, 1, 5, 6, 1], [1, 0, 1, 0, 6]], np.float32)


def features(model, seen):
    layer = getattr(model.policy, "q_net", model.policy).features_extractor
    return layer(model.policy.obs_to_tensor(seen)[0]).tolist()


@pytest.mark.parametrize(
    ("env_id", "algo", "fields", "width"),
    [
        ("RelayCorrelated-v0", "ppo", MILD, 9),
        ("RelayOutdated-v0", "dqn", MILD, 9),
        ("RelayMixed-v0", "dqn", MILD | {"observe_source_snr": True}, 9),
        ("RelayMixed-v0", "dqn", {"observe_source_snr": True}, 8),
    ],
)
def test_the_sources_snr_is_an_input_where_it_foretells_and_after_loading(
    train_tiny, tmp_path, weights, env_id, algo, fields, width
):
    agent = train_tiny(env_id, algo, fields=fields, simulation_slots=1000)
    own = features(agent.sb3_model, SEEN)
    assert (len(own[0]), own[0] != own[1]) == (width, width == 9)
    loaded = relay_agents.load(agent.save(tmp_path / "agent"))
    assert loaded.history == agent.history
    for model in (loaded.sb3_model, relay_agents.load_zip(tmp_path / "agent/model.zip")):
        assert (features(model, SEEN), weights(model)) == (own, weights(agent.sb3_model))
    with pytest.raises(ValueError, match="trained with observe_source_snr=True"):
        agent.check_fits(agent.scenario.replace(observe_source_snr=False))


@pytest.mark.parametrize("interrupted", [False, True])
def test_the_kept_and_the_last_checkpoint_have_the_score_of_evaluate(train_tiny, interrupted):
    def press(share, checkpoint):
        if interrupted and checkpoint and share > 0.5:
            raise KeyboardInterrupt

    try:
        agent = train_tiny("RelayFixed-v0", fields=MILD, checkpoints=8, progress=press)
    except relay_agents.TrainingInterrupted as error:
        agent = error.agent
    assert agent.interrupted is interrupted
    assert agent.best.metrics == evaluate(agent, agent.scenario)
    assert agent.last.metrics == evaluate(
        agent.last_model, agent.scenario, agent.last.deterministic
    )
    assert agent.best.metrics.throughput == max(c.metrics.throughput for c in agent.history)
    assert agent.history[0].metrics.error == math.inf


@pytest.mark.parametrize("env_id", ["RelayCorrelated-v0", "RelayOutdated-v0"])
def test_the_estimate_of_a_policy_that_is_even_in_each_cell_is_its_score(env_id):
    scenario = Scenario.from_id(env_id, buffer_size=6, **MILD)
    policy = make("greedy", scenario)
    quick, full = estimate(policy, scenario, True), evaluate(policy, scenario)
    assert (quick.throughput, quick.delay) == pytest.approx((full.throughput, full.delay), 1e-3)


@pytest.mark.parametrize(
    ("fields", "margin"),
    [({}, 0.006), ({"buffer_size": None}, 0.03), ({"mode": "mixed"}, 0.03), ({"relays": 2}, 0.03)],
)
def test_only_simulated_checkpoints_need_room_below_the_limit(fields, margin):
    scenario = Scenario.from_id("RelayCorrelated-v0", **fields)
    assert settings_for(scenario, "ppo")["limit_margin"] == margin
