"""The long run of a policy in a network: from its priorities, or by asking it in every state."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from relay_baselines.exact.engine.chains import Chain, LongRun
from relay_baselines.exact.engine.linear import values_of
from relay_baselines.exact.engine.model import NotExact, SlotCost
from relay_baselines.exact.models.network.links import (
    Links,
    OrderStatistics,
    link_states,
    links_of,
    use_with_random_ties,
)
from relay_baselines.exact.models.network.transitions import (
    BATCH,
    Transitions,
    means_of,
    start_of,
    transitions_of,
)
from relay_baselines.exact.reading.answers import probability_reader
from relay_baselines.exact.reading.readers import require_no_schedule
from relay_baselines.exact.relay_model import require_independent_slots
from relay_baselines.protocols.ranking import SILENCE, Ranking, priorities_in
from relay_baselines.protocols.selection import Selector
from relay_gym import Metrics, Scenario
from relay_gym.channels.feed import MAX_CAPACITY, make_channel
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.network.slot import network_parameters
from relay_gym.metrics import Means, metrics_of
from relay_gym.policies.rules import RulePolicy
from relay_gym.simulation.reading import ReadPolicy
from relay_gym.support import LN2, Flags, Floats, Indices, Observations, progress

_DISCOUNT, _TOLERANCE = 1e-12, 1e-9

_MOST_OBSERVATIONS = 1 << 22
_BATCH = 1 << 16
_PROBES, _DRAWS = 1 << 19, 200_000  # observations with other SNRs: of all states, of usual ones
_SAME = 1e-6
_OFF_THE_EDGE = 1e-5  # float32 cannot tell on which side of the threshold a nearer SNR lies


class Behaviour(NamedTuple):
    metrics: Metrics
    chain: Chain
    occupancy: Floats


def behaviour_of(policy: ReadPolicy, scenario: Scenario) -> Behaviour:
    require_independent_slots(scenario)
    if isinstance(policy, RulePolicy):
        policy.check_fits(scenario)
    require_no_schedule(policy)
    table = transitions_of(scenario)
    start = start_of(table, scenario)
    if isinstance(policy, Selector):
        chain = table.chain(_ranked_use(policy.parameters, scenario, table))
        return followed(chain, scenario, table, start)
    questions = _Questions(policy, scenario, table)
    found = followed(table.chain(questions.use(start)), scenario, table, start)
    questions.require_blind_where(found.occupancy)
    return found


def followed(chain: Chain, scenario: Scenario, table: Transitions, start: Floats) -> Behaviour:
    run, error = chain.long_run(start, "the queue")
    metrics = metrics_of(scenario, means_of(scenario, run.occupancy @ chain.figures))
    metrics = dataclasses.replace(metrics, stuck=_stuck(run, table), error=error)
    return Behaviour(metrics, chain, run.occupancy)


def effects_of(own: Chain, optimal: Chain, cost: SlotCost, scenario: Scenario) -> Iterator[Floats]:
    """The `effects` of an `Occupancy`, for one visit to each state."""

    def costs(chain: Chain) -> Floats:
        *flows, _, held = scenario.source_rate * chain.figures.T
        return cost(Means._make((*flows, held, 0.0, 0.0)))  # a network has no limit on power

    def worth(chain: Chain, values: Floats) -> Floats:
        return costs(chain) + chain.mean_change(values)

    for later in (optimal, own):
        values = values_of(later.moves, costs(later), _DISCOUNT, _TOLERANCE)[0]
        yield worth(own, values) - worth(optimal, values)


def _stuck(run: LongRun, table: Transitions) -> float:
    """The probability of ending where nothing moves, with a relay that is full."""
    ends = np.array([states[0] for states in run.classes if len(states) == 1], np.int64)
    relays, deadline, room = table.shape
    full = (table.states(ends)[:, :relays] >= room).any(axis=1)
    return 0.0 if deadline else float(run.occupancy[ends[full]].sum())


def _ranked_use(own: Ranking, scenario: Scenario, table: Transitions) -> Floats:
    """How often a ranking takes each column of the table."""
    links, params = links_of(scenario), network_parameters(scenario)
    strongest = OrderStatistics(scenario, own.weight) if own.weight else None
    use = np.zeros(table.after.shape)
    for first in range(0, len(use), BATCH):
        states = table.states(slice(first, first + BATCH))
        for which in range(max(1, len(own.policies.priorities))):
            priorities, probabilities = priorities_in(params, own, states, which)
            if strongest is not None:
                found = _by_strength(strongest, priorities)
            elif own.needs_up:
                found = use_with_random_ties(links, priorities)
            else:
                found = _whether_up_or_not(links, priorities)
            use[first : first + BATCH] += probabilities[:, None] * found
        progress.pulse()
    return use


def _by_strength(strongest: OrderStatistics, priorities: Floats) -> Floats:
    """A lower priority gets its turn when the strongest link of the higher ones is down."""
    use, left = np.zeros((len(priorities), priorities.shape[1] + 1)), np.ones(len(priorities))
    for priority in np.unique(priorities[priorities > 0])[::-1]:
        found = strongest(priorities == priority)
        use += left[:, None] * found
        left *= found[:, -1]
    use[:, -1] = left
    return use


def _whether_up_or_not(links: Links, priorities: Floats) -> Floats:
    leads = (priorities == priorities.max(axis=1, keepdims=True)) & (priorities > 0)
    leads[:, SILENCE] |= ~leads.any(axis=1)
    probabilities = leads / leads.sum(axis=1, keepdims=True)
    return np.column_stack([probabilities * links.up, probabilities @ links.down])


class _Questions:
    """Observed SNRs cannot be listed. So a policy that sees any must be found to ignore them."""

    def __init__(self, policy: ReadPolicy, scenario: Scenario, table: Transitions) -> None:
        self._read = probability_reader(policy, scenario)
        if (count := len(table.codes) * 4.0**scenario.relays) > _MOST_OBSERVATIONS:
            raise NotExact.because(
                f"the policy would be asked about {count:.3g} observations, and at most "
                f"{_MOST_OBSERVATIONS:,} can be listed"
            )
        self._table, self._dynamics = table, dynamics_of(scenario)
        self._ups, self._probabilities = link_states(scenario)
        self._rng = np.random.default_rng(0)
        self._shows_snr = scenario.observe_snr or scenario.observe_source_snr
        self._probes = int(np.clip(_PROBES // count, 2, 16)) * self._shows_snr

    def use(self, start: Floats) -> Floats:
        """How often it takes each column of the table. A table need not know states that it
        never reaches."""
        use = np.zeros(self._table.after.shape)
        try:
            self._fill(use, np.arange(len(use)))
        except LookupError:
            use[:], asked, new = 0.0, start > 0, np.flatnonzero(start)
            while len(new):
                self._fill(use, new)
                reached = np.unique(self._table.after[new][use[new] > 0])
                new = reached[~asked[reached]].astype(np.intp)
                asked[new] = True
        return use

    def require_blind_where(self, occupancy: Floats) -> None:
        """Try it on real draws of the fading, in the states in which it spends its time."""
        for _ in range(_DRAWS // _BATCH * self._shows_snr):
            visited = self._rng.choice(len(occupancy), _BATCH, p=occupancy / occupancy.sum())
            places, rows = np.unique(visited, return_inverse=True)
            queues, snrs = self._queues(places)[rows], self._drawn(_BATCH)
            ups = snrs >= self._dynamics.params.threshold
            self._require_same(self._ask(queues, ups), queues, ups, snrs)

    def _fill(self, use: Floats, places: Indices) -> None:
        step = max(1, _BATCH // len(self._ups))
        for first in range(0, len(places), step):
            some = places[first : first + step]
            queues = np.repeat(self._queues(some), len(self._ups), axis=0)
            ups = np.tile(self._ups, (len(some), 1))
            answers = self._ask(queues, ups)
            for probe in range(self._probes):
                spread = self._rng.random(ups.shape) if probe else 0.999
                self._require_same(answers, queues, ups, self._snrs(ups, spread))
            moving = np.column_stack([answers * ups, (answers * ~ups).sum(axis=1)])
            use[some] = self._probabilities @ moving.reshape(len(some), len(self._ups), -1)
            progress.pulse(first / len(places))

    def _require_same(
        self, answers: Floats, queues: Observations, ups: Flags, snrs: Floats
    ) -> None:
        edge = self._dynamics.params.threshold
        least, most = edge * (1 + _OFF_THE_EDGE), edge * (1 - _OFF_THE_EDGE)
        snrs = np.where(ups, np.maximum(snrs, least), np.minimum(snrs, most))
        if not np.allclose(self._read(self._shown(queues, snrs)), answers, _SAME, 1e-12):
            raise NotExact.because(
                "the policy's choice depends on the SNRs that it sees, which cannot be listed "
                "(with observe_snr=False it sees only which links are up)"
            )

    def _ask(self, queues: Observations, ups: Flags) -> Floats:
        return self._read(self._shown(queues, self._snrs(ups, 0.5)))

    def _queues(self, places: Indices) -> Observations:
        """The part of the observation that each state fills in."""
        dynamics = self._dynamics
        seen = np.zeros((len(places), *dynamics.observation_space.shape), np.float32)
        for state, row in zip(self._table.states(places).tolist(), seen, strict=True):
            dynamics.show_state(dynamics.params, state, row)
        return seen

    def _shown(self, queues: Observations, snrs: Floats) -> Observations:
        seen, (source, relay) = queues.copy(), (snrs[:, 0::2].T, snrs[:, 1::2].T)
        self._dynamics.show_fading(
            self._dynamics.params, (source, relay, np.log1p(relay) / LN2), seen.T
        )
        return seen

    def _snrs(self, ups: Flags, spread: Floats | float) -> Floats:
        """Capacities at this share of the range in which a link is up, or down."""
        rate = self._dynamics.params.rate
        return np.expm1(LN2 * np.where(ups, rate + spread * (self._top - rate), spread * rate))

    @functools.cached_property
    def _top(self) -> float:
        usual = np.log2(1 + self._drawn(4096).max())
        return float(min(max(1.5 * usual, 2 * self._dynamics.params.rate), MAX_CAPACITY))

    def _drawn(self, count: int) -> Floats:
        feed = self._dynamics.feed(make_channel(self._dynamics.scenario), self._rng, 1)
        return np.stack(feed.draw(count)[:2], axis=-1).reshape(count, -1)
