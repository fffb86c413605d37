import gymnasium as gym
import numpy as np
import pytest

from relay_gym import RelayEnv, Scenario


def assert_priced(step, delay_price, power_price):
    _, reward, _, _, info = step
    costs = delay_price * info["delay_cost"] + power_price * info["power_cost"]
    assert np.all(info["delay_cost"] != 0)
    assert reward == pytest.approx(info["delivered"] - costs)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_new_prices_count_from_the_next_step(make):
    env = make("RelayPowerDelay-v0", initial_queue=60)
    env.reset(seed=0)
    env.unwrapped.set_prices(delay_price="1e-3", power_price=np.array(0.5))
    assert_priced(env.step(env.action_space.sample()), 1e-3, 0.5)
    env.unwrapped.set_prices(power_price=2)
    assert_priced(env.step(env.action_space.sample()), 1e-3, 2)
    assert env.unwrapped.scenario.power_price == 2


@pytest.mark.parametrize("kind", ["sync", "async"])
def test_prices_change_on_running_workers(kind):
    env = gym.make_vec("RelayPowerDelay-v0", 2, kind, initial_queue=60)
    try:
        env.reset(seed=0)
        env.call("set_prices", delay_price=0.1, power_price=0.2)
        assert_priced(env.step(env.action_space.sample()), 0.1, 0.2)
        env.set_attr("delay_price", [0.3, 0.4])
        assert_priced(env.step(env.action_space.sample()), np.array([0.3, 0.4]), 0.2)
    finally:
        env.close()


@pytest.mark.parametrize("bad", [{"power_price": 1}, {"delay_price": -1}, {"delay_price": np.nan}])
def test_a_bad_price_changes_nothing(bad):
    env = RelayEnv(max_delay=5, delay_price=0.1)
    with pytest.raises(ValueError, match=next(iter(bad))):
        env.set_prices(**{"delay_price": 0.7} | bad)
    assert env.delay_price == 0.1


def test_an_ids_price_stays_with_a_changed_scenario_and_goes_with_its_limit():
    name = "RelayPowerDelay-v0"
    delay, power = (gym.spec(name).kwargs[key] for key in ("delay_price", "power_price"))
    assert min(delay, power) > 0
    for build in (
        lambda **changes: gym.make(name, **changes).unwrapped.scenario,
        lambda **changes: gym.make_vec(name, **changes).scenario,
        lambda **changes: Scenario.from_id(name, **changes),
        Scenario.from_id(name).replace,
    ):
        assert build(snr_db=20).delay_price == delay
        assert build(max_delay="None") == Scenario(mode="power", power_price=power)
        assert build(mode="mixed") == Scenario(mode="mixed", max_delay=5, delay_price=delay)
        with pytest.raises(ValueError, match=r"delay_price=0\.5 means nothing"):
            build(max_delay=None, delay_price=0.5)
