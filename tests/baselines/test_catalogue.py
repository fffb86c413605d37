"""`make`, `available`, and every baseline as a policy of the real env."""

import copy
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest

from relay_baselines import available, make
from relay_gym import ENV_IDS, Scenario, simulate

EVERYWHERE = ["optimal", "conventional_1", "exact", "greedy", "random"]
BESIDES = {
    "RelayFixed-v0": ["conventional_2"],
    "RelayFixedDelay-v0": ["conventional_2", "delay_limited"],
    "RelayCorrelated-v0": ["conventional_2", "delay_limited"],
    "RelayOutdated-v0": ["conventional_2", "delay_limited"],
    "RelayMixedDelay-v0": ["conventional_delay", "delay_limited"],
}
PLAYERS = [
    (env_id, name)
    for env_id in ("RelayFixedDelay-v0", "RelayMixedDelay-v0", "RelayPower-v0")
    for name in EVERYWHERE + BESIDES.get(env_id, [])
    if name != "exact"
]


@pytest.mark.parametrize("env_id", [each for each in ENV_IDS if "Network" not in each])
def test_each_id_lists_the_baselines_that_apply(env_id):
    assert sorted(available(env_id)) == sorted(EVERYWHERE + BESIDES.get(env_id, []))


@pytest.mark.parametrize(("env_id", "name"), PLAYERS)
def test_predict_in_the_env_scores_what_the_compiled_simulation_does(env_id, name):
    lanes, slots = 100, 1000
    policy = make(name, env_id, seed=0)
    scenario = policy.scenario.replace(**policy.needs)
    wanders = name == "random" and scenario.mode == "fixed"
    if wanders or name in ("optimal", "conventional_1"):  # these queues take long to settle
        scenario = scenario.replace(buffer_size=None, initial_queue=10**5)
    envs = gym.make_vec(env_id, lanes, **scenario.to_dict())
    seen, _ = envs.reset(seed=0)
    state, totals = None, np.zeros((2, lanes))
    for _ in range(slots):
        actions, state = policy.predict(seen, state, deterministic=True)
        seen, *_, info = envs.step(actions)
        totals += info["delivered"], info["power"]
    assert envs.action_space.contains(actions)

    run = simulate(policy, scenario, 10**6)
    for mean, expected in zip(totals / slots, (run.throughput, run.power), strict=True):
        error = mean.std() / math.sqrt(lanes) * math.sqrt(1.1)  # with the simulation's own
        assert mean.mean() == pytest.approx(expected, abs=4 * error)


def test_deterministic_leaves_the_coin_on_and_a_seed_repeats_it():
    both_up = np.tile(np.float32([1, 1, 3, 10]), (4000, 1))
    policy = make("delay_limited", "RelayFixedDelay-v0", seed=3)
    twins = [make("delay_limited", "RelayFixedDelay-v0", seed=3), copy.deepcopy(policy)]
    twins.append(pickle.loads(pickle.dumps(policy)))
    actions, _ = policy.predict(both_up, deterministic=True)
    assert actions.mean() == pytest.approx(0.79389, abs=4 * math.sqrt(0.79 * 0.21 / 4000))
    for twin in twins:
        assert twin.predict(both_up)[0].tolist() == actions.tolist()


def test_a_schedule_lives_in_the_state_and_restarts_with_the_episode():
    policy = make("conventional_delay", "RelayMixed-v0", source_slots=2, relay_slots=1)
    state, actions = None, []
    for slot in range(8):
        action, state = policy.predict(np.float32([1, 1, 3, 4]), state, np.array([slot == 4]))
        actions.append(int(action))
    assert actions == [0, 0, 1, 0, 0, 0, 1, 0]


def test_greedy_forwards_whenever_there_is_data_and_a_link():
    seen = np.float32([[1, 1, 3, 0], [1, 1, 3, 2], [0, 1, 3, 9], [1, 0, 1, 2], [0, 0, 1, 0]])
    assert make("greedy", "RelayFixed-v0").predict(seen)[0].tolist() == [0, 1, 1, 0, 0]
    assert make("greedy", "RelayMixed-v0").predict(seen)[0].tolist() == [0, 1, 1, 1, 0]


def test_random_ignores_what_it_sees():
    seen = np.random.default_rng(0).uniform(0, 2, (50, 4)).round()
    assert make("random", "RelayMixed-v0").decide(seen)[0].tolist() == [0.5] * 50


@pytest.mark.parametrize("name", ["greedy", "random"])
@pytest.mark.parametrize("levels", [None, 4, 5])
def test_the_floors_keep_the_power_budget(name, levels):
    scenario = Scenario(mode="power", power_levels=levels)
    run = simulate(make(name, scenario), scenario, 10_000)
    assert run.throughput > 0
    assert run.keeps_limits(scenario)


@pytest.mark.parametrize(("env_id", "name"), PLAYERS)
def test_the_settings_that_were_found_rebuild_the_same_policy(env_id, name):
    found = make(name, env_id)
    by_hand = make(name, env_id, **found.settings)
    assert repr(by_hand.parameters) == repr(found.parameters)
    assert repr(by_hand.theory()) == repr(found.theory())


def test_a_formula_is_withheld_from_a_setting_that_it_does_not_describe():
    assert make("optimal", "RelayFixed-v0", coin="0.9").theory() is None
    assert make("optimal", "RelayMixed-v0", rate_ratio=1).theory() is None
    assert make("conventional_1", "RelayFixed-v0", source_share=0.3).theory() is None


@pytest.mark.parametrize(
    ("name", "scenario", "settings", "message"),
    [
        ("best", "RelayFixed-v0", {}, "name must be 'optimal' or"),
        ("delay_limited", "RelayFixed-v0", {}, "needs a scenario with a max_delay"),
        ("delay_limited", "RelayPowerDelay-v0", {}, "needs mode='fixed' or 'mixed'"),
        ("delay_limited", "RelayFixedDelay-v0", {"protocol": 4}, "protocol must be .* 1 to 3"),
        ("delay_limited", "RelayFixedDelay-v0", {"protocol": 1}, "Protocol 1 .* smallest delay"),
        ("delay_limited", "RelayMixed-v0", {"queue_limit": 1}, "queue_limit must be from"),
        ("delay_limited", "RelayMixed-v0", {"queue_limit": 121}, "queue_limit must be from"),
        ("optimal", "RelayFixed-v0", {"coin": math.nan}, "coin must be .* 0 to 1"),
        (
            "optimal",
            "RelayFixed-v0",
            {"cutoff": 1},
            "no setting 'cutoff' in fixed mode: it has coin",
        ),
        ("optimal", "RelayFixed-v0", {"seed": -1}, "seed must be"),
        ("optimal", Scenario(mode="power", power_levels=4), {}, "needs a continuous power"),
        ("conventional_delay", "RelayMixed-v0", {"source_slots": 2}, "together"),
        ("conventional_delay", "RelayMixed-v0", {"relay_slots": 1.5}, "relay_slots must be"),
    ],
)
def test_bad_input_names_its_cause(name, scenario, settings, message):
    with pytest.raises(ValueError, match=message):
        make(name, scenario, **settings)


def test_a_missing_trace_is_an_error_and_not_an_empty_list(tmp_path):
    with pytest.raises((ValueError, OSError), match=r"absent\.csv"):
        available(Scenario(trace=str(tmp_path / "absent.csv")))
