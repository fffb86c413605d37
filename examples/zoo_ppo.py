"""RL Baselines3 Zoo: train from its command line with zoo_ppo.yml, then score the saved model.

Usage: python examples/zoo_ppo.py
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import relay_baselines
import relay_gym

# The Zoo looks the ID up in the registry, so it takes --gym-packages and no "relay_gym:" prefix.
ENV_ID = "RelayFixed-v0"
FIELDS = {"snr_db": 12, "source_rate": 3, "buffer_size": 12, "arrival_credit": 0.5}


class PrintRegret(BaseCallback):
    """The config file makes `RecordRegret` the Zoo's `env_wrapper`."""

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        print(f"Regret while learning: {sum(self.training_env.get_attr('total_regret')):.0f} bits")


def main(seed: int = 0) -> None:
    scenario = relay_gym.Scenario.from_id(ENV_ID, **FIELDS)
    print(scenario, flush=True)

    with tempfile.TemporaryDirectory() as logs:
        command = [sys.executable, "-m", "rl_zoo3.train", "--algo", "ppo", "--env", ENV_ID]
        command += ["--gym-packages", "relay_gym"]
        command += ["--conf-file", str(Path(__file__).with_suffix(".yml"))]
        # An env_kwargs block in the config file would not reach the Zoo's evaluation env.
        command += ["--env-kwargs", *(f"{name}:{value!r}" for name, value in FIELDS.items())]
        command += ["--log-folder", logs, "--seed", str(seed), "--device", "cpu", "--verbose", "0"]
        command += ["--hyperparams", "callback:'zoo_ppo.PrintRegret'"]
        command += ["--eval-freq", "20000", "--eval-episodes", "1"]
        subprocess.run(
            command, check=True, env=os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
        )
        saved = Path(logs, "ppo", f"{ENV_ID}_1", ENV_ID)
        model = PPO.load(f"{saved}.zip", device="cpu")
        envs = VecNormalize.load(
            saved / "vecnormalize.pkl", make_vec_env(ENV_ID, env_kwargs=FIELDS)
        )

    print(relay_baselines.regret(model, envs, deterministic=True, wrapped=True))


if __name__ == "__main__":
    main()
