import itertools
from dataclasses import replace

import numpy as np
import pytest

from relay_agents.comparison.records import Point, Run
from relay_agents.comparison.results import rank, verdict
from relay_agents.results.scoring import Reference, Score
from relay_gym import Metrics, Scenario
from relay_gym.metrics import broken_limits

LIMITED = Scenario(max_delay=3)
POINT = Point(None, LIMITED, Reference(0.8, True, "by hand", None), 1e-9, [])


def metrics(throughput, delay=2.0, power=5.0, **more):
    queue = throughput * delay
    return Metrics(
        throughput=throughput,
        outage=1 - throughput,
        delay=delay,
        mean_queue=queue,
        power=power,
        dropped=0.0,
        **more,
    )


def run(policy, throughput, delay=2.0, seed=None):
    score = Score(metrics(throughput, delay))
    return Run(point=0, policy=policy, kind="algorithm", label=policy, seed=seed, score=score)


def test_a_policy_that_breaks_a_limit_ranks_below_all_that_keep_it():
    runs = [run("late", 0.9, delay=3.01), run("poor", 0.1), run("good", 0.7, delay=3)]
    for order in itertools.permutations(runs):
        rows = rank([POINT], order)
        assert [(row.policy, row.broken) for row in rows] == [
            ("good", []),
            ("poor", []),
            ("late", ["delay"]),
        ]
    assert rows[-1].share == pytest.approx(0.9 / 0.8)


def test_throughputs_that_tie_are_ranked_by_outage():
    def with_outage(policy, throughput, outage):
        score = Score(replace(metrics(throughput), outage=outage))
        return replace(run(policy, throughput), score=score)

    runs = [with_outage("b", 1.0, 1e-17), with_outage("a", 1 - 2e-16, 1e-20), run("c", 0.9)]
    for order in itertools.permutations(runs):
        assert [row.policy for row in rank([POINT], order)] == ["a", "b", "c"]


def test_a_variant_that_only_some_seeds_have_is_left_out():
    first, second = (run("ppo", 0.7, seed=seed) for seed in range(2))
    runs = [replace(first, details={"last checkpoint": first.score}), second]
    assert [row.variant for row in rank([POINT], runs)] == [None]


def test_one_late_seed_marks_the_whole_policy():
    runs = [run("ppo", 0.7, 9 if seed == 3 else 2, seed) for seed in range(5)] + [run("poor", 0.1)]
    poor, ppo = rank([POINT], runs)
    assert (poor.policy, ppo.keeps_limits, ppo.seeds_keeping, ppo.seeds) == ("poor", False, 4, 5)


def test_a_seed_over_a_limit_is_in_no_mean_and_no_room_hides_its_excess():
    seeds = [(0.9, 3.36), (0.4, 1.74), (0.6, 3.0)]
    [row] = rank([POINT], [run("ppo", *each, seed) for seed, each in enumerate(seeds)])
    assert (row.throughput, row.share, row.worst_share) == pytest.approx((0.5, 0.5 / 0.8, 0.5))
    assert row.interval == pytest.approx((0.4, 0.6))
    assert row.excess == pytest.approx({"delay": 0.12})
    assert verdict(row, LIMITED) == "kept 2/3, delay +12%"


def test_seeds_that_are_all_over_a_limit_have_no_share():
    [row] = rank([POINT], [run("ppo", 0.9, 4, 0), run("ppo", 1.0, 6, 1)])
    assert (row.share, row.worst_share, row.outage_ratio) == (None, None, None)
    assert (row.worst_seed, row.throughput, row.delay) == (1, 1.0, 6)
    assert verdict(row, LIMITED) == "kept 0/2, delay +100%"


def test_seeds_give_the_interquartile_mean_and_the_worst_seed():
    scores = [0.70, 0.10, 0.79, 0.60, 0.74]
    [row] = rank([POINT], [run("ppo", score, seed=10 + at) for at, score in enumerate(scores)])
    assert row.throughput == pytest.approx((0.60 + 0.70 + 0.74) / 3)
    assert (row.worst_seed, row.worst_share) == (11, pytest.approx(0.1 / 0.8))


def test_the_bootstrap_interval_matches_an_enumeration_of_all_resamples():
    scores = [0.70, 0.10, 0.79, 0.60, 0.74]
    [row] = rank([POINT], [run("ppo", score, seed=at) for at, score in enumerate(scores)])
    means = np.sort(list(itertools.product(scores, repeat=5)))[:, 1:4].mean(axis=1)
    error = 4 * np.sqrt(0.025 * 0.975 / 9999)  # of a quantile's level, from 9,999 resamples
    for end, level in zip(row.interval, (0.025, 0.975), strict=True):
        low, high = np.quantile(means, [level - error, level + error])
        assert low - 1e-12 <= end <= high + 1e-12


def test_seeds_that_agree_have_an_interval_of_no_width():
    [row] = rank([POINT], [run("ppo", 0.5, seed=seed) for seed in range(3)])
    assert row.interval == (0.5, 0.5)


@pytest.mark.parametrize(
    ("delay", "interval", "allowed", "broken"),
    [
        (3.02, None, 0.0, ["delay"]),
        (3.02, None, 0.01, []),
        (3.02, (2.99, 3.05), 0.0, []),
        (3.02, (3.01, 3.03), 0.0, ["delay"]),
        (np.inf, (np.inf, np.inf), 1.0, ["delay"]),
    ],
)
def test_a_limit_is_broken_only_beyond_tolerance_and_sampling_error(
    delay, interval, allowed, broken
):
    assert broken_limits(metrics(0.5, delay, delay_ci=interval), LIMITED, allowed) == broken


def test_the_power_budget_is_a_limit_too():
    scenario = Scenario(mode="power", max_delay=3)
    assert broken_limits(metrics(0.5, power=10.1), scenario, 1e-3) == ["power"]
    assert broken_limits(metrics(0.5, 4, power=10.1), scenario, 1e-3) == ["delay", "power"]
