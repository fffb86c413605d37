import dataclasses

import numpy as np
import pytest

from relay_gym import Scenario, simulate
from relay_gym.policies.rules import RulePolicy
from relay_gym.simulation import players


def moody(chances, source_up, relay_up, capacity, queue, slot):
    return chances[2 * int(source_up) + int(relay_up)] * (0.7 if queue < 3.05 else 1.0), 0.0


def policy_for(scenario, blind):
    return RulePolicy(scenario, moody, np.array([0.5, 1.0, 0.2, 0.6]), blind=blind)


@pytest.mark.parametrize("lanes", [1, 5])
@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"source_rate": 1.3, "relay_rate": 0.1, "buffer_size": 6.5},
        {"source_rate": 3, "buffer_size": 13, "initial_queue": 0.5, "retransmit": False},
        {"snr_db": 3, "buffer_size": 10, "initial_queue": "uniform", "correlation": 0.8},
    ],
)
def test_the_transition_table_gives_the_run_of_the_general_loop(fields, lanes, monkeypatch):
    scenario = Scenario(**fields)
    tabled, general = policy_for(scenario, blind=True), policy_for(scenario, blind=False)
    theirs = simulate(general, scenario, 400_000, lanes=lanes)
    monkeypatch.setattr(players, "_rule_loop", None)  # so that only the table can play
    ours = simulate(tabled, scenario, 400_000, lanes=lanes)
    assert general.shortcut(scenario, np.zeros((1, 1)), 0.0, 400_000) is None
    for mine, other in zip(dataclasses.astuple(ours), dataclasses.astuple(theirs), strict=True):
        assert mine == pytest.approx(other, rel=1e-9)


def test_rates_without_a_common_unit_have_no_table():
    scenario = Scenario(source_rate=2**0.5)
    assert policy_for(scenario, True).shortcut(scenario, np.zeros((1, 1)), 0.0, 10**12) is None
