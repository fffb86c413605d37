"""The native vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from relay_gym.channels.feed import Block, Feed
from relay_gym.dynamics.lanes import Lanes
from relay_gym.dynamics.outcome import Slots
from relay_gym.env.base import ScenarioHolder
from relay_gym.env.seeded_lanes import SeededLane, spliced
from relay_gym.scenario.ids import EPISODE_SLOTS
from relay_gym.support import Flags, Floats, Observations, checks

Step = tuple[Observations, Floats, Flags, Flags, dict[str, Any]]

_NEVER = 2**62
_NO_RENDERING = checks.Kind("None, unless vectorization_mode='sync'", checks.NONE.convert)


class RelayVectorEnv(ScenarioHolder, VectorEnv):
    """Independent copies of `RelayEnv`, stepped by one compiled loop.

    One generator feeds all copies. So a vector env of one replays the single env with the same
    seed, and copy k of a larger one does not replay seed + k. A larger one also has logarithms and
    powers of its own, so its numbers can differ in the last digits.

    Args:
        scenario, priced, fields: As in `RelayEnv`.
        num_envs: The number of copies.
        max_episode_steps: The slot at which episodes are truncated, or None for never.
        autoreset_mode: "NextStep", "SameStep" or "Disabled", or an `AutoresetMode`. Pass it as a
            keyword, and not in `vector_kwargs`. Under "NextStep" the step after a truncation only
            resets, with a reward of 0, so leave it out of averages.
        render_mode: It must be None. To render, pass `vectorization_mode="sync"` to `gym.make_vec`.
    """

    def __init__(
        self,
        scenario: object = None,
        /,
        *,
        num_envs: int = 1,
        max_episode_steps: int | None = EPISODE_SLOTS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        priced: bool | None = None,
        **fields: object,
    ) -> None:
        self._hold(scenario, priced, fields)
        _NO_RENDERING("render_mode", render_mode)
        self.num_envs = checks.whole(1)("num_envs", num_envs)
        limit = None if max_episode_steps == -1 else max_episode_steps
        self._limit = (checks.NONE | checks.whole(1))("max_episode_steps", limit) or _NEVER
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
        self.single_observation_space = self._dynamics.observation_space
        self.single_action_space = self._dynamics.actions.space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        self._everyone = np.ones(self.num_envs, bool)
        # All infos share these. They stay writable, since PyTorch warns of arrays that are not.
        self._keys = keys = self._dynamics.info_keys
        masks = {f"_{key}": self._everyone.copy() for key in keys}
        self._blank: dict[str, Any] = dict.fromkeys(keys) | masks
        states = self._dynamics.start(np.random.default_rng(0), self.num_envs)
        self._lanes = Lanes(self._dynamics, states)
        self._clock = 0
        self._deadlines = np.zeros(self.num_envs, np.int64)
        self._next_deadline = _NEVER
        self._ended: Flags | None = None
        self._feed: Feed | None = None
        self._seeded: dict[int, SeededLane] = {}
        self._block: Block
        self._row = 0

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start new episodes, and return their observations and infos.

        Args:
            seed: With a `reset_mask`, copy k starts the episode of the single env seeded with seed
                + k, or with entry k of a list, and the others are not disturbed. It keeps its own
                generator until a seeded reset of all. Hundreds of such copies slow `step` down.
            options: `{"reset_mask": mask}` restarts only some copies. Without a seed they get a new
                queue and clock, and their fading runs on.
        """
        self._check_reset_options(options)
        mask = np.asarray((options or {}).get("reset_mask", self._everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, not {mask!r}")
        if self._feed is None and not mask.all():
            raise gym.error.ResetNeeded("reset every env once before using reset_mask")
        seeds = self._seeds(seed)
        if mask.all():
            self._seed_all(seed, seeds)
        self._restart(mask, () if mask.all() else seeds)
        outputs = np.zeros((len(self._keys), self.num_envs))
        self._clear(outputs, mask)
        return self._observe(), _info(self._keys, outputs, mask.copy())

    def step(self, actions: ArrayLike) -> Step:
        """Play one slot in each copy, and return what Gymnasium's vector `step` does.

        Args:
            actions: One for each copy.
        """
        if self._feed is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        ended = self._ended
        if ended is not None:
            if self.autoreset_mode is AutoresetMode.DISABLED:
                raise gym.error.ResetNeeded("an episode has ended: call reset() before step()")
            if ended.all():
                self._dynamics.actions.checked(actions, self.num_envs)
                observations, info = self.reset()
                return observations, np.zeros(self.num_envs), ~ended, ~ended, info

        before = self._lanes.states.copy() if self._observers else self._lanes.states
        outputs, observations = self._lanes.play(self._pricing, self._block, self._row, actions)
        for observer in self._observers.values():
            fading = tuple([column[self._row] for column in self._block])
            observer.see(Slots(before, fading, outputs, self._lanes.states), ended)
        if self._row + 1 < len(self._block[0]):
            self._row += 1
        else:
            self._block, self._row = spliced(self._feed.draw(), 0, self._seeded), 0
            observations = self._observe()
        info = self._blank.copy()
        for row, key in enumerate(self._keys):
            info[key] = outputs[row]
        rewards = outputs[len(self._keys)]
        self._clock += 1
        if ended is not None:
            rewards[ended] = 0.0
            self._autoreset(ended, observations, outputs)

        truncated = np.zeros(self.num_envs, bool)
        if self._clock >= self._next_deadline:
            truncated = self._deadlines <= self._clock
            self._ended = truncated.copy()
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                info |= _final(self._keys, observations, outputs, truncated.copy())
                self._autoreset(truncated, observations, outputs)
        return observations, rewards, np.zeros(self.num_envs, bool), truncated, info

    def action_masks(self) -> Flags:
        """Which discrete actions are worth taking now, a row for each env."""
        if self._feed is None:
            raise gym.error.ResetNeeded("call reset() before action_masks()")
        return self._dynamics.masks(self._observe().astype(np.float64))

    def _seeds(self, seed: Any) -> Sequence[int | None]:
        """A seed for each copy, as Gymnasium deals them out, or none at all."""
        if np.ndim(seed) == 0:
            first = checks.SEED("seed", seed)
            return () if first is None else range(first, first + self.num_envs)
        if len(seed) != self.num_envs:
            raise ValueError(f"seed must be one number or {self.num_envs}, not {len(seed)}")
        return [checks.SEED("seed", each) for each in seed]

    def _seed_all(self, seed: Any, seeds: Sequence[int | None]) -> None:
        given = [each for each in seeds if each is not None]
        if not given:
            return
        self._seeded = {}
        if np.ndim(seed) == 0:
            super().reset(seed=given[0])
        else:
            self.np_random = np.random.default_rng(given)

    def _restart(self, mask: Flags, seeds: Sequence[int | None] = ()) -> None:
        own = {lane: past.next_episode() for lane, past in self._seeded.items() if mask[lane]}
        for lane, seed in enumerate(seeds):
            if mask[lane] and seed is not None:
                own[lane] = SeededLane(self._dynamics, self._channel, np.random.SeedSequence(seed))
        # Seeded lanes leave the shared generator alone. An empty mask draws as any other does.
        if not own or len(own) < mask.sum():
            self._lanes.states[mask] = self._dynamics.start(self.np_random, self.num_envs)[mask]
        if mask.all():
            # An env that restarts alone keeps its lane of the fading, which the others share a
            # generator with. It has not yet acted on the current slot.
            compiled = self._lanes.compiled
            self._feed = self._dynamics.feed(self._channel, self.np_random, self.num_envs, compiled)
            self._block, self._row = self._feed.draw(), 0
        self._seeded |= own
        self._block = spliced(self._block, self._row, own)
        for index, seeded in own.items():
            self._lanes.states[index] = seeded.start
        self._deadlines[mask] = self._clock + self._limit
        self._next_deadline = int(self._deadlines.min())
        if self._ended is not None:
            waiting = self._ended & ~mask
            self._ended = waiting if waiting.any() else None

    def _autoreset(self, mask: Flags, observations: Observations, outputs: Floats) -> None:
        self._restart(mask)
        observations[mask] = self._observe()[mask]
        self._clear(outputs, mask)

    def _clear(self, outputs: Floats, mask: Flags) -> None:
        """Give these copies the info of a reset."""
        outputs[: len(self._keys), mask] = 0.0
        for key in self._dynamics.held:
            outputs[self._keys.index(key), mask] = self._dynamics.queues(self._lanes.states[mask])

    def _observe(self) -> Observations:
        return self._lanes.observe(self._block, self._row)


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    for known in AutoresetMode:
        if mode is known or str(mode).replace("_", "").lower() == known.value.lower():
            return known
    allowed = ", ".join(repr(known.value) for known in AutoresetMode)
    raise ValueError(f"autoreset_mode must be one of {allowed}, not {mode!r}")


def _info(keys: Sequence[str], outputs: Floats, mask: Flags) -> dict[str, Any]:
    return dict(zip(keys, outputs, strict=False)) | {f"_{key}": mask for key in keys}


def _final(
    keys: Sequence[str], observations: Observations, outputs: Floats, mask: Flags
) -> dict[str, object]:
    """The last observation and info of the episodes that end, in Gymnasium's layout."""
    last = np.full(len(mask), None, object)
    for index in np.flatnonzero(mask):
        last[index] = observations[index].copy()
    info = _info(keys, outputs * mask, mask)
    return {"final_obs": last, "_final_obs": mask, "final_info": info, "_final_info": mask}
