"""The best policy on one grid: at given prices, and within the delay and power limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import bisect

from relay_baselines.exact.engine.chains import long_run
from relay_baselines.exact.engine.iteration import PolicyIteration
from relay_baselines.exact.engine.linear import Equations
from relay_baselines.exact.engine.mixture import DeterministicPolicy, Mixture, best_mixture
from relay_baselines.exact.engine.model import GRID_ACCURACY
from relay_baselines.exact.models.banded.evaluation import saturated, saturated_errors
from relay_baselines.exact.models.banded.grid import QueueModel
from relay_baselines.exact.models.banded.lookahead import Lookahead, gain, priced
from relay_baselines.exact.models.banded.refinement import follow, refined
from relay_baselines.exact.models.banded.transitions import Chain, Decisions, chain_of, decide
from relay_baselines.exact.relay_model import RULE_ACCURACY, delay_out_of_reach
from relay_gym.channels.feed import MAX_CAPACITY
from relay_gym.dynamics.one_relay.spaces import RelayActions, observations_of
from relay_gym.dynamics.outcome import reward_of
from relay_gym.metrics import ROUNDING, Means, full_rate
from relay_gym.problem import ratio
from relay_gym.scenario.limits import LIMITS
from relay_gym.support import Floats

_HUGE = 1e6
# Under a tight power budget idling is as good as anything, so waiting ties with acting. This bonus
# for idling, in units of the problem's tolerance, keeps the power's price where acting wins.
_IDLE_BONUS = 10
_TIE = 1e-10  # a bit worth exactly nothing, or as much as a delivered one, leaves choices tied


@dataclass(frozen=True, eq=False)
class GreedyPolicy(DeterministicPolicy):
    """It looks ahead with its `values`, and with four prices.

    Those are for delay, power and holding a bit, and the bonus for emptying the buffer.
    """

    values: Floats
    means: Means
    emptying: float = 0.0  # the share of slots that empty the buffer
    #: For a queue that never runs dry: the errors in what it receives, delivers and spends.
    errors: Floats | float = 0.0


QueueMixture = Mixture[GreedyPolicy]


def means_of(mixture: QueueMixture) -> Means:
    return Means(*mixture.mean(lambda policy: policy.means).tolist())


@dataclass(frozen=True)
class QueueMdp:
    """A model to solve.

    Attributes:
        scale: About the optimum's throughput.
        tolerance: The share of it to which policy iteration converges, and panels are resolved.
        holding_price: On a grid, a minute price on each bit in the queue.
        emptying_bonus: What a slot that empties the buffer earns on top.
    """

    model: QueueModel
    scale: float
    tolerance: float = 1e-11
    holding_price: float = 0.0
    emptying_bonus: float = 0.0

    @property
    def waste_cost(self) -> float:
        """τ_0 where outages are rare: a throughput of 1 − 1e-15 has no digits left to compare."""
        full = full_rate(self.model.scenario)
        return full if self.model.on_lattice and self.scale > full / 2 else 0.0

    def earned(self, policy: GreedyPolicy) -> float:
        extra = self.emptying_bonus * policy.emptying - self.holding_price * policy.means.queue
        return float(gain(self.waste_cost, policy.means.delivered, policy.means.wasted) + extra)

    def reward(self, means: Means, prices: Floats) -> Floats:
        earned = gain(self.waste_cost, means.delivered, means.wasted)
        figures = means.delivered, means.queue, means.power
        return np.asarray(priced(self.model.pricing, prices, earned, *figures))

    def rewards(self, chain: Chain, prices: Floats) -> Floats:
        return self.reward(chain.means, prices) + prices[3] * chain.moves.to_first

    def costs(self, means: Means) -> tuple[float, float]:
        _, delay, power, _ = reward_of(
            self.model.pricing, means.delivered, 0.0, means.queue, means.power
        )
        return delay, power

    def mixed_rule(self, mixture: QueueMixture, ceiling: float = math.inf) -> Lookahead:
        """The parameters of the stationary policy with the mixture's occupancy."""
        prices, values = zip(*((x.prices, x.values) for x in mixture.policies), strict=True)
        rule = self._lookahead(prices, values, mixture.probabilities(), ceiling)
        if self.model.scenario.mode != "power":
            return rule
        return rule._replace(source_below=np.array([*map(self._source_below, prices, values)]))

    def _lookahead(
        self, prices: ArrayLike, values: ArrayLike, probabilities: Floats, ceiling: float = math.inf
    ) -> Lookahead:
        scenario, model = self.model.scenario, self.model
        return Lookahead(
            model.params,
            model.pricing,
            model.grid,
            self.waste_cost,
            scenario.max_delay is not None or scenario.buffer_size is None,
            min(ceiling, float(model.params.buffer_size)),
            RelayActions(scenario).powers[1:].copy() if scenario.power_levels else np.empty(0),
            *(np.array(rows) for rows in (prices, values, probabilities, probabilities)),
        )

    def _source_below(self, prices: Floats, values: Floats) -> Floats:
        """By bisection, since a better channel never makes the relay the worse choice."""
        read, levels = self.greedy(prices, values).choices, self.model.grid.levels
        low, high = np.zeros_like(levels), np.full_like(levels, 2 * MAX_CAPACITY)
        for _ in range(32):
            middle = (low + high) / 2
            relay = read(observations_of(self.model.scenario, True, True, middle, levels)).relay > 0
            low, high = np.where(relay, low, middle), np.where(relay, middle, high)
        return low

    def greedy(self, prices: Floats, values: Floats) -> Lookahead:
        """One policy, to be asked in the model's own states."""
        return self._lookahead([prices], [values], np.ones((1, self.model.states)))

    def decisions(self, prices: Floats, values: Floats) -> Decisions:
        return decide(self.greedy(prices, values).choices, self.model, 10 * self.tolerance)

    def policy(
        self, prices: Floats, values: Floats, chain: Chain, bound: float = math.inf
    ) -> GreedyPolicy:
        occupancy = long_run(chain.moves, self.model.start(0.0), "the queue").occupancy
        emptying = float(occupancy @ chain.moves.to_first)
        means = chain.means.under(occupancy)
        return GreedyPolicy(prices, occupancy, bound, values, means, emptying)

    def linear_values(self, bit_value: float) -> Floats:
        """Values at which each queued bit is worth `bit_value` delivered ones."""
        # Counting by waste already pays for a part of each bit as it arrives.
        paid = self.waste_cost / self.model.params.source_rate
        return np.asarray((bit_value - paid) * self.model.grid.levels)


def best_policy(mdp: QueueMdp, prices: Floats, values: Floats | None = None) -> GreedyPolicy:
    """The one that earns most at these prices of delay and power, from a guess at its `values`."""
    values = mdp.linear_values(0.5) if values is None else values
    step = _Iteration(mdp, prices, int(np.abs(values).argmin())).run(values)
    holding = step.prices[2] * mdp.model.params.buffer_size
    bound = mdp.waste_cost + (step.attainable + holding).max()
    return mdp.policy(step.prices, step.values, step.chain, float(bound))


class _Step(NamedTuple):
    prices: Floats
    values: Floats
    chain: Chain
    rewards: Floats
    #: Whatever the values, no policy's mean reward exceeds the largest of these.
    attainable: Floats
    improvement: Floats  # on the gain of the policy before

    @property
    def span(self) -> float:
        return float(self.improvement.max())


class _Iteration(PolicyIteration[_Step]):
    """Each evaluation is exact. `anchor` is a guess at a state that is often visited."""

    most_rounds, keeps_narrowest = 200, False

    def __init__(self, mdp: QueueMdp, prices: Floats, anchor: int) -> None:
        self._mdp, self._anchor, self._discount = mdp, anchor, mdp.model.discount(mdp.scale)
        self._prices = np.append(prices[:2], [mdp.holding_price, mdp.emptying_bonus])
        self._gains: list[float] = []  # of each policy so far

    def improve(self, values: Floats) -> _Step:
        chain = chain_of(self._mdp.model, self._mdp.decisions(self._prices, values))
        rewards = self._mdp.rewards(chain, self._prices)
        attainable = rewards + chain.moves.mean_change(values)
        before = self._gains[-1] if self._gains else -math.inf
        improvement = attainable - before - self._discount * values
        return _Step(self._prices, values, chain, rewards, attainable, improvement)

    def evaluate(self, step: _Step) -> Floats:
        mdp, rewards = self._mdp, step.rewards
        if self._gains and mdp.model.on_lattice:
            # In a large buffer most choices tie to within rounding. A minute price on the
            # queue breaks such ties toward the shorter delay.
            holding = 10 * mdp.tolerance * self._magnitude / mdp.model.params.buffer_size
            self._prices = np.append(self._prices[:2], [holding, 0.0])
            rewards = mdp.rewards(step.chain, self._prices)
        equations = Equations(step.chain.moves, self._discount, self._anchor)
        (gain, values), self._anchor = equations.solve(rewards), equations.anchor
        self._gains.append(gain)
        return values

    def has_converged(self, step: _Step) -> bool:
        if not self._gains:
            return False
        mdp = self._mdp
        noise = 1e-14 * np.abs(step.values) * step.chain.moves.entries.sum(axis=1)
        if (step.improvement <= mdp.tolerance * self._magnitude + noise).all():
            return True
        return not mdp.model.on_lattice and self._circles()

    def _circles(self) -> bool:
        """Whether the relative gaps to the bound, and the gains, have stopped improving on a grid.

        The quadrature moves with the policy, which can then circle near the best. Where almost no
        bits arrive, rounding keeps the gap large.
        """
        gaps, gains = np.array([self.spans[1:], self._gains]) / self._mdp.scale
        rounds = 2 if gaps[-1] < GRID_ACCURACY / 2 else 10
        if len(gaps) <= rounds or gaps[-1] < 0.9 * gaps[:-rounds].min():
            return False
        return bool(gains[-1] < gains[:-rounds].max() + GRID_ACCURACY / 100)

    @property
    def _magnitude(self) -> float:
        return abs(self._gains[-1]) if self._mdp.waste_cost else self._mdp.scale


def _saturated_policy(mdp: QueueMdp, bit_value: float, power_price: float) -> GreedyPolicy:
    """The best policy for a queue that never runs dry, if a queued bit is worth `bit_value`."""
    model = mdp.model
    prices, values = np.array([0.0, power_price, 0.0, 0.0]), mdp.linear_values(bit_value)
    read = mdp.greedy(prices, values).choices
    decisions, means = saturated(read, model, model.grid.levels[model.saturated])
    bound = means.delivered + bit_value * means.drift - power_price * mdp.costs(means)[1]
    errors = saturated_errors(model, decisions)
    return GreedyPolicy(prices, np.ones(model.states), bound, values, means, errors=errors)


def _extreme_policy(mdp: QueueMdp, values: Floats) -> GreedyPolicy:
    prices = np.zeros(4)
    return mdp.policy(prices, values, chain_of(mdp.model, mdp.decisions(prices, values)))


def _least_delay_policy(mdp: QueueMdp) -> GreedyPolicy:
    """Take a packet only into an empty buffer, and forward it at once.

    No delay is shorter, unless the relay discards what it fails to send.
    """
    levels, packet = mdp.model.grid.levels, mdp.model.params.source_rate
    # Sending beats receiving while bits remain, and the empty buffer is left by receiving alone.
    values = -_HUGE * levels * (levels > packet * (1 + 1e-9))
    return _extreme_policy(mdp, values + mdp.linear_values(0.5))


def delay_room(mdp: QueueMdp) -> float:
    """The share by which `max_delay` exceeds the least delay on this model."""
    limit = mdp.model.scenario.max_delay
    if limit is None:
        return math.inf
    means = _least_delay_policy(mdp).means
    least = ratio(means.queue, means.delivered)
    return limit / least - 1 if least else math.inf


def require_reachable_delay(mdp: QueueMdp) -> None:
    limit = mdp.model.scenario.max_delay
    if limit is None or delay_room(mdp) > (-ROUNDING / 10 if mdp.model.on_lattice else 0.2):
        return
    policy = _least_delay_policy(mdp)
    read = mdp.greedy(policy.prices, policy.values).choices
    found = refined(read, follow(read, mdp.model, 0.0), RULE_ACCURACY)
    least = ratio(found.metrics.mean_queue, found.metrics.throughput)
    # A relay that discards may do better by waiting with a packet's last bits. At this price a
    # policy earns only if its delay is below `least`, which is Dinkelbach's method.
    while mdp.model.params.discards and limit < least < math.inf:
        means = best_policy(mdp, np.array([1 / (least - limit), 0.0])).means
        if not 0 < means.queue < least * means.delivered * (1 - ROUNDING):
            break
        least = means.queue / means.delivered
    if least > limit * (1 + ROUNDING / 10):
        # With room for the error of this score, and of the optimum's own.
        raise delay_out_of_reach(limit, least * (1 + 2 * found.errors[1]))


def constrained_optimum(
    mdp: QueueMdp, margins: Floats, starts: Sequence[GreedyPolicy] = ()
) -> QueueMixture:
    """The best mixture that stays below the delay and the power limit by the shares `margins`."""
    scenario = mdp.model.scenario
    limited = np.array([limit in scenario.limits for limit in LIMITS])
    policies = list(starts) or [best_policy(mdp, np.zeros(2))]
    if not limited.any():
        return Mixture(policies[:1], np.ones(1), np.zeros(2), policies)

    if limited[0] and not mdp.model.on_lattice:  # no further than some policy can
        room = delay_room(mdp)
        margins = np.minimum(margins, [room / (1 + min(room, 1.0)) - 1e-9, np.inf])
    idle = _extreme_policy(mdp, -_HUGE * mdp.model.grid.levels)  # it never takes a packet
    bonus = _IDLE_BONUS * mdp.tolerance * mdp.scale * limited[1]

    def terms(policy: GreedyPolicy) -> tuple[float, float, float]:
        delay, power = mdp.costs(policy.means) + limited * margins * [policy.means.queue, 1.0]
        return mdp.earned(policy) + bonus * (policy is idle), delay, power

    def at_true_limit(prices: Floats) -> Floats:
        """The prices that make the same choices best as these do under a loosened delay limit."""
        looser = max(-margins[0], 0.0)
        return prices * [1 - looser, 1] / (1 + looser * prices[0] * (scenario.max_delay or 0.0))

    def respond(prices: Floats, near: list[GreedyPolicy]) -> GreedyPolicy:
        return best_policy(mdp, at_true_limit(prices), near[0].values)

    fallbacks = [idle, *([_least_delay_policy(mdp)] if limited[0] else [])]
    scales = np.array([mdp.scale / 100, 0.01])
    tolerance = max(1e-10, mdp.tolerance)
    mixture = best_mixture([*fallbacks, *policies], terms, respond, scales, tolerance)
    return mixture._replace(prices=at_true_limit(mixture.prices))


def solved_again(mdp: QueueMdp, mixture: QueueMixture, model: QueueModel) -> list[GreedyPolicy]:
    """The best policies at the prices of a `mixture` for another problem, of this `model`."""
    nearest = sorted(mixture.responses, key=lambda policy: policy.bound)[:2]
    chosen = {policy.prices.tobytes(): policy for policy in [*mixture.policies, *nearest]}
    levels = mdp.model.grid.levels, model.grid.levels
    best = (policy for policy in chosen.values() if policy.is_response)
    return [best_policy(mdp, policy.prices, np.interp(*levels, policy.values)) for policy in best]


def saturated_optimum(mdp: QueueMdp, power_margin: float = 0.0) -> QueueMixture:
    """The best mixture for power mode and an unlimited buffer. Its first price is a bit's worth."""

    def terms(policy: GreedyPolicy) -> tuple[float, float, float]:
        power = mdp.costs(policy.means)[1] + power_margin
        return policy.means.delivered, -policy.means.drift, power

    def respond(prices: Floats, near: Sequence[GreedyPolicy] = ()) -> GreedyPolicy:
        return _saturated_policy(mdp, prices[0], prices[1])

    # Where a bit is worth more queued than sent and power is dear, nothing leaves the queue.
    starts = [respond(np.array(prices)) for prices in [(2.0, _HUGE), (0.5, 0.0)]]
    return best_mixture(starts, terms, respond, np.array([mdp.scale / 100, 0.01]), 1e-9)


def saturated_dual(mdp: QueueMdp) -> GreedyPolicy:
    """For an unlimited buffer, the policy at the optimal prices: the one with the least bound."""
    if mdp.model.scenario.mode == "power":
        return min(saturated_optimum(mdp).tried, key=lambda policy: policy.bound)

    def drift(bit_value: float) -> float:  # the slope of the bound, which is convex
        return float(_saturated_policy(mdp, bit_value, 0.0).means.drift)

    low, high = _TIE, 1 - _TIE
    best = 0.0 if drift(low) >= 0 else 1.0 if drift(high) <= 0 else bisect(drift, low, high)
    return _saturated_policy(mdp, best, 0.0)
