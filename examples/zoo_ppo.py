"""RL Baselines3 Zoo: train from its command line with zoo_ppo.yml, then score the saved model.

Usage: python examples/zoo_ppo.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from stable_baselines3 import PPO

import relay_baselines
import relay_gym

# The Zoo looks the ID up in the registry, so it takes --gym-packages and no "relay_gym:" prefix.
ENV_ID = "RelayFixed-v0"
FIELDS = {"snr_db": 12, "source_rate": 3, "buffer_size": 12, "arrival_credit": 0.5}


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
        command += ["--eval-freq", "20000", "--eval-episodes", "1"]
        subprocess.run(command, check=True)
        model = PPO.load(Path(logs, "ppo", f"{ENV_ID}_1", f"{ENV_ID}.zip"), device="cpu")

    print(relay_baselines.regret(model, scenario, deterministic=True))


if __name__ == "__main__":
    main()
