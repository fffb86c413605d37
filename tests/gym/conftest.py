import subprocess
import sys
import textwrap

import numpy as np
import pytest

from relay_gym import ENV_IDS


@pytest.fixture(params=ENV_IDS)
def env_id(request):
    return request.param


@pytest.fixture
def random_actions():
    def draw(space, count, seed=0):
        space.seed(seed)
        return [space.sample() for _ in range(count)]

    return draw


@pytest.fixture
def rollout():
    """Everything that an env returns for some actions, as plain values that compare with ==."""

    def plain(value):
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value.tolist()
        return list(map(plain, value)) if isinstance(value, tuple | np.ndarray) else value

    return lambda env, actions: [plain(env.step(action)) for action in actions]


@pytest.fixture
def run_python():
    def run(code, env=None):
        command = [sys.executable, "-c", textwrap.dedent(code)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=env)
        assert done.returncode == 0, done.stderr
        return done

    return run
