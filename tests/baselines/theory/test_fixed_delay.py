"""Section IV against a chain in rational arithmetic."""

import itertools
import math

import numpy as np
import pytest

from relay_baselines import theory
from relay_baselines.theory import LinkStates

PROTOCOLS = (1, 2, 3)


@pytest.fixture
def agrees(chain):
    def check(ps, pr, protocol, coin, size):
        states, truth = LinkStates.independent(ps, pr), chain(ps, pr, protocol, coin, size)
        where = f"at {ps=}, {pr=}, {protocol=}, {coin=}, {size=}"
        result = theory.delay_limited(states, protocol, coin, size)._asdict()
        result["queue"] = theory.queue_distribution(states, protocol, coin, size)
        for name, value in result.items():
            assert value == pytest.approx(getattr(truth, name), rel=1e-9, abs=1e-280), (name, where)

    return check


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_theorems_3_and_4_equal_the_chain_at_random_points(agrees, protocol):
    rng = np.random.default_rng(protocol)
    for size in [1, 2, 3, 7, 25] * 6:
        ps, pr, coin = rng.uniform(size=3)
        agrees(ps, pr, protocol, coin, size)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_they_hold_where_a_probability_is_0_or_1_or_nearly_so(agrees, protocol):
    edges = [0, 2**-27, 0.25, 1 - 2**-40, 1]
    for ps, pr, coin, size in itertools.product(edges, edges, [0, 0.75, 1], [1, 2, 5]):
        agrees(ps, pr, protocol, coin, size)


@pytest.mark.parametrize("offset", [0, 1e-15, -1e-12, 1e-8, -1e-4, 2e-3])
def test_they_hold_at_and_around_2p_plus_q_equal_to_1(agrees, offset):
    agrees(0.25, 0.25, 1, 0.5 + offset, 12)
    agrees(0.25, 0.25, 2, 0.5 + offset, 12)
    agrees(0, 0.75, 3, 2 / 3 + offset, 12)


@pytest.mark.parametrize("coin", [0.3, 0.5, 0.50001, 0.8])
@pytest.mark.parametrize("protocol", [1, 2])
def test_a_buffer_of_100_000_packets_balances_its_flows(protocol, coin):
    size, states = 10**5, LinkStates.independent(0.25, 0.25)
    queue = theory.queue_distribution(states, protocol, coin, size)
    result = theory.delay_limited(states, protocol, coin, size)
    rise = np.full(size + 1, 0.1875 + 0.5625 * (1 - coin))
    fall = np.full(size + 1, 0.1875 + 0.5625 * coin)
    rise[0], fall[0] = 0.75, 0
    if protocol == 1:
        rise[1], fall[1] = 0.75, 0.1875
    np.testing.assert_allclose((queue * rise)[:-1], (queue * fall)[1:], rtol=1e-9, atol=1e-290)
    assert queue.sum() == pytest.approx(1, rel=1e-9)
    assert result.throughput == pytest.approx(2 * queue @ fall, rel=1e-9)
    assert result.delay == pytest.approx(queue @ np.arange(size + 1) / (queue @ fall), rel=1e-9)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("packets", [1, 60, 10**5, None])
def test_the_outage_is_the_lost_throughput_from_minus_30_to_80_db(protocol, packets):
    snr = 10 ** (np.arange(-30, 81, 5) / 10)
    states = LinkStates.rayleigh(snr[:, None], snr)
    result = theory.delay_limited(states, protocol, 0.8, packets)
    assert not np.isnan(result).any()
    assert packets is None or np.isfinite(result.mean_queue).all()
    if packets is not None:
        assert result.outage == pytest.approx(1 - result.throughput, abs=1e-12)
    stable = np.isfinite(result.mean_queue)
    assert result.outage[stable] == pytest.approx(1 - result.throughput[stable], abs=1e-12)


def test_lemma_6_is_as_printed():
    ps, pr, pc = np.random.default_rng(0).uniform([0, 0, 0.8], [0.6, 0.3, 1], (200, 3)).T
    states = LinkStates.independent(ps, pr)
    drift = 2 * pc * (1 - pr) * (1 - ps) + (2 - pr) * ps - 1
    top = ps**2 * (pc * (2 * pr - 1) - pr + 1) - 2 * pc * pr * ps + pc
    bottom = 2 * pc * (1 - ps) * (1 - ps * pr) + ps**2 * (1 - pr)
    turns, third = ps + 2 * pc * (1 - ps), 1 - pr * (2 - ps - pc * (1 - ps))
    printed = {
        1: (ps * drift / bottom, 1 / drift + 2 * pc * (1 - ps) / top, top / bottom),
        2: (drift / (1 - pr) / turns, 1 / drift, (pc * (1 - ps) + ps) / turns),
        3: (third / (1 - ps + third), 1 / third, (1 - pr) / (1 - ps + third)),
    }
    for protocol, (empty, delay, admitted) in printed.items():
        result = theory.delay_limited(states, protocol, pc)
        assert result.empty == pytest.approx(empty, rel=1e-9)
        assert result.delay == pytest.approx(delay, rel=1e-9)
        assert result.throughput == pytest.approx(2 * (1 - ps) * admitted, rel=1e-9)


def test_an_unlimited_queue_that_does_not_drain_has_an_infinite_delay():
    result = theory.delay_limited(LinkStates.independent(0.25, 0.25), 2, [0.3, 0.5, 0.6])
    assert np.isinf(result.delay).tolist() == [True, True, False]
    assert result.throughput[0] == pytest.approx(2 * (0.1875 + 0.5625 * 0.3))
    assert not result.dropped.any()


@pytest.mark.parametrize(("ps", "pr"), [(0.2, 0.3), (0.8, 0.3), (0.2, 0.7)])
def test_lemma_7_is_as_printed(ps, pr):
    second = 1 / (1 - pr * (2 - ps)) if pr < 1 / (2 - ps) else math.inf
    longest = 1 / (ps * (2 - pr) - 1) if ps > 1 / (2 - pr) else math.inf
    first = second + 2 * (1 - ps) / (1 - ps * pr * (2 - ps))
    states = LinkStates.independent(ps, pr)
    assert theory.delay_range(states, 1) == pytest.approx((first, longest), rel=1e-9)
    assert theory.delay_range(states, 2) == pytest.approx((second, longest), rel=1e-9)
    assert theory.delay_range(states, 3) == pytest.approx((1 / (1 - pr), second), rel=1e-9)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [((4, 0.5), "protocol"), ((1, 1.5), "coin"), ((1, math.nan), "coin"), ((1, 0.5, 0), "packets")],
)
def test_bad_arguments_are_refused_by_name(arguments, named):
    with pytest.raises(ValueError, match=named):
        theory.delay_limited(LinkStates.independent(0.1, 0.1), *arguments)
