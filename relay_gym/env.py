"""The single environment."""

from math import isfinite
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from relay_gym import values
from relay_gym.channels.feed import Feed
from relay_gym.episodes import ScenarioHolder, check_reset_options, initial_queues
from relay_gym.slot import INFO_KEYS, relay_power, score, transfer
from relay_gym.spaces import Flags, action_masks, observation_space, observe

Observation = NDArray[np.float32]

_RENDER_MODES = ["human", "rgb_array", "ansi"]
_PLAIN_INTEGERS = frozenset({int, np.int64, np.int32})


class RelayEnv(ScenarioHolder, gym.Env[Observation, Any]):
    """A source reaches a destination only through a half-duplex relay with a buffer.

    This is the system of N. Zlatanov and R. Schober, "Buffer-Aided Relaying With Adaptive Link
    Selection—Fixed and Mixed Rate Transmission", IEEE Trans. Inf. Theory 59(5), 2013. Both links
    fade, and in each slot the agent picks the one that is used.

    ## Action

    `Discrete(2)`: 0 is the source and 1 the relay, the paper's d_i. In power mode
    `Box(-1, 1, (2,))`: the relay sends if `a[0] > 0`, with power
    `peak * ((a[1] + 1) / 2) ** log2(peak / Γ)`. With `power_levels=K`, `Discrete(K + 1)`: the
    source, then K powers from silence to the peak.

    ## Observation

    `[O_S, O_R, log2(1 + r(i)), Q(i-1)]` as float32. O = 1 means that the link is up.

    ## Reward

    `(1 - c) * delivered + c * arrived - delay_price * delay_cost - power_price * power_cost`, with
    c = `arrival_credit`. The info holds these terms, and `dropped`, `queue`, `power` and `cost`.

    ## Start and end

    An episode starts with `initial_queue` bits and a fresh run of the fading, which depends on the
    seed alone. It never terminates; the registered IDs truncate it at 1,000 slots.

    ## Arguments

    A scenario in any form, and any field of `Scenario` as a keyword.
    """

    metadata: dict[str, Any] = {"render_modes": _RENDER_MODES, "render_fps": 8}  # noqa: RUF012

    def __init__(
        self, scenario: Any = None, /, *, render_mode: str | None = None, **fields: Any
    ) -> None:
        self._hold(scenario, fields)
        self.render_mode = (values.NONE | values.choice(*_RENDER_MODES))("render_mode", render_mode)
        self.observation_space = observation_space(self.scenario)
        self.action_space = self._actions.space
        self._choices = {a: (a > 0, power) for a, power in enumerate(self._actions.powers.tolist())}
        self._slot: tuple[bool, bool, float, float] | None = None
        self._queue = 0.0
        self._renderer: Any = None
        if self.render_mode is not None:
            from relay_gym.rendering import make_renderer

            fps = self.metadata["render_fps"]
            self._renderer = make_renderer(self.render_mode, self.scenario, fps)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, float]]:
        check_reset_options(options)
        super().reset(seed=values.SEED("seed", seed))
        self._queue = float(initial_queues(self.scenario, self.np_random, 1)[0])
        self._feed = Feed(self._channel, self.np_random, 1)
        self._slots: list[tuple[bool, bool, float, float]] = []
        observation = self._advance()
        if self._renderer is not None:
            self._renderer.reset(observation)
        return observation, dict.fromkeys(INFO_KEYS, 0.0) | {"queue": self._queue}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, float]]:
        if self._slot is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        choice = self._choices.get(action) if type(action) in _PLAIN_INTEGERS else None
        relay, power = choice or self._decode(action)
        link = self._link
        source_up, relay_up, relay_snr, capacity = self._slot
        delivered, arrived, overflowed, discarded, queue, power = transfer(
            link, self._queue, source_up, relay_up, relay_snr, capacity, relay, power
        )
        reward, delay_cost, power_cost, cost = score(link, delivered, arrived, queue, power)
        self._queue = queue
        info = {
            "delivered": delivered,
            "arrived": arrived,
            "dropped": overflowed + discarded,
            "queue": queue,
            "power": power,
            "delay_cost": delay_cost,
            "power_cost": power_cost,
            "cost": cost,
        }
        observation = self._advance()
        if self._renderer is not None:
            self._renderer.record(relay, info, observation)
        return observation, reward, False, False, info

    def _decode(self, action: Any) -> tuple[bool, float]:
        if self._choices:
            return self._choices[self._actions.checked(action, 1)[0]]
        plain = type(action) is np.ndarray and action.shape == (2,) and action.dtype.kind == "f"
        node, level = (action if plain else self._actions.checked(action, 1)[0]).tolist()
        if not (isfinite(node) and isfinite(level)):
            raise self._actions.error([node, level])
        level = -1.0 if level < -1.0 else 1.0 if level > 1.0 else level
        return node > 0.0, relay_power(self._link, level)

    def _advance(self) -> Observation:
        """Move on to the next slot of the fading, and observe it."""
        if not self._slots:
            # A block is kept in reverse, so that each slot is a cheap pop from the end.
            source_snr, relay_snr, capacity = (column[::-1, 0] for column in self._feed.draw())
            source_up = source_snr >= self._link.source_threshold
            relay_up = relay_snr >= self._link.relay_threshold
            columns = (source_up, relay_up, relay_snr, capacity)
            self._slots = list(zip(*(column.tolist() for column in columns), strict=True))
            self._observations = list(observe(self.scenario, source_up, relay_up, capacity, 0.0))
        self._slot = self._slots.pop()
        observation: Observation = self._observations.pop()
        observation[3] = self._queue
        return observation

    def action_masks(self) -> Flags:
        """Which discrete actions are worth taking now; see `relay_gym.action_masks`."""
        if self._slot is None:
            raise gym.error.ResetNeeded("call reset() before action_masks()")
        source_up, relay_up, _, capacity = self._slot
        seen = np.array([source_up, relay_up, capacity, self._queue], np.float32)
        return action_masks(self.scenario, seen)

    def render(self) -> Any:
        return None if self._renderer is None else self._renderer.render()

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
