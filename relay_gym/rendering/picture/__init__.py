"""A frame as a picture: a heading, the nodes, and the recent slots below them."""

from relay_gym.rendering.picture.frame import Picture

__all__ = ["Picture"]
