"""The captions of a frame, which text and pictures share."""

import math

from relay_gym.rendering.history import History
from relay_gym.scenario import Scenario

_MODES = {"fixed": "Fixed rate", "mixed": "Mixed rate", "power": "Power control"}


def heading(history: History) -> str:
    scenario = history.scenario
    relays = f"{scenario.relays} relay{'s' * (scenario.relays > 1)}"
    limits = {"deadline": scenario.deadline, "delay limit": scenario.max_delay}
    named = (f"{name} {value:g}" for name, value in limits.items() if value is not None)
    return ", ".join([relays if history.is_network else _MODES[scenario.mode], *named])


def progress(history: History) -> str:
    return f"slot {history.count:,}   throughput {history.delivered / max(1, history.count):.3f}"


def hop_names(history: History) -> list[str]:
    """Of the two rows of a timeline that show which links were up."""
    return [f"{hop} link{'s' * (history.scenario.relays > 1)}" for hop in ("source", "relay")]


def link_states(history: History) -> list[str]:
    """By link. Outside fixed mode the relay adapts its rate, so its link has a capacity instead."""
    states = [_state(up) for up in history.now.links_up]
    if history.scenario.mode != "fixed":
        states[1] = f"{history.now.relays[0].capacity:.1f} bits"
    return states


def link_labels(history: History) -> list[str]:
    """The states. Where one relay observes the source's SNR, each observed SNR stands beside."""
    labels, scenario, relay = link_states(history), history.scenario, history.now.relays[0]
    if scenario.observe_source_snr and not history.is_network:
        labels[0] += _decibels(relay.source_capacity)
        if scenario.mode == "fixed" and scenario.observe_snr:
            labels[1] += _decibels(relay.capacity)
    return labels


def _state(up: bool) -> str:
    return "up" if up else "down"


def _decibels(capacity: float) -> str:
    return f" {10 * math.log10(max(math.expm1(capacity * math.log(2)), 1e-9)):.1f} dB"


def shown(history: History) -> str:
    """What an agent with outdated knowledge went by."""
    slot = history.now
    if slot.link is None:
        return "the slot before, which is drawn here"
    if history.scenario.relays > 1:
        return f"the slot before, when the chosen link was {_state(slot.shown_up[slot.link])}"
    source, relay = map(_state, slot.shown_up)
    return f"the slot before: source link {source}, relay link {relay}"


def amount(scenario: Scenario, bits: float) -> str:
    return f"{round(bits, 2 if scenario.source_rate >= 0.1 else 8):.6g}"


def queue(history: History) -> str:
    scenario, size = history.scenario, history.scenario.buffer_size
    held = amount(scenario, history.now.queue)
    if scenario.relays > 1:
        return f"{held} bits in all, " + (f"up to {size:g} in each" if size else "unlimited")
    return f"{held} bits, unlimited" if size is None else f"{held} of {size:g} bits"


def event(history: History) -> str:
    """What became of the link that was used. An expiry is no part of that."""
    slot, scenario, network = history.now, history.scenario, history.is_network
    if slot.link is None:
        return "waiting for the first action"
    relay = f"relay {slot.relay}" if network else "the relay"
    sender = relay if slot.onward else "the source"
    if slot.outcome == "failed":
        return f"{sender} sends into an outage: power spent, nothing moved"
    if slot.outcome == "lost":
        full = f"the buffer of {relay} is full" if network else "the buffer is full"
        cause = f"{relay} sends into an outage" if slot.onward and not network else full
        return f"{cause}: {slot.lost:.3g} bits are lost"
    if slot.outcome == "arrived":
        return f"the source sends {slot.arrived:.3g} bits" + f" to {relay}" * network
    if slot.outcome == "delivered":
        text = f"{relay} delivers {slot.delivered:.3g} bits"
        if scenario.mode == "power":
            text += f" at {slot.power / scenario.power_budget:.2f} times the power budget"
        return text
    if not network:
        return f"{sender} is chosen and stays silent"
    if not slot.onward:
        return f"the source stays silent: its link to {relay} is down"
    cause = "it is empty" if slot.shown_up or slot.links_up[slot.link] else "its link is down"
    return f"{relay} stays silent: {cause}"


def expiry(history: History) -> str:
    """Empty if no packet expired in this slot."""
    relay = history.now.expired_at
    return "" if relay is None else f"a packet expires at relay {relay}"
