"""sb3-contrib: MaskablePPO, which finds the env's `action_masks` without a wrapper.

Usage: python examples/sb3_maskable_ppo.py
"""

from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env

import relay_baselines
import relay_gym

ENV_ID = "RelayMixed-v0"
FIELDS = {"snr_db": 15, "relay_gain": 0.3, "buffer_size": 16, "arrival_credit": 0.5}


def main(seed: int = 0) -> None:
    scenario = relay_gym.Scenario.from_id(ENV_ID, **FIELDS)
    print(scenario)

    envs = make_vec_env(ENV_ID, n_envs=16, seed=seed, env_kwargs=FIELDS)
    envs = relay_baselines.RecordVectorRegret(envs)
    model = MaskablePPO(
        "MlpPolicy",
        envs,
        n_steps=64,
        batch_size=256,
        n_epochs=4,
        learning_rate=2e-3,
        gae_lambda=0.8,
        gamma=0.95,
        seed=seed,
        device="cpu",
    )
    model.learn(20_000)
    print(f"Regret while learning: {envs.total_regret.sum():.0f} bits")

    # regret gives the model its masks, as training did.
    print(relay_baselines.regret(model, envs, deterministic=True, wrapped=True))


if __name__ == "__main__":
    main()
