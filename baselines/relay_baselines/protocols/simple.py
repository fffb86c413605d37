"""`greedy` and `random`: the floors that any agent should clear."""

from relay_baselines.baseline import Baseline
from relay_baselines.protocols import rules
from relay_gym import Scenario
from relay_gym.dynamics.one_relay.spaces import RelayActions
from relay_gym.metrics import ROUNDING


def _budget(scenario: Scenario) -> float:
    """Γ, or the highest power level within it."""
    if scenario.power_levels is None:
        return scenario.power_budget
    levels = RelayActions(scenario).powers
    return float(levels[levels <= scenario.power_budget * (1 + ROUNDING)].max())


def greedy(scenario: Scenario) -> Baseline:
    """Forward whenever the buffer holds data and the relay's link can carry some."""
    forward = [0, 1] if scenario.mode == "fixed" else [1, 1]
    table = rules.table(scenario, [[[0, 0]], [forward], [forward]], _budget(scenario))
    return Baseline("greedy", "Forward whenever possible", scenario, rules.look_up, table)


def random(scenario: Scenario) -> Baseline:
    """Choose the link by a fair coin."""
    table = rules.table(scenario, 0.5, _budget(scenario))
    return Baseline("random", "Fair coin", scenario, rules.look_up, table)
