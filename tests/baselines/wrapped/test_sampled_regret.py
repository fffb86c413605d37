import numpy as np
import pytest
from scipy.stats import binom

from relay_baselines import NotExact, make, regret, solve
from relay_gym import Scenario, simulate

FIXED = Scenario(buffer_size=8, max_delay=3.1)


class Stateful:
    """A memoryless policy, which hides that by returning a state."""

    def __init__(self, policy):
        self.policy = policy

    def predict(self, observations, state=None, **_):
        return self.policy.predict(observations)[0], (0,)


def test_the_interval_covers_the_exact_gap_95_times_in_100():
    policy, runs = make("delay_limited", FIXED, seed=0), 40
    exact = regret(policy, FIXED).priced_gap
    found = [regret(Stateful(policy), FIXED, slots=1000, seed=seed) for seed in range(runs)]
    low, high = np.array([each.priced_gap_ci for each in found]).T
    assert ((low <= exact) & (exact <= high)).sum() >= binom.ppf(0.001, runs, 0.95)
    assert np.mean(high - low) < 1.5 * 2 * 2.05 * np.std([each.priced_gap for each in found])


@pytest.mark.parametrize(
    ("scenario", "other"),
    [
        (Scenario(buffer_size=20), {"max_delay": 6}),
        (Scenario(mode="mixed", max_delay=3, buffer_size=9, snr_db=14), {"snr_db": 14.5}),
        (Scenario(mode="power", buffer_size=4, power_budget_db=7), {"relay_gain": 1.1}),
    ],
)
def test_near_the_optimum_a_hundredth_of_the_slots_will_do(scenario, other):
    policy = solve(scenario.replace(**other)).policy
    exact, found = regret(policy, scenario), regret(Stateful(policy), scenario, slots=20_000)
    assert 0 < exact.priced_gap < 0.005 * exact.metrics.throughput
    width = np.ptp(found.priced_gap_ci)
    assert width < np.ptp(simulate(policy, scenario, 100 * 20_000).throughput_ci)
    slack = exact.metrics.error * exact.metrics.throughput
    assert found.priced_gap == pytest.approx(exact.priced_gap, abs=width + slack)


def test_the_costliest_states_are_those_of_the_exact_regret():
    scenario = Scenario(buffer_size=8)
    policy = make("greedy", scenario)
    exact, found = regret(policy, scenario), regret(Stateful(policy), scenario, slots=16_000)
    assert exact.priced_gap_ci is None
    assert [state for state, _ in found.worst(2)] == [state for state, _ in exact.worst(2)]
    assert sum(found.by_state.values()) == pytest.approx(found.priced_gap)
    assert sum(found.visits.values()) == pytest.approx(1)
    assert found.gap == found.priced_gap
    width = np.ptp(found.priced_gap_ci)
    assert found.metrics.throughput == pytest.approx(exact.metrics.throughput, abs=width)
    assert found.metrics.outage == pytest.approx(exact.metrics.outage, abs=width)
    assert "95% interval" in str(found)


def test_a_schedule_is_sampled_to_what_a_long_simulation_earns():
    scenario = Scenario(mode="mixed", max_delay=5, buffer_size=20)
    policy = make("conventional_delay", scenario)
    found, plain = regret(policy, scenario, slots=16_000), simulate(policy, scenario, 2 * 10**6)
    best = found.optimum
    earned = plain.throughput - best.delay_price * (plain.mean_queue - 5 * plain.throughput)
    right = best.metrics.throughput - earned
    assert found.priced_gap == pytest.approx(right, abs=np.ptp(found.priced_gap_ci) + 2e-3)


def test_bits_that_pile_up_for_ever_count_as_lost():
    def hoards(seen):
        return (seen[:, 0] == 0).astype(int)

    scenario = Scenario(buffer_size=None)
    holder = type("Holder", (), {"predict": staticmethod(lambda seen: (hoards(seen), None))})
    found = regret(Stateful(holder), scenario, slots=20_000)
    assert found.metrics.unbounded
    assert found.gap == pytest.approx(regret(hoards, scenario).gap, abs=np.ptp(found.priced_gap_ci))


def test_a_run_without_a_mistake_does_not_claim_that_there_is_none():
    scenario = Scenario(buffer_size=8, snr_db=60)
    policy = make("greedy", scenario)
    low, high = regret(Stateful(policy), scenario, slots=2000).priced_gap_ci
    assert low <= regret(policy, scenario).priced_gap <= high


def test_it_samples_only_if_given_slots_and_only_if_it_must():
    policy = make("greedy", FIXED)
    assert regret(policy, FIXED, slots=1000).priced_gap_ci is None
    with pytest.raises(NotExact, match="slots="):
        regret(Stateful(policy), FIXED)
    with pytest.raises(NotExact, match="correlation"):
        regret(policy, FIXED.replace(mode="mixed", correlation=0.9), slots=1000)
    with pytest.raises(ValueError, match="slots"):
        regret(policy, FIXED, slots=0)
    first, again = (regret(Stateful(policy), FIXED, slots=500, seed=4) for _ in range(2))
    assert first.priced_gap == again.priced_gap
