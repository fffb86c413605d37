"""Choose how to read a policy, and how to refine its chain."""

from typing import Any

import numpy as np

from relay_baselines.exact.engine.errors import (
    GRID_ACCURACY,
    RULE_ACCURACY,
    require_independent_slots,
)
from relay_baselines.exact.models.banded.chain.model import queue_model, stand_in_size
from relay_baselines.exact.models.banded.lookahead import Plans
from relay_baselines.exact.models.banded.scoring.behaviour import (
    Behaviour,
    Refiner,
    follow,
    refined,
)
from relay_baselines.exact.models.banded.scoring.scrutiny import scrutinised, scrutinised_in_channel
from relay_baselines.exact.models.banded.scoring.unlimited import in_unlimited_buffer
from relay_baselines.exact.reading.choices import Reader
from relay_baselines.exact.reading.gaps import Gaps
from relay_baselines.exact.reading.readers import (
    FEWEST_NODES,
    draws_from_a_box,
    is_sampled_network,
    reader_of,
)
from relay_gym.policies.rules import RulePolicy
from relay_gym.scenario import Scenario, without_prices
from relay_gym.support import Floats


def behaviour_of(
    policy: Any,
    scenario: Scenario,
    deterministic: bool | None,
    least_size: float = 0.0,
    aim: float | None = None,
) -> Behaviour:
    """`least_size` is the least buffer to stand in for an unlimited one; `aim` is for the error."""
    scenario = without_prices(scenario)
    require_independent_slots(scenario)
    size = scenario.buffer_size or max(least_size, stand_in_size(scenario))
    gaps: Gaps = {}
    read, misread = _accurate_reader(policy, scenario, deterministic, size, gaps)
    blind = isinstance(policy, RulePolicy) and policy.blind
    aim = aim or (RULE_ACCURACY if isinstance(policy, RulePolicy) else GRID_ACCURACY)
    aim = max(aim - misread, aim / 2)
    refine = _refiner(policy, scenario, deterministic)
    if scenario.buffer_size is None:
        found = in_unlimited_buffer(read, scenario, blind, size, aim, refine)
    else:
        model, start = queue_model(scenario, size, blind=blind), scenario.initial_queue
        found = refine(read, follow(read, model, start), start, aim)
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


def _refiner(policy: Any, scenario: Scenario, deterministic: bool | None) -> Refiner:
    """The protocols' rules have one threshold, and a network's probabilities are smooth."""
    if isinstance(policy, RulePolicy):
        planned = isinstance(policy.parameters, Plans) and scenario.mode == "power"
        return scrutinised_in_channel if planned else refined
    return refined if is_sampled_network(policy, deterministic) else scrutinised


def _accurate_reader(
    policy: Any, scenario: Scenario, deterministic: bool | None, size: float, gaps: Gaps
) -> tuple[Reader, float]:
    """A reader with enough nodes for the policy's powers, and the relative error they leave."""
    read = reader_of(policy, scenario, deterministic, gaps=gaps)
    if not draws_from_a_box(policy, scenario, deterministic):
        return read, 0.0
    model = queue_model(scenario, size, rough=True).with_panels(10)  # whose own error cancels
    start = scenario.initial_queue if scenario.buffer_size else 0.0

    def scores(read: Reader) -> Floats:
        metrics = follow(read, model, start, tolerance=1.0).metrics
        return np.array([metrics.throughput, metrics.mean_queue, metrics.power]) + 1e-250

    found, errors = scores(read), []
    for doublings in range(1, 4):
        finer = reader_of(policy, scenario, deterministic, FEWEST_NODES << doublings, gaps)
        previous, found = found, scores(finer)
        errors.append(2 * float(np.abs(previous / found - 1).max()))
        if errors[-1] < RULE_ACCURACY:
            return read, errors[-1]
        read = finer
    return read, errors[-1] * min(errors[-1] / errors[-2], 1.0)  # as the last doubling shrank it
