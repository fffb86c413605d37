"""What replays of an episode show of a policy: its memory, its draws, and if it takes batches."""

import pickle
from typing import Any

import numpy as np

from relay_gym.policies.actor import Way
from relay_gym.policies.belongings import difference
from relay_gym.simulation.play import Episode, Player
from relay_gym.support import Floats, Indices, batches

_AGED_STEPS = 32  # a policy may go through its whole list in each


class Trial:
    """It is made straight after the `player` has played the `episode` in this `way`.

    Attributes:
        draws: Whether the policy draws random numbers, however seldom those change an action.
        aged: `Belongings.aged` after the play. It is empty if no list has grown.
    """

    def __init__(self, player: Player, episode: Episode, way: Way) -> None:
        self._player, self._episode, self._way = player, episode, way
        self._held, self._steps = player.held, episode.steps
        self._answers = list(map(player.essence, episode.answers))
        self._after_play, self.aged = self._held.numbers(), self._held.aged()
        self._counts_in = self._held.memory(lambda: player.replay(episode, way, self._steps[-1:]))
        self._held.restore()
        before = self._generators()
        self._unseeded = player.replay(episode, way, self._steps, seed=None)
        self.draws = self._generators() != before

    def _generators(self) -> bytes:
        return pickle.dumps(self._held.draws())

    def _replay(self, steps: Indices, afresh: bool = True, **way: Any) -> list[Floats]:
        seed = 0 if self.draws else None  # seeding takes longer than most policies do
        return self._player.replay(self._episode, self._way._replace(**way), steps, seed, afresh)

    def memory(self, has_state: bool) -> str | None:
        """In words, any memory beside the state that the policy returns."""
        if self._counts_in is not None:
            return f"of its own in {self._counts_in}"
        order = self._steps if has_state else np.random.default_rng(0).permutation(self._steps)
        if _alike([self._answers[step] for step in order], self._replay(order)):
            return "of its own in a list" if self._reads_its_lists() else None
        repeats = _alike(self._answers, self._replay(self._steps))
        return "of its own" if repeats else "or randomness that no seed repeats"

    def _reads_its_lists(self) -> bool:
        """A list that grows is a mere log, unless the policy acts otherwise once it is long."""
        if not self.aged:
            return False
        self._held.restore()
        for age in self.aged:
            age()
        try:
            answers = self._replay(self._steps[:_AGED_STEPS], afresh=False)
        except Exception:
            return True
        return not _alike(self._answers[:_AGED_STEPS], answers)

    def varies(self) -> bool:
        """Whether other draws give other answers."""
        return not _alike(self._answers, self._unseeded)

    def acts_otherwise(self, **way: Any) -> bool:
        """Whether the policy can be called in this other way too, and then gives other answers."""
        try:
            return not _alike(self._answers, self._replay(self._steps, **way))
        except Exception:
            return False

    def keeps_rows_apart(self, has_memory: bool) -> bool | None:
        """Whether each row of a batch acts as in an env of its own. None if a batch fails."""
        steps, episode = self._steps, self._episode
        try:
            answers = self._replay(_lanes(episode, steps, steps, steps[::-1]), takes="batch")
            # A count of all rows, such as a slow clock, may not have shown in an answer yet.
            if has_memory and difference(self._after_play, self._held.numbers()):
                return False
            # Two lanes meet the played observations. Only the first meets the played draws,
            if _alike(self._answers, answers, rows=1 if self.draws else 2):
                return True
            # and not even that one, if the policy draws several arrays for a batch.
            if has_memory or not self.draws:
                return False
            return ignores_other_rows(self._player, episode, self._way._replace(takes="batch"))
        except Exception:
            return None


def ignores_other_rows(player: Player, episode: Episode, way: Way) -> bool:
    """Whether the first row of a batch gets the same answer beside other rows."""
    steps = episode.steps
    others = steps[::-1], np.roll(steps, 3)
    one, other = (player.replay(episode, way, _lanes(episode, steps, each)) for each in others)
    return _alike(one, other)


def _lanes(episode: Episode, *orders: Indices) -> Indices:
    """Batches of steps: a lane for each order, and some that lag behind the last."""
    # A function of one observation would take as many rows as that has numbers, and not fail.
    count = 5 - (batches.arrays(episode.observations)[0].shape[1:2] == (5,))
    lagging = (np.roll(orders[-1], lag) for lag in (5, 11, 17))
    return np.column_stack([*orders, *lagging][:count])


def _alike(ones: list[Floats], others: list[Floats], rows: int = 1) -> bool:
    """Whether the first `rows` of each of the `others` are the first row of its counterpart."""
    firsts = np.array([each[:1] for each in ones])
    theirs = [each[:rows] for each in others]
    same_shape = all(each.shape[1:] == firsts.shape[2:] for each in theirs)
    return same_shape and np.allclose(theirs, firsts, 1e-3, 1e-4)
