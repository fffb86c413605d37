import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

from relay_gym import RelayEnv, Scenario

KEYS = {"delivered", "arrived", "dropped", "queue", "power", "delay_cost", "power_cost", "cost"}
COPIERS = [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))]


@pytest.mark.filterwarnings("error")
def test_every_id_passes_gymnasiums_checker(env_id, monkeypatch):
    monkeypatch.setattr("matplotlib.get_backend", lambda: "agg")  # no window on a desktop
    check_env(gym.make(env_id).unwrapped)


def test_every_id_passes_sb3s_checker(env_id, recwarn):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    recwarn.clear()
    checker.check_env(gym.make(env_id))
    assert not recwarn.list


def test_an_episode_is_truncated_at_1000_slots_and_never_terminates(env_id, random_actions):
    env = gym.make(env_id)
    env.reset(seed=0)
    ends = [env.step(action)[2:4] for action in random_actions(env.action_space, 1000)]
    assert ends == [(False, False)] * 999 + [(False, True)]


def test_infos_have_the_same_plain_floats_at_every_step(env_id, random_actions):
    env = gym.make(env_id)
    infos = [env.reset(seed=0)[1]]
    for action in random_actions(env.action_space, 50):
        _, reward, _, _, info = env.step(action)
        assert type(reward) is float
        infos.append(info)
    assert all(set(info) == KEYS for info in infos)
    assert {type(value) for info in infos for value in info.values()} == {float}


def test_the_fading_depends_on_the_seed_alone(env_id, random_actions):
    def fading(seed, action_seed, **fields):
        env = gym.make(env_id, **fields)
        env.reset(seed=seed)
        actions = random_actions(env.action_space, 600, action_seed)
        return np.array([env.step(action)[0][:3] for action in actions])

    assert np.array_equal(fading(1, 0), fading(1, 1, initial_queue="uniform"))
    assert not np.array_equal(fading(1, 0), fading(2, 0))


@pytest.mark.parametrize("copier", COPIERS, ids=["deepcopy", "pickle"])
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_copy_taken_mid_episode_continues_alike(env_id, make, copier, random_actions, rollout):
    env = make(env_id, correlation=0.9)
    actions = random_actions(env.action_space, 600)
    env.reset(seed=3)
    rollout(env, actions[:450])
    twin = copier(env)
    assert rollout(env, actions[450:]) == rollout(twin, actions[450:])
    assert np.array_equal(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_what_was_returned_never_changes(make, random_actions):
    env = make("RelayMixedDelay-v0", max_episode_steps=550)
    returned = [env.reset(seed=0)]
    snapshots = [pickle.dumps(returned[0])]
    for action in random_actions(env.action_space, 600):
        returned.append(env.step(action))
        snapshots.append(pickle.dumps(returned[-1]))
    env.reset()
    assert [pickle.dumps(each) for each in returned] == snapshots


def test_writing_into_an_observation_does_not_reach_the_env(rollout):
    env, twin = RelayEnv(), RelayEnv()
    env.reset(seed=0)[0][:] = 7
    twin.reset(seed=0)
    assert rollout(env, [0, 0, 1]) == rollout(twin, [0, 0, 1])


@pytest.mark.parametrize(
    "kind", [np.int64, np.int8, np.uint8, np.array, bool, float, np.atleast_1d]
)
def test_every_form_of_an_integer_is_the_same_action(kind, rollout):
    actions = [0, 0, 1, 0, 1, 1] * 5
    env, twin = RelayEnv(), RelayEnv()
    env.reset(seed=0)
    twin.reset(seed=0)
    assert rollout(env, map(kind, actions)) == rollout(twin, actions)


def test_power_runs_from_silence_through_the_budget_to_the_peak():
    def power(action, **fields):
        env = RelayEnv(mode="power", initial_queue=50, power_budget_db=20, **fields)
        env.reset(seed=0)
        return env.step(action)[4]["power"]

    levels = [-9, -1, 0, 0.5, 1, 9]
    expected = [0, 0, 100, 1600 * 0.75**4, 1600, 1600]
    assert [power([1, level]) for level in levels] == pytest.approx(expected)
    assert [power(action, power_levels=3) for action in (1, 2, 3)] == pytest.approx([0, 100, 1600])


BAD_ACTIONS = [
    *[({}, bad) for bad in (2, -1, 0.5, np.nan, None, "1", [0, 1], np.int64(2), 2**70)],
    *[({"mode": "power"}, bad) for bad in (0, [np.nan, 0], np.float32([1, np.inf]), [1, 0, 0])],
    *[({"mode": "power"}, np.array([1, 0], kind)) for kind in (object, "m8[ns]", complex)],
    ({"mode": "power"}, np.bytes_(b"ab")),
    ({"mode": "power", "power_levels": 3}, 4),
]


@pytest.mark.parametrize(("fields", "action"), BAD_ACTIONS)
def test_a_bad_action_is_named_and_leaves_the_env_as_it_was(fields, action):
    env = RelayEnv(**fields)
    env.reset(seed=0)
    before = pickle.dumps(env)
    with pytest.raises(ValueError, match="action must be"):
        env.step(action)
    assert pickle.dumps(env) == before


@pytest.mark.parametrize("seed", [-1, 0.5, "abc"])
def test_a_bad_seed_is_named_and_leaves_the_env_as_it_was(seed):
    env = RelayEnv()
    env.reset(seed=0)
    before = pickle.dumps(env)
    with pytest.raises(ValueError, match="seed must be"):
        env.reset(seed=seed)
    assert pickle.dumps(env) == before


def test_an_env_must_be_reset_first():
    env = RelayEnv(render_mode="ansi")
    for call in (lambda: env.step(0), env.action_masks, env.render):
        with pytest.raises(gym.error.ResetNeeded):
            call()


def test_a_uniform_start_draws_whole_packets_in_fixed_mode_alone():
    def starts(mode):
        env = RelayEnv(mode=mode, buffer_size=7, initial_queue="uniform")
        return {env.reset(seed=seed)[1]["queue"] for seed in range(60)}

    assert starts("fixed") == {0, 2, 4, 6}
    mixed = starts("mixed")
    assert len(mixed) == 60
    assert 0 <= min(mixed) < 1 < 6 < max(mixed) <= 7


def test_a_spec_survives_json():
    spec = gym.make("RelayFixedDelay-v0", snr_db=15).spec
    remade = gym.make(EnvSpec.from_json(spec.to_json()))
    assert remade.unwrapped.scenario == Scenario.from_id("RelayFixedDelay-v0", snr_db=15)


def test_stepping_one_env_loads_nothing_heavy(run_python):
    done = run_python("""
        import json, sys, gymnasium as gym
        for name, mode in [("Fixed", None), ("Mixed", "ansi"), ("Power", "rgb_array")]:
            env = gym.make(f"relay_gym:Relay{name}-v0", render_mode=mode, disable_env_checker=True)
            env.reset(seed=0)
            env.step(env.action_space.sample())
        print(json.dumps(list(sys.modules)))
    """)
    loaded = set(json.loads(done.stdout))
    assert "relay_gym.env" in loaded
    assert not loaded & {"torch", "numba", "matplotlib", "scipy", "relay_baselines"}


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_scenario_field_is_not_ignored_as_an_option_of_reset(make):
    env = make("RelayFixed-v0")
    with pytest.raises(ValueError, match="initial_queue is no option of reset"):
        env.reset(options={"initial_queue": 4})
    assert env.reset(options={"for_a_wrapper": 1})[0].shape[-1] == 4
