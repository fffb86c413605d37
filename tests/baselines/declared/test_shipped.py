"""The shipped systems: their optima, laws and rules, each against another route."""

import ast
import collections
import dataclasses
import inspect
import math
import shutil

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import integrate

import relay_baselines as rb
import relay_gym as rg
from relay_gym import systems
from relay_gym.kinds import problem_of
from relay_gym.systems import (
    Age,
    Arrivals,
    Battery,
    Direct,
    FullDuplex,
    MultiHop,
    Noma,
    Rates,
    Secrecy,
    TwoWay,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAKAGAMI, RICIAN = (
    {"fading": "nakagami", "fading_shape": 2},
    {"fading": "rician", "fading_shape": 3},
)
UNEQUAL = {"relays": 2, "source_gain": (2, 0.5), "relay_gain": (0.4, 1.5)}
UNUSUAL = [
    Direct(snr_db=6, rate=1.5, packets=2, direct_gain=0.3, max_delay=2, **UNEQUAL, **RICIAN),
    Rates(snr_db=7, rates=(1, 3), buffer_size=4, max_delay=3, **UNEQUAL, **NAKAGAMI),
    Secrecy(snr_db=14, rate=0.7, packets=2, tap_gain=0.8, max_delay=4, **UNEQUAL),
    Battery(snr_db=8, packets=2, cells=1, harvest=0.15, max_delay=4, **UNEQUAL, **NAKAGAMI),
    FullDuplex(snr_db=12, packets=3, source_gain=0.5, loop_gain=0.1, max_delay=1.5, **NAKAGAMI),
    Arrivals(snr_db=8, packets=2, source_packets=3, arrival=0.3, max_delay=6, **UNEQUAL, **RICIAN),
    MultiHop(snr_db=9, hops=3, packets=2, gain=(1, 0.5, 2), max_delay=5, **NAKAGAMI),
    TwoWay(snr_db=9, rate=1.5, packets=3, gain=(2, 0.5), max_delay=3, **NAKAGAMI),
    Noma(snr_db=13, packets=3, source_gain=2, user_gain=(1, 0.05), min_far=0.3, max_delay=3),
    Age(snr_db=9, source_gain=0.5, relay_gain=2, max_age=15, max_duty=0.25, **RICIAN),
]
SAMPLES = 400_000


def name_of(system):
    return type(system).__name__


def optimum(system, **fields):
    return rb.solve(gym.make(system, **fields) if fields else system).metrics.objective


def rayleigh(*means):
    return np.random.default_rng(0).exponential(means, (SAMPLES, len(means))).T


def assert_frequencies(probabilities, outcomes):
    counts = collections.Counter(outcomes)
    assert counts.keys() <= probabilities.keys()
    for outcome, p in probabilities.items():
        error = math.sqrt(p * (1 - p) / len(outcomes))
        assert counts[outcome] / len(outcomes) == pytest.approx(p, abs=4.5 * error + 1e-12)


def assert_law(law, *columns):
    values = np.array(columns, int).T.squeeze().tolist()
    outcomes = list(map(tuple, values)) if len(columns) > 1 else values
    assert_frequencies(dict(zip(*law.outcomes()[:2], strict=True)), outcomes)


@pytest.mark.parametrize(
    ("name", "fields", "expected"),
    [
        ("Direct", {}, 1.020794495),
        ("Direct", {"max_delay": 3}, 1.005617770),
        ("Rates", {}, 1.549935858),
        ("Rates", {"max_delay": 3}, 1.412180759),
        ("Secrecy", {}, 0.428205802),
        ("Secrecy", {"max_delay": 3}, 0.380924973),
        ("Battery", {}, 0.749657911),
        ("Battery", {"max_delay": 3}, 0.748454906),
        ("FullDuplex", {}, 1.193777855),
        ("FullDuplex", {"max_delay": 3}, 1.166617877),
        ("Arrivals", {}, 0.791534714),
        ("MultiHop", {}, 0.496322885),
        ("MultiHop", {"max_delay": 5}, 0.438316520),
        ("TwoWay", {}, 1.438010288),
        ("TwoWay", {"max_delay": 3}, 1.367487146),
        ("Noma", {}, 0.750688658),
        ("Noma", {"min_far": None}, 0.756855534),
        ("Age", {}, 6.956690438),
        ("Age", {"max_duty": None}, 4.503038686),
    ],
)
def test_the_optimum_is_that_of_a_separate_enumeration(name, fields, expected):
    assert optimum(f"Relay{name}-v0", **fields) == pytest.approx(expected, abs=2e-9)


@pytest.mark.parametrize("system", [Arrivals(max_delay=6), Noma(max_delay=3)], ids=name_of)
def test_a_delay_that_no_policy_meets_is_refused(system):
    with pytest.raises(ValueError, match="no policy can meet the limit delay"):
        rb.solve(system)


@pytest.mark.parametrize(
    "system",
    [
        Direct(direct_gain=0),
        FullDuplex(loop_gain=1e12),
        Rates(rates=(2,), buffer_size=10),
        MultiHop(hops=2, packets=5),
        Arrivals(arrival=1),
        Secrecy(rate=2, relays=1, packets=5, tap_gain=0),
    ],
    ids=name_of,
)
def test_without_its_own_feature_a_system_is_the_paper_s_relay(system):
    plain = rg.Scenario.from_id("RelayFixed-v0", buffer_size=10)
    assert optimum(system) == pytest.approx(optimum(plain), abs=1e-9)


def test_with_long_buffers_the_relay_gets_the_slots_in_which_the_direct_link_is_down():
    direct, outage = math.exp(-3 / 1.25), -math.expm1(-3 / 10)
    limit = 2 * (direct + (1 - direct) * (1 - outage**2) / 2)
    short, long = (limit - optimum(Direct(packets=packets)) for packets in (20, 200))
    assert 0 <= long + 1e-9 < short < 1e-5


def carries(capacity, links):
    """The probability that the strongest of some links does."""
    return 1 - (-math.expm1(-(2**capacity - 1) / 10)) ** links


@pytest.mark.parametrize(("relays", "sizes"), [(1, (100, 400)), (2, (10, 20))])
def test_with_long_buffers_each_slot_takes_the_strongest_link_s_rate(relays, sizes):
    limit = sum(carries(rate, 2 * relays) for rate in range(1, 7)) / 2
    short, long = (limit - optimum(Rates(relays=relays, buffer_size=size)) for size in sizes)
    assert 0 < long < min(short / 2, 0.03 * limit)


def test_with_fine_rates_too_the_optimum_is_half_the_mean_capacity_of_the_better_link():
    class InEighths(Rates):
        def conditions(self):
            links = [rg.Link(10, [rate / 8 for rate in self.rates])]
            return {"first": links, "second": links}

    limit = integrate.quad(carries, 0, 12, args=(2,))[0] / 2
    assert limit == pytest.approx(1.8293, abs=5e-5)
    found = optimum(InEighths(rates=tuple(range(1, 57)), buffer_size=600)) / 8
    assert limit - 1 / 16 < found < limit - 1 / 32  # a rate is rounded down by 1/16 on average


@pytest.mark.parametrize("system", UNUSUAL, ids=name_of)
def test_away_from_the_defaults_a_simulation_meets_the_exact_scores(system):
    best = rb.solve(system)
    assert best.metrics.keeps_limits(system)
    for name in ("exact", *system.baselines()):
        policy = rb.make(name, system)
        exact, run = rb.evaluate(policy, system), rg.simulate(policy, system, 40_000, seed=0)
        for measure, (low, high) in run.means_ci.items():
            assert run.means[measure] == pytest.approx(exact.means[measure], abs=high - low)
        if exact.keeps_limits(system):
            assert rb.regret(policy, system).gap > -1e-9


@pytest.mark.parametrize("system", UNUSUAL, ids=name_of)
def test_no_field_is_lost_to_a_cache_that_an_earlier_system_filled(system, tmp_path):
    """A copy of the file is a user's code, which shares no cache with the shipped class."""
    file = shutil.copy(inspect.getfile(type(system)), tmp_path / "mine.py")
    copy = problem_of(f"{file}:{name_of(system)}").scenario
    free = system.replace(**{x: None for x in ("max_delay", "min_far") if hasattr(system, x)})
    optimum(free)
    for name in ("rate", "snr_db"):
        if hasattr(free, name):
            changed = free.replace(**{name: 0.8 * getattr(free, name)})
            copied = copy.replace(**dataclasses.asdict(changed))
            assert optimum(changed) == pytest.approx(optimum(copied), abs=1e-9)
            assert optimum(changed) != pytest.approx(optimum(free), abs=1e-6)


def test_the_first_hops_share_one_eavesdropper():
    one, other, onward, tap, own_tap = rayleigh(20, 5, 4, 5, 5)
    laws = Secrecy(**UNEQUAL).conditions()
    assert_law(laws["first"], (1 + one) / (1 + tap) >= 2, (1 + other) / (1 + tap) >= 2)
    assert_law(laws["second"][0], (1 + onward) / (1 + own_tap) >= 2)


def test_two_users_are_received_together_within_the_capacity_region():
    one, other = rayleigh(20, 5)
    up = np.log2(1 + np.array([one, other])) >= 2
    both = up.all(axis=0) & (np.log2(1 + one + other) >= 4)
    assert_law(TwoWay(gain=(2, 0.5)).conditions()["links"], *up, both)


def test_two_users_are_served_together_if_some_split_of_the_power_serves_both():
    near, far = snrs = rayleigh(30, 12)
    weaker, stronger = np.sort(snrs, axis=0)
    share = (2**1.5 - 1) / stronger  # the least that serves the stronger, once it has cancelled
    rest = np.maximum(1 - share, 0) * weaker / (1 + share * weaker)
    law = Noma(rate=1.5, user_gain=(3, 1.2)).conditions()["second"]
    assert_law(law, *(np.log2(1 + x) >= 1.5 for x in (near, far, rest)))


@pytest.mark.parametrize("fading", [{}, NAKAGAMI, RICIAN], ids=str)
def test_max_link_scores_as_the_rule_that_sees_the_snrs(fading):
    network = rg.Scenario(buffer_size=6, **UNEQUAL, **fading)
    expected = rb.evaluate(rb.make("max_link", network), network)
    fields = UNEQUAL | fading
    for system in (
        Direct(packets=3, direct_gain=0, **fields),
        Rates(10, (2,), buffer_size=6, **fields),
    ):
        found = rb.evaluate(rb.make("max_link", system), system)
        assert found.objective == pytest.approx(expected.throughput, abs=1e-9)
        assert found.levels["delay"] == pytest.approx(expected.delay, abs=1e-8)
        assert found.means["outage"] == pytest.approx(expected.outage, abs=1e-9)


def test_max_link_among_equal_rates_takes_the_stronger_link_as_often_as_it_is_so():
    system, snrs = Rates(rates=(1, 4), source_gain=0.3, relay_gain=3), rayleigh(3, 30)
    tied = snrs[:, ((snrs >= 1) & (snrs < 15)).all(axis=0)]
    (found,) = rb.make("max_link", system).action_probabilities([1, 1, 5])
    assert_frequencies(dict(enumerate(found)), tied.argmax(axis=0).tolist())


@pytest.mark.parametrize(
    ("flags", "queue"), [((1, 1, 1, 1), (1, 1)), ((0, 1, 1, 0), (1, 0)), ((1, 1, 0, 1), (3, 2))]
)
def test_max_ratio_takes_each_link_as_often_as_its_ratio_is_the_greatest(flags, queue):
    *snrs, tap, one_tap, other_tap = rayleigh(20, 5, 4, 15, 5, 5, 5)
    ratios = (1 + np.array(snrs)) / (1 + np.array([tap, tap, one_tap, other_tap]))
    seen = ratios[:, (np.array(flags) == (ratios >= 2).T).all(axis=1)]
    available = np.array([*np.less(queue, 3), *np.greater(queue, 0)])
    actions = np.array([0, 2, 1, 3])[(seen.T * available).argmax(axis=1)]
    (found,) = rb.make("max_ratio", Secrecy(**UNEQUAL)).action_probabilities([*flags, *queue])
    assert_frequencies(dict(enumerate(found)), actions.tolist())


@pytest.mark.parametrize("env_id", rg.SYSTEM_IDS)
def test_an_id_makes_a_checked_env_and_a_vector_env(env_id):
    check_env(gym.make(env_id).unwrapped, skip_render_check=True)
    envs = gym.make_vec(env_id, 3)
    assert envs.reset(seed=0)[0] in envs.observation_space


@pytest.mark.parametrize("name", systems.__all__)
def test_a_copy_of_a_system_s_file_needs_only_public_names(name, tmp_path):
    file = shutil.copy(inspect.getfile(getattr(systems, name)), tmp_path / "mine.py")
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("relay_")
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            assert ast.unparse(node.value) != "rg" or node.attr in rg.__all__
    assert optimum(f"{file}:{name}") == optimum(f"Relay{name}-v0")


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (Battery(source_gain=(1, 2, 3)), "source_gain must be one number or a list of 2"),
        (Direct(relays=0), "at least one"),
        (Secrecy(relays=0), "at least one"),
        (MultiHop(hops=0), "at least one"),
        (Rates(rates=(0.5, 1)), "rates must be whole bits"),
        (Arrivals(arrival=1.5), "a chance must be a number from 0 to 1, not 1.5"),
    ],
)
def test_a_field_out_of_range_is_refused(system, words):
    with pytest.raises(ValueError, match=words):
        rb.solve(system)
