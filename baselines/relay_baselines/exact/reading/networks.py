"""The action distributions of Stable-Baselines3's policies."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy.special import softmax

from relay_baselines.exact.engine.errors import NotExact
from relay_baselines.exact.reading.gaussian import Gaussian
from relay_gym.policies.answers import Odds, as_array


def sampling_law(model: Any) -> Callable[[Any, Any], Any]:
    """law(observations, masks) is what `model.predict(..., deterministic=False)` draws from."""
    torch = sys.modules["torch"]
    network = getattr(model, "policy", model)
    space: Any = network.action_space
    if getattr(getattr(network, "actor", network), "use_sde", False):
        raise NotExact.because("the policy's state-dependent noise has memory: use deterministic")
    if getattr(space, "start", 0):
        raise NotExact.because(f"Stable-Baselines3 ignores that {space} starts at {space.start}")
    if type(space) not in (spaces.Discrete, spaces.Box):
        raise NotExact.because(f"a draw from {space} cannot be read: use deterministic")

    def law(observations: Any, masks: Any) -> Any:
        network.set_training_mode(False)
        with torch.no_grad():
            tensor = network.obs_to_tensor(observations)[0]
            if hasattr(network, "get_distribution"):  # PPO, A2C, TRPO, MaskablePPO
                drawn = network.get_distribution(tensor).distribution
                if isinstance(space, spaces.Box):
                    return Gaussian(as_array(drawn.mean), as_array(drawn.stddev), clipped=True)
                logits = as_array(drawn.logits)
                if masks is not None:  # as the library does: with all masked, all are as likely
                    logits[~masks.astype(bool)] = -1e8
                return Odds(softmax(logits, axis=1))
            if hasattr(getattr(network, "actor", None), "get_action_dist_params"):  # SAC, TQC
                mean, log_deviation, _ = map(as_array, network.actor.get_action_dist_params(tensor))
                return Gaussian(mean, np.exp(log_deviation), (space.low, space.high))

        greedy = network.predict(observations, deterministic=True)[0]
        if isinstance(space, spaces.Box):  # TD3 and DDPG add no noise in `predict`
            return greedy
        explores = getattr(model, "exploration_rate", 0.0)  # DQN
        return Odds((1 - explores) * np.eye(space.n)[greedy] + explores / space.n)

    return law
