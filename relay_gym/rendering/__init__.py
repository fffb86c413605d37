"""Show an episode as pictures, as text, or live. matplotlib loads with the first picture."""

from relay_gym.rendering.renderers import make_renderer

__all__ = ["make_renderer"]
