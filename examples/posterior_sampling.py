"""Posterior sampling (Osband et al., 2013) as a learner, for exploration and for long delays.

relay-gym suite examples/posterior_sampling.py:learn --suite challenge --tasks exploration,credit

It counts what follows each action in each observation. Now and then it draws one model from the
posterior, and acts for the best long-run mean in that model, so no discount hides a late reward.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

MOST_STATES = 5000
SWEEPS = 300  # of value iteration for each model, which start from the values of the last


def learn(make_env: Any, steps: int, seed: int, every: int = 500, prior: float = 0.1) -> Iterator:
    env = make_env(max_episode_steps=None)
    if not hasattr(env.action_space, "n"):
        raise NotImplementedError("a table needs discrete actions")
    rng, actions = np.random.default_rng(seed), int(env.action_space.n)
    states: dict[bytes, int] = {}
    counts: Counter[tuple[int, int]] = Counter()  # by the pair of state and action, and next state
    earned, values = np.zeros(MOST_STATES * actions), np.zeros(MOST_STATES + 1)

    def state_of(observation: np.ndarray) -> int:
        """Those that find no room in the table share its last state."""
        return states.setdefault(observation.tobytes(), min(len(states), MOST_STATES - 1))

    def best_actions(sampled: bool) -> np.ndarray:
        """In a model from the posterior, or else in the mean of what was seen."""
        known = min(len(states), MOST_STATES)
        (pairs, later), seen = np.array(list(counts)).T, np.array(list(counts.values()), float)
        visits = np.bincount(pairs, seen, known * actions)
        rewards = earned[: known * actions] / np.maximum(visits, 1)
        weights, unseen = seen, 1.0 * (visits == 0)
        if sampled:  # Dirichlet for the next state, and normal for the mean reward
            weights, unseen = rng.gamma(seen), rng.gamma(prior, size=len(visits)) + 1e-300
            rewards += rng.normal(size=len(visits)) / np.sqrt(visits + 1) * rewards.std()
        total = np.bincount(pairs, weights, len(visits)) + unseen
        moves = csr_array((weights / total[pairs], (pairs, later)), (len(visits), known))
        own = values[:known]
        for _ in range(SWEEPS if sampled else 10 * SWEEPS):
            # An outcome that was never seen is hoped to be the best, but not in the final policy.
            elsewhere = own.max() + 1 if sampled else own.min()
            worth = (rewards + moves @ own + unseen / total * elsewhere).reshape(known, actions)
            own += (worth.max(axis=1) - own) / 2  # half steps converge in periodic chains too
            own -= own[0]
        return worth.argmax(axis=1)

    state, plan = state_of(env.reset(seed=seed)[0]), np.zeros(0, int)
    for step in range(1, steps + 1):
        action = plan[state] if state < len(plan) else rng.integers(actions)
        observation, reward, *_ = env.step(action)
        pair, state = state * actions + action, state_of(observation)
        counts[pair, state] += 1
        earned[pair] += reward
        if step % every == 0:
            plan = best_actions(sampled=True)
        if step % max(steps // 10, 1) == 0 or step == steps:
            make_env.log(states=len(states))
            best = best_actions(sampled=False)
            table = {key: int(best[at]) for key, at in states.items()}
            yield lambda seen, table=table: [table.get(each.tobytes(), 0) for each in seen]
