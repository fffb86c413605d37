import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

import relay_baselines
from relay_baselines import NotExact, evaluate, solve
from relay_gym import Scenario, action_masks, simulate


@pytest.mark.parametrize(
    ("fields", "throughput"),
    [
        ({"snr_db": 5, "max_delay": 5}, 0.534404052),
        ({"max_delay": 3.1}, 0.897998331),
        ({"max_delay": 5}, 0.924615857),
        ({"snr_db": 20, "max_delay": 2}, 0.991571247),
        ({"snr_db": 30, "max_delay": 5}, 0.999991013),
        ({"buffer_size": 2}, 0.740818221),
        ({"buffer_size": 4}, 0.825807656),
        ({"buffer_size": 20}, 0.932420393),
        ({"source_rate": 3, "buffer_size": 12}, 0.998103441),
        ({"buffer_size": None}, 0.932824805),
        ({"buffer_size": None, "max_delay": 3.1}, 0.897998331),
    ],
)
def test_the_optimum_is_that_of_a_linear_program(fields, throughput):
    scenario = Scenario(**fields)
    best = solve(scenario)
    assert best.metrics.throughput == pytest.approx(throughput, rel=1e-7)
    assert best.metrics.throughput <= best.upper_bound <= throughput * (1 + 1e-7)
    assert best.metrics.keeps_limits(scenario)
    assert best.proved or scenario.buffer_size is None
    assert evaluate(best.policy, scenario).throughput == pytest.approx(throughput, rel=1e-7)


def every_policy(scenario):
    """The mean delivered bits and queue of each deterministic policy, by dense matrices."""
    send, forward, size = map(
        int, (scenario.source_rate, scenario.relay_rate, scenario.buffer_size)
    )
    source = math.exp(-(2**send - 1) / (scenario.source_snr * scenario.source_gain))
    relay = math.exp(-(2**forward - 1) / (scenario.relay_snr * scenario.relay_gain))
    options = []
    for queue in range(size + 1):
        rows = []
        for choices in itertools.product((0, 1), repeat=3):  # with only S up, only R up, both up
            row = np.zeros(size + 2)
            row[queue] = (1 - source) * (1 - relay)
            for (s, r), d in zip([(1, 0), (0, 1), (1, 1)], choices, strict=True):
                chance = (source if s else 1 - source) * (relay if r else 1 - relay)
                out = min(queue, forward) * d * r
                row[queue - out + send * (s and not d and queue + send <= size)] += chance
                row[-1] += chance * out
            rows.append(row)
        options.append(np.unique(rows, axis=0))
    tables = np.array(list(itertools.product(*options)))
    limit = (tables[:, :, :-1] + np.eye(size + 1)) / 2
    for _ in range(20):
        limit = limit @ limit
        limit /= limit.sum(axis=2, keepdims=True)
    return (limit[:, 0] * tables[:, :, -1]).sum(axis=1), limit[:, 0] @ np.arange(size + 1)


@pytest.mark.parametrize("max_delay", [None, 2.6])
@pytest.mark.parametrize(("source_rate", "relay_rate"), [(1, 1), (2, 1), (1, 2), (3, 2)])
def test_the_optimum_is_the_best_of_all_policies_on_a_tiny_buffer(
    source_rate, relay_rate, max_delay
):
    rates = {"source_rate": source_rate, "relay_rate": relay_rate}
    scenario = Scenario(snr_db=7, relay_gain=2, buffer_size=4, max_delay=max_delay, **rates)
    delivered, queue = np.unique(np.round(every_policy(scenario), 13), axis=1)
    cost = queue - max_delay * delivered if max_delay else -np.ones_like(queue)
    best = delivered[cost <= 0].max()
    if max_delay:  # one limit needs a mixture of two policies at most
        keeps, breaks = cost <= 0, (cost > 0) & (delivered > best)
        share = cost[keeps, None] / (cost[keeps, None] - cost[breaks])
        best = ((1 - share) * delivered[keeps, None] + share * delivered[breaks]).max(initial=best)
    assert solve(scenario).metrics.throughput == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("snr_db", [50, 80])
def test_a_minute_outage_keeps_its_digits(snr_db):
    """Three packets of room, in exact fractions: only the choice at 1 and 2 packets is open."""
    down = Fraction(-math.expm1(-3 / 10 ** (snr_db / 10)))
    up = 1 - down
    outages = []
    for relay_first in itertools.product((0, 1), repeat=2):
        rises = [up, *(up * (down + up * (1 - d)) for d in relay_first)]
        falls = [*(up * (down + up * d) for d in relay_first), up]
        weights = np.cumprod([Fraction(1), *(r / f for r, f in zip(rises, falls, strict=True))])
        outages.append(1 - 2 * (weights[1:] @ np.array(falls)) / weights.sum())
    outage = solve(Scenario(snr_db=snr_db, buffer_size=6)).metrics.outage
    assert outage < 2e-9
    assert outage == pytest.approx(float(min(outages)), rel=1e-5, abs=0)


def test_the_constrained_optimum_is_randomised_and_keeps_its_limit_in_the_env(within_interval):
    best = solve("RelayFixedDelay-v0")
    probabilities, _ = best.policy.decide(
        [[1, r, 3, queue] for r in (0, 1) for queue in range(0, 20, 2)]
    )
    assert ((probabilities > 0.01) & (probabilities < 0.99)).any()
    run = simulate(best.policy, "RelayFixedDelay-v0", 10**7)
    assert within_interval(3.1, run.delay_ci)
    assert within_interval(best.metrics.throughput, run.throughput_ci)


@pytest.mark.parametrize("start", [120, 37, "uniform"])
def test_the_policy_recovers_from_any_queue(start):
    policy = solve("RelayFixedDelay-v0").policy
    metrics = evaluate(policy, Scenario(max_delay=3.1, initial_queue=start))
    assert metrics.throughput == pytest.approx(0.897998331, rel=1e-7)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"max_delay": 3.1},
        {"max_delay": 1.6, "relay_rate": 1, "snr_db": 20},
        {"retransmit": False},
    ],
)
def test_the_masks_never_hide_what_the_optimum_does(fields):
    scenario = Scenario(buffer_size=12, **fields)
    seen = np.array(list(itertools.product((0, 1), (0, 1), [0], range(0, 13, 2))), np.float32)
    relay, _ = solve(scenario).policy.decide(seen)
    assert action_masks(scenario, seen)[np.stack([relay < 1, relay > 0], axis=1)].all()


def test_discarding_does_not_lower_the_unlimited_optimum(within_interval):
    scenario = Scenario(buffer_size=None, source_gain=10, relay_gain=0.1, retransmit=False)
    best = solve(scenario)
    assert best.metrics.throughput == pytest.approx(0.099574137, rel=1e-7)
    assert within_interval(0.099574137, simulate(best.policy, scenario).throughput_ci)


def test_a_delay_that_nothing_meets_names_the_least_that_can_be_met():
    with pytest.raises(ValueError, match=r"max_delay=1\.1 .* 1\.34986 slots"):
        solve(Scenario(max_delay=1.1))
    assert math.exp(0.3) == pytest.approx(1.34986, abs=1e-5)  # one packet waits for the relay link
    assert solve(Scenario(max_delay=1.34986)).metrics.throughput > 0.74
    assert relay_baselines.exact.delay_tradeoff("RelayFixed-v0", [0.5, 1.1]) == [None, None]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"buffer_size": 1e9}, "too large.*shrink buffer_size"),
        ({"mode": "mixed", "buffer_size": 1e9}, "too large.*shrink buffer_size"),
        ({"source_rate": 2**0.5}, "no common unit"),
        ({"correlation": 0.5, "mode": "mixed"}, "mode='mixed' assume independent slots"),
        ({"correlation": 0.5, "fading": "rician", "fading_shape": 2}, "fading='rician' assume"),
        ({"correlation": 0.5, "buffer_size": 1e9}, "too large.*smaller buffer_size"),
    ],
)
def test_a_problem_without_an_exact_answer_is_refused_but_still_bounded(fields, cause):
    scenario = Scenario(**fields)
    with pytest.raises(NotExact, match=cause):
        solve(scenario)
    assert "exact" not in relay_baselines.available(scenario)
    unlimited = solve(scenario.replace(buffer_size=None, correlation=0)).metrics.throughput
    assert relay_baselines.upper_bound(scenario).value == unlimited
