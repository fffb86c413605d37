"""What the suites are: their tasks, budget and score. A change to any is a new version."""

import functools
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from relay_agents.suites import challenge
from relay_gym import Scenario, System
from relay_gym.kinds import problem_of
from relay_gym.problem import Limit
from relay_gym.scenario import without_prices
from relay_gym.support.checks import hint

VERSION = 1
STEPS = 100_000
#: The share by which a learner's policy may pass a limit and count as keeping it.
TOLERANCE = 0.01

_IDS = ["Fixed", "FixedDelay", "Mixed", "MixedDelay", "Power", "PowerDelay", "Network"]
_IDS += ["NetworkDelay", "NetworkDeadline", "NetworkLarge", "Correlated", "Outdated"]

#: The scenario of each task of the standard suite, without prices.
SUITE_TASKS: Mapping[str, Scenario] = MappingProxyType(
    {f"Relay{name}-v0": without_prices(Scenario.from_id(f"Relay{name}-v0")) for name in _IDS}
    | {
        "HighSnr": Scenario(snr_db=30, buffer_size=8),
        "TightPower": Scenario(mode="power", power_budget_db=2, buffer_size=20),
        "OneBit": Scenario(
            snr_db=3, buffer_size=40, correlation=0.9, outdated_csi=True, observe_snr=False
        ),
    }
)

#: Every sensible policy has the same throughput here, so the score is that of the outage.
BY_OUTAGE = "HighSnr"
#: Its optimum is unknown, and a bound stands in.
BOUNDED = "OneBit"
#: These have an outage, and an optimum to set it against.
WITH_OUTAGE_RATIO = {task for task, each in SUITE_TASKS.items() if each.mode == "fixed"} - {BOUNDED}


class Suite(NamedTuple):
    """The tasks and the number of seeds, in full and in the quick form."""

    version: int
    tasks: tuple[str, ...]
    seeds: int
    quick_tasks: tuple[str, ...]
    quick_seeds: int


STANDARD, CHALLENGE = "standard", "challenge"
_QUICK = ("RelayFixedDelay-v0", "RelayMixed-v0", "RelayNetwork-v0", "HighSnr", "TightPower")
_MIDDLE_LEVELS = tuple(f"{skill}-2" for skill in challenge.SKILLS)
SUITES = {
    STANDARD: Suite(VERSION, tuple(SUITE_TASKS), 5, _QUICK, 2),
    CHALLENGE: Suite(challenge.VERSION, tuple(challenge.CHALLENGE_TASKS), 3, _MIDDLE_LEVELS, 1),
}


def scenario_of(task: str) -> Scenario | System:
    """The two suites share no name."""
    return SUITE_TASKS[task] if task in SUITE_TASKS else challenge.setting_of(task).system


@functools.cache
def limits_of(task: str) -> Mapping[str, Limit]:
    return problem_of(scenario_of(task)).limits


def unit_of(task: str) -> str:
    """That of its regret."""
    return "outages" if task.startswith(challenge.RARE) else "bits"


def chosen(names: str | Iterable[str], suite: str) -> list[str]:
    """The tasks that a user named, in the suite's order."""
    typed = (str(each).strip() for each in (names.split(",") if isinstance(names, str) else names))
    if not (given := list(filter(None, typed))):
        raise ValueError(f"tasks must name at least one of {', '.join(SUITES[suite].tasks)}")
    if suite == CHALLENGE:
        settings = {setting for name in given for setting in challenge.settings_of(name)}
        return [setting.name for setting in sorted(settings, key=lambda each: each.place)]
    known = {name.lower(): name for name in SUITE_TASKS}
    for name in given:
        if name.lower() not in known:
            elsewhere = challenge.is_of_challenge(name) and "it is one of the suite challenge"
            advice = elsewhere or hint(name, SUITE_TASKS, 0.8)
            raise ValueError(f"the suite has no task {name!r}: {advice}")
    wanted = {known[name.lower()] for name in given}
    return [name for name in SUITE_TASKS if name in wanted]
