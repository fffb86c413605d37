"""Tianshou: DQN with the paper's one-bit feedback.

Usage: python examples/tianshou_dqn.py
"""

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

import relay_baselines
import relay_gym

ENV_ID = "RelayFixed-v0"
FIELDS = {"snr_db": 7, "buffer_size": 8, "observe_snr": False, "arrival_credit": 0.5}
STEPS = 8_000


def main(seed: int = 0) -> None:
    scenario = relay_gym.Scenario.from_id(ENV_ID, **FIELDS)
    print(scenario)

    recorded = [relay_baselines.RecordRegret(gym.make(ENV_ID, **FIELDS)) for _ in range(16)]
    envs = DummyVectorEnv([lambda env=env: env for env in recorded])
    envs.seed(seed)
    torch.manual_seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (Tianshou explores with NumPy's global generator)

    network = Net(state_shape=4, action_shape=2, hidden_sizes=[64, 64])
    algorithm = DQN(
        policy=DiscreteQLearningPolicy(
            model=network, action_space=envs.action_space[0], eps_training=0.2
        ),
        optim=AdamOptimizerFactory(lr=3e-3),
        gamma=0.9,
        target_update_freq=25,
    )
    collector = Collector(algorithm, envs, VectorReplayBuffer(STEPS, 16), exploration_noise=True)
    algorithm.run_training(
        OffPolicyTrainerParams(
            training_collector=collector,
            max_epochs=1,
            epoch_num_steps=STEPS,
            collection_step_num_env_steps=160,
            update_step_num_gradient_steps_per_sample=0.05,
            batch_size=128,
            show_progress=False,
        )
    )

    print(f"Regret while learning: {sum(env.total_regret for env in recorded):.0f} bits")
    print(relay_baselines.regret(network, scenario))


if __name__ == "__main__":
    main()
