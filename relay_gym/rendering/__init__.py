"""Show an episode of relaying as pictures, as text, or live.

An env knows only `make_renderer` and the `Renderer` that it returns. `history` has the facts of a
frame and `words` its captions, which `text` and `picture` lay out. matplotlib loads with the first
picture.
"""

from relay_gym.rendering.renderers import RENDER_MODES, Renderer, make_renderer, render_modes

__all__ = ["RENDER_MODES", "Renderer", "make_renderer", "render_modes"]
