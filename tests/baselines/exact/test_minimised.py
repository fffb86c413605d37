"""The regret of a problem that is no relay: it minimises, and has a limit from either side.

In its one state, a slot rests, works, or works wastefully. At least half of the slots must serve,
so the optimum works in half, and spends an energy of 1. The price of that limit is 2.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

from relay_baselines.exact.engine.model import FiniteModel, Occupancy
from relay_baselines.exact.regret import exact_regret
from relay_gym import Metrics
from relay_gym.kinds import ScenarioProblem
from relay_gym.problem import Limit, Objective

ENERGY, SERVED = np.array([0.0, 2.0, 3.0]), np.array([0.0, 1.0, 1.0])
PRICES = {"service": 2.0, "load": 0.0}


class Server(ScenarioProblem):
    objective = Objective("energy", "energy", maximized=False)

    @property
    def limits(self):
        return {"service": Limit("served", at_least=0.5), "load": Limit("served", at_most=0.8)}


@dataclass(frozen=True, kw_only=True)
class ServerMetrics(Metrics):
    energy: float
    service: float
    load: float
    energy_ci = service_ci = load_ci = None

    @property
    def objective(self):
        return self.energy

    @property
    def means(self):
        return {"energy": self.energy, "served": self.service}


class OneState(FiniteModel):
    """The tests give its optimum and its occupancies themselves."""

    problem = Server("server")
    covers = check = solution = loose_bound = outcome = occupancy = None

    def __init__(self):
        super().__init__(self.problem.scenario)


def regret_of(probabilities, idle_energy=0.0):
    energy = ENERGY + idle_energy

    def metrics_of(probabilities):
        unused = dict.fromkeys(("throughput", "delay", "mean_queue", "power", "dropped"), np.nan)
        spent, served = (float(each @ probabilities) for each in (energy, SERVED))
        figures = {"energy": spent, "service": served, "load": served}
        return ServerMetrics(outage=None, **unused, **figures)

    policy, best = SimpleNamespace(scenario=Server("server")), metrics_of([0.5, 0.5, 0])
    optimum = SimpleNamespace(policy=policy, metrics=best, prices=PRICES, sees_more=False)
    values, own = PRICES["service"] * SERVED - energy, metrics_of(probabilities)
    taken, most = np.array([[values @ probabilities], [values.max()]])
    occupancy = Occupancy(own, np.zeros(1, int), np.ones(1), taken, most, lambda _: "its state")
    return exact_regret(OneState(), occupancy, own, optimum, None)


def test_spending_more_is_a_positive_gap_and_a_share_below_one():
    found = regret_of([0.5, 0, 0.5])
    assert (found.gap, found.priced_gap, found.unexplained) == (0.5, 0.5, 0)
    assert found.share_of_optimum == pytest.approx(1 / 1.5)
    assert found.feasible
    assert str(found).splitlines() == [
        "energy 1.5, 66.67% of the optimum 1",
        "service 0.5, at its limit",
        "load 0.5, 37.5% below its limit",
        "loses 0.5 at its state",
    ]


def test_falling_below_a_lower_limit_is_charged_at_its_price():
    found = regret_of([0.75, 0, 0.25])
    assert (found.gap, found.priced_gap, found.by_state) == (-0.25, 0.25, {"its state": 0.25})
    assert not found.feasible
    assert "service 0.25, 50.0% below its limit" in str(found)
    assert "gains 0.5 by passing the limits" in str(found)


def test_staying_above_a_lower_limit_loses_what_no_choice_is_charged_for():
    found = regret_of([0.25, 0.75, 0])
    assert (found.gap, found.priced_gap, found.feasible) == (0.5, 0, True)
    assert "service 0.75, 50.0% above its limit" in str(found)
    assert "loses 0.5 by staying short of the limits" in str(found)


def test_an_optimum_of_zero_has_no_share_and_shows_the_gap():
    found = regret_of([0.5, 0, 0.5], idle_energy=-1.0)
    assert found.share_of_optimum is None
    assert str(found).startswith("energy 0.5, a gap of 0.5 to the optimum 0\n")
