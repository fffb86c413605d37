"""`delay_limited` at mixed rates: Proposition 2, with Q_max found from the limit."""

import bisect
import math

from relay_baselines.baseline import Baseline
from relay_baselines.protocols import rules
from relay_baselines.protocols.optimal import rate_threshold, theorem_7
from relay_baselines.tuned.trials import Trial, delay_limit, measure, require_reach
from relay_gym import Scenario
from relay_gym.channels.identity import per_scenario

LABEL = "Proposition 2"
_STEPS = 32  # values of Q_max tried within one packet
_MOST_PACKETS = 4096  # where the search ends in a longer buffer


def _policy(scenario: Scenario, threshold: rules.Threshold, queue_limit: float) -> Baseline:
    limited = rules.QueueLimit(threshold, scenario.source_rate, queue_limit)
    shown = {"queue_limit": queue_limit}
    return Baseline("delay_limited", LABEL, scenario, rules.limited_queue, limited, settings=shown)


def _threshold(scenario: Scenario) -> rules.Threshold:
    best, _ = theorem_7(scenario)
    return rate_threshold(scenario, best.rate_ratio, best.coin)


def _trial(scenario: Scenario, threshold: rules.Threshold, steps: int) -> Trial:
    # The queue never passes Q_max, so a buffer just that long gives the same score sooner.
    queue_limit = steps * scenario.source_rate / _STEPS
    short = scenario.replace(buffer_size=queue_limit, initial_queue=0)
    return Trial.of(measure(_policy(short, threshold, queue_limit), short))


@per_scenario
def _tuned(scenario: Scenario) -> float:
    limit = delay_limit("delay_limited", scenario, "queue_limit")
    threshold = _threshold(scenario)
    tried: dict[int, Trial] = {}

    def breaks(steps: int) -> bool:
        if steps not in tried:
            tried[steps] = _trial(scenario, threshold, steps)
        return not tried[steps].keeps(limit)

    if breaks(_STEPS):
        require_reach(LABEL, limit, tried.values())
    packets = min((scenario.buffer_size or math.inf) / scenario.source_rate, _MOST_PACKETS)
    most = max(_STEPS, math.floor(packets * _STEPS + 1e-9))
    low = _STEPS
    while low < most and not breaks(high := min(2 * low, most)):
        stalled = tried[high].loss == tried[low].loss  # the queue never got that far
        low = high
        if stalled and low >= 16 * _STEPS:
            most = low
    if low < most:
        bisect.bisect_left(range(high), True, low + 1, high, key=breaks)
    kept = [steps for steps in tried if not breaks(steps)]
    return min(kept, key=lambda steps: (tried[steps].loss, -steps)) * scenario.source_rate / _STEPS


def check(scenario: Scenario) -> None:
    limit = delay_limit("delay_limited", scenario, "queue_limit")
    require_reach(LABEL, limit, [_trial(scenario, _threshold(scenario), _STEPS)])


def build(scenario: Scenario, queue_limit: float | None = None) -> Baseline:
    if queue_limit is None:
        queue_limit = _tuned(scenario)
    elif not scenario.source_rate <= queue_limit <= (scenario.buffer_size or math.inf):
        raise ValueError(
            f"queue_limit must be from source_rate = {scenario.source_rate:g} bits to buffer_size, "
            f"not {queue_limit:g}"
        )
    return _policy(scenario, _threshold(scenario), queue_limit)
