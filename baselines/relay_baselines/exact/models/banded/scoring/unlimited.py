"""What a policy does in an unlimited buffer, for which a finite one stands in."""

import dataclasses
import math

import numpy as np

from relay_baselines.exact.engine.errors import LEAST_ERROR, NotExact, limit_tolerance
from relay_baselines.exact.models.banded.chain.decisions import (
    CLOSE_LOOK,
    Decisions,
    decide,
    halved,
)
from relay_baselines.exact.models.banded.chain.model import QueueModel, queue_model
from relay_baselines.exact.models.banded.chain.moves import outcomes_of
from relay_baselines.exact.models.banded.scoring.behaviour import Behaviour, Refiner, follow
from relay_baselines.exact.models.banded.scoring.scrutiny import scrutinised
from relay_baselines.exact.reading.choices import Reader
from relay_gym import Metrics, Scenario
from relay_gym.metrics import Means, full_rate, metrics_of
from relay_gym.support import Floats

#: A stand-in buffer is large enough if the queue is this rarely in its top quarter.
NEGLIGIBLE = 1e-13
_FAR_PACKETS = 1e6


def saturated(
    read: Reader, model: QueueModel, level: float, halvings: int = 2
) -> tuple[Decisions, Means]:
    """The decisions at a long queue of `level` bits, moved to the model's saturated state."""
    decisions = decide(read, model, CLOSE_LOOK, np.array([level]))
    for _ in range(0 if model.on_lattice else halvings):
        decisions = halved(read, model, decisions)
    decisions.queue[:] = model.grid.levels[model.saturated]
    return decisions, outcomes_of(model, decisions).means.under(np.ones(len(decisions.queue)))


def saturated_errors(model: QueueModel, decisions: Decisions) -> Floats:
    """The errors of the quadrature in what a long queue receives, delivers and spends."""
    fine, coarse = (
        np.array([means.arrived, means.delivered, means.power])
        for means in (outcomes_of(model, decisions, coarse=each).means for each in (False, True))
    )
    return np.asarray(np.abs(fine - coarse).sum(axis=1))


def unbounded_metrics(scenario: Scenario, means: Means, errors: Floats) -> Metrics:
    """The metrics of a queue that never runs dry, from the means of a slot far from empty."""
    error = 0.0
    if scenario.mode != "fixed":
        # A drift just below 0 counts as none, though the queue then does run dry now and then.
        bits = errors[1] + max(0.0, errors[0] - means.drift)
        error = LEAST_ERROR + float(
            max(bits / (means.delivered or math.inf), errors[2] / (means.power or math.inf))
        )
    means = means._replace(delivered=means.delivered + min(0.0, means.drift))  # no more than came
    metrics = metrics_of(scenario, means)
    metrics = dataclasses.replace(metrics, delay=math.inf, mean_queue=math.inf, error=error)
    if metrics.outage is not None and means.drift > limit_tolerance(scenario) * means.arrived:
        return dataclasses.replace(metrics, outage=1 - metrics.throughput / full_rate(scenario))
    return metrics


def in_unlimited_buffer(
    read: Reader, scenario: Scenario, blind: bool, size: float, aim: float, refine: Refiner
) -> Behaviour:
    """Enlarge a finite buffer until the queue stays clear of its top, or is seen to escape."""
    initial = float(scenario.initial_queue)
    model = queue_model(scenario, size, blind=blind)
    doublings = math.log2(max(_FAR_PACKETS * scenario.source_rate, initial, 4 * size) / size)
    levels = size * 2.0 ** np.arange(-1, doublings + 1, 1 / 4 if refine is scrutinised else 1)
    far = np.array([saturated(read, model, level)[1] for level in levels])
    means = Means(*far.T)
    accuracy = limit_tolerance(scenario) / 4
    drains = means.drift < -accuracy * means.arrived
    settled = np.abs(means.delivered - means.delivered[-1]) <= accuracy * means.delivered[-1]

    while True:
        beyond = levels >= size / 2
        # A start above the buffer moves down by whole packets, which keeps its lattice.
        start = min(initial, size / 2 + (initial - size / 2) % scenario.source_rate)
        behaviour = follow(read, model, start)
        if _is_contained(behaviour, start == initial, drains[beyond].all()):
            behaviour = refine(read, behaviour, start, aim)
            if _is_contained(behaviour, start == initial, drains[beyond].all()):
                return behaviour
        top = behaviour.model.top_quarter
        escapes = all(top[states].any() for states in behaviour.run.classes)
        if escapes and not drains[beyond].any() and settled[beyond].all():
            decisions, last = saturated(read, model, levels[-1], 6)
            run = behaviour.run._replace(occupancy=np.eye(1, model.states, model.saturated)[0])
            metrics = unbounded_metrics(scenario, last, saturated_errors(model, decisions))
            return Behaviour(model, decisions, behaviour.chain, run, metrics)
        size *= 4
        try:
            model = queue_model(scenario, size, blind=blind)
        except NotExact:
            raise NotExact.because(
                f"the queue neither stays below {size / 4:g} bits nor clearly grows without bound"
            ) from None


def _is_contained(behaviour: Behaviour, starts_inside: bool, drains: bool) -> bool:
    top, run = behaviour.model.top_quarter, behaviour.run
    if starts_inside and not run.reachable[top].any():
        return True
    return bool(drains and run.occupancy[top].sum() < NEGLIGIBLE)
