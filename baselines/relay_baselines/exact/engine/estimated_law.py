"""What a score inherits from a channel whose `law` is estimated from draws."""

import dataclasses
import math
import warnings

import numpy as np

from relay_gym import Channel, Metrics, Scenario
from relay_gym.channels.base import LAW_SIDE
from relay_gym.channels.feed import make_channel
from relay_gym.channels.identity import law_of, per_scenario

_WORTH_A_WARNING = 0.01
_DEVIATIONS = 3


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


def with_law_error(metrics: Metrics, scenario: Scenario) -> Metrics:
    return dataclasses.replace(metrics, error=metrics.error + law_error(scenario))
