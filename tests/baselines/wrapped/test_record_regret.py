import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

import relay_agents
from relay_baselines import NotExact, RecordRegret, RecordVectorRegret, make, regret, solve
from relay_gym import RelayEnv, RelayVectorEnv, Scenario

ID, FIELDS = "RelayFixedDelay-v0", {"buffer_size": 8}


def optimal_costs(scenario):
    """By plain value iteration: the cost of each [packets, O_S, O_R, action]."""
    price, packets = solve(scenario).delay_price, int(scenario.buffer_size / 2)
    held, source, relay, action = np.ix_(range(packets + 1), (0, 1), (0, 1), (0, 1))
    sent = action * relay * (held > 0)
    after = held - sent + (1 - action) * source * (held < packets)
    reward = 2 * sent - price * (2 * after - scenario.max_delay * 2 * sent)
    up = np.exp(-3 / scenario.source_snr)
    probabilities, values = np.outer([1 - up, up], [1 - up, up]), np.zeros(packets + 1)
    for _ in range(3000):
        worth = reward + values[after]
        values = (values + (worth.max(axis=3) * probabilities).sum(axis=(1, 2))) / 2
        values -= values[0]
    return worth.max(axis=3, keepdims=True) - worth


@pytest.fixture(scope="module")
def cost():
    table = optimal_costs(Scenario.from_id(ID, **FIELDS))

    def of(seen, actions):
        source, relay, _, queue = np.asarray(seen).astype(int).T
        return table[queue // 2, source, relay, actions]

    return of


class Spy(gym.Wrapper):
    """Notes what the env itself is in and is told."""

    def reset(self, **keywords):
        self.slots, result = [], self.env.reset(**keywords)
        self.seen = result[0].copy()
        return result

    def step(self, action):
        result = self.env.step(action)
        self.slots.append((self.seen, action))
        self.seen = result[0].copy()
        return result


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return *self.env.step(1 - action)[:4], {}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: env,
        lambda env: wrappers.StickyAction(wrappers.DelayObservation(env, 2), 0.5),
        lambda env: wrappers.NormalizeReward(wrappers.NormalizeObservation(env)),
        lambda env: Twice(RecordRegret(env)),
    ],
)
def test_a_step_costs_what_value_iteration_says_whatever_lies_between(cost, wrap):
    spy = Spy(gym.make(ID, delay_price=1.0, **FIELDS))
    env, plain = RecordRegret(wrap(spy)), wrap(gym.make(ID, delay_price=1.0, **FIELDS))
    assert env.reset(seed=1)[1]["regret"] == 0
    plain.reset(seed=1)
    total = 0.0
    for action in np.random.default_rng(0).integers(2, size=300):
        spy.slots.clear()
        (seen, reward, _, _, info), unchanged = env.step(action), plain.step(action)
        assert (seen.tolist(), reward) == (unchanged[0].tolist(), unchanged[1])
        right = sum(cost(*slot) for slot in spy.slots)
        assert info["regret"] == pytest.approx(right, abs=1e-7)
        total += right
    env.reset()
    assert env.total_regret == pytest.approx(total)
    assert total > 30


@pytest.mark.parametrize("autoreset", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("kind", ["native", "sync", "async"])
def test_each_copy_of_a_vector_env_pays_for_its_own_slots(cost, kind, autoreset):
    if kind == "native":
        bare = gym.make_vec(ID, 2, autoreset_mode=autoreset, max_episode_steps=7, **FIELDS)
    else:
        vector = {"autoreset_mode": autoreset}
        bare = gym.make_vec(ID, 2, kind, vector, max_episode_steps=7, **FIELDS)
    flipped = wrappers.vector.TransformAction(bare, lambda actions: 1 - actions)
    envs = RecordVectorRegret(flipped)
    seen, resetting, total = envs.reset(seed=0)[0], np.zeros(2, bool), 0.0
    for actions in np.random.default_rng(0).integers(2, size=(40, 2)):
        right = cost(seen, 1 - actions) * ~resetting
        seen, _, _, ended, info = envs.step(actions)
        np.testing.assert_allclose(info["regret"], right, atol=1e-7)
        total += right
        if autoreset == "NextStep":
            resetting = ended
        elif ended.any() and autoreset == "SameStep":
            np.testing.assert_allclose(info["final_info"]["regret"], right, atol=1e-7)
        elif ended.any():
            seen = envs.reset(options={"reset_mask": ended})[0]
    envs.close()
    np.testing.assert_allclose(envs.total_regret, total, atol=1e-6)
    assert total.min() > 1


@pytest.mark.parametrize("kind", ["wrapper_class", "in workers", "around", "native"])
def test_sb3s_vector_envs_report_it(cost, kind):
    keywords = {"env_kwargs": FIELDS | {"max_episode_steps": 7}}
    if kind == "in workers":
        keywords |= {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    if kind == "native":
        envs = RecordVectorRegret(relay_agents.make_vec_env(ID, 2, **keywords["env_kwargs"]))
    elif kind == "around":
        envs = RecordVectorRegret(VecNormalize(make_vec_env(ID, 2, **keywords), norm_obs=False))
    else:
        envs = make_vec_env(ID, 2, wrapper_class=RecordRegret, **keywords)
    envs.seed(0)
    seen, total = envs.reset(), 0.0
    for actions in np.random.default_rng(0).integers(2, size=(30, 2)):
        right = cost(seen, actions)
        seen, _, _, infos = envs.step(actions)
        np.testing.assert_allclose([info["regret"] for info in infos], right, atol=1e-7)
        total += right
    found = envs.total_regret if hasattr(envs, "venv") else envs.get_attr("total_regret")
    envs.close()
    np.testing.assert_allclose(found, total, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("random", Scenario(source_rate=3, buffer_size=12, retransmit=False)),
        ("greedy", Scenario(buffer_size=None)),
        ("greedy", Scenario(mode="mixed", buffer_size=None)),
        ("random", Scenario(mode="mixed", max_delay=3, buffer_size=9, snr_db=14)),
        ("random", Scenario(mode="power", buffer_size=4, power_budget_db=7)),
        ("random", Scenario(mode="power", buffer_size=4, power_budget_db=7, power_levels=3)),
    ],
)
def test_the_mean_cost_is_the_priced_gap_and_one_env_agrees_with_many(name, scenario):
    policy = make(name, scenario, seed=0)
    envs = RecordVectorRegret(RelayVectorEnv(scenario, num_envs=256, max_episode_steps=None))
    seen = envs.reset(seed=0)[0]
    for step in range(900):
        if step == 100:
            warm = envs.total_regret
        seen = envs.step(policy.predict(seen)[0])[0]
    means = (envs.total_regret - warm) / 800
    assert means.mean() == pytest.approx(regret(policy, scenario).priced_gap, abs=means.std() / 4)

    one, lane = RecordRegret(RelayEnv(scenario)), RecordVectorRegret(RelayVectorEnv(scenario))
    seen, _ = one.reset(seed=3)[0], lane.reset(seed=3)
    for _ in range(200):
        action = policy.predict(seen)[0]
        seen, *_, info = one.step(action)
        assert info["regret"] == pytest.approx(lane.step(action[None])[4]["regret"][0], abs=1e-9)


def test_the_values_grow_with_a_queue_that_leaves_the_optimums_range():
    unlimited = Scenario(buffer_size=None, max_delay=3.1, snr_db=20)
    totals = []
    for scenario in (unlimited, unlimited.replace(buffer_size=2000)):
        env = RecordRegret(RelayEnv(scenario))
        env.reset(seed=0)
        queues = [env.step(0)[4]["queue"] for _ in range(300)]
        totals.append(env.total_regret)
    assert queues[-1] > 500
    assert totals[0] == pytest.approx(totals[1], rel=1e-6)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_counts_on_by_itself(clone):
    env = RecordRegret(gym.make(ID, **FIELDS))
    env.reset(seed=0)
    other = clone(env)
    costs = [other.step(0)[4]["regret"] for _ in range(20)]
    assert env.total_regret == 0 < other.total_regret
    assert [env.step(0)[4]["regret"] for _ in range(20)] == costs
    assert isinstance(gym.make(env.spec), RecordRegret)


def test_unequal_copies_are_each_held_to_their_own_optimum():
    makers = [partial(gym.make, ID, snr_db=snr, **FIELDS) for snr in (10, 15)]
    envs = RecordVectorRegret(gym.vector.SyncVectorEnv(makers))
    singles = [RecordRegret(make_one()) for make_one in makers]
    envs.reset(seed=0)
    for seed, env in enumerate(singles):
        env.reset(seed=seed)
        for _ in range(20):
            env.step(0)
    for _ in range(20):
        envs.step(np.zeros(2, int))
    np.testing.assert_allclose(envs.total_regret, [env.total_regret for env in singles])


def test_what_has_no_regret_is_refused_at_once():
    with pytest.raises(NotExact, match="correlation"):
        RecordRegret(gym.make("RelayMixed-v0", correlation=0.9))
    with pytest.raises(TypeError, match="RecordVectorRegret"):
        RecordRegret(gym.make_vec(ID, 2))
    with pytest.raises(TypeError, match="takes RecordRegret"):
        RecordVectorRegret(gym.make(ID))
    with pytest.raises(TypeError, match="relay envs"):
        RecordVectorRegret(gym.make_vec("CartPole-v1", 2, "sync"))


class Remaking(gym.Wrapper):
    def reset(self, **keywords):
        self.env = gym.make(ID, max_episode_steps=5, **FIELDS)
        return self.env.reset(**keywords)


@pytest.mark.filterwarnings("ignore:Remaking cannot be tried")
def test_an_env_that_is_made_anew_for_each_episode_is_followed(cost):
    env = RecordRegret(wrappers.Autoreset(Remaking(gym.make(ID))))
    seen, ended = env.reset(seed=0)[0], False
    for _ in range(30):
        right = 0 if ended else cost(seen, 0)
        seen, _, _, ended, info = env.step(0)
        assert info["regret"] == pytest.approx(right, abs=1e-7)
    assert env.total_regret > 1
    with pytest.raises(ValueError, match="replaced its env"):
        RecordVectorRegret(gym.make_vec(ID, 2, "sync", wrappers=[Remaking])).reset()
