"""A finite model that the project does not ship serves `solve`, `evaluate` and `regret`."""

import math

import numpy as np
import pytest

from relay_baselines import NotExact, evaluate, make, regret, solve
from relay_baselines.exact import models
from relay_baselines.exact.engine.model import Bound, FiniteModel, Occupancy, Solution
from relay_gym import Metrics, Scenario
from relay_gym.kinds import problem_of

SCENARIO = Scenario(snr_db=4.5, buffer_size=Scenario().source_rate)
RATE = SCENARIO.source_rate
UP = math.exp(-(2**RATE - 1) / SCENARIO.source_snr)


class OnePacket(FiniteModel):
    """The buffer is empty or full. Only the one useful choice, with its link up, changes that."""

    @classmethod
    def covers(cls, scenario):
        return scenario == SCENARIO

    def check(self):
        pass

    def solution(self):
        policy, metrics = make("greedy", self.scenario), self.through(np.ones(2)).metrics
        return Solution(policy, metrics, metrics.throughput, 0.0, 0.0, True, "two states")

    def loose_bound(self):
        return Bound(RATE / 2, True, "half duplex")

    def outcome(self, policy):
        return self.occupancy(policy).metrics

    def occupancy(self, policy):
        probabilities = policy.policy.action_probabilities(
            np.array([[1, 1, 9, 0], [1, 1, 9, RATE]], np.float32)
        )
        return self.through(np.diag(probabilities))

    def through(self, useful):
        moves = UP * useful
        visits = moves[::-1] / moves.sum()
        throughput = RATE * visits[1] * moves[1]
        metrics = Metrics(
            throughput=throughput,
            outage=1 - 2 * throughput / RATE,
            delay=1 / moves[1],
            mean_queue=RATE * visits[1],
            power=0.0,
            dropped=0.0,
        )
        gain = visits * RATE / 2  # either move is worth half a packet
        describe = ["empty", "full"].__getitem__
        return Occupancy(metrics, np.arange(2), visits, gain * moves, gain * UP, describe)


class Biased:
    def predict(self, observations, **_):
        raise AssertionError("its probabilities are enough")

    def action_probabilities(self, observations):
        return np.tile([0.3, 0.7], (len(observations), 1))


def test_it_gives_the_banded_models_numbers_in_its_own_states(monkeypatch):
    banded = regret(Biased(), SCENARIO)
    monkeypatch.setattr(models, "MODELS", [OnePacket, *models.MODELS])
    found = regret(Biased(), SCENARIO)

    assert solve(SCENARIO).method == "two states"
    assert solve(SCENARIO.replace(snr_db=5)).method == banded.optimum.method
    assert evaluate(Biased(), SCENARIO).delay == pytest.approx(banded.metrics.delay)
    assert found.gap == pytest.approx(banded.gap)
    assert found.unexplained == pytest.approx(0, abs=1e-12)
    for name, queue in [("empty", 0), ("full", RATE)]:
        part = sum(part for state, part in banded.by_state.items() if state.queue == queue)
        assert found.by_state[name] == pytest.approx(part)
    assert "at empty" in str(found)


def test_a_problem_that_no_model_covers_is_refused(monkeypatch):
    monkeypatch.setattr(models, "MODELS", [OnePacket])
    with pytest.raises(NotExact, match="no exact model covers this Scenario"):
        solve(SCENARIO.replace(snr_db=5))


@pytest.mark.parametrize("kind", models.MODELS)
def test_no_model_covers_what_it_does_not_know(kind):
    assert not kind.covers(object())
    assert "covers" in FiniteModel.__abstractmethods__


def test_a_models_problem_has_no_prices():
    limited = SCENARIO.replace(max_delay=3)
    priced = problem_of(limited).priced({"delay": 0.1})
    assert models.model_of(priced).problem == problem_of(limited)
