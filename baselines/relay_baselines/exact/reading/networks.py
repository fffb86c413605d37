"""The action distributions of Stable-Baselines3's policies."""

import sys
from typing import Any

import numpy as np
from scipy.special import ndtr, roots_legendre, softmax

from relay_baselines.exact.finite.errors import NotExact
from relay_baselines.exact.reading.choices import Choices, Reader, certain_power, discrete_choices
from relay_gym import Scenario, action_masks
from relay_gym.support import Floats, Observations
from relay_gym.systems.one_relay.slot import relay_power, slot_parameters
from relay_gym.systems.one_relay.spaces import RelayActions

_LIBRARIES = ("stable_baselines3.", "sb3_contrib.")
_DEVIATIONS = 4.5
_SATURATED = 6.0  # where tanh is as good as 1


def known_network(policy: Any) -> Any:
    """The SB3 model or policy behind `policy`, if it acts by the library's own memoryless code."""
    model = getattr(policy, "sb3_model", policy)
    network = getattr(model, "policy", model)
    methods = [getattr(model, "predict", None), getattr(network, "predict", None)]
    if not all(getattr(method, "__module__", "").startswith(_LIBRARIES) for method in methods):
        return None
    if hasattr(network, "lstm_actor"):
        raise NotExact.because("the policy is recurrent, so it has memory")
    return model


def sampling_reader(model: Any, scenario: Scenario, nodes: int) -> Reader:
    """What `model.predict(..., deterministic=False)` does, with `nodes` for a continuous power."""
    torch = sys.modules["torch"]
    network = getattr(model, "policy", model)
    actions = RelayActions(scenario)
    if getattr(getattr(network, "actor", network), "use_sde", False):
        raise NotExact.because("the policy's state-dependent noise has memory: use deterministic")

    def read(observations: Observations) -> Choices:
        network.set_training_mode(False)
        with torch.no_grad():
            tensor = network.obs_to_tensor(observations)[0]
            if hasattr(network, "get_distribution"):  # PPO, A2C, TRPO, MaskablePPO
                law = network.get_distribution(tensor).distribution
                if not actions.discrete:
                    return _gaussian(scenario, _array(law.mean), _array(law.stddev), False, nodes)
                logits = _array(law.logits)
                if "maskable" in network.predict.__module__:
                    logits[~action_masks(scenario, observations)] = -np.inf
                return discrete_choices(actions, softmax(logits, axis=1))
            if hasattr(getattr(network, "actor", None), "get_action_dist_params"):  # SAC, TQC
                mean, log_deviation, _ = network.actor.get_action_dist_params(tensor)
                return _gaussian(scenario, _array(mean), np.exp(_array(log_deviation)), True, nodes)

        greedy = network.predict(observations, deterministic=True)[0]
        if not actions.discrete:  # TD3 and DDPG add no noise in `predict`
            relay, power = actions.decode(greedy, len(greedy))
            return certain_power(relay.astype(np.float64), power)
        explores, count = getattr(model, "exploration_rate", 0.0), len(actions.powers)  # DQN
        return discrete_choices(actions, (1 - explores) * np.eye(count)[greedy] + explores / count)

    return read


def _array(tensor: Any) -> Floats:
    return np.asarray(tensor.cpu().numpy(), np.float64)


def _gaussian(
    scenario: Scenario, mean: Floats, deviation: Floats, squashed: bool, nodes: int
) -> Choices:
    """Independent normal components, either clipped to the box or squashed into it by tanh."""
    if squashed:  # the integrand is flat at both ends, where the midpoint rule converges quickest
        edge, points, weights = _SATURATED, (2 * np.arange(nodes) + 1) / nodes - 1, np.ones(nodes)
    else:
        edge, (points, weights) = 1.0, roots_legendre(nodes)
    centre, spread = mean[:, 1:], deviation[:, 1:]
    low, high = (
        np.clip((side - centre) / spread, -_DEVIATIONS, _DEVIATIONS) for side in (-edge, edge)
    )
    inside = (low + high) / 2 + (high - low) / 2 * points
    below, above = ndtr(low), ndtr(-high)
    density = weights * np.exp(-(inside**2) / 2)
    density *= np.maximum(1 - below - above, 0) / density.sum(axis=1, keepdims=True)
    level = centre + spread * np.hstack([low, inside, high])
    level = np.tanh(level) if squashed else np.clip(level, -1, 1)
    powers = relay_power(slot_parameters(scenario), level)
    return Choices(ndtr(mean[:, 0] / deviation[:, 0]), powers, np.hstack([below, density, above]))
