import random
import sys

import numpy as np
import pytest
import stable_baselines3
import torch

import relay_agents
import relay_baselines
from relay_gym import ENV_IDS, Scenario

pytestmark = pytest.mark.filterwarnings("ignore:no checkpoint kept")

# So that their scores are exact and quick.
SMALLER = {
    "RelayNetworkDeadline-v0": {"deadline": 3},
    "RelayNetworkLarge-v0": {"relays": 4, "source_gain": 1, "relay_gain": 2, "buffer_size": 2},
}


def test_ppo_learns_its_price_and_beats_the_papers_protocol_within_the_delay_limit():
    scenario = Scenario.from_id("RelayFixedDelay-v0", buffer_size=20, observe_snr=False)
    agent = relay_agents.train(scenario, steps=400_000, checkpoints=20)
    metrics = relay_baselines.evaluate(agent, scenario)
    assert metrics == agent.best.metrics
    assert metrics.keeps_limits(scenario)
    assert metrics.throughput > relay_baselines.make("delay_limited", scenario).theory().throughput
    optimal = relay_baselines.solve(scenario).delay_price
    assert abs(agent.last.delay_price - optimal) < abs(agent.history[0].delay_price - optimal) / 2


@pytest.mark.parametrize(
    ("env_id", "algo", "fields"),
    [
        *[(env_id, "ppo", {}) for env_id in ENV_IDS if env_id not in SMALLER],
        *[(env_id, "ppo", fields) for env_id, fields in SMALLER.items()],
        ("RelayNetworkDelay-v0", "dqn", {}),
        ("RelayMixedDelay-v0", "dqn", {}),
        ("RelayPower-v0", "dqn", {"power_levels": 3}),
        ("RelayPower-v0", "sac", {}),
        ("RelayFixed-v0", "ppo", {"snr_db": -30}),
        ("RelayMixed-v0", "ppo", {"snr_db": 80}),
    ],
)
def test_the_agent_is_sb3s_own_model_and_scores_as_its_best_checkpoint(
    train_tiny, env_id, algo, fields
):
    agent = train_tiny(env_id, algo, fields=fields)
    assert type(agent.sb3_model) is getattr(stable_baselines3, algo.upper())
    assert relay_baselines.evaluate(agent, agent.scenario) == agent.best.metrics
    assert agent.last.steps == agent.settings["steps"]
    action, _ = agent.predict(relay_agents.make_vec_env(agent.scenario, 1, 0).reset()[0])
    assert agent.action_space.contains(action)


def test_the_seed_alone_fixes_the_weights(train_tiny, weights):
    first, again, other = (train_tiny("RelayFixed-v0", seed=seed) for seed in (1, 1, 2))
    assert weights(first.sb3_model) == weights(again.sb3_model) != weights(other.sb3_model)
    assert first.last.metrics == again.last.metrics


def test_training_leaves_the_callers_generators_and_threads_alone(train_tiny):
    def state():
        _, key, position, *_ = np.random.get_state()  # noqa: NPY002
        legacy = key.tolist(), position
        return random.getstate(), legacy, torch.get_rng_state().tolist(), torch.get_num_threads()

    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        before = state()
        train_tiny("RelayFixed-v0", "dqn")
        assert state() == before
    finally:
        torch.set_num_threads(threads)


def test_untuned_ppo_has_sb3s_defaults():
    scenario = Scenario(buffer_size=4)
    model = relay_agents.train(scenario, tuned=False, steps=64, n_steps=64).sb3_model
    default = stable_baselines3.PPO("MlpPolicy", relay_agents.make_vec_env(scenario, 1))
    assert str(model.policy) == str(default.policy)
    for name in ("n_envs", "learning_rate", "batch_size", "n_epochs", "gamma", "gae_lambda"):
        assert getattr(model, name) == getattr(default, name)


def test_progress_rises_to_one_and_reports_every_checkpoint(train_tiny):
    calls = []
    agent = train_tiny("RelayFixed-v0", checkpoints=2, progress=lambda *call: calls.append(call))
    shares = [share for share, _ in calls]
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == (0, 1)
    assert [checkpoint for _, checkpoint in calls if checkpoint] == agent.history


def test_ctrl_c_keeps_the_best_agent_so_far(train_tiny, tmp_path, ctrl_c):
    seen = []

    def press_at_the_third(share, checkpoint):
        seen.extend([checkpoint] if checkpoint else [])
        if len(seen) == 3:
            ctrl_c()

    with pytest.raises(relay_agents.TrainingInterrupted) as caught:
        train_tiny("RelayFixed-v0", steps=8192, checkpoints=30, progress=press_at_the_third)

    assert isinstance(caught.value, KeyboardInterrupt)
    agent = relay_agents.load(caught.value.agent.save(tmp_path / "agent"))
    assert agent.interrupted
    assert agent.history == seen
    most = max(checkpoint.metrics.throughput for checkpoint in seen)
    assert relay_baselines.evaluate(agent, agent.scenario).throughput == most


def test_a_limit_that_no_checkpoint_keeps_is_a_warning(train_tiny):
    with pytest.warns(UserWarning, match="no checkpoint kept the limits"):
        agent = train_tiny("RelayFixedDelay-v0", fields={"max_delay": 1.01})
    assert not agent.best.feasible


def test_correlated_fading_in_mixed_mode_is_scored_by_simulation(train_tiny):
    agent = train_tiny("RelayMixed-v0", "dqn", fields={"correlation": 0.9}, simulation_slots=1000)
    assert [each.metrics.throughput_ci is not None for each in agent.history] == [True, True]


def test_tensorboard_gets_the_scores_and_the_prices(train_tiny, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    agent = train_tiny("RelayFixedDelay-v0", tensorboard=tmp_path)
    (folder,) = tmp_path.iterdir()
    log = EventAccumulator(str(folder)).Reload()
    for tag, expected in [
        ("checkpoint/throughput", [each.metrics.throughput for each in agent.history]),
        ("prices/delay_price", [each.delay_price for each in agent.history]),
    ]:
        assert [event.value for event in log.Scalars(tag)] == pytest.approx(expected)


def test_missing_tensorboard_is_named_before_training(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    with pytest.raises(ImportError, match="pip install tensorboard"):
        relay_agents.train("RelayFixed-v0", tensorboard=tmp_path)


@pytest.mark.parametrize(
    ("env_id", "keywords", "message"),
    [
        ("RelayFixed-v0", {"algo": "a2c"}, "algo must be 'ppo' or 'dqn' or 'sac'"),
        ("RelayFixed-v0", {"algo": "sac"}, "sac needs continuous actions"),
        ("RelayNetwork-v0", {"algo": "sac"}, "this scenario takes ppo or dqn"),
        ("RelayPower-v0", {"algo": "dqn"}, "set power_levels"),
        ("RelayFixed-v0", {"seed": -1}, "seed must be"),
        ("RelayFixed-v0", {"steps": 0}, "steps must be"),
        ("RelayFixed-v0", {"gamma": float("nan")}, "gamma must be"),
        ("RelayFixed-v0", {"learning_rat": 0.1}, "did you mean learning_rate"),
        ("RelayFixed-v0", {"snr_db": 20}, "a field of the scenario"),
        ("RelayFixed-v0", {"net_arch": [0]}, "net_arch must be"),
        ("RelayFixed-v0", {"progress": True}, "progress must be"),
    ],
)
def test_bad_arguments_are_refused_by_name(env_id, keywords, message):
    with pytest.raises(ValueError, match=message):
        relay_agents.train(env_id, **keywords)


def test_settings_may_arrive_as_text(train_tiny):
    typed = {"steps": "1e3", "net_arch": "[4, 4]", "shape_rewards": "False", "gamma": " 0.9"}
    clean = {"steps": 1000, "net_arch": [4, 4], "shape_rewards": False, "gamma": 0.9}
    assert clean.items() <= train_tiny("RelayFixed-v0", **typed).settings.items()
