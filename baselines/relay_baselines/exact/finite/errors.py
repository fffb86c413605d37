"""How far off an exact answer may be, and the error of a question that has none."""

from relay_gym.channels.identity import has_independent_slots
from relay_gym.metrics import ROUNDING
from relay_gym.scenario import Scenario, as_scenario

#: The relative error that a throughput, a delay or a power may have on the grid.
GRID_ACCURACY = 1e-3
#: A compiled rule is cheap to ask, so its grid is refined further than it must be.
RULE_ACCURACY = 0.3 * GRID_ACCURACY
#: The error that a grid always has, from the table of the channel and from observations in float32.
LEAST_ERROR = 1e-7


def limit_tolerance(scenario: object) -> float:
    """The share by which an exact score may pass a limit and still count as keeping it."""
    return ROUNDING if as_scenario(scenario).mode == "fixed" else GRID_ACCURACY


class NotExact(ValueError):
    """This policy or scenario has no exact result. `relay_gym.simulate` can still score it."""

    @classmethod
    def because(cls, reason: str) -> "NotExact":
        return cls(f"{reason}; relay_gym.simulate scores any policy in any scenario")


def require_independent_slots(scenario: Scenario) -> None:
    if not has_independent_slots(scenario):
        channel = "a trace" if scenario.trace is not None else f"fading={scenario.fading!r}"
        if scenario.correlation:
            channel = f"correlation={scenario.correlation:g}"
        raise NotExact.because(
            f"exact results assume independent slots, which {channel} does not promise; "
            "relay_baselines.upper_bound gives a bound"
        )
