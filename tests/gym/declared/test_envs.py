"""The envs of a declared system, with a table and without one."""

import copy
import pickle
import subprocess
import sys
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from harvesting import Harvesting
from textbook import Inventory, Queue, Relays, RiverSwim

import relay_baselines
import relay_gym as rg


@dataclass(frozen=True)
class Weather(rg.System):
    """Every kind of field: a list, a tuple of values, a law with memory and a hidden one."""

    room: int = 3

    actions = ("store", "sell")
    maximize = "sold"
    hidden = ("wear",)

    def state(self):
        return {"stock": [self.room, 2], "wear": 1}

    def start(self):
        return {"stock": [1, 2]}

    def conditions(self):
        offers = rg.Levels({(0, 5): 0.25, (2, 7): 0.75})
        return {"offer": offers, "sun": rg.Markov([[0.9, 0.1], [0.3, 0.7]])}

    def limits(self):
        return {"worn": rg.Limit("worn", at_least=0.25)}

    def step(self, s, action, draw):
        sold = action == "sell" and s.stock[0] > 0
        s.stock[0] = min(s.stock[0] - sold + (s.sun and action == "store"), self.room)
        s.wear = draw(0.8 if sold else 0.1)
        return {"sold": sold * s.offer[1], "worn": s.wear}


#: The same system as `Weather` for any run of a usual length, and too large to list.
UNLISTED = Weather(room=10**7)
SYSTEMS = [Harvesting(), Inventory(), Queue(), Relays(cells=1), RiverSwim(), Weather(), UNLISTED]


@pytest.fixture
def env_id():
    rg.register("Harvesting-v0", Harvesting)
    yield "Harvesting-v0"
    del gym.registry["Harvesting-v0"]


def played(env, slots=50, seed=0):
    actions = np.random.default_rng(seed).integers(env.action_space.n, size=slots)
    return [(seen.tolist(), *rest) for seen, *rest in map(env.step, actions)]


@pytest.mark.parametrize("system", SYSTEMS, ids=repr)
def test_both_checkers_pass(system):
    rg.register("Checked-v0", system)
    try:
        check_env(gym.make("Checked-v0").unwrapped)
        of_sb3 = pytest.importorskip("stable_baselines3.common.env_checker")
        of_sb3.check_env(gym.make("Checked-v0"))
    finally:
        del gym.registry["Checked-v0"]


@pytest.mark.parametrize("system", [Weather(), UNLISTED], ids=repr)
def test_an_observation_has_the_conditions_and_then_the_state_without_hidden_fields(system):
    assert system.observation_names == ("offer[0]", "offer[1]", "sun", "stock[0]", "stock[1]")
    seen, _ = rg.RelayEnv(system).reset(seed=0)
    assert seen.dtype == np.float32
    assert seen[:2].tolist() in ([0, 5], [2, 7])
    assert seen[3:].tolist() == [1, 2]
    assert system.replace(hidden=()).observation_names[-1] == "wear"


def test_each_slot_is_one_that_step_can_make():
    env = rg.RelayEnv(Harvesting())
    seen, _ = env.reset(seed=0)
    for action in np.random.default_rng(0).integers(3, size=2000):
        first, second, queue, battery = seen
        seen, reward, terminated, _, info = env.step(action)
        sent = action == 1 and second and queue and battery
        received = action == 0 and first and queue < 3
        assert seen[2] == queue + bool(received) - bool(sent)
        assert seen[3] - battery in ([-1] if sent else [0] if received else [0, 1])
        delivered, held = 2.0 * bool(sent), 2.0 * seen[2]
        assert info == {"delivered": delivered, "held": held, "delay_cost": held - 3 * delivered}
        assert (reward, terminated) == (delivered, False)


def test_the_reward_is_the_negative_of_a_minimised_measure_and_so_is_a_cost_from_below():
    env = rg.RelayEnv(Inventory())
    env.reset(seed=0)
    for _, reward, _, _, info in played(env):
        assert reward == -info["cost"]
        assert info["service_cost"] == pytest.approx(0.95 * info["asked"] - info["sold"])


def test_the_reward_has_no_prices_unless_asked(env_id):
    best = relay_baselines.solve(Harvesting(cells=5))
    assert gym.make(env_id).unwrapped.prices == {"delay": 0}
    env = gym.make(env_id, cells=5, priced=True)
    assert env.unwrapped.prices == best.prices
    env.reset(seed=0)
    for _, reward, _, _, info in played(env):
        assert reward == info["delivered"] - best.prices["delay"] * info["delay_cost"]
    env.unwrapped.set_prices(delay_price=2)
    assert all(x == info["delivered"] - 2 * info["delay_cost"] for _, x, _, _, info in played(env))
    with pytest.raises(ValueError, match="power_price is the price of no limit"):
        env.unwrapped.set_prices(power_price=1)


def test_a_released_id_takes_priced_too_and_keeps_its_default():
    def price(**given):
        return gym.make("RelayFixedDelay-v0", snr_db=15, **given).unwrapped.delay_price

    best = relay_baselines.solve(rg.Scenario.from_id("RelayFixedDelay-v0", snr_db=15))
    assert price() == rg.Scenario.from_id("RelayFixedDelay-v0").delay_price
    assert price(priced=False) == 0
    assert price(priced=True) == pytest.approx(best.prices["delay"], rel=1e-5)


def test_the_masks_are_those_of_allowed():
    env, envs = rg.RelayEnv(Inventory()), rg.RelayVectorEnv(Inventory(), num_envs=16)
    env.reset(seed=0)
    envs.reset(seed=0)
    for action in range(9):
        stock, stocks = env.step(action)[0], envs.step(np.full(16, action))[0]
        assert env.action_masks().tolist() == (stock + np.arange(9) <= 8).tolist()
        assert envs.action_masks().tolist() == (stocks + np.arange(9) <= 8).tolist()


def test_a_frame_has_the_fields_the_action_and_the_limits():
    env = rg.RelayEnv(Queue(arrival=1.0), render_mode="ansi")
    env.reset(seed=0)
    env.step(0)
    words = " ".join(env.render().split())
    assert "agent saw jobs=0 action 0.0 this slot waiting 1, power 0 sees now jobs=1" in words
    assert "power 0, at most 0.5" in words
    with pytest.raises(ValueError, match="render_mode"):
        rg.RelayEnv(Queue(), render_mode="rgb_array")


@pytest.mark.parametrize("system", [Weather(), UNLISTED], ids=repr)
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_as_the_env_does(system, copied):
    env = rg.RelayEnv(system)
    env.reset(seed=0)
    played(env, 7)
    other = copied(env)
    assert played(env, 700) == played(other, 700)


@pytest.mark.parametrize("system", [Weather(), UNLISTED], ids=repr)
def test_conditions_and_draws_have_their_laws_in_the_vector_env(system):
    envs = rg.RelayVectorEnv(system, num_envs=200)
    first, _ = envs.reset(seed=0)
    slots = [envs.step(np.zeros(200, int)) for _ in range(100)]
    seen = np.array([first, *(each[0] for each in slots)])
    sun, later = seen[:-1, :, 2] == 1, seen[1:, :, 2]
    worn = np.array([each[4]["worn"] for each in slots])
    samples = [(seen[..., 0] == 2, 0.75), (later[sun], 0.7), (later[~sun], 0.1), (worn, 0.1)]
    for sample, p in [*samples, (first[:, 2], 0.25)]:
        assert abs(sample.mean() - p) < 4 * (p * (1 - p) / sample.size) ** 0.5


@pytest.mark.parametrize("system", [Weather(), UNLISTED], ids=repr)
def test_an_action_outside_the_space_is_refused(system):
    env, envs = rg.RelayEnv(system), rg.RelayVectorEnv(system, num_envs=2)
    env.reset(seed=0)
    envs.reset(seed=0)
    for target, action in [(env, 2), (env, -1), (env, 0.5), (envs, [0, 2]), (envs, [-1, 0])]:
        with pytest.raises(ValueError, match="from 0 to 1"):
            target.step(action)


def test_an_id_has_a_native_vector_env_whose_episodes_end(env_id):
    envs = gym.make_vec(env_id, 3, packets=1)
    assert isinstance(envs, rg.RelayVectorEnv)
    envs.reset(seed=0)
    ends = [envs.step(np.zeros(3, int))[3].all() for _ in range(1000)]
    assert np.flatnonzero(ends).tolist() == [999]
    assert envs.step(np.zeros(3, int))[0][:, 2:].tolist() == [[0, 0]] * 3


_SCRIPT = """
import sys
from dataclasses import dataclass
import gymnasium as gym, relay_gym as rg

def main():
    @dataclass(frozen=True)
    class Local(rg.System):  # which no other process can import, as one of a notebook
        top: int = 2
        actions, maximize = (0, 1), "height"

        def state(self):
            return {"height": self.top}

        def step(self, s, action, draw):
            s.height = min(s.height + action, self.top)
            return {"height": s.height}

    rg.register("Local-v0", Local)
    env = gym.make("Local-v0")
    env.reset()
    env.step(1)
    assert not {"torch", "numba", "matplotlib"} & set(sys.modules)
    envs = gym.make_vec("Local-v0", 2, "async", {"context": "spawn"}, top=3)
    envs.reset()
    print([envs.step([0, 1])[1].tolist() for _ in range(4)][-1])
    envs.close()

if __name__ == "__main__":
    main()
"""


def test_one_env_loads_no_heavy_library_and_a_class_without_a_module_reaches_workers(tmp_path):
    (script := tmp_path / "script.py").write_text(_SCRIPT)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.stdout.strip() == "[0.0, 3.0]", done.stderr
