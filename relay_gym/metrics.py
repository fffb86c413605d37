"""The long-run scores of a policy."""

import decimal
import math
from dataclasses import InitVar, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from relay_gym.kinds import problem_of
from relay_gym.problem import Level, Limit, Problem, ratio
from relay_gym.scenario import Scenario
from relay_gym.support import Floats
from relay_gym.support.narrowing import narrowed

# Exact scores that meet a limit with equality may exceed it by rounding.
ROUNDING = 1e-9
_WORSE_OUTAGE = 1.1  # times the optimum's

#: The ends of a 95% interval.
Interval = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Metrics:
    """Long-run means for each slot, from `simulate`, `evaluate`, `solve` or a baseline's `theory`.

    Those of a `System` have `objective`, `means` and, by the name of each limit, `levels`: the mean
    or ratio that the limit bounds. A simulation adds `objective_ci`, `means_ci` and `levels_ci`.

    Attributes:
        throughput: τ, the bits delivered.
        outage: The paper's 1 − τ/τ_0, with τ_0 = S_0 R_0 / (S_0 + R_0). It is counted from the
            wasted slots, so a tiny one keeps its digits. None outside fixed mode.
        delay: E{T} in slots by Little's law: the mean queue over all bits that leave it, discarded
            and expired ones too. It is infinite if the queue grows without bound or is never
            served, and 0 if it stays empty.
        mean_queue: E{Q} in bits; infinite if the queue grows without bound.
        power: The mean power of source and relay together, linear.
        dropped: The bits that overflowed, were discarded or expired.
        throughput_ci, delay_ci, power_ci: The 95% intervals of a simulation, as (low, high).
        stuck: The probability that the policy ends up with a full buffer that it never serves. Only
            `evaluate` finds it.
        error: The estimated relative error of throughput, delay and power, whichever is largest. It
            is 0 on a lattice and by formula. For a simulation it is the widest relative half-width
            of the intervals. It is infinite where it is unknown.
        reading: One line on how `evaluate` or `simulate` read the policy. It is no field, so equal
            figures compare equal, and `dataclasses.asdict` gives the figures alone.
    """

    throughput: float
    outage: float | None
    delay: float
    mean_queue: float
    power: float
    dropped: float
    throughput_ci: tuple[float, float] | None = None
    delay_ci: tuple[float, float] | None = None
    power_ci: tuple[float, float] | None = None
    stuck: float = 0.0
    error: float = 0.0
    if TYPE_CHECKING:  # mypy takes an InitVar for no attribute
        reading: str = ""
    else:
        reading: InitVar[str] = ""

        def __post_init__(self, reading: str) -> None:
            object.__setattr__(self, "reading", reading)

    def __str__(self) -> str:
        return f"{self!r}\n{self.reading}".strip()

    @property
    def unbounded(self) -> bool:
        """Whether the queue grows without bound."""
        return self.mean_queue == math.inf

    @property
    def objective(self) -> float:
        """The long-run mean of the measure that the problem maximises or minimises."""
        return self.throughput

    @property
    def objective_ci(self) -> Interval | None:
        """None without sampling."""
        return self.throughput_ci

    @property
    def means(self) -> dict[str, float]:
        """The long-run mean of each measure, under the name that it has in a slot's info."""
        return {
            "delivered": self.throughput,
            "queue": self.mean_queue,
            "power": self.power,
            "dropped": self.dropped,
        }

    def figure(self, limit: str) -> float:
        """The figure after which a limit is named."""
        return float(getattr(self, limit))

    def figure_ci(self, limit: str) -> Interval | None:
        interval: Interval | None = getattr(self, f"{limit}_ci")
        return interval

    def _level(self, limit: Limit) -> float:
        return limit.level(self.means)

    def _intervals(self) -> list[tuple[float, Interval | None]]:
        return [(self.figure(x), self.figure_ci(x)) for x in ("throughput", "delay", "power")]

    def sampling_error(self) -> float:
        """The widest half-width of the intervals, as a share of its mean. 0 without intervals.

        A mean of 0 and an infinite delay have no relative error, and are left out.
        """
        # The upper end gives the half-width, since the lower one may stop at 0.
        pairs = ((mean, ends) for mean, ends in self._intervals() if 0 < abs(mean) < math.inf)
        return max((abs(ends[1] / mean - 1) for mean, ends in pairs if ends), default=0.0)

    def excess(self, scenario: object) -> dict[str, float]:
        """For each limit, such as "delay" and "power", the share by which it is exceeded.

        It is negative where the limit holds with room. The delay limit is E{Q} ≤ max_delay · τ, so
        the wait of discarded bits counts against it too.

        Args:
            scenario: The problem whose limits count.
        """
        limits = problem_of(scenario).limits
        return {name: limit.excess(self._level(limit)) for name, limit in limits.items()}

    def keeps_limits(self, scenario: object, tolerance: float = ROUNDING) -> bool:
        """Whether every limit holds.

        Args:
            scenario: The problem whose limits count.
            tolerance: The share by which a limit may be passed.
        """
        return all(share <= tolerance for share in self.excess(scenario).values())


if TYPE_CHECKING:
    _Narrowed = Metrics
else:
    _Narrowed = narrowed(
        Metrics,
        "throughput outage delay mean_queue power dropped throughput_ci delay_ci power_ci stuck",
        "objective objective_ci means",
        "read objective, means or levels",
    )


@dataclass(frozen=True, kw_only=True)
class SystemMetrics(_Narrowed):
    """The long-run means of a `System`, which names its own measures.

    Attributes:
        objective: The mean of the measure that it maximises or minimises.
        means: Of each measure.
        levels: For each limit, the mean or the ratio of means that it bounds.
        objective_ci, means_ci, levels_ci: Their 95% intervals, if they are simulated.
    """

    objective: float = field()
    means: dict[str, float] = field()
    levels: dict[str, float]
    objective_ci: Interval | None = None
    means_ci: dict[str, Interval] | None = None
    levels_ci: dict[str, Interval] | None = None
    if not TYPE_CHECKING:  # what shared code asks of relays
        outage, stuck, unbounded = None, 0.0, False

    def figure(self, limit: str) -> float:
        return self.levels[limit]

    def figure_ci(self, limit: str) -> Interval | None:
        return None if self.levels_ci is None else self.levels_ci[limit]

    def _level(self, limit: Limit) -> float:
        return _level_in_a_system(limit, self.means)

    def _intervals(self) -> list[tuple[float, Interval | None]]:
        levels = ((level, self.figure_ci(name)) for name, level in self.levels.items())
        return [(self.objective, self.objective_ci), *levels]


def _level_in_a_system(limit: Limit, means: dict[str, float]) -> float:
    """To do nothing is no way to keep a ratio low, so nothing per nothing counts as infinite."""
    does_nothing = limit.per is not None and means[limit.per] == means[limit.measure] == 0
    return math.inf if does_nothing and limit.from_above else limit.level(means)


def system_metrics(problem: Problem, means: dict[str, float], **others: Any) -> SystemMetrics:
    levels = {name: _level_in_a_system(limit, means) for name, limit in problem.reported.items()}
    return SystemMetrics(
        objective=means[problem.objective.measure], means=means, levels=levels, **others
    )


def level_of(metrics: Metrics, name: str, limit: Limit) -> Level:
    """What a limit bounds, with the interval of the figure of that name stretched to fit."""
    mean, figure, ends = metrics._level(limit), metrics.figure(name), metrics.figure_ci(name)
    if ends is not None and mean == figure and math.isfinite(mean):
        return Level(ends[0], mean, ends[1])
    if ends is None or not 0 < figure < math.inf:
        return Level(mean, mean, mean)
    low, high = (mean * (end / figure) if mean < math.inf else mean for end in ends)
    return Level(low, mean, high)


def broken_limits(metrics: Metrics, problem: object, allowed: float) -> list[str]:
    """The limits that a score breaks. A simulated one must do so with its whole interval."""
    return [
        name
        for name, limit in problem_of(problem).limits.items()
        if limit.keeps(level_of(metrics, name, limit), allowed) is False
    ]


def outage_ratio(outage: float | None, optimal: float | None) -> float | None:
    """An outage over the optimum's, or None outside fixed mode."""
    if outage is None or optimal is None:
        return None
    if optimal > 0:
        return outage / optimal
    return math.inf if outage > 0 else 1.0


def worse_outage(own: Any, best: Any) -> float | None:
    """The `outage_ratio` of two scores, also where they are of a system that measures an outage."""
    outages = (getattr(x, "means", {}).get("outage", x.outage) for x in (own, best))
    return None if best is None else outage_ratio(*outages)


def share_text(share: float, outage_ratio: float | None = None, decimals: int = 2) -> str:
    """A share of the optimum in percent. It is not rounded up to 100% where the outage is worse."""
    text, whole = f"{share:.{decimals}%}", f"{1:.{decimals}%}"
    if text == whole and outage_ratio is not None and outage_ratio > _WORSE_OUTAGE:
        return f">{1 - 10.0 ** -(decimals + 2):.{decimals}%}"
    return text


def error_text(error: float) -> str:
    """A finite `Metrics.error` in percent, rounded up to one digit and to at least 0.0001%."""
    up = decimal.Context(prec=1, rounding=decimal.ROUND_CEILING)
    return f"±{up.create_decimal(f'{100 * max(error, 1e-6):.12g}'):f}%"


def full_rate(scenario: Scenario) -> float:
    """τ_0, the fixed-rate throughput in the absence of outages."""
    return scenario.source_rate * scenario.relay_rate / (scenario.source_rate + scenario.relay_rate)


class Means(NamedTuple):
    """The mean `Outcome` of a slot, and its `wasted_share`: numbers, or arrays over states."""

    delivered: Any
    arrived: Any
    overflowed: Any
    discarded: Any
    queue: Any
    power: Any
    wasted: Any

    def under(self, occupancy: Floats) -> "Means":
        return Means(*(float(occupancy @ column) for column in self))

    @property
    def drift(self) -> Any:
        return self.arrived - self.delivered - self.discarded

    @property
    def measures(self) -> dict[str, Any]:
        """As in `Metrics.means`."""
        dropped = self.overflowed + self.discarded
        return {
            "delivered": self.delivered,
            "queue": self.queue,
            "power": self.power,
            "dropped": dropped,
        }


def metrics_of(scenario: Scenario, means: Means) -> Metrics:
    delivered, _, overflowed, discarded, queue, power, wasted = map(float, means)
    return Metrics(
        throughput=delivered,
        outage=max(0.0, wasted) if scenario.mode == "fixed" else None,
        delay=ratio(queue, delivered + discarded),
        mean_queue=queue,
        power=power,
        dropped=overflowed + discarded,
    )
