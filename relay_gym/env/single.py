"""The single environment."""

from collections.abc import Iterator
from math import isfinite
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from relay_gym.dynamics.outcome import Choice, Fading
from relay_gym.env.base import ScenarioHolder
from relay_gym.rendering import RENDER_MODES, make_renderer, render_modes
from relay_gym.support import Flags, Observations, checks

_PLAIN_INTEGERS = frozenset({int, np.int64, np.int32})
_ARRAY, _FLOATS = np.ndarray, (np.dtype(np.float32), np.dtype(np.float64))


class _Unpacked:
    """The fields of a named tuple, which plain Python reads much faster here."""

    def __init__(self, fields: NamedTuple) -> None:
        for name, value in fields._asdict().items():
            setattr(self, name, value)


class RelayEnv(ScenarioHolder, gym.Env[Observations, Any]):
    """A source reaches a destination only through a half-duplex relay with a buffer.

    This is the system of N. Zlatanov and R. Schober, "Buffer-Aided Relaying With Adaptive Link
    Selection—Fixed and Mixed Rate Transmission", IEEE Trans. Inf. Theory 59(5), 2013. Both links
    fade, and in each slot the agent picks the one that is used. Data is in bits per symbol. Given a
    `System`, this class is the env of that system.

    ## Action

    - Fixed and mixed modes have `Discrete(2)`: 0 is the source and 1 the relay, the paper's d_i.
    - Power mode has `Box(-1, 1, (2,))`. The relay sends if `a[0] > 0`, with the power `peak *
      ((a[1] + 1) / 2) ** log2(peak / Γ)`: silence at −1, the budget Γ at 0, and the peak at 1.
      Values outside the box are clipped.
    - `power_levels=K` gives `Discrete(K + 1)`: the source, then K powers from silence to the peak.
    - `relays=K` gives `Discrete(2K)`: 2k is the source to relay k, and 2k + 1 is relay k onward.

    Any other action, NaN included, raises a `ValueError` and leaves the env as it was.

    ## Observation

    `[O_S, O_R, log2(1 + r(i)), Q(i-1)]` as float32, with such a row for each relay, end to end. O
    is 1 if the link carries its rate in the slot that is to be played. The capacity of the relay's
    link is at most 64, and 0 with `observe_snr=False`. Q is the bits in the buffer. Outside fixed
    mode O_R is only a hint, since the relay can send at any SNR.

    `observe_source_snr` adds `log2(1 + s(i))` to a row. `deadline=D` then adds D flags: flag a,
    from 0, is 1 if the relay holds a packet whose delay would be a + 1 if it were sent now.

    ## One slot

    - The source sends a packet of `source_rate` bits if its link is up. A packet that does not fit
      is dropped whole, and its power is spent.
    - The relay sends what it has: up to `relay_rate` bits if its link is up (fixed mode), or up to
      the capacity at its power (mixed and power modes).
    - A node with no link or no data is silent, and spends no power. But with `retransmit=False` the
      relay sends into an outage, spends its power and loses the packet.
    - Under `deadline=D`, a packet received in slot i can be delivered in slots i + 1 to i + D, and
      then expires. A relay sends its oldest packet first.
    - With `outdated_csi`, the observed links are those of the slot before, and the queue is
      current. No node knows that its link is down, so the chosen one spends its power, and only an
      empty relay stays silent. In an outage the source's packet does not arrive, and the relay
      keeps its own unless `retransmit=False`.

    ## Reward and info

    The reward is `(1 - c) * delivered + c * arrived - delay_price * delay_cost - power_price *
    power_cost`, with c = `arrival_credit`. Every info, that of `reset` too, has these floats:

    - `delivered` and `arrived`: the bits that reached the destination, and that entered a buffer.
    - `dropped`: the bits that overflowed, were discarded or expired.
    - `queue`: Q(i), the bits in all relays after the slot.
    - `power`: the linear power spent, in the units of the transmit SNR.
    - `delay_cost`: Q(i) − `max_delay` × `delivered`, or 0 without a delay limit.
    - `power_cost`: `power` / Γ − 1, or 0 outside power mode.
    - `cost`: `delay_cost` where there is a delay limit, and else `power_cost`.

    ## Start and end

    An episode starts with `initial_queue` bits and a fresh run of the fading, which depends on the
    seed alone. It never terminates, and the registered IDs truncate it at 1,000 slots. An env can
    be deep-copied or pickled at any slot.

    Args:
        scenario: A `Scenario` or a `System`; or the ID, file, dict of fields or env of one.
        render_mode: "rgb_array" gives pixels without a display: 400 × 640, or for a network 800
            wide and up to 896 high. "ansi" gives text, and is the only form that a `System` has.
            "human" shows 8 frames a second, in a window or else in the terminal. A frame has the
            slot just played and the last 60. In a network's history, a cell's shade is the share of
            the links that are up.
        priced: True puts the optimal prices into the reward, and False none.
        fields: Changes to the scenario, or to the system's fields.
    """

    metadata: dict[str, Any] = {"render_modes": [*RENDER_MODES], "render_fps": 8}  # noqa: RUF012

    def __init__(
        self,
        scenario: object = None,
        /,
        *,
        render_mode: str | None = None,
        priced: bool | None = None,
        **fields: object,
    ) -> None:
        self._hold(scenario, priced, fields)
        # In Gymnasium 1.1 and 1.2 a vector env writes its autoreset mode into this dict.
        self.metadata = dict(self.metadata)
        if (modes := render_modes(self._dynamics)) != RENDER_MODES:
            self.metadata["render_modes"] = [*modes]
        self.render_mode = (checks.NONE | checks.choice(*modes))("render_mode", render_mode)
        dynamics, actions = self._dynamics, self._dynamics.actions
        self.observation_space, self.action_space = dynamics.observation_space, actions.space
        self._params = _Unpacked(dynamics.params)
        table, listed = actions.table.tolist(), range(actions.space.n if actions.discrete else 0)
        self._choices = {each: actions.choose(self._params, table, each) for each in listed}
        self._rules = self._params, actions.choose, dynamics.show_state, dynamics.report
        self._shape = actions.space.shape
        self._fading: Any = None
        self._renderer: Any = None
        if self.render_mode is not None:
            fps = self.metadata["render_fps"]
            self._renderer = make_renderer(self.render_mode, self._problem, fps)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, float]]:
        """Start an episode, and return its first observation and info.

        Args:
            seed: Fixes the fading, so that two policies can meet the same channel.
            options: Unused.
        """
        self._check_reset_options(options)
        super().reset(seed=checks.SEED("seed", seed))
        self._state = self._dynamics.start(self.np_random, 1)[0].tolist()
        self._feed = self._dynamics.feed(self._channel, self.np_random, 1)
        self._fading, observation = self._draw()
        self._dynamics.show_state(self._params, self._state, observation)
        if self._renderer is not None:
            self._renderer.reset(observation)
        for observer in self._observers.values():
            observer.see_reset()
        return observation, self._dynamics.first_info(self._state)

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, float]]:
        """Play one slot, and return what Gymnasium's `step` does.

        Args:
            action: A member of `action_space`.
        """
        if self._fading is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        # The usual actions are read in place: each call here costs a few percent of a step.
        (params, choose, show_state, report), step = self._rules, self._dynamics.step
        state, choice = self._state, None
        if not self._shape:
            choice = self._choices.get(action) if type(action) in _PLAIN_INTEGERS else None
        elif type(action) is _ARRAY and action.dtype in _FLOATS and action.shape == self._shape:
            link, level = numbers = action.tolist()
            choice = choose(params, None, numbers) if isfinite(link + level) else None
        choice = choice or self._checked_choice(action)
        before = state[:] if self._observers else state
        outcome = step(params, state, self._fading, choice)
        reward, info = report(self._pricing, outcome)
        if self._observers:
            for observer in self._observers.values():
                observer.see(before, self._fading, outcome, state, info)
        self._fading, observation = next(self._ahead, None) or self._draw()
        show_state(params, state, observation)
        if self._renderer is not None:
            self._renderer.record(int(choice[0]), info, observation)
        return observation, reward, False, False, info

    def _checked_choice(self, action: ArrayLike) -> Choice:
        actions = self._dynamics.actions
        valid = actions.checked(action, 1)[0].tolist()
        return (
            self._choices[valid] if actions.discrete else actions.choose(self._params, None, valid)
        )

    def _draw(self) -> tuple[Fading, Observations]:
        """Draw a block of slots, each with the start of its observation, and take the first."""
        columns = [column[:, 0] for column in self._feed.draw()]
        seen = np.empty((len(columns[0]), *self._dynamics.observation_space.shape), np.float32)
        by_link = [np.moveaxis(column, 0, -1) for column in columns]
        self._dynamics.show_fading(self._params, by_link, seen.T)
        slots = zip(*(column.tolist() for column in columns), strict=True)
        self._ahead: Iterator[tuple[Fading, Observations]] = zip(slots, seen, strict=False)
        return next(self._ahead)

    def action_masks(self) -> Flags:
        """Which discrete actions are worth taking now; see `relay_gym.action_masks`."""
        if self._fading is None:
            raise gym.error.ResetNeeded("call reset() before action_masks()")
        return self._dynamics.masks(self._observation().astype(np.float64))

    def _observation(self) -> Observations:
        seen = np.empty(self._dynamics.observation_space.shape, np.float32)
        self._dynamics.show_fading(self._params, self._fading, seen)
        self._dynamics.show_state(self._params, self._state, seen)
        return seen

    def render(self) -> Any:
        return None if self._renderer is None else self._renderer.render()

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
