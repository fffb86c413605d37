"""Delay limits at and below the least that can be met."""

import math
import re

import pytest

from relay_baselines import NotExact, available, evaluate, make, solve
from relay_baselines.exact import solvable
from relay_baselines.tuned import selection
from relay_gym import Scenario


def named_delay(build, scenario, error=ValueError):
    with pytest.raises(error, match=r"max_delay=1\b") as refusal:
        build(scenario.replace(max_delay=1))
    return float(re.search(r"(\S+) slots", str(refusal.value))[1])


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(mode="mixed", buffer_size=6),
        Scenario(mode="power", snr_db=0, buffer_size=4),
        Scenario(source_rate=3, retransmit=False),
        Scenario(source_rate=5, buffer_size=10, retransmit=False, outdated_csi=True),
        Scenario(relays=2, buffer_size=4, source_gain=(0.2, 1), relay_gain=(2, 0.4)),
    ],
)
def test_the_least_delay_that_a_refusal_names_is_solved(scenario):
    least = named_delay(solve, scenario)
    best = solve(tightest := scenario.replace(max_delay=least))
    assert best.metrics.keeps_limits(tightest)
    assert 0 < 0.995 * best.upper_bound <= best.metrics.throughput <= best.upper_bound
    assert not solvable(scenario.replace(max_delay=0.999 * least))


def test_a_relay_that_discards_is_quickest_if_it_waits_with_a_packets_last_bit():
    # The buffer is full of one packet, so nothing arrives while the relay waits for its link.
    up = math.exp(-0.3)
    waited, delivered = 3 + 1 / up, 2 * up + 1
    least = named_delay(solve, Scenario(source_rate=3, buffer_size=3, retransmit=False))
    assert least == pytest.approx(waited / delivered, abs=1e-5)


def test_a_limit_below_the_least_delay_of_the_first_grid_has_a_true_bound():
    scenario = Scenario(mode="mixed", buffer_size=6, max_delay=1.11299)
    lone = evaluate(make("delay_limited", scenario, queue_limit=2), scenario)
    best = solve(scenario)
    assert lone.keeps_limits(scenario)
    assert best.metrics.throughput == pytest.approx(lone.throughput, rel=2e-3)
    assert lone.throughput <= best.upper_bound <= 1.005 * lone.throughput


@pytest.mark.parametrize(
    "fields",
    [
        {"correlation": 0.9},
        {"correlation": 0.99, "snr_db": 25},
        {"source_rate": 4, "max_delay": 1.5},
    ],
)
def test_under_correlation_a_limit_that_allows_no_outage_is_refused_without_solving(fields):
    assert not solvable(Scenario(**{"correlation": 0.9, "max_delay": 1} | fields))


@pytest.mark.filterwarnings("ignore:the grid is too coarse")
def test_under_correlation_the_delay_that_a_refusal_names_is_solved():
    scenario = Scenario(correlation=0.1, buffer_size=2)
    advised = named_delay(solve, scenario, NotExact)
    best = solve(tight := scenario.replace(max_delay=advised)).metrics
    assert advised < math.exp(0.3)  # the wait of a packet that is taken at any SNR
    assert best.keeps_limits(tight)
    assert best.throughput > 0.01


@pytest.mark.parametrize("fields", [{"correlation": 0.9}, {"relays": 3, "deadline": 8}])
def test_listing_scores_few_weights_where_a_score_is_costly(fields, monkeypatch):
    scored, measure = [], selection.measure

    def counted(policy, scenario):
        scored.append(policy.name)
        return measure(policy, scenario)

    monkeypatch.setattr(selection, "measure", counted)
    scenario = Scenario(**{"relays": 2, "buffer_size": 18, "snr_db": 9.5} | fields)
    least = named_delay(lambda each: make("max_link", each), scenario)
    assert "max_link" not in available(scenario.replace(max_delay=0.999 * least))
    assert "max_link" in available(scenario.replace(max_delay=least))
    assert 2 <= scored.count("max_link") <= 3
