"""Ask a policy what it does in every state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relay_baselines.exact.mesh import Panels
from relay_baselines.exact.model import Model
from relay_gym.spaces import Flags, Floats, observe


class Choices(NamedTuple):
    """For each observation: the probability of the relay, and the distribution of its power."""

    relay: Floats
    powers: Floats  # (observations, alternatives)
    shares: Floats  # the same shape; each row sums to 1


class Points(NamedTuple):
    """Quadrature points. The weights of each state sum to 1."""

    state: NDArray[np.int64]
    source_up: Flags
    relay_up: Flags
    capacity: Floats
    weight: Floats


class Decisions(NamedTuple):
    points: Points
    choices: Choices


Reader = Callable[[NDArray[np.float32]], Choices]

# A panel is halved while the choices at its ends differ by more than this, so many times at most.
_REFINEMENT = {"fixed": (0.01, 22), "mixed": (0.1, 11), "power": (0.12, 9)}


def decide(read: Reader, model: Model, levels: Floats | None = None) -> Decisions:
    """The policy's choices at the queue `levels`, by default the model's, for every channel."""
    levels = model.grid.levels if levels is None else levels
    parts = [_decide_on(read, model, panels, levels) for panels in model.panels]
    return Decisions(
        Points(*map(np.concatenate, zip(*(part.points for part in parts), strict=True))),
        _joined([part.choices for part in parts]),
    )


def decide_at(read: Reader, model: Model, points: Points) -> Decisions:
    """The policy's choices at given points."""
    queue = model.grid.levels[points.state]
    seen = observe(model.scenario, points.source_up, points.relay_up, points.capacity, queue)
    return Decisions(points, read(seen))


def _joined(choices: list[Choices]) -> Choices:
    return Choices(*map(np.concatenate, zip(*choices, strict=True)))


def _decide_on(read: Reader, model: Model, panels: Panels, levels: Floats) -> Decisions:
    """One outage state. Panels in which the choice jumps are bisected to find the threshold."""
    segment, edges = panels.segment, len(panels.capacity)
    choices: list[Choices] = []

    def ask(state: NDArray[np.int64], capacity: Floats) -> Floats:
        """Rows of the capacity and of numbers between 0 and 1 that describe the choice there."""
        flags = (segment.source_up, segment.relay_up)
        answer = read(observe(model.scenario, *flags, capacity, levels[state]))
        choices.append(answer)
        if model.scenario.mode != "power":
            return np.stack([capacity, answer.relay])
        power = np.einsum("ij,ij->i", answer.powers, answer.shares) / model.link.peak_power
        sends = answer.relay * (power > 0)
        # Discrete levels are evenly spaced on the action's own curve.
        root = model.link.power_exponent if model.scenario.power_levels else 2
        return np.stack([capacity, answer.relay, answer.relay * power ** (1 / root), sends])

    state = np.repeat(np.arange(len(levels)), edges)
    asked = ask(state, np.tile(panels.capacity, len(levels)))
    states, capacities = [state], [asked[0]]
    jump, depth = _REFINEMENT[model.scenario.mode]

    rough = (np.abs(np.diff(asked[1:])) > jump).any(axis=0) & (np.diff(state) == 0)
    index = np.flatnonzero(rough)
    index, ends = np.stack([index, index + 1]), np.stack([asked[:, index], asked[:, index + 1]])
    state, count = state[index[0]], len(state)
    # The rough panels give their weights back, and their pieces bring their own.
    touched = [index.ravel()]
    changes = [-np.concatenate(segment.end_weights(*ends[:, 0]))]
    for remaining in reversed(range(depth)):
        if not len(state):
            break
        middle = ask(state, ends[:, 0].mean(axis=0))
        new = count + np.arange(len(state))
        count += len(state)
        states.append(state)
        capacities.append(middle[0])
        state = np.tile(state, 2)
        index = np.hstack([[index[0], new], [new, index[1]]])
        ends = np.concatenate([[ends[0], middle], [middle, ends[1]]], axis=2)
        rough = (np.abs(ends[1, 1:] - ends[0, 1:]) > jump).any(axis=0) & (remaining > 0)
        touched.append(index[:, ~rough].ravel())
        changes.append(np.concatenate(segment.end_weights(*ends[:, 0, ~rough])))
        state, index, ends = state[rough], index[:, rough], ends[:, :, rough]

    weight = np.zeros(count)
    weight[: len(levels) * edges] = np.tile(panels.weight, len(levels))
    np.add.at(weight, np.concatenate(touched), np.concatenate(changes))
    points = Points(
        np.concatenate(states),
        np.full(count, segment.source_up),
        np.full(count, segment.relay_up),
        np.concatenate(capacities),
        np.maximum(weight, 0.0),
    )
    return Decisions(points, _joined(choices))
