import math

import numpy as np
import pytest

import relay_baselines
from relay_baselines import NotExact, evaluate
from relay_gym import Scenario, simulate

UP = math.exp(-0.3)  # the chance that a link of the default scenario is up


def forward_at_once(seen):
    return (seen[:, 3] > 0).astype(int)


def test_a_function_gets_the_scores_of_its_renewal_cycle():
    metrics = evaluate(forward_at_once, "RelayFixed-v0")
    assert metrics.throughput == pytest.approx(UP, rel=1e-12)
    assert metrics.outage == pytest.approx(1 - UP, rel=1e-12)
    assert metrics.delay == pytest.approx(1 / UP, rel=1e-12)
    assert metrics.power == pytest.approx(10 * UP, rel=1e-12)
    assert (metrics.dropped, metrics.stuck, metrics.throughput_ci) == (0, 0, None)


def test_a_threshold_on_the_relays_snr_is_integrated_exactly():
    def only_when_strong(seen):  # the buffer holds one packet, so the source cannot add another
        return forward_at_once(seen) * (seen[:, 2] > 3.3)

    strong = math.exp(-(2**3.3 - 1) / 10)
    metrics = evaluate(only_when_strong, Scenario(buffer_size=2))
    assert metrics.throughput == pytest.approx(2 / (1 / UP + 1 / strong), rel=1e-6)


def test_theorem_2_loses_throughput_in_a_finite_buffer():
    policy = relay_baselines.make("optimal", "RelayFixed-v0")
    assert evaluate(policy, "RelayFixed-v0").throughput == pytest.approx(0.917533, abs=1e-6)


def test_a_periodic_chain_gets_its_time_average():
    never_down = Scenario(fading="nakagami", fading_shape=1e4, snr_db=40)
    metrics = evaluate(forward_at_once, never_down)
    assert (metrics.throughput, metrics.delay, metrics.outage) == pytest.approx((1, 1, 0))


def test_a_policy_that_never_forwards_is_stuck():
    metrics = evaluate(lambda seen: np.zeros(len(seen), int), "RelayFixed-v0")
    assert (metrics.stuck, metrics.throughput, metrics.delay) == (1, 0, math.inf)
    assert metrics.mean_queue == pytest.approx(120)
    assert metrics.dropped == pytest.approx(2 * UP)


def test_a_reducible_chain_is_weighted_by_where_it_ends_up():
    def forks(seen):  # at 4 bits it goes down for good if the relay link is up first, else up
        queue = seen[:, 3]
        return np.where(queue == 4, seen[:, 1] > 0, queue == 2).astype(int)

    down = UP / (UP + (1 - UP) * UP)
    metrics = evaluate(forks, Scenario(buffer_size=8, initial_queue=4))
    assert metrics.stuck == pytest.approx(1 - down, rel=1e-12)
    assert metrics.throughput == pytest.approx(down * UP, rel=1e-12)
    assert evaluate(forks, Scenario(buffer_size=8)).stuck == 0


@pytest.mark.parametrize("mode", ["fixed", "mixed", "power"])
def test_the_papers_policy_in_an_unlimited_buffer_has_its_theorems_throughput(mode):
    scenario = Scenario(mode=mode, buffer_size=None)
    policy = relay_baselines.make("optimal", scenario)
    metrics = evaluate(policy, scenario)
    assert metrics.throughput == pytest.approx(policy.theory().throughput, rel=5e-4)
    assert metrics.unbounded


def test_a_stable_queue_in_an_unlimited_buffer_has_the_papers_delay():
    scenario = Scenario(buffer_size=None, max_delay=5)
    policy = relay_baselines.make("delay_limited", scenario)
    metrics = evaluate(policy, scenario)
    assert metrics.throughput == pytest.approx(0.919521060, rel=1e-7)
    assert metrics.delay == pytest.approx(5, rel=1e-7)


class Coin:
    def __init__(self, chance=0.5):
        self.chance, self.rng = chance, np.random.default_rng(0)

    def __call__(self, seen):
        return (self.rng.random(len(seen)) < self.chance).astype(int)


class OpenCoin(Coin):
    def action_probabilities(self, seen):
        return np.tile([1 - self.chance, self.chance], (len(seen), 1))


class OneCoinABatch(Coin):
    def __call__(self, seen):
        return forward_at_once(seen) * (self.rng.random() > self.chance)


class Alternates:
    def __init__(self, turn):
        self.turn, self.calls = turn, 0

    def __call__(self, seen):
        self.calls += 1
        return np.full(len(seen), self.calls // self.turn % 2)


class Recurrent:
    def predict(self, seen, state=None, episode_start=None, deterministic=False):
        return forward_at_once(seen), (seen[:, 3],)


@pytest.mark.parametrize("env_id", ["RelayFixed-v0", "RelayMixed-v0"])
@pytest.mark.parametrize(
    "policy",
    [Coin(), Coin(1e-3), OneCoinABatch(0.05), Alternates(1), Alternates(10**6), Recurrent()],
)
def test_memory_or_hidden_randomness_gets_an_error_that_points_to_simulate(policy, env_id):
    with pytest.raises(NotExact, match=r"memory.*relay_gym\.simulate"):
        evaluate(policy, env_id)


def test_stated_action_probabilities_are_used(within_interval):
    exact = evaluate(OpenCoin(0.6), "RelayFixed-v0")
    assert exact.throughput == pytest.approx(2 * 0.4 * UP, rel=1e-9)
    assert within_interval(exact.delay, simulate(OpenCoin(0.6), "RelayFixed-v0").delay_ci)


def test_correlated_fading_has_no_exact_score_at_mixed_rate():
    with pytest.raises(NotExact, match=r"correlation=0\.9"):
        evaluate(forward_at_once, Scenario(mode="mixed", correlation=0.9))


def test_an_invalid_action_is_named():
    with pytest.raises(ValueError, match="action must be 0"):
        evaluate(lambda seen: np.full(len(seen), 2), "RelayFixed-v0")
