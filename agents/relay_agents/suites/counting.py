"""The envs that a learner gets. Each slot in any of them is counted, beneath all wrappers."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

import relay_baselines
from relay_agents.suites.records import Mark
from relay_baselines.exact.models import model_of
from relay_gym import RelayVectorEnv, Scenario, System
from relay_gym.dynamics.outcome import Outcome, Slots
from relay_gym.scenario.ids import ENTRY_POINTS, EPISODE_SLOTS
from relay_gym.support import Flags, checks

_MARKS, _LOGGED = 25, 100  # records in a budget
_MOST_NAMES = 12
_MEASURES = Mark._fields[2:]
_OPTIONS = ("max_episode_steps", "autoreset_mode", "initial_queue")
_OF_A_SYSTEM = EnvSpec("RelayChallenge-v0", **ENTRY_POINTS, max_episode_steps=EPISODE_SLOTS)
_ONE_PROCESS = (
    "the suite counts steps in the learner's own process, so its envs cannot go to another: "
    "use make_env(num_envs=N), which is also quicker"
)


class Tally:
    """Sums over the slots of all envs of one run. Copies of an env count here too.

    Attributes:
        refusal: Why the run does not count, even if the learner caught the error.
        logged: As in `SuiteRun`.
    """

    def __init__(self, scenario: object, budget: int, progress: Callable[[float], None]) -> None:
        self.step_regret = model_of(scenario).step_regret()
        self.refusal: str | None = None
        self._budget, self._progress, self._process = budget, progress, os.getpid()
        self.logged: dict[str, list[tuple[int, float | None]]] = {}
        self._marks: list[Mark] = []
        self._steps = self._due = 0
        self._regret = self._delivered = self._queue = self._power = 0.0

    def __deepcopy__(self, memo: object) -> "Tally":
        return self

    def __reduce__(self) -> NoReturn:
        raise ValueError(_ONE_PROCESS)

    @property
    def marks(self) -> list[Mark]:
        total = Mark(self._steps, self._regret, self._delivered, self._queue, self._power)
        return [*(mark for mark in self._marks if mark.steps < self._steps), total]

    def add(self, steps: int, regret: float, delivered: float, queue: float, power: float) -> None:
        if os.getpid() != self._process:  # a fork
            raise ValueError(_ONE_PROCESS)
        self._steps += steps
        self._regret += regret
        self._delivered += delivered
        self._queue += queue
        self._power += power
        if self._steps >= self._due:
            self._mark()

    def log(self, name: str, value: float) -> None:
        """Of a name's values, the first is kept, and the last in each hundredth of the budget."""
        if name not in self.logged and len(self.logged) == _MOST_NAMES:
            raise ValueError(f"a learner may log {_MOST_NAMES} names, and {name!r} is one more")
        kept, spacing = self.logged.setdefault(name, []), self._budget / _LOGGED
        if kept[1:] and kept[-1][0] // spacing == self._steps // spacing:
            kept.pop()
        kept.append((self._steps, value if math.isfinite(value) else None))

    def _mark(self) -> None:
        # A learner may finish the rollout that it is in.
        most = self._budget + max(self._budget // 10, 4096)
        if self._steps > most:
            self.refusal = (
                f"the learner went on past its budget of {self._budget:,} steps, over all its "
                f"envs: it may finish a rollout, but must stop by {most:,}"
            )
            raise ValueError(self.refusal)
        if self._due:
            self._marks = self.marks
        spacing = -(-self._budget // _MARKS)
        self._due = min((self._steps // spacing + 1) * spacing, most + 1)
        self._progress(min(self._steps / self._budget, 1.0))


class _OfOne:
    def __init__(self, tally: Tally) -> None:
        self._tally = tally

    def see(
        self, before: list[float], fading: object, outcome: Outcome, after: list[float], info: Any
    ) -> None:
        regret = self._tally.step_regret.of_slot(before, fading, outcome, after)
        self._tally.add(1, regret, *(info.get(name, 0.0) for name in _MEASURES))

    def see_reset(self) -> None:
        """A reset is free."""


class _OfMany:
    def __init__(self, tally: Tally, env: RelayVectorEnv) -> None:
        self._tally, self._keys = tally, env._keys

    def see(self, slots: Slots, ended: Flags | None) -> None:
        regrets = self._tally.step_regret.of_slots(slots)
        info = dict(zip(self._keys, slots.outputs, strict=False))
        columns = np.array([regrets, *(info.get(name, 0 * regrets) for name in _MEASURES)])
        played = columns if ended is None else columns[:, ~ended]
        self._tally.add(played.shape[1], *played.sum(axis=1).tolist())


class MakeEnv:
    """The `make_env` of a learner. `priced` tells whether it ever asked for the prices."""

    def __init__(self, scenario: Scenario | System, tally: Tally, seed: int) -> None:
        self._scenario, self._tally = scenario, tally
        self._seeds = np.random.SeedSequence(seed)
        self.priced = False

    def __deepcopy__(self, memo: object) -> "MakeEnv":
        return self

    def log(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> None:
        """Record numbers of the learner's own at its present count of steps, for the report."""
        for name, value in {**(values or {}), **named}.items():
            try:
                number = float(value.item() if hasattr(value, "item") else value)
            except (TypeError, ValueError, RuntimeError):
                raise ValueError(f"log takes numbers, and {name} is {value!r:.60}") from None
            self._tally.log(str(name), number)

    def __call__(
        self,
        num_envs: int | None = None,
        *,
        priced: bool = False,
        sb3: bool = False,
        **options: Any,
    ) -> Any:
        """A Gymnasium env; with `num_envs` the native vector env; with `sb3` too, a `VecEnv`."""
        scenario = self._scenario
        allowed = [x for x in _OPTIONS if x != "initial_queue" or isinstance(scenario, Scenario)]
        for name in sorted(options.keys() - {*allowed}):
            known = ", ".join(("num_envs", "priced", "sb3", *allowed))
            raise ValueError(f"make_env takes {known}; {name} is not the learner's to change")
        if checks.BOOLEAN("priced", priced):
            self.priced, prices = True, relay_baselines.solve(scenario).prices
            options |= {f"{name}_price": price for name, price in prices.items()}
        env: Any
        if num_envs is None and not checks.BOOLEAN("sb3", sb3):
            if "autoreset_mode" in options:
                raise ValueError("autoreset_mode is for a vector env: give num_envs too")
            if options.get("max_episode_steps", 0) is None:
                options["max_episode_steps"] = -1  # as gym.make spells "never"
            if isinstance(scenario, Scenario):
                env = gym.make("RelayFixed-v0", **scenario.to_dict() | options)
            else:
                env = gym.make(_OF_A_SYSTEM, system=scenario, **options)
            env.unwrapped._observers["suite"] = _OfOne(self._tally)
        else:
            options |= {"autoreset_mode": "disabled"} if sb3 else {}
            env = RelayVectorEnv(scenario, num_envs=1 if num_envs is None else num_envs, **options)
            env._observers["suite"] = _OfMany(self._tally, env)
        # So that a learner which seeds nothing of the env still repeats.
        fading, actions = self._seeds.spawn(2)
        env.unwrapped.np_random = np.random.default_rng(fading)
        env.action_space.seed(int(actions.generate_state(1)[0]))
        if not sb3:
            return env
        from relay_agents.training.vec_env import RelayVecEnv

        return RelayVecEnv(env)
