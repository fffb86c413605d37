import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers

from relay_gym import RelayEnv, RelayVectorEnv

modes = pytest.mark.parametrize("mode", list(AutoresetMode))


def play(env, actions):
    """Steps of any vector env, with the resets that its autoreset mode leaves to the caller."""
    for action in actions:
        step = env.step(action)
        yield step
        if env.metadata["autoreset_mode"] is AutoresetMode.DISABLED and step[3].any():
            yield env.reset(options={"reset_mask": step[3]})


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, tuple | list) or theirs.dtype == object:
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        # numba's log and power may round the last digit otherwise than Python's.
        assert abs(ours.astype(float) - theirs).max() < 1e-10


@modes
@pytest.mark.parametrize("length", [7, 512])
@pytest.mark.parametrize("name", ["RelayFixedDelay-v0", "RelayMixed-v0", "RelayPowerDelay-v0"])
def test_a_vector_env_of_one_is_the_single_env(name, length, mode, random_actions):
    fields = {"max_episode_steps": length, "initial_queue": "uniform"}
    native = gym.make_vec(name, autoreset_mode=mode, **fields)
    single = gym.make_vec(name, 1, "sync", vector_kwargs={"autoreset_mode": mode}, **fields)
    assert isinstance(native, RelayVectorEnv)
    assert_same(native.reset(seed=5), single.reset(seed=5))
    actions = random_actions(native.action_space, length + 30)
    assert_same(list(play(native, actions)), list(play(single, actions)))


@modes
def test_the_mean_reward_is_the_same_under_each_autoreset_mode(mode):
    # A full buffer outlasts the episode, so each slot delivers 2 bits if the relay's link is up.
    count, length, episodes = 256, 5, 40
    env = RelayVectorEnv(
        num_envs=count, max_episode_steps=length, autoreset_mode=mode, initial_queue=120
    )
    env.reset(seed=0)
    steps = episodes * (length + (mode is AutoresetMode.NEXT_STEP))
    results = [step for step in play(env, np.ones((steps, count), int)) if len(step) == 5]
    slots, up = count * length * episodes, np.exp(-0.3)
    assert sum(step[3].sum() for step in results) == count * episodes
    mean = sum(step[1].sum() for step in results) / slots
    assert mean == pytest.approx(2 * up, abs=4 * 2 * np.sqrt(up * (1 - up) / slots))


@modes
def test_a_partial_reset_restarts_the_chosen_envs_alone(mode):
    env = RelayVectorEnv(num_envs=3, snr_db=80, max_episode_steps=4, autoreset_mode=mode)
    env.reset(seed=0)
    env.step([0, 0, 0])
    before = env.step([0, 0, 0])[0]
    after, info = env.reset(options={"reset_mask": np.array([False, True, False])})
    assert np.array_equal(after[[0, 2]], before[[0, 2]])
    assert after[:, 3].tolist() == [4, 0, 4]
    assert info["_queue"].tolist() == [False, True, False]

    steps = [step for step in play(env, [[0, 0, 0]] * 4) if len(step) == 5]
    assert [np.flatnonzero(step[3]).tolist() for step in steps] == [[], [0, 2], [], [1]]
    late = mode is AutoresetMode.NEXT_STEP
    assert steps[2][0][:, 3].tolist() == ([0, 6, 0] if late else [2, 6, 2])
    if mode is AutoresetMode.SAME_STEP:
        final = steps[1][4]
        assert final["final_obs"][1] is None
        assert final["final_obs"][0][3] == 8
        assert final["final_info"]["queue"].tolist() == [8, 0, 8]


SOME = np.array([False, True, False, True])


def started(mode, seed, played, **fields):
    env = RelayVectorEnv(num_envs=4, autoreset_mode=mode, initial_queue="uniform", **fields)
    env.reset(seed=seed)
    list(play(env, np.zeros((played, 4), int)))
    return env


def seen(env, steps):
    return np.array([step[0] for step in play(env, np.ones((steps, 4), int)) if len(step) == 5])


@pytest.mark.parametrize("seed", [7, [None, 8, 1, 10]])
@pytest.mark.parametrize("fields", [{}, {"correlation": 0.9}])
def test_a_seeded_partial_reset_replays_the_single_envs_with_those_seeds(seed, fields):
    env = started("NextStep", None, 100, **fields)
    first = env.reset(seed=seed, options={"reset_mask": SOME})[0]
    ours = np.array([first, *seen(env, 600)])
    for lane in (1, 3):
        single = RelayEnv(initial_queue="uniform", **fields)
        theirs = [single.reset(seed=7 + lane)[0], *(single.step(1)[0] for _ in range(600))]
        assert np.array_equal(ours[:, lane], theirs)


@modes
def test_the_seed_of_a_partial_reset_fixes_the_later_episodes_too(mode):
    runs = []
    for earlier_seed, played in [(0, 3), (1, 505)]:
        env = started(mode, earlier_seed, played, max_episode_steps=50)
        env.reset(seed=7, options={"reset_mask": SOME})
        runs.append(seen(env, 200)[:, SOME])
    assert np.array_equal(*runs)
    assert len(np.unique(runs[0][..., 2])) == runs[0][..., 2].size


@modes
def test_a_seeded_partial_reset_leaves_the_other_envs_their_fading(mode):
    env, untouched = (started(mode, 0, 3, max_episode_steps=700) for _ in range(2))
    env.reset(seed=7, options={"reset_mask": SOME})
    assert np.array_equal(seen(env, 600)[:, ~SOME], seen(untouched, 600)[:, ~SOME])
    for each in (env, untouched):
        each.reset(seed=1)
    assert np.array_equal(seen(env, 600), seen(untouched, 600))


def test_without_autoreset_an_ended_episode_must_be_reset():
    env = RelayVectorEnv(max_episode_steps=1, autoreset_mode="disabled")
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0])
    env.reset(seed=0)
    env.step([0])
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0])


@pytest.mark.filterwarnings("error")
def test_gymnasiums_vector_wrappers_see_the_true_episodes(random_actions):
    native = gym.make_vec("RelayPower-v0", 4, max_episode_steps=20, power_price=0)
    env = wrappers.RecordEpisodeStatistics(wrappers.ClipAction(native))
    env = wrappers.NormalizeReward(wrappers.NormalizeObservation(env))
    env.reset(seed=0)
    delivered, episodes = np.zeros(4), 0
    for action in random_actions(native.action_space, 63):
        info = env.step(action)[4]
        delivered += info["delivered"]
        if "episode" in info:
            assert info["episode"]["l"].tolist() == [20] * 4
            assert info["episode"]["r"] == pytest.approx(delivered)
            delivered[:], episodes = 0, episodes + 1
    assert episodes == 3


def test_infos_unpack_into_a_list_of_dicts():
    env = wrappers.DictInfoToList(RelayVectorEnv(num_envs=2, snr_db=80))
    env.reset(seed=0)
    assert [info["arrived"] for info in env.step([0, 1])[4]] == [2, 0]


def test_lanes_fade_independently():
    env = RelayVectorEnv(num_envs=8)
    env.reset(seed=0)
    capacity = np.array([env.step(np.zeros(8, int))[0][:, 2] for _ in range(900)])
    assert abs(np.corrcoef(capacity.T) - np.eye(8)).max() < 4 / np.sqrt(900)


def test_a_list_of_seeds_is_reproducible():
    env = RelayVectorEnv(num_envs=2)
    first = env.reset(seed=[1, 2])[0]
    assert np.array_equal(env.reset(seed=np.array([1, 2]))[0], first)
    assert not np.array_equal(env.reset(seed=[1, 3])[0], first)
    with pytest.raises(ValueError, match="seed must be one number or 2"):
        env.reset(seed=[1, 2, 3])


def test_actions_in_any_container_are_the_same(rollout):
    def steps(actions):
        env = RelayVectorEnv(num_envs=2, initial_queue=9)
        env.reset(seed=0)
        return rollout(env, [actions] * 5)

    strided = np.array([0, 9, 1])[::2]
    for form in ([0, 1], [[0], [1]], [False, True], np.int8([0, 1]), np.float32([0, 1]), strided):
        assert steps(form) == steps(np.array([0, 1]))


@pytest.mark.parametrize("played", [3, 511, 520], ids=["early", "end of a block", "autoreset"])
@pytest.mark.parametrize(
    ("mode", "bad"),
    [
        ("fixed", np.array([0, 2])),
        ("fixed", np.array([-1, 0])),
        ("fixed", [0, np.nan]),
        ("fixed", [0, 1, 0]),
        ("power", [[1, 0], [1, np.nan]]),
    ],
)
def test_a_bad_action_leaves_every_env_as_it_was(mode, bad, played):
    env = RelayVectorEnv(mode=mode, num_envs=2, max_episode_steps=520)
    env.reset(seed=0)
    action = np.zeros(env.action_space.shape, env.action_space.dtype)
    for _ in range(played):
        env.step(action)
    before = pickle.dumps(env)
    with pytest.raises(ValueError, match=r"actions? must"):
        env.step(bad)
    assert pickle.dumps(env) == before


@pytest.mark.parametrize(
    ("name", "value"),
    [("num_envs", 0), ("max_episode_steps", 0), ("autoreset_mode", "x"), ("render_mode", "ansi")],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        RelayVectorEnv(**{name: value})
