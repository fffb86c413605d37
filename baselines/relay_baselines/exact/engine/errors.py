"""How far off an exact answer may be, and the error of a question that has none."""

import decimal

from relay_gym.channels.fading import FADING_MODELS
from relay_gym.channels.identity import has_independent_slots
from relay_gym.metrics import ROUNDING
from relay_gym.scenario import Scenario, as_scenario
from relay_gym.scenario.rules import network_field

#: The relative error that a throughput, a delay or a power may have on the grid.
GRID_ACCURACY = 1e-3
#: A compiled rule is cheap to ask, so its grid is refined further than it must be.
RULE_ACCURACY = 0.3 * GRID_ACCURACY
#: The error that a grid always has, from the table of the channel and from observations in float32.
LEAST_ERROR = 1e-7
#: The same for a score from sampled SNRs: two estimates that agree better may do so by luck.
LEAST_SAMPLED = 1e-4


def limit_tolerance(scenario: object) -> float:
    """The share by which an exact score may pass a limit and still count as keeping it."""
    given = as_scenario(scenario)
    on_snr_grid = given.correlation > 0 and has_markov_snrs(given)
    return ROUNDING if given.mode == "fixed" and not on_snr_grid else GRID_ACCURACY


class NotExact(ValueError):
    """This policy or scenario has no exact result. `relay_gym.simulate` can still score it."""

    @classmethod
    def because(cls, reason: str) -> "NotExact":
        return cls(f"{reason}; relay_gym.simulate scores any policy in any scenario")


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
    return NotExact.because(f"{reason}; relay_baselines.upper_bound gives a bound")
