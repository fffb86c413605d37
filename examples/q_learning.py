"""Tabular Q-learning as a learner for the suite.

relay-gym suite examples/q_learning.py:learn --quick
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

DISCOUNT = 0.95


def learn(make_env: Any, steps: int, seed: int) -> Callable[[Any], list[int]]:
    env = make_env(priced=True)  # without the prices, nothing in the reward would keep a limit
    if not hasattr(env.action_space, "n"):
        raise NotImplementedError("a table needs discrete actions")
    rng, actions = np.random.default_rng(seed), int(env.action_space.n)
    values: dict[bytes, Any] = defaultdict(lambda: np.zeros(actions))
    visits: dict[bytes, Any] = defaultdict(lambda: np.zeros(actions))

    def cell(observation: Any) -> bytes:
        """Flags as they are, and capacities and queues in steps of two bits."""
        return np.minimum(np.ceil(observation / 2), 10).astype(np.int8).tobytes()

    state, mean = cell(env.reset(seed=seed)[0]), 0.0
    for step in range(steps):
        explores = rng.random() < max(0.02, 1 - 2 * step / steps)
        action = rng.integers(actions) if explores else values[state].argmax()
        observation, reward, _, truncated, _ = env.step(action)
        mean += (reward - mean) / min(step + 1, 1000)  # so that a new cell's 0 is a fair guess
        target = reward - mean + DISCOUNT * values[cell(observation)].max()
        visits[state][action] += 1
        values[state][action] += (target - values[state][action]) / visits[state][action] ** 0.6
        state = cell(env.reset()[0] if truncated else observation)

    best = {key: int(row.argmax()) for key, row in values.items()}
    return lambda observations: [best.get(cell(each), 0) for each in observations]
