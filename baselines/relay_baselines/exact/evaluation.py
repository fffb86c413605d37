"""The exact long-run scores of a memoryless policy."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.chain import Means, chain_of, grouped
from relay_baselines.exact.decisions import Decisions, Reader, decide
from relay_baselines.exact.errors import NotExact
from relay_baselines.exact.markov import LongRun, long_run
from relay_baselines.exact.model import (
    Model,
    limit_tolerance,
    model_of,
    require_independent_slots,
    stand_in_size,
    without_prices,
)
from relay_baselines.exact.readers import reader_of
from relay_gym import Metrics, Scenario
from relay_gym.metrics import full_rate, metrics_from_means
from relay_gym.policy import RulePolicy
from relay_gym.scenario import as_scenario
from relay_gym.spaces import Floats

#: A stand-in buffer is large enough if the queue is this rarely in its top quarter.
NEGLIGIBLE = 1e-13
_FAR_PACKETS = 1e6


class Behaviour(NamedTuple):
    """What a policy does, and where that leads."""

    model: Model
    decisions: Decisions
    occupancy: Floats
    metrics: Metrics


def evaluate(
    policy: Any, scenario: Any, deterministic: bool | None = None, *, fallback: bool = True
) -> Metrics:
    """The long-run means of a policy, from its Markov chain: there is no sampling noise.

    The policy is asked what it does in each state, and its action probabilities are used where it
    has them. The chain starts from `initial_queue`; if it can end up in several places, the means
    are expectations over those.

    Args:
        policy: A baseline, an SB3 model, or any function or `predict` without memory. A random
            policy of your own needs a method `action_probabilities(observations)`.
        scenario: A `Scenario`, an ID or an env.
        deterministic: The mode of a learned policy. By default its own, else False.

    Raises:
        NotExact: The policy has memory or hidden randomness, the slots are not independent, or the
            problem is too large.
    """
    return behaviour_of(policy, as_scenario(scenario), deterministic).metrics


def behaviour_of(
    policy: Any, scenario: Scenario, deterministic: bool | None, least_size: float = 0.0
) -> Behaviour:
    """`least_size` is the smallest buffer that may stand in for an unlimited one."""
    scenario = without_prices(scenario)
    require_independent_slots(scenario)
    read = reader_of(policy, scenario, deterministic)
    blind = isinstance(policy, RulePolicy) and policy.blind
    if scenario.buffer_size is None:
        return _in_unlimited_buffer(read, scenario, blind, max(least_size, stand_in_size(scenario)))
    model = model_of(scenario, scenario.buffer_size, blind=blind)
    return follow(read, model, scenario.initial_queue)[0]


def follow(read: Reader, model: Model, initial_queue: float | str) -> tuple[Behaviour, LongRun]:
    decisions = decide(read, model)
    chain = chain_of(model, decisions)
    run = long_run(chain.moves, model.start(initial_queue))
    metrics = metrics_of(model.scenario, chain.means.under(run.occupancy))

    link = model.link
    full = model.grid.levels + link.source_rate > link.buffer_size + link.tolerance
    dead = [states for states in run.classes if not chain.means.delivered[states].any()]
    stuck = sum(run.occupancy[states].sum() for states in dead if full[states].all())
    if stuck > 0:
        metrics = dataclasses.replace(metrics, stuck=float(stuck), delay=math.inf)
    return Behaviour(model, decisions, run.occupancy, metrics), run


def metrics_of(scenario: Scenario, means: Means) -> Metrics:
    named = means._asdict()
    del named["arrived"]
    return metrics_from_means(scenario, **named | {"wasted": max(0.0, means.wasted)})


def top_quarter(model: Model) -> Any:
    return model.grid.levels > 0.75 * model.link.buffer_size


def saturated(read: Reader, model: Model, level: float) -> tuple[Decisions, Means]:
    """The decisions at a long queue of `level` bits, moved to the model's saturated state."""
    points, choices = decide(read, model, np.array([level]))
    decisions = Decisions(points._replace(state=points.state + model.saturated), choices)
    means, _ = grouped(model, decisions, points.state, model.grid.levels)
    return decisions, means.under(np.ones(1))


def unbounded_metrics(scenario: Scenario, means: Means) -> Metrics:
    """The metrics of a queue that never runs dry, from the means of a slot far from empty."""
    means = means._replace(delivered=means.delivered + min(0.0, means.drift))  # no more than came
    metrics = dataclasses.replace(metrics_of(scenario, means), delay=math.inf, mean_queue=math.inf)
    if metrics.outage is not None and means.drift > limit_tolerance(scenario) * means.arrived:
        return dataclasses.replace(metrics, outage=1 - metrics.throughput / full_rate(scenario))
    return metrics


def _in_unlimited_buffer(read: Reader, scenario: Scenario, blind: bool, size: float) -> Behaviour:
    """Enlarge a finite buffer until the queue stays clear of its top, or is seen to escape."""
    initial = float(scenario.initial_queue)
    model = model_of(scenario, size, blind=blind)
    doublings = math.log2(max(_FAR_PACKETS * scenario.source_rate, initial, 4 * size) / size)
    levels = size * 2.0 ** np.arange(-1, doublings + 1)
    far = np.array([saturated(read, model, level)[1] for level in levels])
    means = Means(*far.T)
    accuracy = limit_tolerance(scenario) / 4
    drains = means.drift < -accuracy * means.arrived
    settled = np.abs(means.delivered - means.delivered[-1]) <= accuracy * means.delivered[-1]

    while True:
        beyond = levels >= size / 2
        # A start above the buffer moves down by whole packets, which keeps its lattice.
        start = min(initial, size / 2 + (initial - size / 2) % scenario.source_rate)
        behaviour, run = follow(read, model, start)
        top = top_quarter(model)
        if not run.reachable[top].any() and start == initial:
            return behaviour
        if drains[beyond].all() and behaviour.occupancy[top].sum() < NEGLIGIBLE:
            return behaviour
        escapes = all(top[states].any() for states in run.classes) and not drains[beyond].any()
        if escapes and settled[beyond].all():
            decisions, last = saturated(read, model, levels[-1])
            occupancy = np.zeros(model.states)
            occupancy[model.saturated] = 1.0
            return Behaviour(model, decisions, occupancy, unbounded_metrics(scenario, last))
        size *= 4
        try:
            model = model_of(scenario, size, blind=blind)
        except NotExact:
            raise NotExact.because(
                f"the queue neither stays below {size / 4:g} bits nor clearly grows without bound"
            ) from None
