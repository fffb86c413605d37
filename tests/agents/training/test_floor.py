import dataclasses

import pytest

from relay_agents.training.judge import POOR
from relay_agents.training.learner import Learner
from relay_agents.training.settings import settings_for
from relay_baselines import evaluate, make, solve
from relay_gym import Scenario


def warning(scenario, throughput):
    found = dataclasses.replace(solve(scenario).metrics, throughput=throughput)
    settings = settings_for(scenario, "ppo", tuned=False, changes={"simulation_slots": 10_000})
    knowledge = Learner(scenario, "ppo", 0, settings).knowledge
    return knowledge.shortfall(found, knowledge.judge((False,), 0))


def test_train_warns_of_an_agent_below_greedy(train_tiny):
    with pytest.warns(UserWarning, match=f"{POOR}: .* below the 0.8447 of greedy"):
        train_tiny("RelayFixed-v0", learning_rate=1e-9)


@pytest.mark.parametrize("fields", [{}, {"mode": "mixed"}, {"relays": 2}], ids=str)
def test_only_a_real_shortfall_counts(fields):
    scenario = Scenario(buffer_size=6, **fields)
    greedy = evaluate(make("greedy", scenario), scenario).throughput
    assert warning(scenario, 0.9999 * greedy) is None
    assert "of greedy" in warning(scenario, 0.99 * greedy)


def test_silence_is_warned_of_where_greedy_is_silent_too():
    scenario = Scenario(mode="power", buffer_size=2, power_budget_db=6, power_levels=2)
    best = solve(scenario).metrics.throughput
    assert evaluate(make("greedy", scenario), scenario).throughput == 0
    assert warning(scenario, best) is None
    assert "next to nothing" in warning(scenario, best / 1000)
