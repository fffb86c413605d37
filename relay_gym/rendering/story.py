"""A frame of a declared system: what the agent saw and did, what came of it, and the means."""

from collections import Counter
from collections.abc import Mapping

from relay_gym.declared.layout import Layout
from relay_gym.support import Observations

_LABEL = 13


class Story:
    def __init__(self, layout: Layout, observation: Observations) -> None:
        self._layout, self._slots, self._totals = layout, 0, Counter[str]()
        self._last = dict.fromkeys(["agent saw", "action", "this slot"], "")
        self._now = self._seen(observation)

    def _seen(self, observation: Observations) -> str:
        return str(self._layout.shown(self._layout.levels_in(observation[None])[0].tolist()))

    def record(self, action: int, info: Mapping[str, float], observation: Observations) -> None:
        costs = {f"{name}_cost" for name in self._layout.limits}
        measures = {name: value for name, value in info.items() if name not in costs}
        self._slots += 1
        self._totals.update(measures)
        said = self._now, repr(self._layout.actions[action]), _listed(measures)
        self._last, self._now = dict(zip(self._last, said, strict=True)), self._seen(observation)

    def __str__(self) -> str:
        means = {name: total / self._slots for name, total in self._totals.items()}
        lines = self._last | {"sees now": self._now, "means": _listed(means)}
        rows = list(lines.items())
        for name, limit in self._layout.limits.items():
            level = f"{limit.level(means):.4g}, " if means else ""
            rows.append(
                (name, f"{level}at {'most' if limit.from_above else 'least'} {limit.bound:g}")
            )
        body = "".join(f"{label:<{_LABEL - 1}} {text}".rstrip() + "\n" for label, text in rows)
        return f"{self._layout.name}   slot {self._slots}\n\n{body}"


def _listed(figures: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in figures.items())
