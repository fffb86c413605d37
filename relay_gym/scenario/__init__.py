"""What a problem is: its fields, its limits, its IDs and its files."""

from relay_gym.scenario.definition import Scenario, as_scenario, without_prices

__all__ = ["Scenario", "as_scenario", "without_prices"]
