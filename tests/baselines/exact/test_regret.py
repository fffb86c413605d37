import math

import numpy as np
import pytest

import relay_baselines
from relay_baselines.exact import State, limit_tolerance, policy_map, regret, solve
from relay_baselines.exact.models import model_of
from relay_gym import Scenario
from relay_gym.simulation.reading import read


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("greedy", Scenario()),
        ("random", Scenario(source_rate=3, buffer_size=12)),
        ("delay_limited", Scenario(max_delay=3.1)),
        ("optimal", Scenario(max_delay=3.1)),
        ("greedy", Scenario(buffer_size=None)),
        ("greedy", Scenario(buffer_size=None, snr_db=0)),
        ("greedy", Scenario(buffer_size=None, max_delay=5)),
        ("greedy", Scenario(mode="mixed", buffer_size=None)),
        ("delay_limited", Scenario(mode="mixed", max_delay=5)),
        ("greedy", Scenario(mode="power", buffer_size=10, power_budget_db=5)),
    ],
)
def test_the_costs_of_the_choices_add_up_to_the_gap(name, scenario):
    policy = relay_baselines.make(name, scenario)
    result, accuracy = regret(policy, scenario), limit_tolerance(scenario)
    assert result.priced_gap > 1e-3
    assert abs(result.unexplained) < accuracy / 2
    occupancy = model_of(scenario).occupancy(read(policy, scenario, None))
    parts = occupancy.best - occupancy.taken  # before the rest is shared out
    assert parts.sum() + result.unexplained == pytest.approx(result.priced_gap, rel=1e-12)
    assert parts.min() > -accuracy / 100
    assert sum(result.by_state.values()) == pytest.approx(result.priced_gap, rel=1e-12)
    assert sum(result.visits.values()) == pytest.approx(1)
    if scenario.max_delay is None and scenario.mode != "power":
        assert result.priced_gap == result.gap


def test_the_papers_protocol_is_this_far_from_the_optimum():
    result = regret(
        relay_baselines.make("delay_limited", "RelayFixedDelay-v0"), "RelayFixedDelay-v0"
    )
    assert result.feasible
    assert result.gap == pytest.approx(0.897998331 - 0.874579861, abs=1e-8)
    assert result.share_of_optimum == pytest.approx(0.874579861 / 0.897998331, abs=1e-8)
    assert "97.39% of the optimum" in str(result)


def test_at_high_snr_the_outage_shows_what_the_throughput_hides():
    scenario = Scenario(snr_db=35)
    result = regret(relay_baselines.make("greedy", scenario), scenario)
    down = -math.expm1(-3 / 10**3.5)
    assert result.share_of_optimum > 0.999
    # The optimum fails only if both links are down, and greedy in half the slots where one is.
    assert result.outage_ratio == pytest.approx(down / 2 / down**2, rel=0.01)
    assert "528 times the optimum's" in str(result)
    assert regret(solve("RelayMixed-v0").policy, "RelayMixed-v0").outage_ratio is None


def test_bits_that_never_leave_the_queue_are_a_loss_that_no_state_explains():
    scenario = Scenario(buffer_size=None)
    result = regret(lambda seen: (seen[:, 0] == 0).astype(int), scenario)
    # Every choice is one that the optimum makes too, but a bit left behind is worth half a bit.
    up = math.exp(-0.3)
    assert result.unexplained == pytest.approx((2 * up - 2 * up * (1 - up)) / 2)
    assert "no state explains" in str(result)


def test_breaking_the_limit_gives_a_negative_gap_that_is_not_clipped():
    result = regret(solve("RelayFixed-v0").policy, "RelayFixedDelay-v0")
    assert not result.feasible
    assert result.gap < 0 < result.priced_gap
    assert result.share_of_optimum > 1
    assert "by passing the limits" in str(result)
    figure = policy_map(solve("RelayFixed-v0").policy, "RelayFixedDelay-v0")
    assert ["over the delay limit" in axes.get_title() for axes in figure.axes[:2]] == [True, False]


def test_one_planted_mistake_takes_the_whole_blame():
    scenario = Scenario(buffer_size=8)
    best = solve(scenario).policy

    def wastes_a_slot(seen):
        wrong = (seen[:, 0] == 1) & (seen[:, 1] == 0) & (seen[:, 3] == 2)
        return np.where(wrong, 1, best.decide(seen)[0] > 0.5)

    result = regret(wastes_a_slot, scenario)
    state, part = result.worst(1)[0]
    assert state == State(queue=2, source_up=True, relay_up=False)
    assert part == pytest.approx(result.gap, rel=1e-7)

    upper_left = policy_map(wastes_a_slot, scenario).axes[2]
    ((queue, capacity),) = upper_left.collections[-1].get_offsets()[:1]
    assert queue == pytest.approx(2)
    assert capacity < scenario.relay_rate


def test_a_queue_without_bound_is_one_state():
    scenario = Scenario(buffer_size=None)
    result = regret(lambda seen: (seen[:, 0] == 0).astype(int), scenario)
    assert {state.queue for state in result.by_state} == {math.inf}
    assert result.metrics.throughput == pytest.approx(2 * math.exp(-0.3) * -math.expm1(-0.3))


@pytest.mark.parametrize("env_id", ["RelayFixedDelay-v0", "RelayMixedDelay-v0"])
def test_the_optimum_has_no_regret(env_id):
    result = regret(solve(env_id).policy, env_id)
    assert result.feasible
    assert result.gap == pytest.approx(0, abs=1e-12)
    assert sum(map(abs, result.by_state.values())) < limit_tolerance(env_id)
