import contextlib
import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

import relay_agents
from relay_baselines import NotExact, RecordRegret, evaluate, make, policy_map, regret
from relay_gym import RelayEnv, Scenario, simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIELDS = {"buffer_size": 8, "observe_snr": False}
FIXED = Scenario(**FIELDS)
SCALE = np.array([1, 1, 4, 8], np.float32)


def fixed(**fields):
    return gym.make("RelayFixed-v0", **FIELDS, **fields)


def power():
    return gym.make("RelayPower-v0", buffer_size=4, power_budget_db=7)


def patient(seen):
    return ((seen[:, 1] > 0) & ((seen[:, 3] > 3) | (seen[:, 0] == 0))).astype(int)


def patient_scaled(seen):
    return patient(seen * SCALE)


@pytest.fixture(scope="module")
def right():
    return evaluate(patient, FIXED).throughput


class Scaled(gym.ObservationWrapper):
    def observation(self, seen):
        return seen / SCALE


class ScaledInPlace(gym.ObservationWrapper):
    """Given a batch, it would scale rows."""

    def observation(self, seen):
        seen[2] /= 4
        seen[3] /= 8
        return seen


class ScaledByStep(gym.Wrapper):
    def reset(self, **keywords):
        seen, info = self.env.reset(**keywords)
        return seen / SCALE, info

    def step(self, action):
        seen, *rest, info = self.env.step(action)
        return np.append(seen[:3], info["queue"]).astype(np.float32) / SCALE, *rest, info


class ScaledEnv(RelayEnv):
    def reset(self, **keywords):
        seen, info = super().reset(**keywords)
        return seen / SCALE, info

    def step(self, action):
        seen, *rest = super().step(action)
        return seen / SCALE, *rest


class VecScaled(gym.vector.VectorWrapper):
    def reset(self, **keywords):
        seen, info = self.env.reset(**keywords)
        return seen / SCALE, info

    def step(self, actions):
        seen, *rest = self.env.step(actions)
        return seen / SCALE, *rest


def in_workers():
    makers = [lambda: wrappers.TransformObservation(fixed(), lambda x: x / SCALE, None)] * 2
    return SubprocVecEnv(makers, "fork")


SCALING = {
    "observation wrapper": lambda: RecordRegret(Scaled(fixed())),
    "in place": lambda: ScaledInPlace(fixed()),
    "own step": lambda: wrappers.NormalizeReward(ScaledByStep(fixed())),
    "subclass": lambda: ScaledEnv(FIXED),
    "sync": lambda: gym.make_vec("RelayFixed-v0", 3, "sync", wrappers=[Scaled], **FIELDS),
    "async": lambda: gym.make_vec("RelayFixed-v0", 2, "async", wrappers=[Scaled], **FIELDS),
    "native": lambda: wrappers.vector.TransformObservation(
        gym.make_vec("RelayFixed-v0", 300, **FIELDS), lambda seen: seen / SCALE
    ),
    "own vector wrapper": lambda: VecScaled(gym.make_vec("RelayFixed-v0", 64, **FIELDS)),
    "sb3": lambda: VecNormalize(make_vec_env(fixed, 2, wrapper_class=Scaled), norm_obs=False),
    "sb3 workers": in_workers,
}


@pytest.mark.parametrize("name", SCALING)
def test_a_policy_behind_wrappers_scores_as_its_raw_twin_and_a_warning_names_them(name, right):

    with contextlib.closing(SCALING[name]()) as env:
        assert evaluate(patient_scaled, env, wrapped=True).throughput == pytest.approx(
            right, abs=1e-12
        )
        assert simulate(patient_scaled, env, 1200, lanes=3, wrapped=True) == simulate(
            patient, FIXED, 1200, lanes=3
        )
        assert evaluate(patient, env, wrapped=False).throughput == right
        with pytest.warns(
            UserWarning, match=r"(Scaled|Transform)\w* changes observations.*wrapped="
        ):
            assert evaluate(patient, env).throughput == right


def test_dicts_and_other_action_spaces_pass(right):
    space = gym.spaces.Dict(links=gym.spaces.MultiBinary(2), queue=gym.spaces.Discrete(5))
    env = wrappers.TransformObservation(
        fixed(), lambda x: {"links": x[:2].astype(np.int8), "queue": int(x[3]) // 2}, space
    )
    env = wrappers.TransformAction(env, lambda action: action - 5, gym.spaces.Discrete(2, start=5))

    def policy(seen):
        return 5 + patient(np.column_stack([seen["links"], seen["queue"], 2 * seen["queue"]]))

    assert evaluate(policy, env, wrapped=True).throughput == pytest.approx(right)
    assert simulate(policy, env, 2000, wrapped=True) == simulate(patient, FIXED, 2000)
    assert policy_map(policy, env, wrapped=True).axes[0].get_title().endswith(f"{right:.4g}")


class Shield(gym.Wrapper):
    """Overrules the agent in one state only."""

    def reset(self, **keywords):
        self.seen, info = self.env.reset(**keywords)
        return self.seen, info

    def step(self, action):
        self.seen, *rest = self.env.step(1 if self.seen[3] == 6 else action)
        return self.seen, *rest


class Coin:
    def __init__(self, chance):
        self.action_probabilities = lambda seen: np.stack([1 - chance(seen), chance(seen)], axis=1)

    def predict(self, seen):
        raise AssertionError("its probabilities are enough")


def test_sampled_actions_are_followed_through_a_wrapper_that_reads_the_state():
    found = evaluate(Coin(lambda seen: np.full(len(seen), 0.3)), Shield(fixed()), wrapped=True)
    twin = evaluate(Coin(lambda seen: np.where(seen[:, 3] == 6, 1, 0.3)), FIXED)
    assert (found.throughput, found.delay) == pytest.approx((twin.throughput, twin.delay))


def test_a_baseline_behind_a_wrapper_keeps_its_coin():
    scenario = FIXED.replace(max_delay=3.1)
    flipped = wrappers.TransformAction(RelayEnv(scenario), lambda action: 1 - action, None)
    policy = make("delay_limited", scenario)
    twin = evaluate(Coin(lambda seen: 1 - policy.decide(seen)[0]), scenario)
    assert evaluate(policy, flipped, wrapped=True).throughput == pytest.approx(twin.throughput)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_sampled_network_behind_rescaled_actions_is_exact(algorithm, within_interval):
    env = wrappers.RescaleAction(power(), np.float32([-1, 0]), np.float32([3, 0.5]))
    model = algorithm("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [4]})
    exact, played = (
        evaluate(model, env, wrapped=True),
        simulate(model, env, 8000, lanes=32, wrapped=True),
    )
    assert exact.throughput_ci is None
    assert within_interval(exact.throughput, played.throughput_ci)
    assert within_interval(exact.power, played.power_ci)


def test_a_draw_that_a_wrapper_mixes_is_not_called_exact():
    env = wrappers.TransformAction(power(), lambda action: action[..., ::-1].copy(), None)
    with pytest.raises(NotExact, match="cannot be followed through TransformAction"):
        evaluate(PPO("MlpPolicy", env), env, wrapped=True)


class Later(gym.ActionWrapper):
    steps = 0

    def action(self, action):
        self.steps += 1
        return action if self.steps < 10**6 else 0


class Noisy(gym.ObservationWrapper):
    def observation(self, seen):
        return seen * (np.random.random() > 1e-9)  # noqa: NPY002


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


@pytest.mark.parametrize(
    "wrap",
    [
        partial(wrappers.DelayObservation, delay=1),
        partial(wrappers.StickyAction, repeat_action_probability=1e-9),
        wrappers.NormalizeObservation,  # whose statistics have seen nothing, and still adapt
        Later,
        Noisy,
        Twice,
    ],
)
def test_a_wrapper_with_memory_has_no_exact_score(wrap):
    env = wrap(fixed())
    with pytest.raises(NotExact, match=type(env).__name__):
        evaluate(patient, env, wrapped=True)


@pytest.mark.parametrize(
    "wrap",
    [
        partial(wrappers.DelayObservation, delay=1),
        partial(wrappers.StickyAction, repeat_action_probability=0.5),
        Twice,
    ],
)
def test_it_is_sampled_to_what_the_users_own_loop_plays(wrap):
    env = wrap(tally := Tally(RelayEnv(FIXED)))
    seen = env.reset(seed=0)[0]
    while len(tally.delivered) < 20_000:
        seen = env.step(patient(seen[None])[0])[0]
    delivered = np.reshape(tally.delivered[:20_000], (40, -1)).mean(axis=1)
    found = regret(patient, env, wrapped=True, slots=10_000)
    error = np.hypot(delivered.std() / 40**0.5, np.ptp(found.priced_gap_ci) / 4)
    assert found.metrics.throughput == pytest.approx(delivered.mean(), abs=4 * error)
    assert len(tally.delivered) < 20_002


class Tally(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.delivered = []

    def step(self, action):
        result = self.env.step(action)
        self.delivered.append(result[4]["delivered"])
        return result


def test_the_clock_of_an_episode_restarts_and_the_queue_does_not():
    def policy(seen):
        assert seen[:, 4].max() < 50
        return np.zeros(len(seen), int)

    env = wrappers.TimeAwareObservation(fixed(max_episode_steps=50))
    assert simulate(policy, env, 2000, wrapped=True).mean_queue == 8


@pytest.fixture(scope="module")
def normalised(tmp_path_factory):
    envs = VecNormalize(make_vec_env(fixed, 4, seed=0))
    model = PPO("MlpPolicy", envs, seed=0, n_steps=64, learning_rate=3e-3).learn(1024)
    model.save(file := tmp_path_factory.mktemp("model") / "model.zip")
    twin = evaluate(
        lambda seen: model.predict(envs.normalize_obs(seen), None, None, True)[0], FIXED
    )
    return model, envs, file, twin.throughput


def test_a_model_that_learned_behind_a_wrapper_is_never_scored_raw(normalised):
    model, envs, file, right = normalised
    reloaded = PPO.load(file, env=envs)
    for policy in (model, reloaded, PPO.load(file), model.policy):
        assert evaluate(policy, envs, True, wrapped=True).throughput == pytest.approx(right)
        with pytest.warns(UserWarning, match=r"VecNormalize changes observations.*through them"):
            assert evaluate(policy, envs, True).throughput == pytest.approx(right)
    others = [
        (FIXED, None),
        (FIXED, True),
        (envs, False),
        (wrappers.ClipReward(fixed(), 0, 1), True),
    ]
    for policy in (model, reloaded, PPO.load(file)):
        for env, wrapped in others:
            with pytest.raises(ValueError, match=r"trained behind a wrapper.*wrapped=True"):
                simulate(policy, env, wrapped=wrapped)


def test_a_normaliser_whose_statistics_were_not_loaded_is_refused(normalised):
    fresh = VecNormalize(make_vec_env(lambda: gym.make("RelayFixed-v0")), training=False)
    with pytest.raises(ValueError, match="no statistics yet"):
        evaluate(PPO.load(normalised[2]), fresh, wrapped=True)


def test_a_rescaled_model_is_refused_raw_from_its_zip_too(tmp_path):
    env = wrappers.RescaleObservation(fixed(), np.float32(0), np.float32(1))
    PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64).save(tmp_path / "model")
    with pytest.raises(ValueError, match="trained behind a wrapper"):
        evaluate(PPO.load(tmp_path / "model"), FIXED)


def test_scoring_leaves_the_env_its_statistics_and_its_log_as_they_were(normalised, tmp_path):
    model, envs, *_ = normalised
    before = envs.obs_rms.count, envs.obs_rms.mean.tolist(), envs.training, envs.ret_rms.count
    exact, sampled = (
        regret(model, envs, wrapped=True),
        simulate(model, envs, 4000, lanes=32, wrapped=True),
    )
    assert before == (envs.obs_rms.count, envs.obs_rms.mean.tolist(), True, envs.ret_rms.count)
    assert sampled.throughput == pytest.approx(
        exact.metrics.throughput, abs=np.ptp(sampled.throughput_ci)
    )

    log = tmp_path / "log.monitor.csv"
    used, untouched = Scaled(Monitor(fixed(), str(log))), Scaled(fixed())
    for env in (used, untouched):
        env.reset(seed=0)
    written = log.read_text()
    simulate(patient_scaled, used, 4000, wrapped=True)
    assert all(np.array_equal(used.step(0)[0], untouched.step(0)[0]) for _ in range(5))
    used.close()
    assert log.read_text() == written


def test_a_users_own_mask_applies_also_from_a_function_that_reads_the_original_env():
    def short_queue(_):
        queue = bare.unwrapped._state[0]
        return np.array([queue < 4, queue > 0])

    bare = fixed()
    env = ActionMasker(bare, short_queue)
    model = MaskablePPO("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": []})
    torch.nn.init.zeros_(model.policy.action_net.weight)
    twin = evaluate(
        Coin(lambda seen: np.select([seen[:, 3] == 0, seen[:, 3] < 4], [0, 0.5], 1)), FIXED
    )
    assert evaluate(model, env, wrapped=True).delay == pytest.approx(twin.delay)
    assert simulate(model, env, 2000, wrapped=True).mean_queue < 4
    with pytest.raises(ValueError, match="ActionMasker changes masks"):
        evaluate(model, FIXED)


def test_a_recurrent_net_behind_a_frame_stack_is_sampled():
    envs = VecFrameStack(relay_agents.make_vec_env(FIXED, 8), 3)
    shape = {"net_arch": [], "lstm_hidden_size": 2}
    model = RecurrentPPO("MlpLstmPolicy", envs, seed=0, policy_kwargs=shape)
    torch.nn.init.zeros_(model.policy.action_net.weight)
    found = regret(model, envs, wrapped=True, slots=1000)
    coin = regret(make("random", FIXED), FIXED)
    assert found.gap == pytest.approx(coin.gap, abs=np.ptp(found.priced_gap_ci))
    with pytest.raises(ValueError, match="trained behind"):
        simulate(model, FIXED)


def test_wrappers_that_change_nothing_draw_no_warning(right):
    class Mine(RelayEnv):
        note = "only an attribute"

    quiet = wrappers.RecordEpisodeStatistics(wrappers.FlattenObservation(Tally(Monitor(fixed()))))
    for env in (quiet, Mine(FIXED), make_vec_env(fixed, 2), relay_agents.make_vec_env(FIXED, 2)):
        assert evaluate(patient, env).throughput == right
    model = PPO("MlpPolicy", wrappers.NormalizeReward(quiet), n_steps=64, seed=0).learn(64)
    assert evaluate(model, FIXED).throughput > 0


def test_every_kind_of_change_draws_a_warning(right, monkeypatch):
    locked = Shield(fixed())
    locked.steps = (step for step in range(3))
    spec = gym.envs.registration.EnvSpec("Mine-v0", ScaledEnv, kwargs=FIELDS)
    monkeypatch.setitem(gym.registry, "Mine-v0", spec)
    for env, words in [
        (Shield(fixed()), "Shield changes actions"),
        (wrappers.ClipReward(fixed(), 0, 1), "ClipReward changes rewards"),
        (ActionMasker(fixed(), lambda _: np.ones(2, bool)), "ActionMasker changes masks"),
        (Later(fixed()), "Later may change actions"),
        (locked, "Shield may change"),
        ("Mine-v0", "ScaledEnv changes observations"),
    ]:
        with pytest.warns(UserWarning, match=f"{words}.*wrapped=True") as caught:
            assert regret(patient, env).metrics.throughput == pytest.approx(right)
        assert [each.filename for each in caught if "wrapped=" in str(each.message)] == [__file__]
    with pytest.raises(ValueError, match=r"cannot be copied.*generator"):
        evaluate(patient, locked, wrapped=True)


def test_train_and_compare_say_that_they_drop_the_wrappers():
    env = Scaled(fixed())
    for function, bad in [(relay_agents.train, {"seed": -1}), (relay_agents.compare, {"jobs": -1})]:
        with pytest.raises(UserWarning, match=r"Scaled changes observations.*wrapped=False"):
            function(env)
        with pytest.raises(ValueError, match="cannot go through wrappers"):
            function(env, wrapped=True)
        with pytest.raises(ValueError, match=next(iter(bad))):  # so it got past the wrappers
            function(env, wrapped=False, **bad)


def test_unequal_copies_are_refused():
    def delayed(slots):
        return lambda: wrappers.DelayObservation(fixed(), slots)

    for makers, words in [
        ([fixed, partial(fixed, snr_db=20)], "snr_db is 10.0 and 20.0"),
        ([fixed, delayed(1)], "DelayObservation and none"),
        ([delayed(1), delayed(2)], "differ in their observations"),
    ]:
        with pytest.raises(ValueError, match=words):
            simulate(patient, DummyVecEnv(makers), wrapped=True)
    priced = DummyVecEnv([partial(gym.make, "RelayFixedDelay-v0", delay_price=x) for x in (0, 1)])
    assert evaluate(patient, priced).throughput > 0


def test_each_of_two_wrappers_is_required_of_a_live_model_and_of_its_zip(tmp_path):
    def scaled():
        return Scaled(gym.make("RelayFixed-v0", buffer_size=8))

    envs = VecNormalize(make_vec_env(scaled, 4, seed=0))
    model = PPO("MlpPolicy", envs, n_steps=32, n_epochs=1, seed=0).learn(128)
    model.save(tmp_path / "model")
    envs.save(tmp_path / "stats")
    bare = make_vec_env("RelayFixed-v0", env_kwargs={"buffer_size": 8})
    for policy in (model, PPO.load(tmp_path / "model")):
        assert simulate(policy, envs, 100, wrapped=True).throughput > 0
        for env in (scaled(), VecNormalize.load(tmp_path / "stats", bare)):
            with pytest.raises(ValueError, match="missing here"):
                simulate(policy, env, wrapped=True)


def test_signs_that_are_not_conclusive_draw_a_warning(normalised):
    with pytest.warns(UserWarning, match="learned under VecNormalize"):
        simulate(PPO.load(normalised[2], env=fixed()), FIXED, 100)
    model = PPO("MlpPolicy", env := Shield(fixed()))
    env.held = threading.Lock()
    with pytest.raises(ValueError, match="Shield changes actions"):
        simulate(model, FIXED)
    env.held = (step for step in range(3))
    with pytest.warns(UserWarning, match="cannot be tried, and Shield"):
        simulate(model, FIXED, 100)


def test_a_guard_at_the_top_of_a_large_buffer_draws_a_warning():
    class AtTheTop(Shield):
        def step(self, action):
            self.seen, *rest = self.env.step(1 if self.seen[3] == 5000 else action)
            return self.seen, *rest

    with pytest.warns(UserWarning, match="AtTheTop changes actions"):
        simulate(patient, AtTheTop(RelayEnv(buffer_size=5000)), 100)


def test_a_seed_fixes_the_coins_of_wrappers_that_were_never_reset():
    class Exploring(gym.ActionWrapper):
        def action(self, action):
            return self.action_space.sample() if self.np_random.random() < 0.5 else action

    envs = gym.vector.SyncVectorEnv([lambda: Exploring(fixed())] * 2)
    first, again, other = (simulate(patient, envs, 500, x, wrapped=True) for x in (0, 0, 1))
    assert first == again != other


def test_wrappers_may_read_the_regret():
    class Shaped(gym.Wrapper):
        def step(self, action):
            seen, _, *ends, info = self.env.step(action)
            return seen, -info["regret"], *ends, info

    recorded = RecordRegret(fixed(max_episode_steps=50))
    env = Scaled(Shaped(Monitor(recorded, info_keywords=("regret",))))
    assert simulate(patient_scaled, env, 500, wrapped=True) == simulate(patient, FIXED, 500)
    assert recorded.total_regret == 0


def test_a_time_limit_alone_restarts_a_policy_with_memory():
    class SendsFirst:
        def predict(self, seen, state=None, episode_start=None, **_):
            return episode_start.astype(int), (0,)

    found = simulate(SendsFirst(), fixed(max_episode_steps=10), 4000, wrapped=True)
    assert found.throughput == pytest.approx(0.2 * np.exp(-0.3), abs=np.ptp(found.throughput_ci))
