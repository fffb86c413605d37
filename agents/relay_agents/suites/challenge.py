"""What the challenge is: its skills, their dials and levels. Any change is a new `VERSION`."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

from relay_gym import System
from relay_gym.challenges import Crowd, Estimates, Ferry, Pilot, RareOutage, Route, Selection
from relay_gym.support import checks

VERSION = 1


class Skill(NamedTuple):
    """`dial` is the field of `system` that sets the difficulty, and `allowed` checks its value."""

    system: System
    dial: str
    levels: tuple[float, float, float]
    allowed: checks.Kind


def _inside(low: float, high: float) -> checks.Kind:
    return checks.number(f"above {low:g} and below {high:g}", lambda x: low < x < high)


SKILLS = {
    "exploration": Skill(Route(), "hops", (3, 6, 10), checks.whole(1, 100)),
    "memory": Skill(Pilot(), "up", (0.9, 0.3, 0.1), _inside(0, 1)),
    "credit": Skill(Ferry(), "slots", (5, 30, 200), checks.whole(2, 100_000)),
    "rare": Skill(RareOutage(), "snr_db", (0, 7, 15), checks.REAL),
    "limits": Skill(Selection(), "max_queue", (6, 2, 0.5), checks.POSITIVE),
    "scale": Skill(Crowd(), "relays", (2, 5, 9), checks.whole(1, 30)),
    "noise": Skill(Estimates(), "error", (0.1, 0.35, 0.47), _inside(0, 0.5)),
}
#: Its score is that of the outage, on a logarithmic scale.
RARE = "rare"


class Setting(NamedTuple):
    """A skill with its dial at a value. That is one task."""

    skill: str
    value: float

    @property
    def level(self) -> int | None:
        levels = SKILLS[self.skill].levels
        return levels.index(self.value) + 1 if self.value in levels else None

    @property
    def name(self) -> str:
        """Such as "credit-2" for a level, and else "credit=50"."""
        value = repr(float(self.value)).removesuffix(".0")
        return f"{self.skill}-{self.level}" if self.level else f"{self.skill}={value}"

    @property
    def system(self) -> System:
        system, dial, *_ = SKILLS[self.skill]
        return system.replace(**{dial: self.value})

    @property
    def place(self) -> tuple[int, float]:
        """Sorts by skill, and then from easy to hard."""
        easiest, *_, hardest = SKILLS[self.skill].levels
        return list(SKILLS).index(self.skill), self.value * (hardest - easiest)


_LEVELS = {
    f"{name}-{level}": Setting(name, value)
    for name, skill in SKILLS.items()
    for level, value in enumerate(skill.levels, 1)
}
#: The system of each fixed level, by the task's name.
CHALLENGE_TASKS: Mapping[str, System] = MappingProxyType(
    {name: setting.system for name, setting in _LEVELS.items()}
)


def is_of_challenge(typed: str) -> bool:
    return typed.partition("=")[0].partition("-")[0].strip().lower() in SKILLS


def settings_of(typed: str) -> Iterator[Setting]:
    """The three levels for "credit", one for "credit-2", and the dial at 50 for "credit=50"."""
    name, turned, value = (part.strip() for part in typed.lower().partition("="))
    if turned and name in SKILLS:
        yield Setting(
            name, SKILLS[name].allowed(f"{SKILLS[name].dial}, the dial of {name},", value)
        )
    elif name in SKILLS:
        yield from (Setting(name, each) for each in SKILLS[name].levels)
    elif name in _LEVELS and not turned:
        yield _LEVELS[name]
    else:
        raise ValueError(
            f"the challenge has no task {typed!r}: give a skill ({', '.join(SKILLS)}), a level "
            "from 1 to 3 as in credit-2, or a value of the dial as in credit=50"
        )


def setting_of(task: str) -> Setting:
    [setting] = settings_of(task)
    return setting
