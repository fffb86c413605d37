"""Play a policy briefly as its user would, and replay the observations that it met.

The replays show its memory, its draws, and whether it takes batches.
"""

import contextlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relay_gym.policies.actor import IN_BATCHES, Actor, Way, checked_actions
from relay_gym.policies.answers import (
    Answer,
    Batch,
    Distributions,
    Probabilities,
    actions_of,
    as_array,
)
from relay_gym.policies.belongings import Belongings, difference
from relay_gym.problem import Problem
from relay_gym.support import Flags, Floats, Indices, batches
from relay_gym.wrapping.probes import some_actions
from relay_gym.wrapping.stack import Stack
from relay_gym.wrapping.stubs import Group, StubEnv

# A slow policy plays fewer steps, so that the play and its replays stay within a second.
_MOST_STEPS, _FEWEST_STEPS, _SECONDS = 128, 16, 0.1
_AGED_STEPS = 32  # a policy may go through its whole list in each
#: With single observations, as in a loop over an env, or else with batches of one.
_WAYS = Way("single"), Way("row")


class Episode(NamedTuple):
    """A row for each step. The `answers` and `actions` are the policy's."""

    observations: Batch
    masks: Flags | None
    starts: Flags
    answers: list[Any]
    actions: Batch

    @property
    def steps(self) -> Indices:
        return np.arange(len(self.starts))


class Player:
    """Each play and replay starts `afresh`, from the policy as the user gave it.

    The generators are seeded before each step, so a random policy repeats its answers too.
    """

    def __init__(
        self, actor: Callable[[Way], Actor], held: Belongings, problem: Problem, stack: Stack | None
    ) -> None:
        self.held, self._new_actor = held, actor
        self._problem, self._stack = problem, stack
        #: The one that answered last.
        self.actor = actor(IN_BATCHES)

    def first_play(self) -> tuple[Way, Episode]:
        """If the first call only sets the policy up, all later plays start after that call."""
        given = self.held
        for way in _WAYS:
            with contextlib.suppress(Exception):
                self.play(way, 1, afresh=False)
                break
        if given.has_changed():
            self.held = Belongings(given.found[0])
            with contextlib.suppress(Exception):
                way, episode = self._in_any_way()
                if not self.held.has_changed():
                    return way._replace(set_up=self.held, stays=True), episode
            self.held = given
        way, episode = self._in_any_way()
        return way._replace(stays=not given.has_changed()), episode

    def _in_any_way(self) -> tuple[Way, Episode]:
        ways = list(_WAYS)
        with contextlib.suppress(Exception):
            # Given one observation, a policy for batches may answer for each of its numbers.
            single, row = (self.play(way, 1).answers[0] for way in ways)
            if isinstance(row, np.ndarray) and not isinstance(single, np.ndarray):
                ways.reverse()
        errors = []
        for way in ways:
            try:
                episode = self.play(way)
                if len({isinstance(each, Probabilities) for each in episode.answers}) > 1:
                    episode = self.play(way := way._replace(only_scores=True))
                return way, episode
            except Exception as error:
                errors.append(error)
        raise errors[0]

    def play(self, way: Way | None, most: int = _MOST_STEPS, afresh: bool = True) -> Episode:
        """In one env, an observation at a time. Without a `way` the actions are random."""
        self._begin(way or IN_BATCHES, afresh)
        rng, space = np.random.default_rng(0), self.actor.space
        env = self._stack.group(rng) if self._stack else Group(StubEnv(self._problem))
        env.stubs[0].play_alone(rng)
        at_random = some_actions(space, most) if way is None else None
        questions, answers, actions = [], [], []
        seen, ended, deadline = env.reset(), True, np.inf
        for step in range(most):
            masks = np.array(env.masks()) if self.actor.masked else None
            questions.append((batches.stacked(seen), masks, np.array([ended])))
            if way is None:
                answers.append(batches.rows(at_random, [step]))
            else:
                self.held.seed(step)
                answers.append(self.actor.answer(*batches.mapped(np.array, questions[-1])))
            action = checked_actions(actions_of(answers[-1], self.actor.deterministic), space, 1)
            actions.append(batches.unstacked(action, 1)[0])
            seen, _, ended, _ = env.step(actions[-1:])
            seen = env.reset() if ended else seen
            deadline = min(deadline, time.perf_counter() + _SECONDS)  # the first step may compile
            if step >= _FEWEST_STEPS and time.perf_counter() > deadline:
                break
        observations, masks, starts = batches.mapped(lambda *x: np.concatenate(x), *questions)
        return Episode(observations, masks, starts, answers, batches.stacked(actions))

    def replay(
        self, episode: Episode, way: Way, steps: Indices, seed: int | None = 0, afresh: bool = True
    ) -> list[Floats]:
        """Each answer `_as_numbers`. A row of `steps` is a batch of the episode's steps.

        The first step of a batch gives its seed. With `seed=None` the generators run on.
        """
        self._begin(way, afresh)
        steps, found = steps.reshape(len(steps), -1), []
        seen, masks = batches.rows(episode[:2], steps)
        starts = episode.starts[steps[:, :1]].repeat(steps.shape[1], axis=1)
        starts[0] = True
        for at, first in enumerate(steps[:, 0].tolist()):
            if seed is not None:
                self.held.seed(seed + first)
            answer = self.actor.answer(*batches.rows((seen, masks, starts), at))
            found.append(_as_numbers(answer, steps.shape[1]))
        return found

    def _begin(self, way: Way, afresh: bool) -> None:
        if afresh:
            self.held.restore()
        self.actor = self._new_actor(way)


class Replays:
    """What replays show. It is made straight after the `player` has played the `episode`.

    Attributes:
        draws: Whether the policy draws random numbers, however seldom those change an action.
        varies: Whether other draws give other answers.
        aged: `Belongings.aged` after the play. It is empty if no list has grown.
    """

    def __init__(self, player: Player, episode: Episode, way: Way) -> None:
        self._player, self._episode, self._way = player, episode, way
        self._held, self._steps = player.held, episode.steps
        self._answers = list(map(_as_numbers, episode.answers))
        self._after_play, self.aged = self._held.numbers(), self._held.aged()
        self._counts_in = self._held.memory(lambda: player.replay(episode, way, self._steps[-1:]))
        self._held.restore()
        before = self._held.generator_states()
        unseeded = player.replay(episode, way, self._steps, seed=None)
        self.draws = self._held.generator_states() != before
        self.varies = not _alike(self._answers, unseeded)

    def _replay(self, steps: Indices, way: Way | None = None, afresh: bool = True) -> list[Floats]:
        seed = 0 if self.draws else None  # seeding takes longer than most policies do
        return self._player.replay(self._episode, way or self._way, steps, seed, afresh)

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

    def acts_otherwise(self, way: Way) -> bool:
        """Whether the policy can be called in this other way too, and then gives other answers."""
        try:
            return not _alike(self._answers, self._replay(self._steps, way))
        except Exception:
            return False

    def keeps_rows_apart(self, has_memory: bool) -> bool | None:
        """Whether each row of a batch acts as in an env of its own. None if a batch fails."""
        steps, episode, way = self._steps, self._episode, self._way._replace(takes="batch")
        try:
            answers = self._replay(_lanes(episode, steps, steps, steps[::-1]), way)
            # A count of all rows, such as a slow clock, may not have shown in an answer yet.
            if has_memory and difference(self._after_play, self._held.numbers()):
                return False
            # Two lanes meet the played observations. Only the first meets the played draws,
            if _alike(self._answers, answers, rows=1 if self.draws else 2):
                return True
            # and not even that one, if the policy draws several arrays for a batch.
            if has_memory or not self.draws:
                return False
            return ignores_other_rows(self._player, episode, way)
        except Exception:
            return None


def ignores_other_rows(player: Player, episode: Episode, way: Way) -> bool:
    """Whether the first row of a batch gets the same answer beside other rows."""
    steps = episode.steps
    others = steps[::-1], np.roll(steps, 3)
    one, other = (player.replay(episode, way, _lanes(episode, steps, each)) for each in others)
    return _alike(one, other)


def _as_numbers(answer: Answer, count: int = 1) -> Floats:
    """A row of numbers for each observation, which is equal where the policy acts alike."""
    if isinstance(answer, Probabilities):
        return answer.probabilities
    if isinstance(answer, Distributions):  # whose samples differ where the distributions do not
        with contextlib.suppress(NotImplementedError):
            return np.nan_to_num(answer.actions(True)).reshape(count, -1)
        return np.zeros((count, 1))
    parts = batches.arrays(actions_of(answer, True))
    return np.hstack([as_array(part).reshape(count, -1) for part in parts]).astype(float)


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
