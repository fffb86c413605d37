"""What a comparison says of the trace itself, found while the file is at hand."""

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
    fades = fade_lengths(relay_up)
    if not source_up.any() or (fixed and not relay_up.any()):
        return f"On this trace the {'relay' if source_up.any() else 'source'}'s link is never up"
    if not len(fades):
        return "The relay's link never fades on this trace, so a queue is the policy's own choice"
    down = "is down" if fixed else "carries less than a packet at its measured power"
    facts = (
        f"On this trace the relay's link {down} in {1 - relay_up.mean():.0%} of the slots, for "
        f"{fades.mean():.1f} in a row on average and {fades.max():,} at most"
    )
    remedy = "A policy must refuse packets ahead of those fades, or needs a higher max_delay"
    if not fixed:
        return f"{facts}. {remedy}"
    waits = least_waits(source_up, relay_up)
    if waits.min() > limit:
        return f"{facts}. No packet can leave in under {waits.min():,} slots, whatever the policy"
    return (
        f"{facts}. Even at the head of the queue, a packet would wait {waits.mean():.1f} slots for "
        f"it on average, and those behind it longer. {remedy}"
    )
