"""Build SB3's models from settings."""

import inspect
import math
from contextlib import ExitStack
from typing import Any

from relay_agents.extras import train_extra
from relay_agents.training import network as layers
from relay_agents.training.learning_policy import LearningPolicy
from relay_agents.training.scales import Scales
from relay_agents.training.settings import KEYWORDS, NETWORK, Settings, learns_potential
from relay_agents.vec_env import RelayVecEnv, make_vec_env
from relay_gym import Scenario
from relay_gym.channels.identity import has_independent_slots
from relay_gym.dynamics.network.slot import network_parameters
from relay_gym.policies.generators import borrowed_generators
from relay_gym.scenario.rules import NETWORK_FIELDS, network_field

with train_extra():
    import torch
    from stable_baselines3 import DQN, PPO, SAC

_CLASSES: dict[str, Any] = {"ppo": PPO, "dqn": DQN, "sac": SAC}
_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}

#: The arguments of the input layer, or None for raw observations.
Inputs = dict[str, float | None] | None
Weights = dict[str, Any]


def as_learned(scenario: Scenario, settings: Settings) -> Scenario:
    """Without a source's SNR that the inputs leave out. Then checkpoints get exact scores."""
    unused = settings["scale_inputs"] and has_independent_slots(scenario)
    if unused and not network_field(scenario):
        return scenario.replace(observe_source_snr=False)
    return scenario


def inputs_for(scenario: Scenario, scales: Scales) -> Inputs:
    shared: dict[str, float | None] = {
        "capacity_mean": scales.capacity_mean if scenario.observe_snr else 0.0,
        "capacity_spread": scales.capacity_spread,
        "queue_range": scales.queue,
        "source_rate": scenario.source_rate,
    }
    if not network_field(scenario):
        if scenario.observe_source_snr:
            shared |= {"source_mean": scales.source_mean, "source_spread": scales.source_spread}
        return shared | {
            "relay_rate": scenario.relay_rate if scenario.mode == "fixed" else None,
            "buffer_size": scenario.buffer_size,
        }
    params = network_parameters(scenario)
    # At a fixed rate an SNR adds to a link's flag only what it foretells. Where it foretells
    # nothing it would be noise to the learner, and would bar exact scores.
    foretells = not has_independent_slots(scenario)
    return shared | {
        "capacity_mean": scales.capacity_mean,
        "room": params.room if math.isfinite(params.room) else None,
        "relays": params.relays,
        "deadline": params.deadline,
        "relay_snr": foretells and params.observe_snr,
        "source_snr": foretells and params.observe_source_snr,
    }


def build_model(
    algo: str,
    env: RelayVecEnv,
    settings: Settings,
    inputs: Inputs,
    seed: int | None,
    learning: bool = False,
    long_queue: bool = False,
) -> Any:
    """An untrained model on the CPU, where networks this small are quickest.

    With `learning` it is to learn under a learned potential. Else it is made of SB3's own classes.
    With `long_queue`, the inputs for a learned potential level off at the longest queue.
    """
    network = {name: settings[name] for name in NETWORK if name in settings}
    if "activation" in network:
        network["activation_fn"] = _ACTIVATIONS[network.pop("activation")]
    if inputs is not None:
        layer = _input_layer(inputs, settings, long_queue)
        network |= {"features_extractor_class": layer, "features_extractor_kwargs": inputs}

    keywords = {name: settings[name] for name in KEYWORDS[algo] if name in settings}
    if settings["anneal_to"] < 1:
        default = inspect.signature(_CLASSES[algo]).parameters["learning_rate"].default
        rate = keywords.get("learning_rate", default)
        keywords["learning_rate"] = layers.FallingRate(rate, settings["anneal_to"])
    kind, policy = (_QuietPPO, LearningPolicy) if learning else (_CLASSES[algo], "MlpPolicy")
    if learning:  # the usual momentum would make the policy follow its prices late
        network["optimizer_kwargs"] = {"fused": True, "betas": (0.5, 0.999)}
    return kind(policy, env, policy_kwargs=network, seed=seed, device="cpu", **keywords)


def _input_layer(inputs: dict[str, float | None], settings: Settings, long_queue: bool) -> type:
    if "relays" in inputs:
        return layers.ScaledRows
    if "source_mean" in inputs:
        return layers.ScaledWithSourceSnr
    if not learns_potential(settings):
        return layers.ScaledInputs
    return layers.ScaledUpToLongest if long_queue else layers.ScaledWithRoom


class _QuietPPO(PPO):
    def _update_info_buffer(self, infos: Any, dones: Any = None) -> None:
        """To look through a thousand empty infos would take a tenth of the time."""


def rebuild_model(
    algo: str, scenario: Scenario, settings: Settings, inputs: Inputs, weights: Weights, steps: int
) -> Any:
    """A model with given weights and no env, like one from SB3's `load`."""
    # Only the spaces matter here, and the scenario's trace or own channel may be gone.
    shape = ["mode", "source_rate", "relay_rate", "buffer_size", "power_levels"]
    shape += ["observe_source_snr", *NETWORK_FIELDS]
    env = make_vec_env({name: getattr(scenario, name) for name in shape}, settings["n_envs"])
    long_queue = "features_extractor.longest" in weights
    with own_torch_state():
        model = build_model(algo, env, settings, inputs, seed=None, long_queue=long_queue)
    model.policy.load_state_dict(weights)
    model.env = None
    model.num_timesteps = steps
    return model


def own_torch_state() -> ExitStack:
    """A context on one thread. It restores the thread count and the generators that SB3 seeds."""
    restore = borrowed_generators()
    restore.callback(torch.set_num_threads, torch.get_num_threads())
    torch.set_num_threads(1)
    return restore
