"""`RecordRegret` and `RecordVectorRegret`."""

import importlib
import uuid
from collections import Counter
from typing import Any

import gymnasium as gym
import numpy as np

from relay_baselines.exact.models import model_of
from relay_baselines.recording.limits import Account, Totals
from relay_baselines.recording.meters import (
    REGRET,
    SLOTS,
    Due,
    Meter,
    VectorTotals,
    account_of,
    unpriced_problem,
)
from relay_gym import RelayEnv
from relay_gym.problem import Problem
from relay_gym.support import Flags, Floats
from relay_gym.wrapping.entry import warn_of_other_problem
from relay_gym.wrapping.layers import is_sb3, layers_of, library_name, outermost


class RecordRegret(Totals[float], gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Adds `info["regret"]`: what the step's choice cost against the best one.

    It goes over or under any other wrappers, since it reads the true state and the action that
    reached the env. A wrapper that reads `info["regret"]` goes around this one. A step of several
    slots pays for all of them, and slots that a wrapper beneath plays in its `reset` are free. If a
    wrapper makes a new env for each episode, put this one around each copy. Making the first one
    solves the scenario.

    The cost has the objective's unit, which for a scenario is bits. It is at the optimal prices,
    whatever prices the reward has. Its long-run mean is the policy's `priced_gap`, unless an
    unlimited queue grows for ever: no single choice is charged for bits that never leave. A short
    episode is charged as a part of an endless run, so bits left in the buffer keep their value.

    At fixed rate in independent slots a cost is exact. Elsewhere the values lie on a grid. In mixed
    and power modes a mean cost is within about 0.02% of the optimum's throughput. The best of a
    continuous range of powers is interpolated, which can move one step's cost by about 0.05% of
    that throughput.

    Args:
        env: One of relay-gym's, under any wrappers.

    Attributes:
        total_regret: The sum over all steps so far. A reset does not clear it.
        constrained_regret: `total_regret`, plus for each limit its optimal price times the size of
            its summed cost. Unused budget makes up for an earlier excess.
        violation: By the limit's name, its summed cost, or 0 if that is negative.
        sampling_floor: The optimum's own mean `constrained_regret`, in as many slots and in
            episodes as long. The first reading plays 2,048 episodes, which takes a few seconds.

    Raises:
        NotExact: The scenario has no known optimum, as on a trace.
    """

    def __init__(self, env: gym.Env) -> None:
        if not isinstance(getattr(env, "unwrapped", env), RelayEnv):
            hint = "; a vector env takes RecordVectorRegret" if hasattr(env, "num_envs") else ""
            raise TypeError(f"RecordRegret wraps a relay env, not {env!r}{hint}")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.total_regret = 0.0
        #: The meter adds to these sums. Their regret is only that of the last step.
        self._by_problem: dict[Problem, Due] = {}
        self._episodes: Counter[Problem] = Counter()
        self._starts = True  # whether the next slot is the first of an episode
        self._autoresets = "Autoreset" in map(library_name, layers_of(env))
        self._only_resets = False  # the next step
        self._attach()
        warn_of_other_problem(env)
        self._looked_outside = False

    def _attach(self) -> None:
        bare: Any = self.unwrapped
        problem = unpriced_problem(bare)
        self._meter = Meter(problem, model_of(problem).step_regret(), list(problem.limits))
        bare._observers[uuid.uuid4().hex] = self._meter
        self._problem = problem
        self._free = self._meter.due  # takes the slots that are played outside the agent's steps
        self._sums = self._by_problem.setdefault(problem, self._free.copy())

    def _follow_new_env(self) -> None:
        """A wrapper beneath may make a new env for each episode."""
        bare: Any = self.unwrapped
        if self._meter not in bare._observers.values():
            self._attach()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._only_resets, self._starts = False, True
        self._follow_new_env()
        if not self._looked_outside:  # at the wrappers around this one, which call this reset
            self._looked_outside = True
            warn_of_other_problem(outermost(self.unwrapped), beyond=self)
        return observation, info | {"regret": 0.0}

    def step(self, action: Any) -> Any:
        meter, sums = self._meter, self._sums
        sums[REGRET], earlier = 0.0, sums[SLOTS]
        if not self._only_resets:
            meter.due = sums
        try:
            result = self.env.step(action)
        finally:
            meter.due = self._free
        regret, slots = sums[REGRET], sums[SLOTS] - earlier
        result[4]["regret"] = regret
        self.total_regret += regret
        if self._starts and slots:
            self._episodes[self._problem] += 1
            self._starts = False
        if not slots or result[2] or result[3]:  # an autoreset may lie beneath
            ended = bool(result[2] or result[3])
            self._only_resets, self._starts = self._autoresets and ended, self._starts or ended
            self._follow_new_env()
        return result

    def _accounts(self) -> list[Account]:
        return [
            account_of(problem, list(problem.limits), sums, self._episodes[problem])
            for problem, sums in self._by_problem.items()
        ]

    def _joined(self, figures: list[float]) -> float:
        return float(sum(figures))


class RecordVectorRegret(VectorTotals, gym.vector.VectorWrapper):
    """`RecordRegret` for a vector env: native, sync or async, under any autoreset mode.

    `info["regret"]` has an entry for each copy in every step. It is 0 where a step only resets, and
    under "SameStep" `final_info` repeats the last one. The scenario is solved once for all workers.

    Args:
        env: A vector env. Around a `VecEnv` of Stable-Baselines3, this gives a `VecEnvWrapper` that
            does the same.

    Attributes:
        total_regret, constrained_regret, violation, sampling_floor: As in `RecordRegret`, with an
            entry for each copy.
    """

    def __new__(cls, *arguments: object, **keywords: object) -> Any:
        env = next(iter((*arguments, *keywords.values())), None)
        if is_sb3(env):
            return importlib.import_module("relay_baselines.recording.sb3").VecRecordRegret(env)
        return super().__new__(cls)

    def __init__(self, env: object) -> None:
        if not isinstance(env, gym.vector.VectorEnv):
            hint = "; a single env takes RecordRegret" if isinstance(env, gym.Env) else ""
            raise TypeError(f"RecordVectorRegret wraps a vector env, not {env!r}{hint}")
        super().__init__(env)
        self._start_recording(env)
        self._everyone = np.ones(self.num_envs, bool)
        mode = getattr(env.unwrapped, "autoreset_mode", None)
        self._same_step = mode == gym.vector.AutoresetMode.SAME_STEP
        self._ends: tuple[Flags, ...] = ()

    @property
    def autoreset_mode(self) -> gym.vector.AutoresetMode:
        """TorchRL looks for it on the outermost wrapper."""
        return self.metadata["autoreset_mode"]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        copies = (options or {}).get("reset_mask", True)  # Gymnasium takes it out of the options
        observations, infos = self.env.reset(seed=seed, options=options)
        self._end_episodes(np.asarray(copies, bool))
        self._meter.collect()  # slots that a wrapper played in its reset are not the agent's
        return observations, self._with(infos, np.zeros(self.num_envs))

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        earlier, self._ends = self._ends, (terminated, truncated)
        due = self._meter.collect(*(self._ends if self._same_step else earlier))
        costs = self._record(due, terminated, truncated)
        return observations, rewards, terminated, truncated, self._with(infos, costs)

    def _with(self, infos: Any, costs: Floats) -> Any:
        if isinstance(infos, list):  # beneath lies DictInfoToList
            for info, cost in zip(infos, costs.tolist(), strict=True):
                for each in (info, info.get("final_info", {})):
                    each["regret"] = cost
            return infos
        if "final_info" in infos:
            ended = infos["_final_info"]
            infos["final_info"] |= {"regret": costs * ended, "_regret": ended}
        infos["regret"], infos["_regret"] = costs, self._everyone
        return infos
