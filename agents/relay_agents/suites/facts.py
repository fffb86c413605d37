"""What is computed of a challenge task before any run: the ends of its score, and its hardness."""

import functools
import math
from dataclasses import dataclass

import relay_baselines
from relay_agents.suites.challenge import RARE, SKILLS, setting_of
from relay_agents.suites.tasks import TOLERANCE
from relay_baselines.exact.hardness import Hardness, follows_from_history, hardness_of
from relay_baselines.exact.models import model_of
from relay_baselines.protocols.declared import constant_actions
from relay_gym import Metrics, System

# Of the optimum. With less room above the floor, the solver's accuracy would show in a score.
_LEAST_ROOM = 1e-5


@dataclass(frozen=True, kw_only=True)
class TaskFacts(Hardness):
    """The figures `optimum`, `floor` and `memoryless` are of the task's objective.

    Attributes:
        level: From 1 to 3, or None where the `dial` has another `value`.
        floor_policy: The best of random play and the constant actions that keeps the limits.
        memoryless: That of the best policy without memory, where fields are hidden.
    """

    task: str
    skill: str
    level: int | None
    dial: str
    value: float
    optimum: float
    floor: float
    floor_policy: str
    memoryless: float | None

    def score(self, objective: float) -> float:
        """0 at the floor and 1 at the optimum. Nothing is clipped."""
        scale = math.log if self.skill == RARE else float
        own, floor, optimum = map(scale, (objective, self.floor, self.optimum))
        return (own - floor) / (optimum - floor) + 0.0

    def counted(self, metrics: Metrics) -> float:
        """A sample may miss a rare event, so a sampled outage counts as the top of its interval."""
        sampled = self.skill == RARE and metrics.objective_ci
        return sampled[1] if sampled else metrics.objective


@functools.cache
def facts_of(task: str) -> TaskFacts:
    """Raises a `ValueError` where the dial leaves no exact optimum above the floor."""
    setting = setting_of(task)
    system, model = setting.system, model_of(setting.system)
    if (caveat := model.shortfall()) is not None:
        raise ValueError(f"{task} cannot be scored, since {caveat}")
    if not follows_from_history(system):
        raise ValueError(f"{task} cannot be scored, since its optimum sees what no agent can know")
    optimum, (floor_policy, floor) = model.solution().metrics.objective, _floor(system)
    if model.problem.objective.gap(floor, optimum) <= _LEAST_ROOM * abs(optimum):
        raise ValueError(f"{task} has nothing to learn: '{floor_policy}' is already optimal")
    rule = relay_baselines.make("memoryless", system) if system.hidden else None
    return TaskFacts(
        task=task,
        skill=setting.skill,
        level=setting.level,
        dial=SKILLS[setting.skill].dial,
        value=setting.value,
        optimum=optimum,
        floor=floor,
        floor_policy=floor_policy,
        memoryless=relay_baselines.evaluate(rule, system).objective if rule else None,
        **vars(hardness_of(system)),
    )


def _floor(system: System) -> tuple[str, float]:
    blind = [relay_baselines.make("random", system), *constant_actions(system)]
    played = {policy.label: relay_baselines.evaluate(policy, system) for policy in blind}
    kept = {name: x.objective for name, x in played.items() if x.keeps_limits(system, TOLERANCE)}
    return (max if system.maximize else min)(kept.items(), key=lambda item: item[1])
