"""Run learners over a fixed list of tasks, with a budget of steps."""

from relay_agents.suites.api import SuiteResults, suite
from relay_agents.suites.challenge import CHALLENGE_TASKS
from relay_agents.suites.tasks import SUITE_TASKS

__all__ = ["CHALLENGE_TASKS", "SUITE_TASKS", "SuiteResults", "suite"]
