"""What the makers of the protocols share."""

import math
from typing import Any

from relay_baselines.theory.tails import TINY
from relay_gym import Metrics, Scenario, SlotLaw


def alive_share(law: SlotLaw) -> float:
    """Pr{r > 0}. A trace may hold slots with a dead link, in which the relay spends no power."""
    return float(sum(share * snr.above(TINY) for share, snr in law.branches()))


def by_formula(
    throughput: float,
    power: float,
    outage: float | None = None,
    mean_queue: float = math.inf,
    dropped: float = 0.0,
) -> Metrics:
    """Metrics of a protocol that discards nothing. NaN stands for what has no formula."""
    return Metrics(
        throughput=float(throughput),
        outage=None if outage is None else float(outage),
        delay=float(mean_queue) / float(throughput) if throughput > 0 else 0.0,
        mean_queue=float(mean_queue) if throughput > 0 else 0.0,
        power=float(power) if throughput > 0 or dropped > 0 else 0.0,
        dropped=float(dropped),
    )


def require_peak(what: str, scenario: Scenario, peak: float) -> None:
    """Refuse water-filling that the scenario's actions could only clip or round."""
    if scenario.power_levels is not None:
        raise ValueError(
            f"{what} needs a continuous power: set power_levels=None, or use the 'exact' baseline"
        )
    if peak > scenario.peak_power * (1 + 1e-12):
        needed = math.ceil(1000 * math.log10(peak)) / 100
        raise ValueError(
            f"{what} needs peak_power_db of at least {needed:.2f}, "
            f"and the scenario has {10 * math.log10(scenario.peak_power):.2f}"
        )


def filled_in(given: dict[str, Any], found: dict[str, Any]) -> dict[str, Any]:
    """The settings that were found, under those given by hand. "Never" is left out."""
    return {name: value for name, value in (found | given).items() if value != math.inf}
