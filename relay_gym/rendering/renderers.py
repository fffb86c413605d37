"""A renderer for each `render_mode`, and the screens on which "human" mode shows its frames."""

import shutil
import sys
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING

import gymnasium as gym

from relay_gym.declared.dynamics import Declared
from relay_gym.declared.layout import Layout
from relay_gym.declared.problem import SystemProblem
from relay_gym.dynamics.base import Dynamics
from relay_gym.problem import Problem
from relay_gym.rendering.history import History
from relay_gym.rendering.story import Story
from relay_gym.rendering.text import draw_text
from relay_gym.scenario import Scenario, as_scenario
from relay_gym.support import Observations

if TYPE_CHECKING:
    from matplotlib.backend_bases import FigureCanvasBase

    from relay_gym.rendering.canvas import Pixels
    from relay_gym.rendering.picture import Picture


class Renderer:
    """Follows an episode, and renders it as text."""

    def __init__(self, scenario: Scenario, fps: float) -> None:
        self._scenario = scenario
        self._period = 1 / fps
        self._history: History | None = None
        self._surface: object = None  # a figure or a screen, opened when first needed

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_surface": None}

    @property
    def history(self) -> History:
        if self._history is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        return self._history

    def reset(self, observation: Observations) -> None:
        self._history = History(self._scenario, observation)

    def record(self, link: int, info: Mapping[str, float], observation: Observations) -> None:
        self.history.record(link, info, observation)

    def render(self) -> "str | Pixels | None":
        return draw_text(self.history)

    def close(self) -> None:
        self._surface = None


class PictureRenderer(Renderer):
    _surface: "Picture | None"

    def render(self) -> "Pixels":
        if self._surface is None:
            from relay_gym.rendering.picture import Picture

            self._surface = Picture(self.history)
        return self._surface.draw(self.history)


class LiveRenderer(Renderer):
    """Shows each slot as it is played, as Gymnasium's "human" mode does."""

    _surface: "Terminal | Window | None"

    def reset(self, observation: Observations) -> None:
        super().reset(observation)
        self._show()

    def record(self, link: int, info: Mapping[str, float], observation: Observations) -> None:
        super().record(link, info, observation)
        self._show()

    def render(self) -> None:
        if self._surface is None:
            self._show()

    def close(self) -> None:
        if isinstance(self._surface, Window):
            self._surface.close()
        super().close()

    def _show(self) -> None:
        if self._surface is None:
            self._surface = open_screen(self.history)
            self._due = 0.0
        if self._surface.is_watched:
            time.sleep(max(0.0, self._due - time.monotonic()))
        self._due = time.monotonic() + self._period
        self._surface.show(self.history)


class SystemRenderer:
    """A declared system as text, for `render` to return, or with `live` on the terminal."""

    def __init__(self, layout: Layout, fps: float, live: bool) -> None:
        self._layout, self._period, self._screen = layout, 1 / fps, Terminal() if live else None
        self._story: Story | None = None

    def reset(self, observation: Observations) -> None:
        self._story = Story(self._layout, observation)
        self._show()

    def record(self, action: int, info: Mapping[str, float], observation: Observations) -> None:
        assert self._story is not None
        self._story.record(action, info, observation)
        self._show()

    def _show(self) -> None:
        if self._screen is not None:
            self._screen.show_text(str(self._story))
            time.sleep(self._period * self._screen.is_watched)

    def render(self) -> str | None:
        if self._story is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        return None if self._screen else str(self._story)

    def close(self) -> None:
        """There is nothing to release."""


_RENDERERS = {"human": LiveRenderer, "rgb_array": PictureRenderer, "ansi": Renderer}
RENDER_MODES = tuple(_RENDERERS)


def render_modes(dynamics: Dynamics) -> tuple[str, ...]:
    return ("human", "ansi") if isinstance(dynamics, Declared) else RENDER_MODES


def make_renderer(mode: str, scenario: Scenario | Problem, fps: float) -> Renderer | SystemRenderer:
    """The renderer of an env, which calls its `reset`, `record`, `render` and `close`."""
    if isinstance(scenario, SystemProblem):
        return SystemRenderer(scenario.layout, fps, live=mode == "human")
    return _RENDERERS[mode](as_scenario(scenario), fps)


class Terminal:
    """Redraws in place at the frame rate. A pipe or a log gets the frames one after the other."""

    def __init__(self) -> None:
        self._height = 0

    @property
    def is_watched(self) -> bool:
        return sys.stdout.isatty()

    def show(self, history: History) -> None:
        self.show_text(draw_text(history))

    def show_text(self, text: str) -> None:
        if self.is_watched:
            # Lines must neither wrap nor scroll, or moving up by their number would miss the top.
            room = max(1, shutil.get_terminal_size().lines - 1)
            text = "".join(text.splitlines(keepends=True)[:room])
            back = f"\x1b[{self._height}F\x1b[J" if self._height else ""
            self._height = text.count("\n")
            print(f"{back}\x1b[?7l{text}\x1b[?7h", end="", flush=True)
        else:
            print(text, flush=True)


class Window:
    """A window of matplotlib's backend. pyplot does not know it, so users' plots stay apart."""

    def __init__(self, canvas_class: type["FigureCanvasBase"], history: History) -> None:
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        from relay_gym.rendering.canvas import DPI
        from relay_gym.rendering.picture import Picture

        self._picture = Picture(history)
        frame = self._picture.draw(history)
        figure = Figure((frame.shape[1] / DPI, frame.shape[0] / DPI), DPI, facecolor="white")
        with rc_context({"toolbar": "none"}):
            self._manager = canvas_class.new_manager(figure, 0)
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        self._image = axes.imshow(frame)
        self.is_watched = True  # until the window is closed
        figure.canvas.mpl_connect("close_event", self._closed)
        self._manager.set_window_title("relay-gym")
        self._manager.show()

    def _closed(self, event: object) -> None:
        self.is_watched = False

    def show(self, history: History) -> None:
        if self.is_watched:
            self._image.set_data(self._picture.draw(history))
            self._manager.canvas.draw_idle()
            self._manager.canvas.flush_events()

    def close(self) -> None:
        if self.is_watched:
            self.is_watched = False
            self._manager.destroy()


def open_screen(history: History) -> Terminal | Window:
    import matplotlib
    from matplotlib.backends import backend_registry

    try:
        canvas_class = backend_registry.load_backend_module(matplotlib.get_backend()).FigureCanvas
        if canvas_class.required_interactive_framework is not None:
            return Window(canvas_class, history)
    except Exception:  # each GUI toolkit has its own error for a display that it cannot reach
        pass
    return Terminal()
