import numpy as np
import pytest

import relay_agents
from relay_gym import Scenario

TINY = {
    "ppo": {"steps": 1024, "n_envs": 16, "n_steps": 16, "batch_size": 128},
    "dqn": {"steps": 1024, "n_envs": 64, "learning_starts": 128, "batch_size": 32},
    "sac": {"steps": 512, "n_envs": 64, "learning_starts": 128, "batch_size": 32},
}


@pytest.fixture(scope="session")
def train_tiny():
    """`train` for a fraction of a second. A small buffer keeps the scoring as short."""

    def train(env_id, algo="ppo", seed=0, fields=None, **changes):
        small = {"buffer_size": 3 if algo == "sac" else 6}
        scenario = Scenario.from_id(env_id, **small | (fields or {}))
        settings = TINY[algo] | {"net_arch": [8], "checkpoints": 1, "price_interval": 128}
        return relay_agents.train(scenario, algo, seed, **settings | changes)

    return train


@pytest.fixture(scope="session")
def agent(train_tiny):
    return train_tiny("RelayFixed-v0", checkpoints=3)


@pytest.fixture
def observations():
    seen = np.random.default_rng(0).uniform(0, [2, 2, 6, 6], (200, 4)).astype(np.float32)
    seen[:, :2] = seen[:, :2].astype(int)
    return seen


@pytest.fixture
def weights():
    return lambda model: {k: v.tolist() for k, v in model.policy.state_dict().items()}
