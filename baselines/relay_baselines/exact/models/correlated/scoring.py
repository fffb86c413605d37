"""The long run of a memoryless policy, on finer grids until they agree."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.baseline import Baseline
from relay_baselines.exact.engine.errors import GRID_ACCURACY, LEAST_ERROR, LEAST_SAMPLED
from relay_baselines.exact.engine.model import SlotCost
from relay_baselines.exact.models.correlated.asking import Questions
from relay_baselines.exact.models.correlated.equations import Chain
from relay_baselines.exact.models.correlated.links import Grid, grid_of
from relay_baselines.exact.models.correlated.long_run import (
    Run,
    choices_made,
    disagreement,
    run_by_level,
)
from relay_baselines.exact.models.correlated.moves import Moves, finenesses, moves_of
from relay_baselines.exact.reading.gaps import Gaps
from relay_baselines.exact.reading.readers import reader_of
from relay_gym import Metrics, Scenario
from relay_gym.dynamics.one_relay.slot import seen_to_fit
from relay_gym.metrics import Means, metrics_of
from relay_gym.policies.rules import RulePolicy
from relay_gym.support import Floats, Observations, progress

_POINTS = 120_000  # at which a policy is asked on the first grid, twice
_MARGIN, _ROUGH = 2.0, 1e-3
_DISCOUNT, _TOLERANCE = 1e-9, 1e-6  # of the values of a limit's cost
#: Up to this correlation two grids may err alike at a policy's edge, so a third must agree.
_WIDE_CELLS, _COARSEST = 0.95, 0.7

#: cost(observations, odds of the relay)
Cost = Callable[[Observations, Floats], Floats]


class Behaviour(NamedTuple):
    """The arrays are by level and on the grid."""

    metrics: Metrics
    levels: Floats
    grid: Grid
    visits: Floats  # the share of the choices that are made there
    losses: Floats  # that share times the mean cost of the choice
    odds: Floats  # of choosing the relay
    density: Floats  # as in `Run`, and so by stage


def behaviour_of(
    policy: Any, scenario: Scenario, deterministic: bool | None, cost: Cost | None = None
) -> Behaviour:
    moves, gaps = moves_of(scenario), Gaps()
    read = reader_of(policy, scenario, deterministic, gaps=gaps)
    blind = isinstance(policy, RulePolicy) and policy.blind
    blind |= not (scenario.observe_snr or scenario.observe_source_snr)

    def ask(seen: Observations) -> Floats:
        shown = seen[:, : 4 + scenario.observe_source_snr].copy()
        shown[:, 2] *= scenario.observe_snr
        odds = np.clip(read(shown).relay, 0.0, 1.0)
        return np.array([odds] if cost is None or blind else [odds, cost(seen, odds)])

    earlier: list[Means] = []
    exact = blind and not scenario.correlation
    extra = [_COARSEST] * (not blind and 0 < scenario.correlation <= _WIDE_CELLS)
    for count, fineness in enumerate(extra + finenesses(scenario, moves), 1):
        enough = len(earlier) > len(extra)
        progress.pulse(1 - 0.5**count)
        grid = grid_of(scenario, fineness)
        questions = Questions(ask, scenario, moves.levels, grid)
        if blind:
            answers = questions.by_link_state()
            run = run_by_level(moves, grid, answers[0])
            error = LEAST_ERROR + _MARGIN * run.doubt
        else:
            answers, run, error = _sampled(questions, moves, grid, fineness, enough)
        _require_entries(gaps, moves, run)
        if exact:
            error *= run.doubt > LEAST_ERROR
            break
        changes = [disagreement(run.means, x) / 3**age for age, x in enumerate(earlier[:2])]
        error += _MARGIN * max(changes[: 1 + len(extra)]) if enough else np.inf
        if error <= GRID_ACCURACY:
            break
        earlier.insert(0, run.means)

    visits = choices_made(moves, grid, run.density)
    if blind and cost is not None:
        answers = _with_costs(answers[0], cost, scenario, moves, grid, visits)
    metrics = metrics_of(scenario, run.means)
    metrics = dataclasses.replace(metrics, error=error, stuck=_stuck(scenario, moves, run, visits))
    losses = visits * answers[-1]
    return Behaviour(metrics, moves.levels, grid, visits, losses, answers[0], run.density)


def effects_of(own: Behaviour, optimum: Baseline, cost: SlotCost) -> list[Floats]:
    """The `effects` of a `Occupancy`, by level and on the grid."""
    moves, grid = moves_of(optimum.scenario), own.grid
    questions = Questions(
        lambda seen: optimum.decide(seen)[0][None], optimum.scenario, moves.levels, grid
    )
    optimal = questions.throughout(questions.in_the_middles(), own.visits, _POINTS, 0)[0]
    asked_at = grid.spread(moves.asked_at)
    best, mine = (np.take_along_axis(odds, asked_at, axis=0) for odds in (optimal, own.odds))
    costs = cost(Means(*np.moveaxis(moves.figures, -1, 0)))
    source, relay = (grid.spread(costs[..., choice]) for choice in (0, 1))

    def effects(odds: Floats) -> Floats:
        next_cost = grid.next_mean(source + odds * (relay - source))
        ahead = Chain(grid, moves.after, odds).values(next_cost, _DISCOUNT, _TOLERANCE)
        after_source, after_relay = (
            np.take_along_axis(ahead, grid.spread(moves.after[..., choice]), axis=0)
            for choice in (0, 1)
        )
        relay_adds = relay + after_relay - source - after_source
        return choices_made(moves, grid, own.density * (mine - best) * relay_adds)

    return [effects(best), effects(mine)]


def _sampled(
    questions: Questions, moves: Moves, grid: Grid, fineness: float, twice: bool
) -> tuple[Floats, Run, float]:
    """Also the error that is not the grid's, which takes two sets of points to tell."""
    middles, seed = questions.in_the_middles(), round(100 * fineness)
    rough = run_by_level(moves, grid, middles[0], None, _ROUGH)
    visits, points = choices_made(moves, grid, rough.density), _POINTS * fineness**2
    first, second = (questions.throughout(middles, visits, points, seed + x) for x in (0, 1))
    answers = (first + second) / 2
    run = run_by_level(moves, grid, answers[0], rough.density)
    half = run_by_level(moves, grid, first[0], run.density, _ROUGH**2) if twice else run
    noise = _MARGIN * (disagreement(run.means, half.means) + run.doubt)
    return answers, run, noise + LEAST_SAMPLED


def _with_costs(
    odds: Floats, cost: Cost, scenario: Scenario, moves: Moves, grid: Grid, visits: Floats
) -> Floats:
    """The costs of a policy that looks at no SNR. They vary with the SNRs all the same."""
    table = odds[:, [0, -1]][:, :, [0, -1]]

    def ask(seen: Observations) -> Floats:
        level = np.searchsorted((moves.levels[1:] + moves.levels[:-1]) / 2, seen[:, 3])
        chosen = table[level, seen[:, 0].astype(int), seen[:, 1].astype(int)]
        return np.array([chosen, cost(seen, chosen)])

    questions = Questions(ask, scenario, moves.levels, grid)
    return questions.throughout(questions.in_the_middles(), visits, _POINTS, 0)


def _require_entries(gaps: Gaps, moves: Moves, run: Run) -> None:
    """A table may lack only the lengths of the queue that it never reaches."""
    reached = moves.levels[run.reachable.reshape(len(moves.levels), -1).any(axis=1)]
    for queue, gap in sorted(gaps.items()):
        if queue in reached.astype(np.float32):
            raise gap.error


def _stuck(scenario: Scenario, moves: Moves, run: Run, visits: Floats) -> float:
    if run.means.delivered + run.means.discarded > 0:
        return 0.0
    full = ~seen_to_fit(moves.levels, scenario.source_rate, scenario.buffer_size or np.inf)
    return float(visits[full].sum())
