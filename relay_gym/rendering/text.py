"""A frame as text. It is plain ASCII, which every terminal and log can show."""

import math
from collections.abc import Sequence

from relay_gym.rendering import words
from relay_gym.rendering.history import History

_LABEL = 13
_LEVELS = "_.:-=+*#"
_MARKS = {"arrived": "S", "delivered": "R", "lost": "x", "failed": "!", "silent": "."}
# With these a network's frame keeps to 80 columns, and about to the height of a terminal.
_MOST_ROWS, _COLUMNS, _AGES_IN_A_LINE = 8, 4, 16


def draw_text(history: History) -> str:
    nodes = _network(history) if history.is_network else _one_relay(history)
    lines = [f"{words.heading(history)}   {words.progress(history)}", "", *nodes]
    lines.append(_line("this slot", words.event(history)))
    if history.scenario.deadline:  # also when blank, so that the lines below stay in place
        lines.append(_line("", words.expiry(history)))
    if history.scenario.outdated_csi:
        lines += _shown(history)
    return "".join(line.rstrip() + "\n" for line in [*lines, "", *_timeline(history)])


def _line(label: str, text: str) -> str:
    return label.ljust(_LABEL) + text


def _shown(history: History) -> list[str]:
    lines = [_line("agent saw", words.shown(history))]
    if history.scenario.relays > 1:
        links_up = history.now.shown_up or history.now.links_up
        for hop, name in enumerate(("  inward", "  onward")):
            lines.append(_line(name, f"{_flags(links_up[hop::2])}   by relay: ^ up   _ down"))
    return lines


def _flags(links_up: Sequence[int]) -> str:
    return "".join("^" if up else "_" for up in links_up)


def _links(history: History, width: int, labelled: bool = True) -> list[str]:
    now, drawn = history.now, []
    states, labels = words.link_states(history), words.link_labels(history)
    for link, state in enumerate(states):
        label = f" {labels[link]} " if labelled else ""
        if link == now.link and now.sent:
            drawn.append(label.center(width - 1, "=") + (">" if now.moved else "!"))
        else:
            drawn.append(label.center(width, "." if state == "down" else "-"))
    return drawn


def _gauges(history: History, width: int) -> list[str]:
    end = "]" if history.scenario.buffer_size else ">"
    bars = ("#" * math.ceil(history.fill(relay) * width) for relay in history.now.relays)
    return [f"[{bar:<{width}}{end}" for bar in bars]


def _one_relay(history: History) -> list[str]:
    (first, second), (gauge,) = _links(history, 17), _gauges(history, 20)
    return [
        f"(Source) {first} (Relay) {second} (Destination)",
        "",
        _line("buffer", f"{gauge} {words.queue(history)}"),
    ]


def _network(history: History) -> list[str]:
    scenario = history.scenario
    queues = [words.amount(scenario, relay.queue) for relay in history.now.relays]
    width = max(3, *map(len, queues))
    draw = _rows if scenario.relays <= _MOST_ROWS else _columns
    nodes = draw(history, [queue.rjust(width) for queue in queues])
    label = "buffers" if scenario.relays > 1 else "buffer"
    return [*nodes, "", _line(label, words.queue(history)), *_ages(history)]


def _rows(history: History, queues: list[str]) -> list[str]:
    links, gauges, rows = _links(history, 10), _gauges(history, 10), []
    for at, queue in enumerate(queues):
        source, end = ("(Source)", "(Destination)") if at == (len(queues) - 1) // 2 else ("", "")
        relay = f"(Relay {at}) {gauges[at]} {queue} bits"
        rows.append(f"{source:8} {links[2 * at]} {relay} {links[2 * at + 1]} {end}")
    return rows


def _columns(history: History, queues: list[str]) -> list[str]:
    links = _links(history, 3, labelled=False)
    cells = [
        f"{links[2 * at]} {at:2} [{queue}] {links[2 * at + 1]}" for at, queue in enumerate(queues)
    ]
    key = "(Source) --- relay [bits] --- (Destination)     --- up  ... down  ==> sends"
    rows = math.ceil(len(cells) / _COLUMNS)
    return [key, *("    ".join(cells[row::rows]) for row in range(rows))]


def _ages(history: History) -> list[str]:
    """No two packets have the same age, so one line can name the relay that holds each."""
    holders = {age: at for at, relay in enumerate(history.now.relays) for age in relay.ages}
    ages, lines = range(1, (history.scenario.deadline or 0) + 1), []
    for start in range(0, len(ages), _AGES_IN_A_LINE):
        some = ages[start : start + _AGES_IN_A_LINE]
        lines.append(_line("packet age", "".join(f"{age:<4}" for age in some)))
        lines.append(_line("  at relay", "".join(f"{holders.get(age, '.'):<4}" for age in some)))
    return lines


def _timeline(history: History) -> list[str]:
    slots, relays = history.slots, history.scenario.relays
    scale, top = history.recent_scale(), len(_LEVELS) - 1
    levels = "".join(_LEVELS[min(top, math.ceil(top * slot.queue / scale))] for slot in slots)
    lines = []
    for hop, name in enumerate(words.hop_names(history)):
        counts = [slot.count_up(hop) for slot in slots]
        if relays == 1:
            lines.append(_line(name, _flags(counts)))
        elif relays <= _MOST_ROWS:  # of more links, about the same share is up in every slot
            lines += _numbers(name, counts, relays + 1)
    lines.append(_line("sender", "".join(_MARKS[slot.outcome] for slot in slots)))
    if relays > 1:
        lines += _numbers("which relay", [slot.relay for slot in slots], relays)
    if history.scenario.deadline:
        lines += _numbers("expired at", [slot.expired_at for slot in slots], relays)
    up = "^ up   _ down   " if relays == 1 else "links: how many are up   " * (relays <= _MOST_ROWS)
    key = f"{up}. silent   x lost   # {scale:g} bits"
    failed = [_line("", "! sent into an outage")] * history.scenario.outdated_csi
    return [*lines, _line("queue", levels), _line("", key), *failed]


def _numbers(label: str, numbers: Sequence[int | None], count: int) -> list[str]:
    """A slot has one column, so a number of two digits is written downwards."""
    digits = len(str(count - 1))
    columns = [" " * digits if number is None else f"{number:0{digits}}" for number in numbers]
    labels = [label, ""][:digits]
    return [_line(name, "".join(each[at] for each in columns)) for at, name in enumerate(labels)]
