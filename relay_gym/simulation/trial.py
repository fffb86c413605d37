"""What replays of an episode show of a policy: its memory, its draws, and if it takes batches."""

import pickle
from typing import Any

import numpy as np

from relay_gym.policies.actor import Way
from relay_gym.policies.belongings import difference
from relay_gym.simulation.play import Episode, Player
from relay_gym.support import Floats, Indices


class Trial:
    """It is made straight after the `player` has played the `episode` in this `way`.

    Attributes:
        draws: Whether the policy draws random numbers, however seldom those change an action.
    """

    def __init__(self, player: Player, episode: Episode, way: Way) -> None:
        self._player, self._episode, self._way = player, episode, way
        self._held, self._steps = player.held, episode.steps
        self._answers = list(map(player.essence, episode.answers))
        self._after_play = self._held.numbers()
        self._counts_in = self._held.memory(lambda: player.replay(episode, way, self._steps[-1:]))
        self._held.restore()
        before = self._generators()
        self._unseeded = player.replay(episode, way, self._steps, seed=None)
        self.draws = self._generators() != before

    def _generators(self) -> bytes:
        return pickle.dumps(self._held.draws())

    def _replay(self, steps: Indices, **way: Any) -> list[Floats]:
        seed = 0 if self.draws else None  # seeding takes longer than most policies do
        return self._player.replay(self._episode, self._way._replace(**way), steps, seed)

    def memory(self, has_state: bool) -> str | None:
        """In words, any memory beside the state that the policy returns."""
        if self._counts_in is not None:
            return f"of its own in {self._counts_in}"
        order = self._steps if has_state else np.random.default_rng(0).permutation(self._steps)
        if _alike([self._answers[step] for step in order], self._replay(order)):
            return None
        repeats = _alike(self._answers, self._replay(self._steps))
        return "of its own" if repeats else "or randomness that no seed repeats"

    def varies(self) -> bool:
        """Whether other draws give other answers."""
        return not _alike(self._answers, self._unseeded)

    def takes_back(self, parameter: str) -> bool:
        """Whether the policy acts otherwise if this parameter gets the last part of its answer."""
        try:
            answers = self._replay(self._steps, state=parameter)
        except Exception:  # then that part is a value
            return False
        return self._player.actor.has_state and not _alike(self._answers, answers)

    def keeps_rows_apart(self, has_memory: bool) -> bool | None:
        """Whether each row of a batch acts as in an env of its own. None if a batch fails."""
        steps, in_batches = self._steps, self._way._replace(takes="batch")
        try:
            answers = self._replay(_lanes(steps, steps, steps[::-1]), takes="batch")
        except Exception:
            return None
        # A count of all rows, such as a slow clock, may not have shown in an answer yet.
        if has_memory and difference(self._after_play, self._held.numbers()):
            return False
        # The first two lanes meet the played observations. Only the first meets the played draws,
        if _alike(self._answers, answers, rows=1 if self.draws else 2):
            return True
        # and not even that one, if the policy draws several arrays for a batch.
        if has_memory or not self.draws:
            return False
        return ignores_other_rows(self._player, self._episode, in_batches)


def ignores_other_rows(player: Player, episode: Episode, way: Way) -> bool:
    """Whether the first row of a batch gets the same answer beside other rows."""
    steps = episode.steps
    others = steps[::-1], np.roll(steps, 3)
    one, other = (player.replay(episode, way, _lanes(steps, each)) for each in others)
    return _alike(one, other)


def _lanes(*orders: Indices) -> Indices:
    """Batches of steps: a lane for each order, and two that lag behind the last."""
    return np.column_stack([*orders, np.roll(orders[-1], 5), np.roll(orders[-1], 11)])


def _alike(ones: list[Floats], others: list[Floats], rows: int = 1) -> bool:
    """Whether the first `rows` of each of the `others` are the first row of its counterpart."""
    firsts = np.array([each[:1] for each in ones])
    theirs = [each[:rows] for each in others]
    same_shape = all(each.shape[1:] == firsts.shape[2:] for each in theirs)
    return same_shape and np.allclose(theirs, firsts, 1e-3, 1e-4)
