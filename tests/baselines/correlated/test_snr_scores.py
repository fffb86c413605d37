"""Scores on the grid of the two SNRs, against another chain and against simulation."""

import numpy as np
import pytest
from scipy.stats import ncx2

from relay_baselines import NotExact, evaluate, make, solve
from relay_gym import Scenario, simulate

CELLS, POINTS = 60, 20  # on each side of the outage threshold; in each cell


def by_cells(rho, threshold):
    """A link of mean SNR 1, cut into cells: their probabilities, and the chain between them."""
    edges = np.linspace(0, threshold**0.5, CELLS + 1)
    edges = np.append(edges, np.linspace(threshold**0.5, 4, CELLS + 1)[1:]) ** 2
    edges[-1] = np.inf
    tails = np.exp(-edges)
    weights = -np.diff(tails)
    snrs = -np.log(tails[:-1, None] - weights[:, None] * (np.arange(POINTS) + 0.5) / POINTS)
    scale = 2 / (1 - rho**2)
    below = ncx2.cdf(scale * edges, 2, scale * rho**2 * snrs[..., None]).mean(axis=1)
    return weights, np.diff(below, axis=1)


def test_a_rule_scores_as_on_a_chain_of_cells_with_the_noncentral_chi_square_kernel():
    scenario = Scenario(correlation=0.8, buffer_size=4, snr_db=7, relay_gain=2)
    source, relay = (
        by_cells(0.8, 3 / snr) for snr in (scenario.source_snr, 2 * scenario.relay_snr)
    )
    up = np.arange(2 * CELLS) >= CELLS
    shares = np.ones((3, 1, 1)) * np.outer(source[0], relay[0]) / 3
    packets = np.arange(3)[:, None, None]
    sends = up & (packets > 0) & (~up[:, None] | (packets == 2))
    takes = up[:, None] & ~sends & (packets < 2)
    for _ in range(300):
        moved = np.roll(shares * takes, 1, 0) + np.roll(shares * sends, -1, 0)
        shares = source[1].T @ (moved + shares * ~(takes | sends)) @ relay[1]

    def policy(seen):
        return (seen[:, 1] > 0) & (seen[:, 3] > 0) & ((seen[:, 0] == 0) | (seen[:, 3] == 4))

    metrics = evaluate(policy, scenario, fallback=False)
    assert metrics.throughput == pytest.approx(2 * (shares * sends).sum(), rel=metrics.error + 1e-4)
    assert metrics.mean_queue == pytest.approx(2 * (shares * packets).sum(), rel=3e-4)


def stronger_link(seen):
    return (seen[:, 3] > 0) & (seen[:, 2] + 0.3 * seen[:, 3] > seen[:, 4] + 0.5)


class Hesitant:
    """It looks at the relay's SNR alone, and draws its choice."""

    def __init__(self):
        self.coins = np.random.default_rng(0)

    def action_probabilities(self, seen):
        probabilities = (seen[:, 3] > 0) / (1 + np.exp(4 - 1.5 * seen[:, 2] - 0.2 * seen[:, 3]))
        return np.column_stack([1 - probabilities, probabilities])

    def predict(self, seen):
        return self.coins.random(len(seen)) < self.action_probabilities(seen)[:, 1], None


@pytest.mark.parametrize("outdated", [False, True])
@pytest.mark.parametrize(
    ("policy", "fields"),
    [
        (stronger_link, {"correlation": 0.9, "observe_source_snr": True}),
        (stronger_link, {"correlation": 0, "observe_source_snr": True, "source_gain": 0.4}),
        (stronger_link, {"correlation": 0.98, "observe_source_snr": True, "relay_rate": 1}),
        (Hesitant(), {"correlation": 0.7, "snr_db": 14, "retransmit": False}),
        ("greedy", {"correlation": 0.95, "observe_snr": False, "source_rate": 3}),
        ("max_link", {"correlation": 0.6, "source_gain": 3}),
    ],
)
def test_a_score_is_what_the_real_fading_delivers(policy, fields, outdated, check_against_run):
    scenario = Scenario(buffer_size=10, outdated_csi=outdated, **fields)
    policy = make(policy, scenario) if isinstance(policy, str) else policy
    metrics = evaluate(policy, scenario, fallback=False)
    run = simulate(policy, scenario, 10**7)
    assert metrics.error <= 1e-3
    assert metrics.throughput <= solve(scenario).upper_bound
    check_against_run(metrics, run, metrics.error)


@pytest.mark.parametrize("outdated", [False, True])
@pytest.mark.parametrize(("correlation", "limit"), [(0, 3.1), (0.9, 3.1), (0.99, 8)])
def test_the_papers_protocol_is_tuned_to_keep_its_limit(
    correlation, limit, outdated, within_interval
):
    scenario = Scenario(correlation=correlation, max_delay=limit, outdated_csi=outdated)
    paper = make("delay_limited", scenario)
    metrics, run = evaluate(paper, scenario), simulate(paper, scenario, 10**7)
    assert metrics.keeps_limits(scenario, 1e-9)
    assert within_interval(metrics.delay, run.delay_ci, metrics.error)
    assert within_interval(metrics.throughput, run.throughput_ci, metrics.error)
    assert (paper.theory() is None) == bool(correlation or outdated)


@pytest.mark.parametrize("name", ["conventional_1", "conventional_2"])
def test_a_schedules_formula_counts_the_power_sent_into_outages(name, within_interval):
    scenario = Scenario(outdated_csi=True, relay_gain=0.6)
    policy = make(name, scenario)
    run = simulate(policy, scenario.replace(**policy.needs), 4 * 10**6)
    assert within_interval(policy.theory().throughput, run.throughput_ci, 2e-3)
    assert within_interval(policy.theory().power, run.power_ci, 2e-3)


def test_a_policy_with_memory_is_not_put_on_the_grid():
    scenario = Scenario(correlation=0.9, buffer_size=6)
    with pytest.raises(NotExact):
        evaluate(make("max_max", scenario), scenario, fallback=False)
