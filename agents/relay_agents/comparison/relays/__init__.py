"""All that a comparison knows of relays. The rest of it comes here through `specifics_of` alone."""

from relay_agents.comparison.relays.job import RelayJob
from relay_agents.comparison.relays.report import RelayReport
from relay_agents.comparison.specifics import Specifics
from relay_gym import Scenario
from relay_gym.kinds import ScenarioProblem, problem_of


class Relays(RelayJob, RelayReport):
    """The `Specifics` of a `Scenario`."""


def specifics_of(scenario: Scenario) -> Specifics:
    about_relays = isinstance(problem_of(scenario), ScenarioProblem)
    return Relays(scenario) if about_relays else Specifics(scenario)
