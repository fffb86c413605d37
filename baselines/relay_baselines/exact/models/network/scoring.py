"""The long run of a policy in a network."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.engine.errors import require_independent_slots
from relay_baselines.exact.engine.markov import LongRun
from relay_baselines.exact.engine.model import SlotCost
from relay_baselines.exact.models.network.asking import Questions
from relay_baselines.exact.models.network.chain import Chain, chain_of
from relay_baselines.exact.models.network.equations import values_of
from relay_baselines.exact.models.network.links import Links, links_of, use_with_random_ties
from relay_baselines.exact.models.network.listing import (
    BATCH,
    Listing,
    listing_of,
    means_of,
    start_of,
)
from relay_baselines.exact.models.network.race import Race
from relay_baselines.exact.reading.readers import require_no_schedule
from relay_baselines.selection.ranking import SILENCE, Ranking, priorities_in
from relay_baselines.selection.selector import Selector
from relay_gym import Metrics, Scenario
from relay_gym.dynamics.network.slot import network_parameters
from relay_gym.metrics import Means, metrics_of
from relay_gym.policies.rules import RulePolicy
from relay_gym.support import Floats, progress

_DISCOUNT, _TOLERANCE = 1e-12, 1e-9


class Behaviour(NamedTuple):
    metrics: Metrics
    chain: Chain
    occupancy: Floats


def behaviour_of(policy: Any, scenario: Scenario, deterministic: bool | None) -> Behaviour:
    require_independent_slots(scenario)
    if isinstance(policy, RulePolicy):
        policy.check_fits(scenario)
    require_no_schedule(policy)
    listing = listing_of(scenario)
    start = start_of(listing, scenario)
    if isinstance(policy, Selector):
        chain = chain_of(listing, _ranked_use(policy.parameters, scenario, listing))
        return followed(chain, scenario, listing, start)
    questions = Questions(policy, scenario, listing, deterministic)
    found = followed(chain_of(listing, questions.use(start)), scenario, listing, start)
    questions.require_blind_where(found.occupancy)
    return found


def followed(chain: Chain, scenario: Scenario, listing: Listing, start: Floats) -> Behaviour:
    run, error = chain.long_run(start)
    metrics = metrics_of(scenario, means_of(scenario, run.occupancy @ chain.figures))
    metrics = dataclasses.replace(metrics, stuck=_stuck(run, listing), error=error)
    return Behaviour(metrics, chain, run.occupancy)


def effects_of(own: Chain, optimal: Chain, cost: SlotCost, scenario: Scenario) -> Iterator[Floats]:
    """The `effects` of a `Occupancy`, for one visit to each state."""

    def costs(chain: Chain) -> Floats:
        *flows, _, held = scenario.source_rate * chain.figures.T
        return cost(Means._make((*flows, held, 0.0, 0.0)))  # a network has no limit on power

    def worth(chain: Chain, values: Floats) -> Floats:
        return np.asarray(costs(chain) + chain.moves @ values - chain.moves.sum(axis=1) * values)

    for later in (optimal, own):
        values = values_of(later.moves, costs(later), _DISCOUNT, _TOLERANCE)[0]
        yield worth(own, values) - worth(optimal, values)


def _stuck(run: LongRun, listing: Listing) -> float:
    """The probability of ending where nothing moves, with a relay that is full."""
    ends = np.array([states[0] for states in run.classes if len(states) == 1], np.int64)
    relays, deadline, room = listing.shape
    full = (listing.states(ends)[:, :relays] >= room).any(axis=1)
    return 0.0 if deadline else float(run.occupancy[ends[full]].sum())


def _ranked_use(own: Ranking, scenario: Scenario, listing: Listing) -> Floats:
    """How often a ranking takes each column of the listing."""
    links, params = links_of(scenario), network_parameters(scenario)
    race = Race(scenario, own.weight) if own.weight else None
    use = np.zeros(listing.after.shape)
    for first in range(0, len(use), BATCH):
        states = listing.states(slice(first, first + BATCH))
        for plan in range(max(1, len(own.plans.priorities))):
            priorities, odds = priorities_in(params, own, states, plan)
            if race is not None:
                found = _by_strength(race, priorities)
            elif own.needs_up:
                found = use_with_random_ties(links, priorities)
            else:
                found = _whether_up_or_not(links, priorities)
            use[first : first + BATCH] += odds[:, None] * found
        progress.pulse()
    return use


def _by_strength(race: Race, priorities: Floats) -> Floats:
    """A lower priority gets its turn when the strongest link of the higher ones is down."""
    use, left = np.zeros((len(priorities), priorities.shape[1] + 1)), np.ones(len(priorities))
    for priority in np.unique(priorities[priorities > 0])[::-1]:
        found = race(priorities == priority)
        use += left[:, None] * found
        left *= found[:, -1]
    use[:, -1] = left
    return use


def _whether_up_or_not(links: Links, priorities: Floats) -> Floats:
    leads = (priorities == priorities.max(axis=1, keepdims=True)) & (priorities > 0)
    leads[:, SILENCE] |= ~leads.any(axis=1)
    odds = leads / leads.sum(axis=1, keepdims=True)
    return np.column_stack([odds * links.up, odds @ links.down])
