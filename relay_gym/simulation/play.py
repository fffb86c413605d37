"""Play a policy briefly as its user would, and replay the observations that it met."""

import contextlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relay_gym.env import RelayEnv
from relay_gym.policies.actor import Actor, Way, checked_actions
from relay_gym.policies.answers import Drawn, Odds, actions_of, as_array
from relay_gym.policies.belongings import Belongings
from relay_gym.scenario import Scenario
from relay_gym.support import Indices, batches
from relay_gym.wrapping.groups import Group
from relay_gym.wrapping.rehearsal import some_actions
from relay_gym.wrapping.stack import Stack

# A slow policy plays fewer steps, so that the play and its replays stay within a second.
_MOST_STEPS, _FEWEST_STEPS, _SECONDS = 128, 16, 0.1
#: With single observations, as in a loop over an env, or else with batches of one.
_WAYS = Way("single"), Way("row")


class Episode(NamedTuple):
    """A row for each step. The `answers` and `actions` are the policy's."""

    observations: Any
    masks: Any
    starts: Any
    answers: list[Any]
    actions: Any

    @property
    def steps(self) -> Indices:
        return np.arange(len(self.starts))


class Player:
    """Each play and replay starts `afresh`, from the policy as the user gave it.

    The generators are seeded before each step, so a random policy repeats its answers too.
    """

    def __init__(
        self,
        actor: Callable[[Way], Actor],
        held: Belongings,
        scenario: Scenario,
        stack: Stack | None,
    ) -> None:
        self.held, self._new_actor = held, actor
        self._scenario, self._stack = scenario, stack
        #: The one that answered last.
        self.actor = actor(Way())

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
                if len({isinstance(each, Odds) for each in episode.answers}) > 1:
                    episode = self.play(way := way._replace(only_scores=True))
                return way, episode
            except Exception as error:
                errors.append(error)
        raise errors[0]

    def play(self, way: Way | None, most: int = _MOST_STEPS, afresh: bool = True) -> Episode:
        """In one env, an observation at a time. Without a `way` the actions are random."""
        self._begin(way or Way(), afresh)
        env, space = self._env(), self.actor.space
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
        asked = batches.mapped(lambda *rows: np.concatenate(rows), *questions)
        return Episode(*asked, answers, batches.stacked(actions))  # type: ignore[call-arg]

    def replay(
        self, episode: Episode, way: Way, steps: Indices, seed: int | None = 0, afresh: bool = True
    ) -> list[Any]:
        """The `essence` of each answer. A row of `steps` is a batch of the episode's steps.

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
            found.append(self.essence(answer, steps.shape[1]))
        return found

    def essence(self, answer: Any, count: int = 1) -> Any:
        """A row of numbers for each observation, which is equal where the policy acts alike."""
        if isinstance(answer, Odds):
            return answer.probabilities
        if isinstance(answer, Drawn):  # whose samples differ where the distributions do not
            with contextlib.suppress(NotImplementedError):
                return np.nan_to_num(answer.actions(True)).reshape(count, -1)
            return np.zeros((count, 1))
        parts = batches.arrays(actions_of(answer, True))
        return np.hstack([as_array(part).reshape(count, -1) for part in parts]).astype(float)

    def _begin(self, way: Way, afresh: bool) -> None:
        if afresh:
            self.held.restore()
        self.actor = self._new_actor(way)

    def _env(self) -> Group:
        rng = np.random.default_rng(0)
        if self._stack is None:
            env = RelayEnv(self._scenario)
            env.np_random = rng
            return Group(env)
        group = self._stack.group(rng)
        group.puppets[0].play_alone(rng)
        return group
