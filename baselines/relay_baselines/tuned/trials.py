"""Score a protocol's candidates against a delay limit: exactly where possible, else by sampling."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from relay_baselines.baseline import Baseline
from relay_baselines.exact.relay_model import slots_text
from relay_baselines.scoring import score
from relay_gym import Metrics, Scenario, simulate
from relay_gym.channels.identity import has_independent_slots, law_of
from relay_gym.channels.laws import Empirical
from relay_gym.metrics import level_of
from relay_gym.problem import Level, ratio
from relay_gym.scenario.limits import DELAY
from relay_gym.simulation.run import SEGMENTS

# Every candidate meets the same fading, and not the one that `simulate` scores on by default.
_SEED = 1207_4763
_SLOTS = 2 * 10**6
_PILOT_SLOTS = 50_000
_ROUNDING = 1e-12

Setting = TypeVar("Setting")


class OutOfReach(ValueError):
    """A protocol cannot meet the delay limit."""


class Trial(NamedTuple):
    """How one candidate did.

    Attributes:
        delay: E{Q}/τ, which `max_delay` limits. It ends at the top of its interval or error.
        loss: What to minimise. It falls as the throughput rises.
        sampled: Whether it comes from a simulation.
        error: As in `Metrics`.
    """

    delay: Level
    loss: float
    sampled: bool
    error: float

    @classmethod
    def of(cls, metrics: Metrics) -> "Trial":
        delay = level_of(metrics, DELAY.name, DELAY.at(1.0))  # a level needs no bound
        if metrics.delay_ci is None:
            delay = delay._replace(high=delay.high * (1 + metrics.error))
        elif metrics.throughput == 0:  # a run without a single packet vouches for no delay
            delay = delay._replace(high=math.inf)
        # This ratio keeps its digits both where the outage is tiny and where the throughput is.
        lost = 1.0 if metrics.outage is None else metrics.outage
        loss = lost / metrics.throughput if metrics.throughput > 0 else math.inf
        return cls(delay, loss, metrics.delay_ci is not None, metrics.error)

    def keeps(self, limit: float) -> bool:
        return DELAY.at(limit).keeps(self.delay, _ROUNDING) is True


class Search(dict[Setting, Trial]):
    """The trial of each setting that has been asked for. It is run when it is first asked for."""

    def __init__(self, run: Callable[[Setting], Trial], limit: float) -> None:
        self._run, self.limit = run, limit

    def __missing__(self, setting: Setting) -> Trial:
        return self.setdefault(setting, self._run(setting))

    def keeps(self, setting: Setting) -> bool:
        return self[setting].keeps(self.limit)

    def kept(self) -> list[Setting]:
        """The settings tried so far that keep the limit."""
        return list(filter(self.keeps, self))


def measure(policy: Baseline, scenario: Scenario) -> Metrics:
    """The long-run metrics of a candidate, from an empty buffer."""
    scenario = scenario.replace(initial_queue=0)
    return score(policy, scenario, slots=_run_length(scenario), seed=_SEED)[0]


def _run_length(scenario: Scenario) -> int:
    """How long to simulate. A trace is replayed whole, since its parts need not be alike."""
    if scenario.trace is None:
        return _SLOTS // 2 if has_independent_slots(scenario) else _SLOTS
    branches = law_of(scenario).branches()
    rows = sum(len(snr.samples) for share, snr in branches if share and isinstance(snr, Empirical))
    # Where each batch of the interval holds whole replays, only the coin's noise widens it.
    unit = rows * SEGMENTS if rows * SEGMENTS <= 4 * _SLOTS else rows
    return unit * math.ceil(_SLOTS / unit)


def pilot_delay(policy: Baseline, scenario: Scenario) -> float:
    """From a short simulation. It ranks candidates, and vouches for none."""
    metrics = simulate(policy, scenario.replace(initial_queue=0), _PILOT_SLOTS, _SEED)
    return ratio(metrics.mean_queue, metrics.throughput) or math.inf


def require_reach(label: str, limit: float, trials: Iterable[Trial]) -> None:
    """Refuse a limit that every candidate breaks, and name one that the quickest keeps."""
    least = math.inf
    for trial in trials:
        if trial.keeps(limit):
            return
        least = min(least, trial.delay.high)
    if not least < 1e300:
        raise OutOfReach(
            f"{label} cannot be tuned to a max_delay here: next to no bits get through"
        )
    raise OutOfReach(
        f"{label} cannot meet max_delay={limit:.12g}: the smallest delay that it can meet is "
        f"{slots_text(least, 5)}"
    )
