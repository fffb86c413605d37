"""PPO on a stack of the latest observations and actions, as a learner with memory.

relay-gym suite examples/frame_stack_ppo.py:learn --suite challenge --tasks memory

With its actions in the stack, a policy can also use them as notes, and so outlast its frames.
"""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnvWrapper


class Frames:
    """A frame has a flag for each action, and for each whole value above 0 of each field."""

    def __init__(self, envs: Any, count: int) -> None:
        tops = envs.observation_space.high
        if not hasattr(envs.action_space, "n") or tops.max() > 1000:
            raise NotImplementedError("its flags need discrete actions and small whole numbers")
        pairs = [(field, x) for field, top in enumerate(tops) for x in range(1, int(top) + 1)]
        self.fields, self.values = np.transpose(pairs)
        self.actions = np.arange(envs.action_space.n)
        self.width = count * (len(pairs) + len(self.actions))

    def start(self, seen: np.ndarray) -> np.ndarray:
        return self.pushed(np.zeros((len(seen), self.width)), np.full(len(seen), -1), seen)

    def pushed(self, stacks: np.ndarray, actions: np.ndarray, seen: np.ndarray) -> np.ndarray:
        flags = [seen[:, self.fields] == self.values, actions[:, None] == self.actions]
        return np.hstack([*flags, stacks], dtype=np.float32)[:, : self.width]


class Stacked(VecEnvWrapper):
    def __init__(self, envs: Any, frames: Frames) -> None:
        super().__init__(envs, Box(0, 1, (frames.width,)))
        self.frames = frames

    def reset(self) -> np.ndarray:
        self.stacks = self.frames.start(self.venv.reset())
        return self.stacks

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions
        self.venv.step_async(actions)

    def step_wait(self) -> Any:
        seen, *rest = self.venv.step_wait()
        self.stacks = self.frames.pushed(self.stacks, self.actions, seen)
        return self.stacks, *rest


class Policy:
    """Its state is the stacks so far, and the last actions."""

    def __init__(self, model: PPO, frames: Frames) -> None:
        self.network, self.frames = model.policy, frames

    def predict(self, seen: np.ndarray, state: Any = None) -> Any:
        stacks = self.frames.start(seen) if state is None else self.frames.pushed(*state, seen)
        actions, _ = self.network.predict(stacks, deterministic=True)
        return actions, (stacks, actions)


def learn(make_env: Any, steps: int, seed: int, frames: int = 8, gamma: float = 0.9) -> Policy:
    envs = make_env(num_envs=64, sb3=True, max_episode_steps=None)
    stack = Frames(envs, frames)
    model = PPO(
        "MlpPolicy",
        Stacked(envs, stack),
        learning_rate=3e-3,
        n_steps=32,
        batch_size=512,
        n_epochs=8,
        gamma=gamma,
        gae_lambda=0.8,
        ent_coef=0.01,
        policy_kwargs={"net_arch": [64], "activation_fn": torch.nn.ReLU},
        seed=seed,
    )
    return Policy(model.learn(steps), stack)
