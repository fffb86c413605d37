import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

ENV_ID = "relay_gym:RelayFixed-v0"
FIELDS = {"buffer_size": 2, "relay_gain": 0.5, "max_episode_steps": 6}
ENVS, EPISODES = 2, 200


def expected_return():
    """A buffer of one packet is a chain of two states, which starts empty."""
    source_up, relay_up = np.exp(-0.3), np.exp(-0.6)
    full = total = 0.0
    for _ in range(FIELDS["max_episode_steps"]):
        total += 2 * full * relay_up
        full += (1 - full) * source_up - full * relay_up
    return total


def episode_returns(envs, mode):
    """The returns of a relay that sends whenever it holds a packet."""
    observations, _ = envs.reset(seed=0)
    returns, running = [], np.zeros(ENVS)
    while len(returns) < ENVS * EPISODES:
        observations, rewards, _, ended, _ = envs.step((observations[:, 3] > 0).astype(int))
        running += rewards
        returns += running[ended].tolist()
        running[ended] = 0
        if mode is AutoresetMode.DISABLED and ended.any():
            observations, _ = envs.reset(options={"reset_mask": ended})
    envs.close()
    return np.array(returns)


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync", "async"])
def test_the_mean_return_is_the_same_under_each_autoreset_mode(kind, mode):
    chosen = {"autoreset_mode": mode}
    options = chosen if kind == "vector_entry_point" else {"vector_kwargs": chosen}
    returns = episode_returns(gym.make_vec(ENV_ID, ENVS, kind, **options, **FIELDS), mode)
    standard_error = returns.std(ddof=1) / np.sqrt(len(returns))
    assert returns.mean() == pytest.approx(expected_return(), abs=4 * standard_error)
