"""`conventional_delay`: Proposition 3, with the best (k, n) found by simulation."""

import bisect
import functools
import math

from relay_baselines import theory
from relay_baselines.baseline import Baseline
from relay_baselines.protocols import rules
from relay_baselines.protocols.common import alive_share, by_formula
from relay_baselines.tuned.trials import Trial, delay_limit, measure, require_reach
from relay_gym import Scenario
from relay_gym.channels.identity import has_independent_slots, law_of, per_scenario
from relay_gym.metrics import ROUNDING

LABEL = "Proposition 3"
_BY_HAND = "source_slots and relay_slots"
_MOST_SOURCE_SLOTS = 128
_MOST_RELAY_SLOTS = 10**4


class _Schedules:
    """The pairs (k, n) in one scenario."""

    def __init__(self, scenario: Scenario) -> None:
        law = law_of(scenario)
        self.scenario = scenario
        # Long fades fill the buffer, and a trace may beat in time with the schedule.
        self.has_formula = has_independent_slots(scenario)
        self.success, self.capacity = law.source_success, theory.mean_capacity(law)
        self.alive = alive_share(law)
        # Relay slots that one packet takes. After many times that, more of them gain nothing.
        self.packet_slots = scenario.source_rate / max(self.capacity, 1e-300)
        self.ample = min(8 * math.ceil(self.packet_slots) + 8, _MOST_RELAY_SLOTS)

    def offered(self, k: int, n: int) -> float:
        rate = self.scenario.source_rate
        return float(theory.conventional_delay_throughput(self.success, self.capacity, k, n, rate))

    def fewest(self, k: int) -> int:
        """The least n at which the queue is stable."""
        return math.floor(k * self.success * self.packet_slots) + 1

    def beating(self, throughput: float, k: int) -> range:
        """Each n at which the queue is stable and could carry more than `throughput`."""
        stable = range(self.fewest(k), k * self.ample + 1)
        bar = throughput * (1 + ROUNDING)
        return stable[: bisect.bisect_left(stable, True, key=lambda n: self.offered(k, n) <= bar)]

    def policy(self, k: int, n: int) -> Baseline:
        scenario = self.scenario
        spent = k * self.success * scenario.source_snr + n * self.alive * scenario.relay_snr
        power = spent / (k + n)
        queue = math.inf
        if n >= self.fewest(k):  # a stable queue runs dry, and no formula says how often
            power = queue = math.nan
        metrics = by_formula(self.offered(k, n), power, mean_queue=queue)
        return Baseline(
            "conventional_delay",
            LABEL,
            scenario,
            rules.take_turns,
            rules.Schedule(k + n, float(k)),
            scheduled=True,
            settings={"source_slots": k, "relay_slots": n},
            theory=metrics if self.has_formula else None,
        )

    def run(self, k: int, n: int) -> tuple[Trial, float]:
        """The trial, and the throughput: if possible the formula's, free of noise, less drops."""
        metrics = measure(self.policy(k, n), self.scenario)
        carried = self.offered(k, n) - metrics.dropped if self.has_formula else metrics.throughput
        return Trial.of(metrics), carried


@per_scenario
def _tuned(scenario: Scenario) -> tuple[int, int]:
    limit = delay_limit("conventional_delay", scenario, _BY_HAND)
    schedules = _Schedules(scenario)
    kept: dict[tuple[int, int], float] = {}

    def keeps(k: int, n: int) -> bool:
        trial, throughput = schedules.run(k, n)
        if trial.keeps(limit):
            kept[k, n] = throughput
        return (k, n) in kept

    if not keeps(1, schedules.ample):
        check(scenario)

    # A bit waits (k + 1)/2 slots even for a relay that empties the buffer at once.
    packets = (scenario.buffer_size or math.inf) / scenario.source_rate
    for k in range(1, math.floor(min(2 * limit - 1, packets + 1e-9, _MOST_SOURCE_SLOTS)) + 1):
        # Delay and throughput both fall as n grows, so the least n that keeps the limit is best.
        counts = schedules.beating(max(kept.values()), k)
        if counts and keeps(k, counts[-1]):
            bisect.bisect_left(counts[:-1], True, key=functools.partial(keeps, k))
    return max(kept, key=kept.__getitem__)


def check(scenario: Scenario) -> None:
    limit = delay_limit("conventional_delay", scenario, _BY_HAND)
    schedules = _Schedules(scenario)
    require_reach(LABEL, limit, [schedules.run(1, schedules.ample)[0]])


def build(
    scenario: Scenario, source_slots: int | None = None, relay_slots: int | None = None
) -> Baseline:
    if source_slots is None and relay_slots is None:
        source_slots, relay_slots = _tuned(scenario)
    elif source_slots is None or relay_slots is None:
        raise ValueError(f"conventional_delay takes {_BY_HAND} together, or neither")
    return _Schedules(scenario).policy(source_slots, relay_slots)
