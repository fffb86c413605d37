"""Propositions 1 to 3: the paper's protocols for one relay under a delay limit.

Each tunes the settings that are not given by hand. Its check raises what tuning would, from one
trial of the settings with the least delay.
"""

import bisect
import dataclasses
import functools
import math

import numpy as np

from relay_baselines import theory
from relay_baselines.baseline import Baseline
from relay_baselines.protocols import rules
from relay_baselines.protocols.one_relay import (
    alive_share,
    by_formula,
    rate_threshold,
    relay_probabilities,
    states_of,
    theorem_7,
)
from relay_baselines.tuned.trials import Search, Setting, Trial, measure, require_reach
from relay_gym import Metrics, Scenario
from relay_gym.channels.identity import has_independent_slots, law_of, per_scenario
from relay_gym.dynamics.one_relay.slot import slot_parameters
from relay_gym.metrics import ROUNDING

_STEPS = 32  # values of Q_max tried within one packet
_MOST_PACKETS = 4096  # where the search ends in a longer buffer
_MOST_SOURCE_SLOTS = 128
_MOST_RELAY_SLOTS = 10**4


def _limit(scenario: Scenario, name: str, settings: str) -> float:
    if scenario.max_delay is None:
        raise ValueError(f"{name} needs a scenario with a max_delay, or {settings} set by hand")
    return scenario.max_delay


def proposition_1(
    scenario: Scenario, protocol: int | None = None, coin: float | None = None
) -> Baseline:
    """At fixed rates: three protocols, each with a coin P_C."""
    if coin is None:
        protocol, coin = _best_protocol_and_coin(scenario, protocol)
    elif protocol is None:
        protocol, _ = _best_protocol_and_coin(scenario, None)
    relay = np.tile(np.array(_selection(protocol, coin), np.float64), (3, 1, 1))
    relay[: 2 if protocol == 1 else 1, 1] = 0  # a short queue goes to the source if it can send
    settings, known = {"protocol": protocol, "coin": coin}, _formula(scenario, protocol, coin)
    made = scenario, rules.look_up, rules.table(scenario, relay)
    return Baseline("delay_limited", "Proposition 1", *made, settings=settings, theory=known)


def check_proposition_1(scenario: Scenario) -> None:
    if scenario.max_delay is not None:
        require_reach("Proposition 1", scenario.max_delay, [_coin_trial(scenario, 3, 1.0)])


def _selection(protocol: int, coin: float) -> list[list[float]]:
    return relay_probabilities(2 if protocol == 3 else 1, coin)


def _formula(scenario: Scenario, protocol: int, coin: float) -> Metrics | None:
    """Theorems 3 and 4, where they hold."""
    params, equal = slot_parameters(scenario), scenario.source_rate == scenario.relay_rate
    as_in_the_paper = equal and has_independent_slots(scenario) and not scenario.outdated_csi
    if not as_in_the_paper or (protocol == 3 and coin > 0 and params.discards):
        return None
    states, rate, packets = states_of(scenario), params.source_rate, None
    if scenario.buffer_size is not None:
        packets = math.floor((params.buffer_size + params.tolerance) / rate)
    result = theory.delay_limited(states, protocol, coin, packets, rate)
    arrivals = result.throughput + result.dropped
    if result.mean_queue == math.inf:  # the source sends more than ever leaves
        chosen = 1 - np.array(_selection(protocol, coin)[1])
        arrivals = rate * chosen @ (states.source_only, states.both)
    power = (params.source_power * arrivals + params.relay_power * result.throughput) / rate
    metrics = by_formula(result.throughput, power, result.outage, dropped=result.dropped)
    return dataclasses.replace(
        metrics, delay=float(result.delay), mean_queue=float(result.mean_queue)
    )


def _coin_trial(scenario: Scenario, protocol: int, coin: float) -> Trial:
    known = _formula(scenario, protocol, coin)
    return Trial.of(known or measure(proposition_1(scenario, protocol, coin), scenario))


@per_scenario
def _best_protocol_and_coin(scenario: Scenario, only: int | None) -> tuple[int, float]:
    limit = _limit(scenario, "delay_limited", "protocol and coin")
    found: list[tuple[tuple[int, float], Trial]] = []
    for protocol in (1, 2, 3) if only is None else (only,):
        if protocol == 3 and found:  # it is protocol 2 at P_C = 1, with the source silenced more
            break
        if best := _best_coin(Search(functools.partial(_coin_trial, scenario, protocol), limit)):
            found.append(((protocol, best[0]), best[1]))
    if not found:
        label = "Proposition 1" if only is None else f"Protocol {only} of Proposition 1"
        require_reach(label, limit, [_coin_trial(scenario, only or 3, 1.0)])
    return _first_of_the_best(found)[0]


def _best_coin(search: Search[float]) -> tuple[float, Trial] | None:
    """The P_C with the most throughput among those that keep the limit, if any does.

    The delay falls as P_C rises. In a long buffer the throughput does too, so the limit binds.
    A short one drops packets at a low P_C, and there the best may lie further up.
    """
    from scipy.optimize import brentq, minimize_scalar

    def trial(coin: float) -> Trial:
        return search[float(coin)]

    def room(coin: float) -> float:
        """Nearly linear in P_C, and finite for an unstable queue."""
        return search.limit / max(trial(coin).delay.high, 0.5) - 1

    if not search.keeps(1.0):
        return None
    sampled = trial(1.0).sampled
    if room(0.0) < 0 < room(1.0):
        brentq(room, 0.0, 1.0, xtol=5e-4 if sampled else max(1e-15, trial(1.0).error))
    least = min(search.kept())
    further = least + (1 - least) * (0.1 if sampled else 1e-3)
    if trial(further).loss < trial(least).loss * (1 - 1e-9):
        options = {"xatol": 0.03 if sampled else 1e-6}
        minimize_scalar(lambda coin: trial(coin).loss, bounds=(least, 1), options=options)
    return _first_of_the_best([(coin, search[coin]) for coin in sorted(search.kept())])


def _first_of_the_best(candidates: list[tuple[Setting, Trial]]) -> tuple[Setting, Trial]:
    """Rounding must not decide between candidates that do equally well."""
    least = min(trial.loss for _, trial in candidates)
    return next(each for each in candidates if each[1].loss <= least * (1 + 1e-9))


def proposition_2(scenario: Scenario, queue_limit: float | None = None) -> Baseline:
    """At mixed rates: Theorem 7's rule, in a queue of at most Q_max bits."""
    if queue_limit is None:
        queue_limit = _best_queue_limit(scenario)
    elif not scenario.source_rate <= queue_limit <= (scenario.buffer_size or math.inf):
        raise ValueError(
            f"queue_limit must be from source_rate = {scenario.source_rate:g} bits to "
            f"buffer_size, not {queue_limit:g}"
        )
    return _limited_queue(scenario, queue_limit)


def check_proposition_2(scenario: Scenario) -> None:
    if scenario.max_delay is not None:
        require_reach("Proposition 2", scenario.max_delay, [_queue_trial(scenario, _STEPS)])


def _limited_queue(scenario: Scenario, queue_limit: float) -> Baseline:
    best, _ = theorem_7(scenario)
    threshold = rate_threshold(scenario, best.rate_ratio, best.coin)
    limited = rules.QueueLimit(threshold, scenario.source_rate, queue_limit)
    made = scenario, rules.limited_queue, limited
    return Baseline("delay_limited", "Proposition 2", *made, settings={"queue_limit": queue_limit})


def _queue_trial(scenario: Scenario, steps: int) -> Trial:
    # The queue never passes Q_max, so a buffer just that long gives the same score sooner.
    queue_limit = steps * scenario.source_rate / _STEPS
    short = scenario.replace(buffer_size=queue_limit, initial_queue=0)
    return Trial.of(measure(_limited_queue(scenario, queue_limit), short))


@per_scenario
def _best_queue_limit(scenario: Scenario) -> float:
    limit = _limit(scenario, "delay_limited", "queue_limit")
    search = Search[int](functools.partial(_queue_trial, scenario), limit)
    require_reach("Proposition 2", limit, [search[_STEPS]])
    packets = min((scenario.buffer_size or math.inf) / scenario.source_rate, _MOST_PACKETS)
    most = max(_STEPS, math.floor(packets * _STEPS + 1e-9))
    low = _STEPS
    while low < most and search.keeps(high := min(2 * low, most)):
        stalled = search[high].loss == search[low].loss  # the queue never got that far
        low = high
        if stalled and low >= 16 * _STEPS:
            most = low
    if low < most:
        bisect.bisect_left(range(high), True, low + 1, high, key=lambda x: not search.keeps(x))
    best = min(search.kept(), key=lambda steps: (search[steps].loss, -steps))
    return best * scenario.source_rate / _STEPS


def proposition_3(
    scenario: Scenario, source_slots: int | None = None, relay_slots: int | None = None
) -> Baseline:
    """At mixed rates and by the clock: k slots for the source, then n for the relay."""
    if source_slots is None and relay_slots is None:
        source_slots, relay_slots = _best_schedule(scenario)
    elif source_slots is None or relay_slots is None:
        raise ValueError(
            "conventional_delay takes source_slots and relay_slots together, or neither"
        )
    return _Schedules(scenario).policy(source_slots, relay_slots)


def check_proposition_3(scenario: Scenario) -> None:
    if scenario.max_delay is not None:
        schedules = _Schedules(scenario)
        require_reach("Proposition 3", scenario.max_delay, [schedules.run(1, schedules.ample)[0]])


class _Schedules:
    """What each k and n give in one scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        law = law_of(scenario)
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
        known = metrics if self.has_formula else None
        schedule = rules.Schedule(k + n, float(k))
        made = "conventional_delay", "Proposition 3", scenario, rules.take_turns, schedule
        settings = {"source_slots": k, "relay_slots": n}
        return Baseline(*made, scheduled=True, settings=settings, theory=known)

    def run(self, k: int, n: int) -> tuple[Trial, float]:
        """The trial, and the throughput: if possible the formula's, free of noise, less drops."""
        metrics = measure(self.policy(k, n), self.scenario)
        carried = self.offered(k, n) - metrics.dropped if self.has_formula else metrics.throughput
        return Trial.of(metrics), carried


@per_scenario
def _best_schedule(scenario: Scenario) -> tuple[int, int]:
    schedules = _Schedules(scenario)
    limit = _limit(scenario, "conventional_delay", "source_slots and relay_slots")
    kept: dict[tuple[int, int], float] = {}

    def keeps(k: int, n: int) -> bool:
        trial, throughput = schedules.run(k, n)
        if trial.keeps(limit):
            kept[k, n] = throughput
        return (k, n) in kept

    if not keeps(1, schedules.ample):
        check_proposition_3(scenario)

    # A bit waits (k + 1)/2 slots even for a relay that empties the buffer at once.
    packets = (scenario.buffer_size or math.inf) / scenario.source_rate
    for k in range(1, math.floor(min(2 * limit - 1, packets + 1e-9, _MOST_SOURCE_SLOTS)) + 1):
        # Delay and throughput both fall as n grows, so the least n that keeps the limit is best.
        counts = schedules.beating(max(kept.values()), k)
        if counts and keeps(k, counts[-1]):
            bisect.bisect_left(counts[:-1], True, key=functools.partial(keeps, k))
    return max(kept, key=kept.__getitem__)
