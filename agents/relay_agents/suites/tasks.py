"""What the suite is: its tasks, its budget and its score. A change to any is a new `VERSION`."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType

from relay_gym import Scenario
from relay_gym.kinds import problem_of
from relay_gym.scenario import without_prices
from relay_gym.support.checks import hint

VERSION = 1
STEPS, SEEDS = 100_000, 5
#: The share by which a learner's policy may pass a limit and count as keeping it.
TOLERANCE = 0.01

_IDS = ["Fixed", "FixedDelay", "Mixed", "MixedDelay", "Power", "PowerDelay", "Network"]
_IDS += ["NetworkDelay", "NetworkDeadline", "NetworkLarge", "Correlated", "Outdated"]

#: The scenario of each task, without prices.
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
#: The limits of each task, by name.
LIMITS_OF = {task: problem_of(scenario).limits for task, scenario in SUITE_TASKS.items()}
QUICK_TASKS = ("RelayFixedDelay-v0", "RelayMixed-v0", "RelayNetwork-v0", "HighSnr", "TightPower")
QUICK_SEEDS = 2

#: Every sensible policy has the same throughput here, so the score is that of the outage.
BY_OUTAGE = "HighSnr"
#: Its optimum is unknown, and a bound stands in.
BOUNDED = "OneBit"
#: These have an outage, and an optimum to set it against.
WITH_OUTAGE_RATIO = {task for task, each in SUITE_TASKS.items() if each.mode == "fixed"} - {BOUNDED}


def chosen(names: str | Iterable[str]) -> list[str]:
    """The tasks that a user named, in the suite's order."""
    known = {name.lower(): name for name in SUITE_TASKS}
    given = [str(each).strip() for each in (names.split(",") if isinstance(names, str) else names)]
    for name in filter(None, given):
        if name.lower() not in known:
            raise ValueError(f"the suite has no task {name!r}: {hint(name, SUITE_TASKS, 0.8)}")
    wanted = {known[name.lower()] for name in given if name}
    if not wanted:
        raise ValueError(f"tasks must name at least one of {', '.join(SUITE_TASKS)}")
    return [name for name in SUITE_TASKS if name in wanted]
