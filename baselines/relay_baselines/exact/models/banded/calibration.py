"""Turn the optimum of a grid into a policy that just keeps the limits in the real env.

Between the states of its grid the policy acts a little otherwise than in them, so it is scored like
any other, and the limits of the grid's problem are moved by what it misses. What it then spends too
much is mended exactly: a policy that rests in a share of all slots runs that much slower.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from relay_baselines.baseline import Baseline
from relay_baselines.exact.engine.model import GRID_ACCURACY
from relay_baselines.exact.models.banded.evaluation import behaviour_of
from relay_baselines.exact.models.banded.iteration import (
    QueueMdp,
    QueueMixture,
    constrained_optimum,
    means_of,
    solved_again,
)
from relay_baselines.exact.models.banded.lookahead import Lookahead, lookahead_rule, slowed
from relay_baselines.exact.models.banded.refinement import error_within_reach
from relay_baselines.exact.relay_model import exact_baseline
from relay_gym import Metrics, Scenario
from relay_gym.policies.rules import RulePolicy
from relay_gym.scenario.limits import LIMITS
from relay_gym.support import Floats

# All are shares of the throughput, or of a limit.
_SLACK = 4e-5  # what keeping clear of the limits may cost
_WIDEST = 0.1  # and how far clear that may be
_ROUGH_SCORE = 4e-3
_BREAKS_COST = 1.5e-3
_STILL = 1e-7  # a mixture whose delay and power change by less has not moved

_LONGEST_WAIT = 40  # slots, from a random one to the end of a break
_MAX_TRIALS = 5
_CHEAP_WORK = 1_000_000  # a costlier score is content with more slack
_ENOUGH_WORK = 16_000_000  # after that, any policy within the limits will do


class _Draft(NamedTuple):
    """A mixture that is to run `slower` times slower than on the grid."""

    mdp: QueueMdp
    mixture: QueueMixture
    slower: float = 1.0


class Trial(NamedTuple):
    mixture: QueueMixture
    policy: Baseline
    metrics: Metrics
    throughput_error: float
    late: float  # the share by which the delay may pass its limit


def within_limits(mdp: QueueMdp, mixture: QueueMixture) -> Trial:
    """The best policy found that keeps each limit by more than the error of its score."""
    scenario = mdp.model.scenario
    # A price, times the size of its limit, is what a share of that limit is worth.
    means = means_of(mixture)
    worth = mixture.prices * [means.queue, 1.0] / max(means.delivered, 1e-280)
    draft = _with_short_breaks(mdp, mixture, worth)
    if worth[0] or (worth[1] and draft.slower == 1):
        draft = draft._replace(mixture=_moved(draft, _aims(draft, worth, _SLACK)))
    if scenario.max_delay is not None:
        # A rough score is far better than its error says, and finds the margins at less cost.
        draft = draft._replace(mixture=_trials(draft, worth, _ROUGH_SCORE)[-1].mixture)
    trials = _trials(draft, worth, None)
    return max(trials, key=lambda trial: (-max(trial.late, 0.0), trial.metrics.throughput))


def _with_short_breaks(mdp: QueueMdp, mixture: QueueMixture, worth: Floats) -> _Draft:
    """Trade a little throughput for short breaks, if a tight budget makes the optimum idle.

    It idles at the empty buffer. If it seldom gets there, each break must be long, and so is the
    wait for the first packet. So it rests in any state instead, as far as the delay allows, and
    then earns a bonus for emptying the buffer.
    """
    least, draft = means_of(mixture).delivered * (1 - _BREAKS_COST), _Draft(mdp, mixture)

    def idle(mixture: QueueMixture) -> float:
        return float(mixture.mean(lambda policy: policy.means.delivered == 0))

    def waits(draft: _Draft) -> bool:
        breaks = draft.mixture.mean(lambda policy: policy.emptying)
        return bool(least > 0 and idle(draft.mixture) ** 2 * draft.slower > _LONGEST_WAIT * breaks)

    resting = max(1 - worth[1], 0.0) + worth[0]  # what it costs to spend more and rest for it
    paces = [(1 - idle(mixture)) ** -part for part in (1.0, 0.5) if waits(draft)]
    if resting < worth[1]:  # then it is cheaper to miss the budget from above
        paces.append(1 + min(3 * _SLACK / resting, _WIDEST) if resting else 1 + _WIDEST)
    for slower in paces:
        if worth[0] * (slower - 1) < _BREAKS_COST:
            found = _moved(draft, np.array([1 / slower, slower]))
            in_time = _on_the_grid(mdp, found)[0] * slower < 1.001
            if in_time and means_of(found).delivered / slower > least:
                draft = _Draft(mdp, found, slower)
                break
    for share in (0.01, 0.03, 0.1, 0.3):
        if not waits(draft):
            break
        bonus = share * mdp.model.highest_rate
        other = dataclasses.replace(mdp, emptying_bonus=bonus, tolerance=3 * mdp.tolerance)
        margins = _margins(np.array([1 / draft.slower, draft.slower]))
        found = constrained_optimum(other, margins, solved_again(other, draft.mixture, mdp.model))
        if means_of(found).delivered / draft.slower < least:
            break
        draft = _Draft(other, found, draft.slower)
    return draft


def _on_the_grid(mdp: QueueMdp, mixture: QueueMixture) -> Floats:
    """The delay and the power on the grid, over their limits."""
    means, limit = means_of(mixture), mdp.model.scenario.max_delay or np.inf
    return np.array([means.queue / limit / (means.delivered or 1.0), mdp.costs(means)[1] + 1])


def _moved(draft: _Draft, sizes: Floats) -> QueueMixture:
    """The optimum of the grid if the delay and the power limit are multiplied by `sizes`."""
    return constrained_optimum(draft.mdp, _margins(sizes), draft.mixture.responses)


def _margins(sizes: Floats) -> Floats:
    return np.array([1 / sizes[0] - 1, 1 - sizes[1]])


def _aims(draft: _Draft, worth: Floats, spare: float) -> Floats:
    """The delay and the power to aim at, over their limits, so that a small miss costs little."""
    delay = 1 - spare / np.clip(worth[0], spare / _WIDEST, 1.0)
    return np.array([delay / draft.slower, draft.slower if draft.slower > 1 else 1 - spare])


def _trials(draft: _Draft, worth: Floats, aim: float | None) -> list[Trial]:
    """Score the mixture's policy, and move its limits until that lies just within the true ones."""
    mdp, scenario = draft.mdp, draft.mdp.model.scenario
    used, size = scenario, mdp.model.params.buffer_size
    if size < (scenario.buffer_size or 0.0):  # the policy leaves the rest of the buffer empty
        used = scenario.replace(buffer_size=size, initial_queue=0.0)
    trials: list[Trial] = []
    work = 0
    while True:
        rule = mdp.mixed_rule(draft.mixture)
        scored = behaviour_of(lookahead_baseline(scenario, rule), used, aim=aim)
        shares = scored.metrics.excess(scenario)
        # The delay and the power over their limits, at the far end of the score's error.
        sizes = 1 + np.array([min(shares.get(limit.name, -1.0), 1e6) for limit in LIMITS])
        final = GRID_ACCURACY if aim is None else error_within_reach(scored)
        sizes *= 1 + np.minimum(scored.errors[1:], final)
        slower = max(float(sizes[1]), 1.0)
        policy = lookahead_baseline(scenario, slowed(rule, slower))
        metrics, late = _slowed_metrics(scored.metrics, slower), sizes[0] * slower - 1
        trials.append(Trial(draft.mixture, policy, metrics, scored.errors[0], late))

        work += scored.work
        spare = _SLACK * len(trials) * (1 + scored.work / _CHEAP_WORK)
        loss = -late * worth[0] + max(1 - sizes[1], 0.0) * worth[1]
        loss += max(1 - draft.slower / slower, 0.0) * (1 - worth[1])
        if (late <= 0 and (loss <= 3 * spare or work > _ENOUGH_WORK)) or len(trials) == _MAX_TRIALS:
            return trials
        expected = _on_the_grid(mdp, draft.mixture)
        misses = np.divide(sizes, expected, out=np.ones(2), where=sizes * expected > 0)
        draft = draft._replace(mixture=_moved(draft, _aims(draft, worth, spare) / misses))
        if np.allclose(_on_the_grid(mdp, draft.mixture), expected, rtol=_STILL, atol=0):
            return trials  # as at the least delay, where no limit can move it


def _slowed_metrics(metrics: Metrics, slower: float) -> Metrics:
    rates = {name: getattr(metrics, name) / slower for name in ("throughput", "power", "dropped")}
    return dataclasses.replace(metrics, delay=metrics.delay * slower, **rates)


def lookahead_baseline(scenario: Scenario, rule: Lookahead) -> Baseline:
    baseline = exact_baseline(RulePolicy(scenario, lookahead_rule, rule))
    baseline.draws_power = scenario.mode == "power" and len(rule.probabilities) > 1
    return baseline
