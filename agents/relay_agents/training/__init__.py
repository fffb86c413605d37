"""Training with Stable-Baselines3: `run.train` sets a `learner` to work, and a `judge` scores it.

These modules take any `Problem`. What they know of relays comes from `relays`, but for the input
layers, which saved agents find in `network`. `systems` has the same parts for a declared `System`.
`agent`, `judge`, `settings` and `system_record` load no torch.
"""

from typing import Any

#: Those of a run, by name. `settings.check_settings` knows the type of each.
Settings = dict[str, Any]
#: The arguments of the input layer, or None for raw observations.
Inputs = dict[str, Any] | None


def annealed(final: float, remaining: float) -> float:
    """A factor that falls in a line from 1 to `final` as the remaining share falls to 0."""
    return final + (1 - final) * max(remaining, 0.0)
