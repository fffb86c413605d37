"""The selection rules: what each picks, its exact score, and its tuning."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relay_baselines import NotExact, available, evaluate, make, policy_map, solve
from relay_gym import Scenario, simulate

RULES = ["max_link", "max_max", "relay_first", "buffer_state", "max_weight"]
ALL = [*RULES, "exact", "greedy", "random"]
MEMORYLESS = [name for name in ALL if name != "max_max"]
SHOWN = {"observe_snr": True, "observe_source_snr": True}
EQUAL = Scenario(relays=3, buffer_size=6, **SHOWN)


def test_the_ids_list_their_baselines():
    assert available("RelayNetwork-v0") == available("RelayNetworkLarge-v0") == ALL
    assert available("RelayNetworkDelay-v0") == ALL[1:]
    assert [name for name in ALL if make(name, EQUAL).needs == SHOWN] == RULES[:3]


@pytest.mark.parametrize(
    ("scenario", "name", "expected"),
    [
        ("RelayNetwork-v0", "max_link", {"throughput": 0.739874343, "delay": 20.273713}),
        ("RelayNetwork-v0", "relay_first", {"throughput": 0.746575019, "delay": 14.728047}),
        ("RelayNetworkDeadline-v0", "max_link", {"throughput": 0.376775779}),
        ("RelayNetworkDeadline-v0", "relay_first", {"throughput": 0.588917636}),
        (Scenario(deadline=4), "max_link", {"throughput": 0.754657179}),
        (Scenario(deadline=4), "relay_first", {"throughput": 0.841653098}),
        (EQUAL, "max_link", {"outage": 0.00351361, "delay": 9.03173}),
        (EQUAL, "relay_first", {"outage": 0.00885504, "delay": 1.67770}),
        (EQUAL, "buffer_state", {"outage": 0.000324419, "delay": 7.55125}),
        (EQUAL, "max_weight", {"outage": 0.000324419, "delay": 9.00292}),
    ],
)
def test_the_rules_have_the_reference_scores(scenario, name, expected):
    found = evaluate(make(name, scenario), scenario)
    digits = 2e-6 if scenario is EQUAL else 5e-8  # those of the reference
    assert {key: getattr(found, key) for key in expected} == pytest.approx(expected, rel=digits)


def observation(source, relay, packets):
    """From each link's capacity."""
    rows = [[s >= 2, r >= 2, r, 2 * q, s] for s, r, q in zip(source, relay, packets, strict=True)]
    return np.ravel(rows)


@pytest.mark.parametrize(
    ("name", "source", "relay", "packets", "links"),
    [
        ("max_link", [9, 3, 4], [3, 5, 8], [3, 1, 0], [3]),
        ("max_link", [1, 1.5, 1], [1, 1, 1], [1, 1, 1], [2]),
        ("max_max", [9, 3, 4], [3, 5, 8], [3, 1, 0], [4]),
        ("relay_first", [9, 9, 9], [3, 2.5, 8], [1, 2, 0], [1]),
        ("relay_first", [9, 3, 4], [1, 1, 8], [3, 2, 0], [4]),
        ("buffer_state", [3, 3, 3], [3, 3, 3], [0, 3, 0], [0, 4]),
        ("buffer_state", [3, 3, 3], [3, 3, 3], [2, 3, 1], [3]),
        ("buffer_state", [3, 3, 3], [1, 1, 3], [2, 3, 1], [4]),
        ("buffer_state", [1, 3, 1], [1, 1, 3], [2, 3, 1], [5]),
        ("max_weight", [3, 3, 3], [3, 1, 3], [1, 3, 2], [0, 5]),
        ("max_weight", [1, 3, 1], [1, 1, 1], [1, 3, 2], [1]),
        ("greedy", [3, 3, 3], [3, 3, 3], [1, 0, 2], [1, 5]),
        ("random", [1, 1, 1], [1, 1, 1], [0, 0, 0], [0, 1, 2, 3, 4, 5]),
    ],
)
def test_each_rule_picks_the_links_that_its_definition_does(name, source, relay, packets, links):
    policy, seen = make(name, EQUAL, seed=0), observation(source, relay, packets)
    expected = np.bincount(links, minlength=6) / len(links)
    assert policy.action_probabilities([seen])[0] == pytest.approx(expected)
    assert set(policy.predict(np.tile(seen, (200, 1)))[0]) == set(links)
    assert pickle.loads(pickle.dumps(policy)).predict(seen)[0] in links


def test_max_max_takes_the_hops_in_turns():
    policy, seen = make("max_max", EQUAL), observation([9, 3, 4], [3, 5, 8], [3, 1, 0])
    state, links = None, []
    for _ in range(4):
        link, state = policy.predict(seen, state)
        links.append(link)
    assert links == [4, 3, 4, 3]
    with pytest.raises(NotExact, match="schedule"):
        evaluate(policy, EQUAL)


UNEQUAL = [
    Scenario.from_id("RelayNetwork-v0", max_delay=8, **SHOWN),
    Scenario.from_id("RelayNetwork-v0", fading="nakagami", fading_shape=2.5, snr_db=7, **SHOWN),
    Scenario.from_id("RelayNetworkDeadline-v0", fading="rician", fading_shape=2, **SHOWN).replace(
        buffer_size=4, source_snr_db=8
    ),
]


@pytest.mark.parametrize("name", MEMORYLESS)
@pytest.mark.parametrize("scenario", UNEQUAL, ids=["delay", "nakagami", "deadline"])
def test_an_exact_score_is_what_simulation_finds(scenario, name, within_noise):
    policy = make(name, scenario)
    exact, run = evaluate(policy, scenario), simulate(policy, scenario, 10**6)
    for figure in ("throughput", "delay", "power"):
        assert getattr(exact, figure) == within_noise(run, figure)
    assert exact.dropped == pytest.approx(run.dropped, abs=0.01)


@pytest.mark.parametrize("name", ALL)
def test_predict_in_the_env_scores_what_the_compiled_simulation_does(name):
    scenario = Scenario.from_id("RelayNetworkDeadline-v0", **SHOWN)
    policy, envs = (
        make(name, scenario, seed=0),
        gym.make_vec("RelayNetwork-v0", 200, **vars(scenario)),
    )
    seen, state, total = envs.reset(seed=0)[0], None, np.zeros(200)
    for slot in range(250):
        actions, state = policy.predict(seen, state, deterministic=True)
        seen, rewards, *_ = envs.step(actions)
        total += rewards * (slot >= 50) / 200
    error = total.std() / math.sqrt(200) * math.sqrt(1.04)  # with the simulation's own
    assert total.mean() == pytest.approx(simulate(policy, scenario).throughput, abs=4 * error)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    gains=st.lists(st.sampled_from([0.5, 0.8, 1, 2, 3]), min_size=6, max_size=6),
    order=st.permutations(range(3)),
    deadline=st.sampled_from([None, 3]),
)
def test_renumbering_the_relays_changes_no_score(gains, order, deadline):
    def scores(source, relay):
        scenario = Scenario(relays=3, snr_db=6, buffer_size=4, deadline=deadline)
        scenario = scenario.replace(source_gain=source, relay_gain=relay)
        rules = [evaluate(make(name, scenario), scenario) for name in MEMORYLESS if name != "exact"]
        figures = [(x.throughput, x.delay, x.power, x.dropped) for x in rules]
        return [solve(scenario).metrics.throughput, *np.ravel(figures)]

    hops = np.reshape(gains, (2, 3))
    assert scores(*hops[:, order]) == pytest.approx(scores(*hops), rel=1e-8, abs=1e-14)


def test_under_a_delay_limit_the_parameters_are_tuned_to_it():
    scenario = UNEQUAL[0]
    assert evaluate(make("max_link", scenario), scenario).delay == pytest.approx(8, rel=1e-7)
    levels = [evaluate(make("max_weight", scenario, level=x / 2), scenario) for x in range(1, 25)]
    best = max(each.throughput for each in levels if each.keeps_limits(scenario))
    assert evaluate(make("max_weight", scenario), scenario).throughput == best
    assert make("max_link", scenario.replace(max_delay=25)).settings == {"weight": 1}
    with pytest.raises(ValueError, match=r"Max-link cannot meet max_delay=5.* 5.201 slots"):
        make("max_link", "RelayNetworkDelay-v0")


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario.from_id("RelayNetworkDelay-v0", snr_db=3, max_delay=32),
        Scenario.from_id("RelayNetworkDelay-v0", snr_db=4, max_delay=22.8),
        Scenario.from_id("RelayNetworkDelay-v0", snr_db=2, max_delay=47.8),
        Scenario.from_id("RelayNetworkLarge-v0", buffer_size=2, max_delay=11.2),
    ],
)
def test_the_weight_is_the_greatest_that_keeps_a_limit_where_the_delay_dips(scenario):
    def keeps(weight):
        return evaluate(make("max_link", scenario, weight=weight), scenario).keeps_limits(scenario)

    tuned = make("max_link", scenario).settings["weight"]
    assert keeps(tuned)
    assert not any(map(keeps, np.geomspace(tuned * 1.001, 1, 60)))


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(relays=2, deadline=4, snr_db=5, max_delay=20),
        Scenario(relays=2, buffer_size=4, source_gain=0.2, max_delay=6),
        Scenario(buffer_size=40, source_gain=3, relay_gain=0.5, max_delay=1000),
    ],
)
def test_no_level_beats_the_tuned_one(scenario):
    levels = [evaluate(make("max_weight", scenario, level=x / 2), scenario) for x in range(1, 90)]
    best = max(each.throughput for each in levels if each.keeps_limits(scenario))
    assert evaluate(make("max_weight", scenario), scenario).throughput == pytest.approx(best, 1e-12)


def test_a_buffer_that_a_deadline_never_fills_does_not_set_the_level():
    assert make("max_weight", Scenario(relays=2, deadline=4)).settings == {"level": 4}


def test_a_model_for_other_relays_is_named_even_with_as_many_observations():
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", gym.make("RelayFixed-v0", relays=2, deadline=4), device="cpu")
    with pytest.raises(ValueError, match=r"made for 2 relays.* has 4 relays"):
        evaluate(model, Scenario(relays=4, buffer_size=2))


def diversity(name, scenario):
    """The decades by which the outage falls from 50 to 60 dB."""
    high = (scenario.replace(snr_db=snr_db) for snr_db in (50, 60))
    before, after = (evaluate(make(name, each), each).outage for each in high)
    return math.log10(before / after)


def test_max_link_loses_diversity_even_at_50_slots_as_the_paper_says():
    assert diversity("max_link", Scenario(max_delay=50)) == pytest.approx(1, abs=0.01)
    assert diversity("delay_limited", Scenario(max_delay=3.1)) == pytest.approx(2, abs=0.01)


def test_in_a_finite_buffer_max_link_has_half_the_diversity_of_the_optimum():
    assert diversity("max_link", EQUAL) == pytest.approx(3, abs=0.01)
    assert diversity("exact", EQUAL) == pytest.approx(6, abs=0.01)


@pytest.mark.parametrize(
    ("name", "made_for", "used_in", "cause"),
    [
        ("max_weight", EQUAL, "RelayNetworkLarge-v0", "made for 3 relays.* has 8 relays"),
        ("exact", EQUAL, "RelayFixed-v0", "made for 3 relays.* has 1 relay,"),
        ("exact", EQUAL, "RelayNetworkDeadline-v0", "no deadline.* has 3 relays, deadline=6"),
        ("optimal", "RelayFixed-v0", EQUAL, "made for 1 relay.* has relays=3"),
    ],
)
@pytest.mark.parametrize("score", [evaluate, simulate])
def test_a_policy_made_for_another_network_is_refused(score, name, made_for, used_in, cause):
    with pytest.raises(ValueError, match=cause):
        score(make(name, made_for), used_in)


def test_other_mistakes_name_their_cause():
    with pytest.raises(ValueError, match=r"made for 3 relays.*\(12,\)"):
        make("greedy", EQUAL).predict(np.zeros(8))
    for width in (12, 15):
        with pytest.raises(ValueError, match="observe_snr=True and observe_source_snr=True"):
            make("max_link", EQUAL).predict(np.resize([1, 1, 0, 0, 3][: width // 3], width))
    with pytest.raises(ValueError, match=r"optimal is for the paper's one relay.*max_link"):
        make("optimal", EQUAL)
    with pytest.raises(ValueError, match="max_link needs mode='fixed'"):
        make("max_link", "RelayMixed-v0")
    with pytest.raises(NotExact, match="not relays=3"):
        policy_map(make("greedy", EQUAL), EQUAL)
