"""One renderer for each `render_mode`."""

import time
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from relay_gym.rendering.history import History
from relay_gym.rendering.screens import open_screen
from relay_gym.rendering.text import draw_text
from relay_gym.scenario import Scenario


class Renderer:
    """Follows an episode, and renders it as text."""

    def __init__(self, scenario: Scenario, fps: float) -> None:
        self._scenario = scenario
        self._period = 1 / fps
        self._history: History | None = None
        self._surface: Any = None  # a figure or a screen, opened when first needed

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_surface": None}

    @property
    def history(self) -> History:
        if self._history is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        return self._history

    def reset(self, observation: Any) -> None:
        self._history = History(self._scenario, observation)

    def record(self, link: int, info: Mapping[str, float], observation: Any) -> None:
        self.history.record(link, info, observation)

    def render(self) -> Any:
        return draw_text(self.history)

    def close(self) -> None:
        self._surface = None


class PictureRenderer(Renderer):
    def render(self) -> Any:
        if self._surface is None:
            from relay_gym.rendering.picture import Picture

            self._surface = Picture(self.history)
        return self._surface.draw(self.history)


class LiveRenderer(Renderer):
    """Shows each slot as it is played, as Gymnasium's "human" mode does."""

    def reset(self, observation: Any) -> None:
        super().reset(observation)
        self._show()

    def record(self, link: int, info: Mapping[str, float], observation: Any) -> None:
        super().record(link, info, observation)
        self._show()

    def render(self) -> None:
        if self._surface is None:
            self._show()

    def close(self) -> None:
        if self._surface is not None:
            self._surface.close()
        super().close()

    def _show(self) -> None:
        if self._surface is None:
            self._surface = open_screen(self.history)
            self._due = 0.0
        self._surface.wait(max(0.0, self._due - time.monotonic()))
        self._due = time.monotonic() + self._period
        self._surface.show(self.history)


def make_renderer(mode: str, scenario: Scenario, fps: float) -> Renderer:
    renderers = {"ansi": Renderer, "rgb_array": PictureRenderer, "human": LiveRenderer}
    return renderers[mode](scenario, fps)
