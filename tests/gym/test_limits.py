import math

import numpy as np
import pytest

from relay_gym import Metrics, Scenario
from relay_gym.metrics import broken_limits, level_of
from relay_gym.problem import Level, Limit
from relay_gym.scenario.limits import DELAY


@pytest.mark.parametrize(
    ("fields", "names"),
    [
        ({}, []),
        ({"mode": "mixed", "max_delay": 3}, ["delay"]),
        ({"mode": "power"}, ["power"]),
        ({"mode": "power", "max_delay": 3}, ["delay", "power"]),
    ],
)
def test_a_scenario_lists_its_limits(fields, names):
    assert [limit.name for limit in Scenario(**fields).limits] == names


@pytest.mark.parametrize(
    ("bound", "allowed", "verdict"),
    [(4, 0, True), (3.5, 0, None), (2, 0, None), (1.9, 0, False), (2, 1, True), (1, 0.5, False)],
)
def test_a_limit_is_kept_or_broken_only_by_a_whole_interval(bound, allowed, verdict):
    assert Limit("queue", at_most=bound).keeps(Level(2, 3, 4), allowed) is verdict


def scores(**figures):
    usual = {"throughput": 0.5, "delay": 3.0, "mean_queue": 3.0, "power": 10.5}
    return Metrics(**usual | figures, outage=None, dropped=0.5)


def test_discarded_bits_stretch_the_whole_interval_of_the_limited_delay():
    assert level_of(scores(delay_ci=(2.5, 3.5)), "delay", DELAY.at(5)) == pytest.approx((5, 6, 7))


def test_a_figure_of_numpy_breaks_a_limit_as_a_plain_one_does():
    scenario = Scenario(mode="power", snr_db=10)
    assert broken_limits(scores(power=np.float64(10.5)), scenario, 0) == ["power"]


def test_broken_limits_are_named():
    scenario = Scenario(mode="power", snr_db=10, max_delay=5.5)
    assert broken_limits(scores(), scenario, 0) == ["delay", "power"]
    assert broken_limits(scores(), scenario, 0.06) == ["delay"]
    assert broken_limits(scores(delay_ci=(2.5, 3.5), power_ci=(10.1, 11)), scenario, 0) == ["power"]
    assert broken_limits(scores(throughput=0.0, delay=math.inf), scenario, 0.06) == ["delay"]
