"""Where "human" mode shows its frames: a window if there is a display, else the terminal."""

import shutil
import sys
import time
from typing import Any

from relay_gym.rendering.history import History
from relay_gym.rendering.text import draw_text


class Terminal:
    """Redraws in place at the frame rate. A pipe or a log gets the frames one after the other."""

    def __init__(self) -> None:
        self._height = 0

    def show(self, history: History) -> None:
        text = draw_text(history)
        if sys.stdout.isatty():
            # Lines must neither wrap nor scroll, or moving up by their number would miss the top.
            room = max(1, shutil.get_terminal_size().lines - 1)
            text = "".join(text.splitlines(keepends=True)[:room])
            back = f"\x1b[{self._height}F\x1b[J" if self._height else ""
            self._height = text.count("\n")
            print(f"{back}\x1b[?7l{text}\x1b[?7h", end="", flush=True)
        else:
            print(text, flush=True)

    def wait(self, seconds: float) -> None:
        if sys.stdout.isatty():
            time.sleep(seconds)

    def close(self) -> None:
        self._height = 0


class Window:
    """A window of matplotlib's backend. pyplot does not know it, so users' plots stay apart."""

    def __init__(self, canvas_class: Any, history: History) -> None:
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        from relay_gym.rendering.picture import Picture
        from relay_gym.rendering.picture.canvas import DPI

        self._picture = Picture(history)
        frame = self._picture.draw(history)
        figure = Figure((frame.shape[1] / DPI, frame.shape[0] / DPI), DPI, facecolor="white")
        with rc_context({"toolbar": "none"}):
            self._manager = canvas_class.new_manager(figure, 0)
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        self._image = axes.imshow(frame)
        self._open = True
        figure.canvas.mpl_connect("close_event", self._closed)
        self._manager.set_window_title("relay-gym")
        self._manager.show()

    def _closed(self, event: Any) -> None:
        self._open = False

    def show(self, history: History) -> None:
        if self._open:
            self._image.set_data(self._picture.draw(history))
            self._manager.canvas.draw_idle()
            self._manager.canvas.flush_events()

    def wait(self, seconds: float) -> None:
        if self._open:
            time.sleep(seconds)

    def close(self) -> None:
        if self._open:
            self._open = False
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
