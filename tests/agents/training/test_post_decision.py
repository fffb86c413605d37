"""Post-decision values, the multipliers that go with them, and the policy that learns so."""

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy

import relay_agents
import relay_baselines
from relay_agents.training.learner import Learner, own_torch_state
from relay_agents.training.relays.post_decision import RelayMultipliers
from relay_agents.training.relays.ppo import EffectPolicy
from relay_agents.training.relays.tables import Tables
from relay_agents.training.relays.traits import measure_scales
from relay_agents.training.settings import settings_for
from relay_gym import RelayEnv, RelayVectorEnv, Scenario


def scales_of(scenario):
    return measure_scales(scenario, np.random.default_rng(0))


def test_the_post_decision_values_are_those_of_the_queue_under_the_policy_that_plays():
    scenario = Scenario(buffer_size=8)
    env = Learner(scenario, "ppo", 0, settings_for(scenario, "ppo")).knowledge.env
    env.seed(0)
    seen, rng = env.reset(), np.random.default_rng(0)
    for _ in range(200):
        seen = env.step(rng.integers(2, size=len(seen)))[0]

    # A fair coin moves the queue up or down with the same probability, unless it is at an end.
    move = np.exp(-3 / 10) / 2
    chain = move * (np.eye(5, k=1) + np.eye(5, k=-1))
    chain += np.diag(1 - chain.sum(axis=1))
    delivered = 2 * move * (np.arange(5) > 0)
    values = np.linalg.pinv(np.eye(5) - chain) @ (delivered - delivered.mean())
    queues = np.array([[1, 1, 3, bits] for bits in range(0, 10, 2)], np.float32)
    learned = env.fit.tables.locate(queues, queues).read(env.fit.values[:, 0])
    assert np.diff(learned) == pytest.approx(np.diff(values), abs=0.05)
    assert np.diff(values) == pytest.approx([1.6, 1.2, 0.8, 0.4])


@pytest.mark.parametrize(
    "fields",
    [
        {"buffer_size": 2},
        {"buffer_size": None, "mode": "power"},
        {"buffer_size": 6.6, "mode": "mixed", "correlation": 0.9},
        {"source_rate": 6, "relay_rate": 0.1, "buffer_size": 9},
        {"deadline": 1},
        {"relays": 3, "deadline": 32, "buffer_size": None},
        {"relays": 2, "buffer_size": 2, "outdated_csi": True, "observe_snr": False},
        {"relays": 32, "deadline": 20, "correlation": 0.5, "observe_source_snr": True},
    ],
    ids=str,
)
def test_every_state_falls_within_tables_of_a_bounded_size(fields):
    scenario = Scenario(**fields)
    tables, env = Tables(scenario, scales_of(scenario)), RelayVectorEnv(scenario, num_envs=32)
    seen, _ = env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(40):
        seen = env.step(env.action_space.sample())[0]
    at, weights = tables.locate(seen, seen)
    assert 0 <= at.min() <= at.max() < tables.size <= 1600
    assert weights.min() >= 0
    assert weights.sum(axis=1) == pytest.approx(round(weights[0].sum()))
    assert np.linalg.eigvalsh(tables.roughness()).min() > 0


@pytest.mark.parametrize("fields", [{"correlation": 0.99}, {"snr_db": 3}], ids=["slow", "weak"])
def test_the_tables_hold_what_two_links_are_worth_together(fields):
    scenario = Scenario.from_id("RelayCorrelated-v0", **fields)
    tables = Tables(scenario, scales_of(scenario))
    seen, _ = RelayVectorEnv(scenario, num_envs=4000).reset(seed=0)
    at, weights = tables.locate(seen, seen)
    features = np.zeros((len(seen), tables.size))
    np.put_along_axis(features, at, weights, axis=1)
    both_up = seen[:, 0] * seen[:, 1]
    fitted = features @ np.linalg.lstsq(features, both_up, rcond=None)[0]
    assert (both_up - fitted).var() < 0.25 * both_up.var()


@pytest.mark.parametrize(("delay_price", "power_price"), [(0.002, 3), (1e-5, 0.01)])
def test_the_prices_settle_where_the_sampled_costs_meet_the_limits(delay_price, power_price):
    scenario = Scenario(mode="power", max_delay=5)
    settings = settings_for(scenario, "ppo", changes={"limit_margin": 0})
    multipliers = RelayMultipliers(scenario, scales_of(scenario), settings)
    swing = [[0, 1, 0], [0, -1, 0]]
    for _ in range(3000):
        # A made-up learner, which meets the limits at the given prices.
        now = {name: price + 1e-12 for name, price in multipliers.prices.items()}
        delay = 5 * (delay_price / now["delay"]) ** 0.3
        power = scenario.power_budget * (power_price / now["power"]) ** 0.3
        paid = np.array([1.0, min(delay, 50), min(power, 20)]) + swing
        multipliers.update(paid, paid)
        multipliers.note_spread(1e-7)
    expected = {"delay": delay_price, "power": power_price}
    assert multipliers.prices == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("levels", [None, 3])
def test_the_learning_policy_has_the_probabilities_of_the_one_that_is_saved(levels):
    env = RelayEnv(mode="power", power_levels=levels)
    torch.manual_seed(0)
    made = (env.observation_space, env.action_space, lambda _: 0.0)
    learning, saved = EffectPolicy(*made), ActorCriticPolicy(*made)
    learning.action_net.bias.data.copy_(torch.linspace(0.7, -0.4, learning.action_net.out_features))
    saved.load_state_dict(learning.state_dict())
    seen = torch.tensor([[1.0, 1, 3, 4]]).repeat(20_000, 1)
    with torch.no_grad():
        actions, _, logs = learning(seen)
        law = saved.get_distribution(seen[:1]).distribution
    if levels:
        assert logs.exp() == pytest.approx(law.probs[0, actions], rel=1e-5)
        assert np.bincount(actions) / len(seen) == pytest.approx(law.probs[0], abs=0.015)
    else:
        source, silent = actions[:, 0] <= 0, law.cdf(torch.zeros(2))[0, 0]
        assert logs[source].exp() == pytest.approx(float(silent), rel=1e-5)
        assert float(source.float().mean()) == pytest.approx(float(silent), abs=0.015)
        expected = law.log_prob(actions[~source])[:, 1] + torch.log(1 - silent)
        assert (logs[~source] - expected).std() < 1e-5


def test_a_budget_that_allows_only_rare_bursts_is_used_and_not_shunned():
    link = {"snr_db": 14, "source_gain": 6.1, "relay_gain": 0.28, "source_rate": 4}
    scenario = Scenario(mode="power", buffer_size=4, power_budget_db=10, power_levels=2, **link)
    agent = relay_agents.train(scenario, seed=108, steps=100_000, checkpoints=3)
    assert relay_baselines.regret(agent, scenario).share_of_optimum > 0.5


@pytest.mark.filterwarnings("ignore:no checkpoint kept")
def test_a_queue_longer_than_any_learned_from_is_served_like_the_longest(tmp_path):
    scenario = Scenario(mode="power", buffer_size=None, power_budget_db=7)
    agent = relay_agents.train(scenario, steps=10_000, checkpoints=1, simulation_slots=1000)
    agent.save(tmp_path / "agent")
    longest = float(agent.sb3_model.policy.features_extractor.longest)
    assert 2 < longest <= 2 * 10_000 / agent.settings["n_envs"] + 10
    seen = np.array([[1, 1, 3, bits] for bits in (longest / 2, longest, 1e3, 1e6)], np.float32)
    for each in (agent, relay_agents.load(tmp_path / "agent"), PPO.load(tmp_path / "agent/model")):
        shorter, *others = each.predict(seen, deterministic=True)[0]
        assert np.allclose(others, others[0], rtol=0, atol=1e-6)
        assert not np.allclose(shorter, others[0], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("fields", "last_part"),
    [({"power_budget_db": 0}, 0.1), ({"power_budget_db": 0, "max_delay": 5}, 0.25), ({}, 0.25)],
    ids=["bursts", "bursts under a delay limit", "even power"],
)
def test_a_policy_that_may_drift_is_averaged_over_a_shorter_end(fields, last_part):
    scenario = Scenario(mode="power", buffer_size=20, **fields)
    changes = {"steps": 25_600, "average_over": 0.5, "settle_over": 0.25}
    learner = Learner(scenario, "ppo", 0, settings_for(scenario, "ppo", changes=changes))
    with own_torch_state():
        learner.learn()
    averaged = learner.knowledge.annealing._count
    assert averaged == pytest.approx(100 * last_part, abs=1)  # of 100 rollouts


@pytest.mark.parametrize(
    "change", [{"shape_rewards": False}, {"learn_potential": False}, {"gamma": 0.999}]
)
def test_without_post_decision_values_the_horizon_is_long_again(change):
    assert settings_for(Scenario(), "ppo")["gamma"] == 0
    plain = settings_for(Scenario(), "ppo", changes=change)
    assert plain["gamma"] == 0.999
    assert settings_for(Scenario(), "ppo", changes=plain) == plain
    with pytest.raises(ValueError, match="average_over needs learn_potential"):
        settings_for(Scenario(), "ppo", changes=change | {"average_over": 0.2})


@pytest.mark.parametrize(
    ("fields", "learned"),
    [
        ({"correlation": 0.9, "observe_source_snr": True}, True),
        ({"outdated_csi": True}, True),
        ({"correlation": 0.9}, False),
        ({"correlation": 0.9, "observe_source_snr": True, "relays": 2}, False),
        ({"correlation": 0.9, "observe_source_snr": True, "observe_snr": False}, False),
    ],
)
def test_no_post_decision_values_are_learned_where_the_channel_has_hidden_memory(fields, learned):
    assert settings_for(Scenario(**fields), "ppo").get("learn_potential", False) is learned
