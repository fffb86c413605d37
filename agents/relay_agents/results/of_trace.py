"""What a comparison says of the trace itself, found while the file is at hand."""

import numpy as np

from relay_gym import Scenario
from relay_gym.channels.trace import TraceChannel
from relay_gym.channels.trace_fades import fade_lengths, least_waits


def doubts(scenario: Scenario) -> list[str]:
    return [] if scenario.trace is None else TraceChannel(scenario).doubts()


def why_hard(scenario: Scenario) -> str | None:
    """What a delay limit is up against on a trace."""
    if scenario.trace is None or (limit := scenario.max_delay) is None:
        return None
    fixed = scenario.mode == "fixed"
    # A relay that adapts its rate sends something in any slot, and here counts whole packets.
    source_up, relay_up = TraceChannel(scenario).up(None if fixed else scenario.source_rate)
    if not source_up.any() or (fixed and not relay_up.any()):
        return f"In these rows the {'relay' if source_up.any() else 'source'}'s link is never up"
    if not relay_up.any():
        return "In these rows the relay's link never carries a whole packet at its measured power"
    fades = fade_lengths(np.roll(relay_up, -relay_up.argmax()))  # one may span the wrap
    facts = "In these rows the relay's link never fades"
    remedy = "A policy must keep its queue short by refusing packets"
    if len(fades):
        down = "is down" if fixed else "carries less than a packet at its measured power"
        facts = (
            f"In these rows the relay's link {down} in {1 - relay_up.mean():.1%} of the slots, for "
            f"{fades.mean():.1f} in a row on average and {fades.max():,} at most"
        )
        remedy = "A policy must refuse packets ahead of those fades, or needs a higher max_delay"
    if not fixed:
        return f"{facts}. {remedy}"
    waits = least_waits(source_up, relay_up, scenario.source_rate / scenario.relay_rate)
    if waits.min() > limit:
        return f"{facts}. No packet can leave whole with a delay below {waits.min():.3g} slots"
    return (
        f"{facts}. Even in an empty buffer, a packet would wait {waits.mean():.1f} slots on "
        f"average, and behind others longer. {remedy}"
    )
