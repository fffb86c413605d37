"""RLlib: PPO on a remote worker, with a power price that adapts while it runs.

Ray reports to the outside even with its usage statistics off. The wrapper takes its network away.

Usage: .ci/offline python examples/rllib_ppo.py
"""

from typing import Any

import gymnasium as gym
import numpy as np
import ray
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.tune import register_env

import relay_baselines
import relay_gym

# A remote worker has not imported relay_gym. The prefix makes Gymnasium do that.
ENV_ID = "relay_gym:RelayPower-v0"
FIELDS = {
    "snr_db": 12,
    "power_budget_db": 11,
    "power_levels": 3,
    "buffer_size": 8,
    "power_price": 0,
    "arrival_credit": 0.5,
}
PRICE_STEP = 0.2


def log_cost(*, episode: Any, metrics_logger: Any, **_: Any) -> None:
    metrics_logger.log_value("power_cost", episode.get_infos(-1)["power_cost"], window=2048)


def make_env(fields: dict[str, Any]) -> gym.Env:
    return relay_baselines.RecordRegret(gym.make(ENV_ID, **fields))


def main(seed: int = 0) -> None:
    ray.init(address="local", num_cpus=2, include_dashboard=False)
    register_env("relay", make_env)
    algorithm = (
        PPOConfig()
        .environment("relay", env_config=FIELDS)
        .env_runners(num_env_runners=1, num_envs_per_env_runner=16)
        .callbacks(on_episode_step=log_cost)
        .rl_module(model_config=DefaultModelConfig(fcnet_hiddens=[64, 64]))
        .training(train_batch_size_per_learner=1024, minibatch_size=256, num_epochs=4)
        .training(lr=3e-3, gamma=0.9, lambda_=0.8, vf_clip_param=float("inf"))
        .debugging(seed=seed)
        .build_algo()
    )

    def call_envs(name: str, **arguments: Any) -> Any:
        """Call a method, or read an attribute, of every env on the remote worker."""
        (results,) = algorithm.env_runner_group.foreach_env_runner(
            lambda runner: runner.env.unwrapped.call(name, **arguments), local_env_runner=False
        )
        return results

    scenario: relay_gym.Scenario = call_envs("scenario")[0]
    print(scenario)

    price = 0.0
    for _ in range(24):
        # Dual ascent: the price rises while the power is over its budget.
        cost = algorithm.train()["env_runners"]["power_cost"]
        price = max(0.0, price + PRICE_STEP * cost)
        call_envs("set_prices", power_price=price)
    print("Prices on the workers:", sorted(set(call_envs("power_price"))))
    print(f"Regret while learning: {sum(call_envs('total_regret')):.0f} bits")

    module = algorithm.get_module()
    algorithm.stop()
    ray.shutdown()

    def policy(observations: np.ndarray) -> np.ndarray:
        outputs = module.forward_inference({"obs": torch.tensor(observations)})
        return outputs["action_dist_inputs"].argmax(-1).numpy()

    print(relay_baselines.regret(policy, scenario))


if __name__ == "__main__":
    main()
