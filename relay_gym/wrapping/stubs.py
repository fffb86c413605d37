"""The stub envs beneath a copy of the user's wrappers, and one interface to such copies."""

import functools
import importlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import gymnasium as gym
import numpy as np

from relay_gym.channels.feed import Block
from relay_gym.dynamics.outcome import Outcome
from relay_gym.env import RelayEnv
from relay_gym.policies.answers import Batch
from relay_gym.support import Flags, Floats, Observations, batches
from relay_gym.wrapping.layers import is_sb3, layers_of, single_space

T = TypeVar("T")

#: What the agent gets beside an observation. A wrapper may put anything there.
Info = dict[str, Any]
#: A slot for a stub to show: its state, its fading, their observation, and the bits in the queue.
ProbeSlot = tuple[list[float], tuple[float, ...], Observations, float]
#: The observation and the reward of each lane, whether an episode ended in any, and their infos.
Step = tuple[list[object], list[float], bool, list[Info]]

#: What a stub keeps of its own run, and a user's subclass inherits.
STUBS_OWN = {
    *("probed", "received", "_last_probed", "_ahead", "_state", "_fading"),
    *("_dynamics", "_channel", "_rules", "_np_random"),
}


class Receipt(NamedTuple):
    """A slot as the env itself met it. `tampered` tells whether its state was set from outside."""

    action: np.ndarray
    reward: float
    info: dict[str, float]
    tampered: bool


class _Lane:
    """Stands in for a `Feed`."""

    def __init__(self, blocks: Iterator[Block], lane: int) -> None:
        self._blocks, self._lane = blocks, slice(lane, lane + 1)

    def draw(self) -> Block:
        block = next(self._blocks)
        return type(block)(*(column[:, self._lane] for column in block))


class StubEnv(RelayEnv):
    """An env whose slots come from outside, and never restart.

    It either plays a lane of a simulation, and adds each slot's outcome and states to `played`, or
    shows whatever slot it was last given as `probed`, and adds a `Receipt` to `received`.
    """

    probed: ProbeSlot | None = None

    def play_lane(self, state: Floats, blocks: Iterator[Block], lane: int) -> None:
        self.played: list[tuple[float, ...]] = []
        self._observers = {None: self}
        self._state, self._feed = state.tolist(), _Lane(blocks, lane)  # type: ignore[assignment]
        self._fading, _ = self._draw()

    def play_alone(self, rng: np.random.Generator) -> None:
        """On fading of its own."""
        feed = self._dynamics.feed(self._channel, rng, 1)
        self.play_lane(self._dynamics.start(rng, 1)[0], iter(feed.draw, None), 0)

    def see(self, before: Floats, fading: object, outcome: Outcome, after: Floats, _: Info) -> None:
        self.played.append((*outcome, *before, *after))

    def see_reset(self) -> None:
        pass

    def reset(self, *, seed: object = None, options: object = None) -> tuple[Observations, Info]:
        self.received: list[Receipt] = []
        if self.probed is not None:
            self._show(self.probed)
        elif not hasattr(self, "played"):
            raise ValueError("a wrapper switches between envs: give those one at a time")
        return self._observation(), self._dynamics.first_info(self._state)

    def step(self, action: object) -> tuple[Observations, float, bool, bool, Info]:
        if self.probed is None:
            return super().step(action)
        _, _, seen, queue = self.probed
        tampered = (self._state, self._fading) != self._last_probed[:2]
        self._ahead = iter([(self._fading, seen.copy())])
        _, reward, _, _, info = super().step(action)
        self._show(self.probed)
        info |= dict.fromkeys(self._dynamics.held, queue)
        self.received.append(Receipt(np.array(action), reward, dict(info), tampered))
        return seen.copy(), reward, False, False, info

    def _show(self, slot: ProbeSlot) -> None:
        self._state, self._fading, self._last_probed = list(slot[0]), slot[1], slot


@functools.cache
def stub_class(kind: type) -> type:
    """The class of a layer's copy. The code of a user's subclass stays above the stub's."""
    if not issubclass(kind, RelayEnv):
        return kind
    if kind is RelayEnv:
        return StubEnv
    return type(kind.__name__, (kind, StubEnv), {"__module__": kind.__module__})


class StubVectorEnv:
    """Steps `singles`, and never resets by itself. All other calls are the library's own.

    `facts` are the attributes of the user's vector env. Its wrappers are made for `num_envs` rows,
    so the last single env fills those that are left.
    """

    num_envs: int

    def __init__(self, facts: dict[str, object], singles: list[gym.Env]) -> None:
        vars(self).update(facts)
        self.singles = singles
        self.rows = np.minimum(np.arange(self.num_envs), len(singles) - 1)
        self.envs = self._filled(singles)

    def _filled(self, values: Sequence[T]) -> list[T]:
        return [values[row] for row in self.rows.tolist()]

    def _reset(self) -> tuple[Batch, Sequence[Info]]:
        observations, infos = zip(*(env.reset() for env in self.singles), strict=True)
        return self._observations(observations), infos

    def _step(self, actions: Batch) -> tuple[Any, ...]:
        """The batches of a step, and then the observation and the info of each single env."""
        pairs = zip(self.singles, batches.unstacked(actions, len(self.singles)), strict=True)
        seen, *numbers, infos = zip(*(env.step(action) for env, action in pairs), strict=True)
        return self._observations(seen), *(np.array(x)[self.rows] for x in numbers), seen, infos

    def _observations(self, observations: Sequence[object]) -> Batch:
        batch = batches.rows(batches.stacked(observations), self.rows)
        space = self.singles[0].observation_space
        return batch.astype(space.dtype) if isinstance(space, gym.spaces.Box) else batch

    def action_masks(self) -> Flags:
        return np.array([x.get_wrapper_attr("action_masks")() for x in self.singles])[self.rows]

    def close(self, **_: object) -> None:
        """There is nothing to release."""


class _OfGymnasium(StubVectorEnv, gym.vector.SyncVectorEnv):
    np_random: Any = None

    def reset(self, **_: object) -> tuple[Batch, Info]:
        observations, infos = self._reset()
        return observations, self._columns(infos)

    def step(self, actions: Batch) -> tuple[Batch, Floats, Flags, Flags, Info]:
        observations, rewards, terminated, truncated, seen, infos = self._step(actions)
        info, ends = self._columns(infos), terminated | truncated
        if ends.any() and self.metadata.get("autoreset_mode") is gym.vector.AutoresetMode.SAME_STEP:
            last = np.full(len(ends), None, object)
            for row in np.flatnonzero(ends):
                last[row] = seen[self.rows[row]]
            final = {"final_obs": last, "final_info": dict(info)}
            info |= final | {f"_{key}": ends for key in final}
        return observations, rewards, terminated, truncated, info

    def _columns(self, infos: Sequence[Info]) -> Info:
        """Gymnasium's layout, in which a key has an entry for each row, and a mask."""
        own: Info = {}
        for row, info in enumerate(infos):
            self._add_info(own, info, row)
        return dict(batches.rows(own, self.rows))


class _OfSb3(StubVectorEnv):
    """`vector_stub_class` adds `DummyVecEnv` as a base."""

    def __init__(self, facts: dict[str, object], singles: list[gym.Env]) -> None:
        super().__init__(facts, singles)
        self.reset_infos: list[Info] = [{} for _ in self.envs]
        self._seeds = [None] * self.num_envs
        self._options: list[Info] = [{}] * self.num_envs

    def reset(self) -> Batch:
        observations, infos = self._reset()
        self.reset_infos = list(map(dict, self._filled(infos)))
        return observations

    def step_async(self, actions: Batch) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Batch, Floats, Flags, list[Info]]:
        observations, rewards, terminated, truncated, seen, infos = self._step(self._actions)
        for row, info in enumerate(infos):
            info["TimeLimit.truncated"] = bool(truncated[row] and not terminated[row])
            if terminated[row] or truncated[row]:
                info["terminal_observation"] = seen[row]
        return observations, rewards, terminated | truncated, list(map(dict, self._filled(infos)))


@functools.cache
def vector_stub_class(sb3: bool) -> type[StubVectorEnv]:
    if not sb3:
        return _OfGymnasium
    base = importlib.import_module("stable_baselines3.common.vec_env").DummyVecEnv
    return type("StubVectorEnv", (_OfSb3, base), {})


class Group:
    """Lanes that step together behind their wrappers. Here that is one wrapped single env."""

    def __init__(self, env: Any, singles: Sequence[Any] = ()) -> None:
        self.env, self.singles = env, singles or [env]
        self.stubs: list[StubEnv] = [single.unwrapped for single in self.singles]

    @property
    def space(self) -> gym.Space:
        """That of one lane's actions."""
        return single_space(self.env, "action_space")

    def layers(self) -> list[object]:
        """From the outermost wrapper to the stub of the first lane."""
        *outer, core = layers_of(self.env)
        return outer + (layers_of(self.singles[0]) if isinstance(core, StubVectorEnv) else [core])

    def reset(self) -> list[object]:
        return [self.env.reset()[0]]

    def step(self, actions: list[object]) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(actions[0])
        return [observation], [reward], terminated or truncated, [info]

    def masks(self) -> list[Flags]:
        return [self.env.get_wrapper_attr("action_masks")()]


class VectorGroup(Group):
    """Vector wrappers, of which `env` is the outermost, around a stub."""

    def __init__(self, env: object, stub: StubVectorEnv) -> None:
        super().__init__(env, stub.singles)
        self._sb3, self._rows, self._lanes = is_sb3(stub), stub.rows, len(stub.singles)

    def reset(self) -> list[object]:
        found = self.env.reset()
        return batches.unstacked(found if self._sb3 else found[0], self._lanes)

    def step(self, actions: list[object]) -> Step:
        every = batches.rows(batches.stacked(actions), self._rows)
        (seen, rewards, *ends, infos), lanes = self.env.step(every), self._lanes
        ended = any(np.any(flags[:lanes]) for flags in ends)
        if isinstance(infos, dict):
            known = infos.keys() & self.stubs[0]._dynamics.info_keys
            infos = [{key: infos[key][lane] for key in known} for lane in range(lanes)]
        return batches.unstacked(seen, lanes), list(rewards[:lanes]), ended, infos[:lanes]

    def masks(self) -> list[Flags]:
        if self._sb3:
            return list(self.env.env_method("action_masks"))[: self._lanes]
        owner = next(layer for layer in layers_of(self.env) if hasattr(layer, "action_masks"))
        return list(owner.action_masks())[: self._lanes]
