"""`delay_limited` at fixed rates: Proposition 1, with its protocol and P_C found from the limit."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from relay_baselines import theory
from relay_baselines.baseline import Baseline
from relay_baselines.protocols import rules
from relay_baselines.protocols.common import by_formula
from relay_baselines.protocols.optimal import selection, states_of
from relay_baselines.tuned.trials import Trial, delay_limit, measure, require_reach
from relay_gym import Metrics, Scenario
from relay_gym.channels.identity import has_independent_slots, per_scenario
from relay_gym.dynamics.one_relay.slot import slot_parameters

LABEL = "Proposition 1"


class _Protocols:
    """The three protocols in one scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        equal = scenario.source_rate == scenario.relay_rate
        as_in_the_paper = equal and has_independent_slots(scenario) and not scenario.outdated_csi
        self.states = states_of(scenario) if as_in_the_paper else None

    def formula(self, protocol: int, coin: float) -> Metrics | None:
        """Theorems 3 and 4, where they hold."""
        scenario, params = self.scenario, slot_parameters(self.scenario)
        if self.states is None or (protocol == 3 and coin > 0 and params.discards):
            return None
        rate, packets = params.source_rate, None
        if scenario.buffer_size is not None:
            packets = math.floor((params.buffer_size + params.tolerance) / rate)
        result = theory.delay_limited(self.states, protocol, coin, packets, rate)
        arrivals = result.throughput + result.dropped
        if result.mean_queue == math.inf:  # the source sends more than ever leaves
            chosen = 1 - np.array(_selection(protocol, coin)[1])
            arrivals = rate * chosen @ (self.states.source_only, self.states.both)
        power = (params.source_power * arrivals + params.relay_power * result.throughput) / rate
        metrics = by_formula(result.throughput, power, result.outage, dropped=result.dropped)
        return dataclasses.replace(
            metrics, delay=float(result.delay), mean_queue=float(result.mean_queue)
        )

    def policy(self, protocol: int, coin: float) -> Baseline:
        relay = np.tile(np.array(_selection(protocol, coin), np.float64), (3, 1, 1))
        relay[: 2 if protocol == 1 else 1, 1] = 0  # a short queue goes to the source if it can send
        table = rules.table(self.scenario, relay)
        settings, known = {"protocol": protocol, "coin": coin}, self.formula(protocol, coin)
        made = self.scenario, rules.look_up, table
        return Baseline("delay_limited", LABEL, *made, settings=settings, theory=known)

    def trial(self, protocol: int, coin: float) -> Trial:
        return Trial.of(
            self.formula(protocol, coin) or measure(self.policy(protocol, coin), self.scenario)
        )


def _selection(protocol: int, coin: float) -> list[list[float]]:
    return selection(2 if protocol == 3 else 1, coin)


def _best_coin(run: Callable[[float], Trial], limit: float) -> tuple[float, Trial] | None:
    """The P_C with the most throughput among those that keep the limit, if any does.

    The delay falls as P_C rises. In a long buffer the throughput does too, so the limit binds.
    A short one drops packets at a low P_C, and there the best may lie further up.
    """
    from scipy.optimize import brentq, minimize_scalar

    tried: dict[float, Trial] = {}

    def trial(coin: float) -> Trial:
        if coin not in tried:
            tried[float(coin)] = run(float(coin))
        return tried[coin]

    def room(coin: float) -> float:
        """Nearly linear in P_C, and finite for an unstable queue."""
        return limit / max(trial(coin).delay.high, 0.5) - 1

    def kept() -> list[float]:
        return sorted(coin for coin in tried if tried[coin].keeps(limit))

    if not trial(1.0).keeps(limit):
        return None
    sampled = trial(1.0).sampled
    if room(0.0) < 0 < room(1.0):
        brentq(room, 0.0, 1.0, xtol=5e-4 if sampled else max(1e-15, trial(1.0).error))
    least = kept()[0]
    further = least + (1 - least) * (0.1 if sampled else 1e-3)
    if trial(further).loss < trial(least).loss * (1 - 1e-9):
        options = {"xatol": 0.03 if sampled else 1e-6}
        minimize_scalar(lambda coin: trial(coin).loss, bounds=(least, 1), options=options)
    return _first_of_the_best([(coin, tried[coin]) for coin in kept()])


def _first_of_the_best(candidates: list[tuple[Any, Trial]]) -> tuple[Any, Trial]:
    """Rounding must not decide between candidates that do equally well."""
    least = min(trial.loss for _, trial in candidates)
    return next(each for each in candidates if each[1].loss <= least * (1 + 1e-9))


@per_scenario
def _tuned(scenario: Scenario, only: int | None) -> tuple[int, float]:
    limit = delay_limit("delay_limited", scenario, "protocol and coin")
    protocols = _Protocols(scenario)
    found: list[tuple[tuple[int, float], Trial]] = []
    for protocol in (1, 2, 3) if only is None else (only,):
        if protocol == 3 and found:  # it is protocol 2 at P_C = 1, with the source silenced more
            break
        if best := _best_coin(functools.partial(protocols.trial, protocol), limit):
            found.append(((protocol, best[0]), best[1]))
    if not found:
        label = LABEL if only is None else f"Protocol {only} of {LABEL}"
        require_reach(label, limit, [protocols.trial(only or 3, 1.0)])
    protocol, coin = _first_of_the_best(found)[0]
    return protocol, coin


def check(scenario: Scenario) -> None:
    limit = delay_limit("delay_limited", scenario, "protocol and coin")
    require_reach(LABEL, limit, [_Protocols(scenario).trial(3, 1.0)])


def build(scenario: Scenario, protocol: int | None = None, coin: float | None = None) -> Baseline:
    if coin is None:
        protocol, coin = _tuned(scenario, protocol)
    elif protocol is None:
        protocol, _ = _tuned(scenario, None)
    return _Protocols(scenario).policy(protocol, coin)
