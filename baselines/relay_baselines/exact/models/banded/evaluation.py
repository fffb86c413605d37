"""The long run of any memoryless policy. A finite buffer stands in for an unlimited one."""

import dataclasses
import math

import numpy as np

from relay_baselines.exact.engine.model import GRID_ACCURACY, NotExact
from relay_baselines.exact.models.banded.grid import QueueModel, queue_model, stand_in_size
from relay_baselines.exact.models.banded.lookahead import Lookahead
from relay_baselines.exact.models.banded.refinement import (
    Behaviour,
    Refiner,
    checked_in_channel,
    checked_throughout,
    follow,
    refined,
)
from relay_baselines.exact.models.banded.transitions import (
    CLOSE_LOOK,
    Decisions,
    decide,
    halved,
    outcomes_of,
)
from relay_baselines.exact.reading.choices import Reader
from relay_baselines.exact.reading.readers import (
    FEWEST_NODES,
    Gaps,
    draws_from_a_box,
    is_sampled_network,
    reader_of,
)
from relay_baselines.exact.relay_model import (
    LEAST_ERROR,
    RULE_ACCURACY,
    limit_tolerance,
    require_independent_slots,
)
from relay_gym import Metrics, Scenario
from relay_gym.metrics import Means, full_rate, metrics_of
from relay_gym.policies.rules import RulePolicy
from relay_gym.simulation.reading import ReadPolicy
from relay_gym.support import Floats

#: A stand-in buffer is large enough if the queue is this rarely in its top quarter.
NEGLIGIBLE = 1e-13
_FAR_PACKETS = 1e6


def behaviour_of(
    policy: ReadPolicy,
    scenario: Scenario,
    least_size: float = 0.0,
    aim: float | None = None,
) -> Behaviour:
    """`least_size` is the least buffer to stand in for an unlimited one; `aim` is for the error."""
    require_independent_slots(scenario)
    size = scenario.buffer_size or max(least_size, stand_in_size(scenario))
    gaps: Gaps = {}
    read, misread = _accurate_reader(policy, scenario, size, gaps)
    blind = isinstance(policy, RulePolicy) and policy.blind
    aim = aim or (RULE_ACCURACY if isinstance(policy, RulePolicy) else GRID_ACCURACY)
    aim = max(aim - misread, aim / 2)
    refine = _refiner(policy, scenario)
    if scenario.buffer_size is None:
        found = _in_unlimited_buffer(read, scenario, blind, size, aim, refine)
    else:
        model = queue_model(scenario, size, blind=blind)
        found = refine(read, follow(read, model, scenario.initial_queue), aim)
    return found.less_sure(misread + _time_in_gaps(found, gaps))


def _time_in_gaps(behaviour: Behaviour, gaps: Gaps) -> float:
    """Raise the policy's own error if it reaches a queue length for which it has no entry.

    A grid reaches up to one state further than the real queue. Unless a table ends just there, the
    time in that state counts as error.
    """
    model, run = behaviour.model, behaviour.run
    levels = model.grid.levels.astype(np.float32)
    reached = levels[run.reachable]
    endless = model.scenario.buffer_size is None and run.reachable[model.top_quarter].any()
    for queue, gap in sorted(gaps.items()):
        inside = queue in reached if model.on_lattice else queue < reached[-1]
        if queue == reached[-1]:
            inside |= queue == model.scenario.initial_queue or _arrives_at(behaviour, queue)
        if inside or (endless and queue > reached[-1]):
            raise gap.error
    made_up = [queue for queue, gap in gaps.items() if not gap.at_edge]
    return float(run.occupancy[np.isin(levels, made_up)].sum())


def _arrives_at(behaviour: Behaviour, queue: float) -> bool:
    """Whether a packet is taken at exactly one packet less."""
    model = behaviour.model
    below = np.isclose(model.grid.levels, queue - model.params.source_rate, 1e-7, 0)
    return bool(behaviour.chain.means.arrived[below & behaviour.run.reachable].any())


def _refiner(policy: ReadPolicy, scenario: Scenario) -> Refiner:
    """The protocols' rules have one threshold, and a network's probabilities are smooth."""
    if isinstance(policy, RulePolicy):
        looks_ahead = isinstance(policy.parameters, Lookahead) and scenario.mode == "power"
        return checked_in_channel if looks_ahead else refined
    return refined if is_sampled_network(policy) else checked_throughout


def _accurate_reader(
    policy: ReadPolicy, scenario: Scenario, size: float, gaps: Gaps
) -> tuple[Reader, float]:
    """A reader with enough nodes for the policy's powers, and the relative error they leave."""
    read = reader_of(policy, scenario, gaps=gaps)
    if not draws_from_a_box(policy, scenario):
        return read, 0.0
    model = queue_model(scenario, size, rough=True).with_panels(10)  # whose own error cancels
    start = scenario.initial_queue if scenario.buffer_size else 0.0

    def scores(read: Reader) -> Floats:
        metrics = follow(read, model, start, tolerance=1.0).metrics
        return np.array([metrics.throughput, metrics.mean_queue, metrics.power]) + 1e-250

    found, errors = scores(read), []
    for doublings in range(1, 4):
        finer = reader_of(policy, scenario, FEWEST_NODES << doublings, gaps)
        previous, found = found, scores(finer)
        errors.append(2 * float(np.abs(previous / found - 1).max()))
        if errors[-1] < RULE_ACCURACY:
            return read, errors[-1]
        read = finer
    return read, errors[-1] * min(errors[-1] / errors[-2], 1.0)  # as the last doubling shrank it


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


def _in_unlimited_buffer(
    read: Reader, scenario: Scenario, blind: bool, size: float, aim: float, refine: Refiner
) -> Behaviour:
    """Enlarge a finite buffer until the queue stays clear of its top, or is seen to escape."""
    initial = float(scenario.initial_queue)
    model = queue_model(scenario, size, blind=blind)
    doublings = math.log2(max(_FAR_PACKETS * scenario.source_rate, initial, 4 * size) / size)
    step = 1 / 4 if refine is checked_throughout else 1
    levels = size * 2.0 ** np.arange(-1, doublings + 1, step)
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
            behaviour = refine(read, behaviour, aim)
            if _is_contained(behaviour, start == initial, drains[beyond].all()):
                return behaviour
        top = behaviour.model.top_quarter
        escapes = all(top[states].any() for states in behaviour.run.classes)
        if escapes and not drains[beyond].any() and settled[beyond].all():
            decisions, last = saturated(read, model, levels[-1], 6)
            run = behaviour.run._replace(occupancy=np.eye(1, model.states, model.saturated)[0])
            metrics = unbounded_metrics(scenario, last, saturated_errors(model, decisions))
            return Behaviour(model, start, decisions, behaviour.chain, run, metrics)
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
