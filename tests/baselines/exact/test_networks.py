"""`evaluate` reads SB3's action distributions as their own `predict` samples them."""

import math

import gymnasium as gym
import pytest
from scipy import stats

import relay_gym
from relay_baselines.exact import NotExact, evaluate, limit_tolerance
from relay_gym import Scenario, simulate

sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")
torch = pytest.importorskip("torch")


def untrained(algorithm, scenario, **options):
    """A small model whose choices depend strongly on what it sees."""
    env = gym.make("RelayFixed-v0", **scenario.to_dict())
    model = algorithm("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **options)
    with torch.no_grad():
        for parameter in model.policy.parameters():
            parameter.normal_(0, 0.3)
    return model


@pytest.mark.parametrize(
    ("algorithm", "fields"),
    [
        (sb3.PPO, {"mode": "fixed"}),
        (sb3.PPO, {"mode": "mixed"}),
        (sb3.PPO, {"mode": "power"}),
        (sb3.A2C, {"mode": "power", "power_levels": 4}),
        (sb3.DQN, {"mode": "fixed"}),
        (sb3.SAC, {"mode": "power", "buffer_size": 4}),
        (contrib.MaskablePPO, {"mode": "fixed"}),
    ],
)
def test_exact_scores_agree_with_sampled_actions(algorithm, fields, within_interval):
    scenario = Scenario(**{"buffer_size": 6} | fields)
    model = untrained(algorithm, scenario)
    model.exploration_rate = 0.3  # read by DQN alone
    exact = evaluate(model, scenario, deterministic=False, fallback=False)
    run = simulate(model, scenario, 100_000, deterministic=False, lanes=100)
    accuracy = limit_tolerance(scenario)
    assert exact.throughput > 0.01
    assert within_interval(exact.throughput, run.throughput_ci, accuracy)
    assert within_interval(exact.power, run.power_ci, accuracy)
    assert within_interval(exact.delay, run.delay_ci, accuracy)


@pytest.mark.parametrize(("mean", "deviation"), [(-0.7, 1.0), (0.0, 2.0), (0.8, 7.0)])
def test_a_wide_squashed_distribution_of_powers_is_integrated_to_the_stated_error(mean, deviation):
    scenario = Scenario(mode="power", buffer_size=2)
    model = untrained(sb3.SAC, scenario)
    with torch.no_grad():
        for layer, bias in [("mu", mean), ("log_std", math.log(deviation))]:
            getattr(model.actor, layer).weight[:] = 0
            getattr(model.actor, layer).bias[:] = torch.tensor([0, bias])
    found = evaluate(model, scenario, deterministic=False)

    # A fair coin picks the link, and a packet fits only into the empty buffer.
    peak, exponent = scenario.peak_power, math.log2(scenario.peak_power / 10)
    level = stats.norm(mean, deviation).expect(lambda x: ((math.tanh(x) + 1) / 2) ** exponent)
    up = math.exp(-0.3)
    empty = found.throughput / up
    truth = 10 * up / 2 + (1 - empty) * peak * level / 2
    assert abs(found.power / truth - 1) <= found.error <= 1e-3


def test_deterministic_scores_the_likeliest_action():
    scenario = Scenario(buffer_size=6)
    model = untrained(contrib.MaskablePPO, scenario)

    def likeliest(seen):
        masks = relay_gym.action_masks(scenario, seen)
        return model.predict(seen, deterministic=True, action_masks=masks)[0]

    greedy = evaluate(model, scenario, deterministic=True)
    assert greedy == evaluate(likeliest, scenario) != evaluate(model, scenario)


def test_a_recurrent_model_is_refused():
    model = contrib.RecurrentPPO("MlpLstmPolicy", gym.make("RelayFixed-v0"))
    with pytest.raises(NotExact, match="recurrent"):
        evaluate(model, "RelayFixed-v0")


def test_a_model_of_another_action_space_is_refused():
    with pytest.raises(ValueError, match="the policy acts in Discrete"):
        evaluate(untrained(sb3.PPO, Scenario()), "RelayPower-v0")
