"""The paper's three nodes in a line, with the buffer under the relay."""

from itertools import pairwise

from matplotlib.lines import Line2D
from matplotlib.patches import Polygon

from relay_gym.rendering import words
from relay_gym.rendering.history import History
from relay_gym.rendering.picture.canvas import DOWN, INK, OUTCOMES, PALE, UP, Canvas
from relay_gym.rendering.picture.shapes import Gauge, Node
from relay_gym.scenario import Scenario

_NODES_X, _RADIUS = (70, 320, 570), 28


class OneRelay:
    @staticmethod
    def size(scenario: Scenario) -> tuple[int, int]:
        return 640, 184

    def __init__(self, canvas: Canvas, scenario: Scenario, bottom: int) -> None:
        y = bottom + 124
        self._links = []
        for left, right in pairwise(_NODES_X):
            start, tip = left + _RADIUS + 10, right - _RADIUS - 8
            line = canvas.add(Line2D([start, tip - 16], [y, y], solid_capstyle="butt"))
            head = canvas.add(Polygon([(tip - 18, y - 10), (tip, y), (tip - 18, y + 10)], lw=0))
            self._links.append((line, head, canvas.text((left + right) / 2, y + 18, color=INK)))
        self._nodes = []
        for x, name in zip(_NODES_X, ("source", "relay", "destination"), strict=True):
            canvas.text(x, y + _RADIUS + 13, name)
            self._nodes.append(Node(canvas, x, y, _RADIUS, name[0].upper()))

        left, low, width, height = box = 230, bottom + 54, 180, 16
        self._gauge = Gauge(canvas, box, finite=scenario.buffer_size is not None)
        canvas.add(Line2D([320, 320], [low + height, y], color=PALE, lw=2), moving=False)
        canvas.text(left - 8, low + height / 2, "buffer", ha="right")
        self._queue = canvas.text(left + width + 8, low + height / 2, ha="left", color=INK)
        self._event = canvas.text(canvas.width / 2, bottom + 28, size=10, color=INK)

    def update(self, history: History) -> None:
        now = history.now
        colour = OUTCOMES[now.outcome]
        sender = None if now.outcome == "silent" else now.link
        failed, labels = now.outcome == "failed", words.link_labels(history)
        for hop, state in enumerate(words.link_states(history)):
            line, head, label = self._links[hop]
            down, sending = state == "down", hop == sender
            idle = DOWN if down else UP
            line.set(color=colour if sending else idle, lw=5 if sending else 2.5)
            line.set_linestyle(":" if down else "-")
            head.set_color(colour if sending and not failed else idle)
            label.set_text(labels[hop])
        for at, node in enumerate(self._nodes):
            node.update(colour, sends=at == sender, receives=at - 1 == sender and not failed)
        self._gauge.update(history.fill(now.relays[0]))
        self._queue.set_text(words.queue(history))
        self._event.set_text(words.event(history))
