"""Ask a memoryless policy what it does in each cell, on finer grids until they agree."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from relay_baselines.baseline import BOTH_SNRS, Baseline
from relay_baselines.exact.engine.model import GRID_ACCURACY, SlotCost
from relay_baselines.exact.models.correlated.chain import (
    Chain,
    Run,
    choices_made,
    disagreement,
    run_by_level,
)
from relay_baselines.exact.models.correlated.links import Grid, grid_of
from relay_baselines.exact.models.correlated.transitions import (
    Transitions,
    finenesses,
    transitions_of,
)
from relay_baselines.exact.reading.readers import Gaps, reader_of
from relay_baselines.exact.relay_model import LEAST_ERROR, LEAST_SAMPLED
from relay_gym import Metrics, Scenario
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.one_relay.slot import seen_to_fit
from relay_gym.metrics import Means, metrics_of
from relay_gym.policies.rules import RulePolicy
from relay_gym.simulation.reading import ReadPolicy
from relay_gym.support import LN2, Floats, Indices, Observations, progress

#: A row for each figure, for observations with both SNRs. The first is the relay's probability.
Ask = Callable[[Observations], Floats]

_GOLDEN = (5**0.5 - 1) / 2
_BATCH = 1 << 18
_UNSEEN, _UNVISITED = 0.02, 1e-3  # what a cell counts for that looks even, or looks unused

_POINTS = 120_000  # at which a policy is asked on the first grid, twice
_MARGIN, _ROUGH = 2.0, 1e-3
_DISCOUNT, _TOLERANCE = 1e-9, 1e-6  # of the values of a limit's cost
#: Up to this correlation two grids may err alike at a policy's edge, so a third must agree.
_WIDE_CELLS, _COARSEST = 0.95, 0.7

#: regret(observations, the relay's probabilities)
SlotRegret = Callable[[Observations, Floats], Floats]


def observations_at(
    scenario: Scenario, source: Floats, relay: Floats, queues: Floats | float
) -> Observations:
    """Of slots with these SNRs."""
    dynamics = dynamics_of(scenario.replace(outdated_csi=False))
    seen = np.empty((len(source), *dynamics.observation_space.shape), np.float32)
    dynamics.show_fading(dynamics.params, (source, relay, np.log1p(relay) / LN2), seen.T)
    dynamics.show_state(dynamics.params, (queues,), seen.T)
    return seen


class Questions:
    """Each answer is an array by figure and level, and on the grid."""

    def __init__(self, ask: Ask, scenario: Scenario, levels: Floats, grid: Grid) -> None:
        self._ask, self._levels, self._grid = ask, levels, grid
        self._scenario = scenario.replace(**BOTH_SNRS)
        self._shape = len(levels), *grid.shape

    def by_link_state(self) -> Floats:
        """For a policy that looks at no SNR."""
        level, *ups = np.indices((len(self._levels), 2, 2)).reshape(3, -1)
        cells = [up * down for up, down in zip(ups, self._grid.downs, strict=True)]
        answers = self._asked(level, cells, [np.full(len(level), 0.5)] * 2)
        return self._grid.spread(answers.reshape(len(answers), -1, 2, 2))

    def in_the_middles(self) -> Floats:
        level, *cells = np.indices(self._shape).reshape(3, -1)
        answers = self._asked(level, cells, [np.full(len(level), 0.5)] * 2)
        return answers.reshape(-1, *self._shape)

    def throughout(self, middles: Floats, visits: Floats, points: float, seed: int) -> Floats:
        """The means over the cells, from a shifted lattice of points in each.

        Most go where many choices are made, and where the choice changes from cell to cell. The
        probabilities are recentred on the nodes, and beside a sharp edge lie a bit outside 0 to 1.
        """
        change = maximum_filter(middles[0], (1, 3, 3)) - minimum_filter(middles[0], (1, 3, 3))
        visits = visits + _UNVISITED * self._grid.weights / len(visits)
        need = (visits * (change + _UNSEEN)).ravel() ** (2 / 3)
        counts = (need * (points / need.sum())).astype(np.int64)
        (places,) = np.nonzero(counts > 1)
        counts, shifts = counts[places], np.random.default_rng(seed).random((2, len(places)))
        owner, firsts = np.repeat(np.arange(len(places)), counts), counts.cumsum() - counts
        rank = np.arange(len(owner)) - firsts[owner]
        shares = [
            (rank * _GOLDEN + shifts[0, owner]) % 1,
            (rank + shifts[1, owner]) / counts[owner],
        ]
        level, *cells = np.unravel_index(places[owner], self._shape)
        answers = self._asked(level, cells, shares)

        def on_grid(values: Floats, elsewhere: Floats) -> Floats:
            found = elsewhere.reshape(len(values), -1).copy()
            found[:, places] = np.add.reduceat(values, firsts, 1) / counts
            return found.reshape(elsewhere.shape)

        means = on_grid(answers, middles)
        centred = answers[0] - means[0].ravel()[places][owner]
        leans = on_grid(centred * (np.array(shares) - 0.5), np.zeros((2, *self._shape)))
        source, relay, _ = self._grid
        across = source.recentring(means[0].swapaxes(1, 2), leans[0].swapaxes(1, 2)).swapaxes(1, 2)
        means[0] += across + relay.recentring(means[0], leans[1])
        return means

    def _asked(self, level: Indices, cells: Sequence[Indices], shares: Sequence[Floats]) -> Floats:
        source, relay = (
            link.snrs(link.within(cell, share), link.is_up[cell])
            for link, cell, share in zip(self._grid[:2], cells, shares, strict=True)
        )
        seen, answers = observations_at(self._scenario, source, relay, self._levels[level]), []
        for first in range(0, len(seen), _BATCH):
            answers.append(self._ask(seen[first : first + _BATCH]))
            progress.pulse()
        return np.hstack(answers)


class Behaviour(NamedTuple):
    """The arrays are by level and on the grid."""

    metrics: Metrics
    levels: Floats
    grid: Grid
    visits: Floats  # the share of the choices that are made there
    losses: Floats  # that share times the mean regret of the choice
    probabilities: Floats  # of choosing the relay
    density: Floats  # as in `Run`, and so by stage


def behaviour_of(
    policy: ReadPolicy, scenario: Scenario, regret: SlotRegret | None = None
) -> Behaviour:
    table, gaps = transitions_of(scenario), Gaps()
    read = reader_of(policy, scenario, gaps=gaps)
    blind = isinstance(policy, RulePolicy) and policy.blind
    blind |= not (scenario.observe_snr or scenario.observe_source_snr)

    def ask(seen: Observations) -> Floats:
        shown = seen[:, : 4 + scenario.observe_source_snr].copy()
        shown[:, 2] *= scenario.observe_snr
        relay = np.clip(read(shown).relay, 0.0, 1.0)
        return np.array([relay] if regret is None or blind else [relay, regret(seen, relay)])

    earlier: list[Means] = []
    exact = blind and not scenario.correlation
    extra = [_COARSEST] * (not blind and 0 < scenario.correlation <= _WIDE_CELLS)
    for count, fineness in enumerate(extra + finenesses(scenario, table), 1):
        enough = len(earlier) > len(extra)
        progress.pulse(1 - 0.5**count)
        grid = grid_of(scenario, fineness)
        questions = Questions(ask, scenario, table.levels, grid)
        if blind:
            answers = questions.by_link_state()
            run = run_by_level(table, grid, answers[0])
            error = LEAST_ERROR + _MARGIN * run.uncertainty
        else:
            answers, run, error = _sampled(questions, table, grid, fineness, enough)
        _require_entries(gaps, table, run)
        if exact:
            error *= run.uncertainty > LEAST_ERROR
            break
        changes = [disagreement(run.means, x) / 3**age for age, x in enumerate(earlier[:2])]
        error += _MARGIN * max(changes[: 1 + len(extra)]) if enough else np.inf
        if error <= GRID_ACCURACY:
            break
        earlier.insert(0, run.means)

    visits = choices_made(table, grid, run.density)
    if blind and regret is not None:
        again = _with_regrets(answers[0], regret, table.levels)
        questions = Questions(again, scenario, table.levels, grid)
        answers = questions.throughout(questions.in_the_middles(), visits, _POINTS, 0)
    metrics = metrics_of(scenario, run.means)
    metrics = dataclasses.replace(metrics, error=error, stuck=_stuck(scenario, table, run, visits))
    losses = visits * answers[-1]
    return Behaviour(metrics, table.levels, grid, visits, losses, answers[0], run.density)


def effects_of(own: Behaviour, optimum: Baseline, cost: SlotCost) -> list[Floats]:
    """The `effects` of an `Occupancy`, by level and on the grid."""
    table, grid = transitions_of(optimum.scenario), own.grid

    def ask(seen: Observations) -> Floats:
        return optimum.decide(seen)[0][None]

    def at(values: Floats, places: Indices) -> Floats:
        return np.take_along_axis(values, grid.spread(places), axis=0)

    questions = Questions(ask, optimum.scenario, table.levels, grid)
    optimal = questions.throughout(questions.in_the_middles(), own.visits, _POINTS, 0)[0]
    best, mine = at(optimal, table.asked_at), at(own.probabilities, table.asked_at)
    costs = cost(Means(*np.moveaxis(table.figures, -1, 0)))
    source, relay = (grid.spread(costs[..., choice]) for choice in (0, 1))

    def effects(policy: Floats) -> Floats:
        next_cost = grid.next_mean(source + policy * (relay - source))
        ahead = Chain(grid, table.after, policy).values(next_cost, _DISCOUNT, _TOLERANCE)
        after_source, after_relay = (at(ahead, table.after[..., choice]) for choice in (0, 1))
        relay_adds = relay + after_relay - source - after_source
        return choices_made(table, grid, own.density * (mine - best) * relay_adds)

    return [effects(best), effects(mine)]


def _sampled(
    questions: Questions, table: Transitions, grid: Grid, fineness: float, twice: bool
) -> tuple[Floats, Run, float]:
    """Also the error that is not the grid's, which takes two sets of points to tell."""
    middles, seed = questions.in_the_middles(), round(100 * fineness)
    rough = run_by_level(table, grid, middles[0], None, _ROUGH)
    visits, points = choices_made(table, grid, rough.density), _POINTS * fineness**2
    first, second = (questions.throughout(middles, visits, points, seed + x) for x in (0, 1))
    answers = (first + second) / 2
    run = run_by_level(table, grid, answers[0], rough.density)
    half = run_by_level(table, grid, first[0], run.density, _ROUGH**2) if twice else run
    noise = _MARGIN * (disagreement(run.means, half.means) + run.uncertainty)
    return answers, run, noise + LEAST_SAMPLED


def _with_regrets(policy: Floats, regret: SlotRegret, levels: Floats) -> Ask:
    """For a policy that looks at no SNR. Its regrets vary with the SNRs all the same."""
    by_state = policy[:, [0, -1]][:, :, [0, -1]]

    def ask(seen: Observations) -> Floats:
        level = np.searchsorted((levels[1:] + levels[:-1]) / 2, seen[:, 3])
        chosen = by_state[level, seen[:, 0].astype(int), seen[:, 1].astype(int)]
        return np.array([chosen, regret(seen, chosen)])

    return ask


def _require_entries(gaps: Gaps, table: Transitions, run: Run) -> None:
    """A table may lack only the lengths of the queue that it never reaches."""
    reached = table.levels[run.reachable.reshape(len(table.levels), -1).any(axis=1)]
    for queue, gap in sorted(gaps.items()):
        if queue in reached.astype(np.float32):
            raise gap.error


def _stuck(scenario: Scenario, table: Transitions, run: Run, visits: Floats) -> float:
    if run.means.delivered + run.means.discarded > 0:
        return 0.0
    full = ~seen_to_fit(table.levels, scenario.source_rate, scenario.buffer_size or np.inf)
    return float(visits[full].sum())
