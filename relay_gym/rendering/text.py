"""A frame as text. It is plain ASCII, which every terminal and log can show."""

import math

from relay_gym.rendering.history import History

_GAUGE = 20
_LEVELS = "_.:-=+*#"
_MARKS = {"arrived": "S", "delivered": "R", "dropped": "x", "silent": "."}


def draw_text(history: History) -> str:
    now, slots = history.now, history.slots
    source_state, relay_state = history.link_states()
    sending = now.outcome != "silent"
    first = _link(source_state, sending and not now.relay)
    second = _link(relay_state, sending and bool(now.relay))
    gauge = "#" * min(_GAUGE, math.ceil(history.fill() * _GAUGE))

    end = "]" if history.scenario.buffer_size else ">"

    scale, top = history.recent_scale(), len(_LEVELS) - 1
    levels = "".join(_LEVELS[min(top, math.ceil(top * slot.queue / scale))] for slot in slots)
    lines = [
        f"{history.heading()}   {history.progress()}",
        "",
        f"(Source) {first} (Relay) {second} (Destination)",
        "",
        f"buffer       [{gauge:<{_GAUGE}}{end} {history.queue_text()}",
        f"this slot    {history.event()}",
        "",
        "source link  " + "".join("^" if slot.source_up else "_" for slot in slots),
        "relay link   " + "".join("^" if slot.relay_up else "_" for slot in slots),
        "sender       " + "".join(_MARKS[slot.outcome] for slot in slots),
        "queue        " + levels,
        f"             ^ up   _ down   . silent   x lost   # {scale:g} bits",
    ]
    return "".join(line.rstrip() + "\n" for line in lines)


def _link(state: str, sending: bool) -> str:
    label = f" {state} "
    if sending:
        return label.center(16, "=") + ">"
    return label.center(17, "." if state == "down" else "-")
