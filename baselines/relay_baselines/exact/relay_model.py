"""What the models of a `Scenario` share: when they are exact, their refusals, and their states."""

import dataclasses
import decimal
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import numpy as np

from relay_baselines.baseline import Baseline
from relay_baselines.exact import hindsight
from relay_baselines.exact.engine.model import GRID_ACCURACY, Bound, FiniteModel, NotExact, Solution
from relay_baselines.protocols import unlimited_optimum
from relay_gym import Channel, Metrics, Scenario
from relay_gym.channels.base import LAW_SIDE
from relay_gym.channels.fading import FADING_MODELS
from relay_gym.channels.feed import make_channel
from relay_gym.channels.identity import has_independent_slots, law_of, per_scenario
from relay_gym.metrics import ROUNDING, error_text, full_rate
from relay_gym.policies.rules import RulePolicy
from relay_gym.scenario import as_scenario
from relay_gym.scenario.rules import network_field
from relay_gym.support import Flags, Floats, Indices

THEOREM = "the paper's optimum for an unlimited buffer and delay"
ON_EXACT_CHAIN = "Lagrange duality on the exact chain of the queue"

#: A compiled rule is cheap to ask, so its grid is refined further than it must be.
RULE_ACCURACY = 0.3 * GRID_ACCURACY
#: The error that a grid always has, from the table of the channel and from observations in float32.
LEAST_ERROR = 1e-7
#: The same for a score from sampled SNRs: two estimates that agree better may do so by luck.
LEAST_SAMPLED = 1e-4

_WORTH_A_WARNING = 0.01
_DEVIATIONS = 3

_DIGITS = 10**8  # of a bit: queues on a lattice are told apart to that


class RelayModel(FiniteModel):
    """A model of a `Scenario`. It knows of outages, traces, and channels known from draws."""

    hidden = "both SNRs"

    def check_channel(self) -> None:
        require_independent_slots(self.scenario)

    def loose_bound(self) -> Bound:
        return Bound(unlimited_optimum(self.scenario)[0].throughput, True, THEOREM)

    def bound(self) -> Bound:
        if hindsight.applies(self.scenario):
            return hindsight.hindsight(self.scenario)
        (value, proved, method), error = super().bound(), law_error(self.scenario)
        return Bound(value * (1 + error), proved and not error, method)

    def limit_tolerance(self) -> float:
        return limit_tolerance(self.scenario)

    def with_model_error(self, metrics: Metrics) -> Metrics:
        """A score inherits the error of a channel whose `law` is estimated from draws."""
        return dataclasses.replace(metrics, error=metrics.error + law_error(self.scenario))

    def cause_of_error(self) -> str:
        """Outside fixed mode the grid of the queue is the greater cause."""
        drawn = self.scenario.mode == "fixed" and law_error(self.scenario)
        return "the channel is known from draws" if drawn else self.approximation

    def gap(self, own: Metrics, best: Metrics) -> float:
        if best.outage is not None and own.outage is not None and own.outage < 0.5:
            return best.throughput * (own.outage - best.outage) / (1 - best.outage)  # more digits
        return super().gap(own, best)

    def share(self, own: Metrics, best: Metrics) -> float:
        return own.throughput / best.throughput if best.throughput else 1.0

    def cost_of_a_mistake(self) -> float:
        return self.scenario.source_rate / 2

    def at_gap(self, own: Metrics, best: Metrics, gap: float, ends: tuple[float, float]) -> Metrics:
        most, mean, least = (max(best.throughput - each, 0.0) for each in (ends[0], gap, ends[1]))
        outage = best.outage
        if outage is not None:
            outage = min(max(outage + gap / full_rate(self.scenario), 0.0), 1.0)
        return dataclasses.replace(own, throughput=mean, throughput_ci=(least, most), outage=outage)


def has_one_relay(scenario: object) -> TypeGuard[Scenario]:
    """Whether it is the paper's system, and so no network."""
    return isinstance(scenario, Scenario) and network_field(scenario) is None


def short_of(solution: Solution, scenario: Scenario, promised: float) -> str | None:
    """The `shortfall` of a solution on a grid, which promises that share of its bound."""
    metrics, bound = solution.metrics, solution.upper_bound
    near = promised * bound <= metrics.throughput <= bound or bound < 1e-200
    kept = metrics.keeps_limits(scenario)
    if near and kept and metrics.error <= GRID_ACCURACY:
        return None
    return (
        f"the grid is too coarse here: the best policy found makes {metrics.throughput:.6g} "
        f"({error_text(min(metrics.error, 1.0))}){'' if kept else ' and passes a limit'}, and "
        f"the bound is {bound:.6g}"
    )


def exact_baseline(policy: RulePolicy) -> Baseline:
    return Baseline(
        "exact", "Exact optimum", policy.scenario, policy.rule, policy.parameters, seed=0
    )


def limit_tolerance(scenario: object) -> float:
    """The share by which an exact score may pass a limit and still count as keeping it."""
    given = as_scenario(scenario)
    on_snr_grid = given.correlation > 0 and has_markov_snrs(given)
    return ROUNDING if given.mode == "fixed" and not on_snr_grid else GRID_ACCURACY


def slots_text(delay: float, digits: int = 6) -> str:
    """A least delay, rounded up so that it can be asked for."""
    up = decimal.Context(prec=digits, rounding=decimal.ROUND_CEILING)
    return f"{float(up.create_decimal_from_float(delay)):.{digits}g} slots"


def delay_out_of_reach(limit: float, least: float) -> ValueError:
    return ValueError(
        f"no policy can meet max_delay={limit:.12g} here: the smallest mean delay that one can "
        f"meet is {slots_text(least)}"
    )


def has_markov_snrs(scenario: Scenario) -> bool:
    """Whether one relay's queue at fixed rate, and its two independent SNRs, are a whole state."""
    if scenario.mode != "fixed" or scenario.trace is not None or network_field(scenario):
        return False
    rayleigh = not scenario.fading_shape
    return scenario.fading in FADING_MODELS and (rayleigh or not scenario.correlation)


def require_independent_slots(scenario: Scenario) -> None:
    """Also that the agent knows each slot in time."""
    if scenario.outdated_csi or not has_independent_slots(scenario):
        raise without_exact_results(scenario)


def without_exact_results(scenario: Scenario) -> NotExact:
    cause = f"correlation={scenario.correlation:g}" if scenario.correlation else "outdated_csi=True"
    if scenario.correlation or has_independent_slots(scenario):
        rival = network_field(scenario) or f"fading={scenario.fading!r}"
        rival = "buffer_size=None" if has_markov_snrs(scenario) else rival
        rival = f"mode={scenario.mode!r}" if scenario.mode != "fixed" else rival
        reason = (
            f"exact results with {rival} assume independent slots that are known in time, which "
            f"{cause} rules out"
        )
    else:
        channel = "a trace" if scenario.trace is not None else f"fading={scenario.fading!r}"
        reason = f"exact results assume independent slots, which {channel} does not promise"
    return only_bounded(reason)


def only_bounded(reason: str) -> NotExact:
    return NotExact.because(f"{reason}; relay_baselines.upper_bound gives a bound")


@per_scenario
def law_error(scenario: Scenario) -> float:
    """The relative sampling error in what the less certain link carries; 0 for a given law."""
    if type(make_channel(scenario)).law is not Channel.law:
        return 0.0
    law = law_of(scenario)

    def relay_moment(power: int) -> float:
        if scenario.mode == "fixed":
            return float(law.outage_states(scenario.relay_rate)[:, 1].sum())
        return sum(p * r.expect(lambda snr: np.log1p(snr) ** power) for p, r in law.branches())

    moments = [(law.source_success, law.source_success), (relay_moment(1), relay_moment(2))]
    # A link that was never seen up may be up more rarely than the draws can show.
    variance = max(square / mean**2 - 1 if mean else LAW_SIDE**2 for mean, square in moments)
    error = min(_DEVIATIONS * math.sqrt(max(variance, 0.0)) / LAW_SIDE, 1.0)
    if error > _WORTH_A_WARNING:
        warnings.warn(
            f"fading={scenario.fading!r} has no law(), and a link is so rarely up that its "
            f"estimate from {LAW_SIDE**2:,} draws may put scores off by {error:.0%}: define law()",
            stacklevel=1,
        )
    return error


class State(NamedTuple):
    """The queue in bits, infinite if it grows without bound, and which links are up.

    Where the queue is continuous, a state stands for the half packet of lengths up to `queue`.
    """

    queue: float
    source_up: bool
    relay_up: bool

    def __str__(self) -> str:
        source, relay = ("up" if up else "down" for up in (self.source_up, self.relay_up))
        return f"queue {self.queue:g}, source link {source}, relay link {relay}"


def state_numbers(scenario: Scenario, queues: Floats, source_up: Flags, relay_up: Flags) -> Indices:
    if scenario.mode != "fixed":
        width = scenario.source_rate / 2
        queues = width * np.ceil(np.round(queues / width, 6))
    return 4 * np.rint(queues * _DIGITS).astype(np.int64) + 2 * source_up + relay_up


def state_of(number: int, unbounded: bool) -> State:
    queue = math.inf if unbounded else number // 4 / _DIGITS
    return State(queue, bool(number & 2), bool(number & 1))


def occupancy_states(numbers: Indices, unbounded: bool) -> tuple[Indices, Callable[[int], State]]:
    """The `states` and `describe` of an `Occupancy`, from the `state_numbers` of its rows."""
    present, states = np.unique(numbers, return_inverse=True)
    return states.reshape(numbers.shape), lambda state: state_of(int(present[state]), unbounded)
