"""Stable-Baselines3: PPO on worker processes, with a delay price that adapts while they run.

Usage: python examples/sb3_ppo.py [spawn | forkserver]
"""

import sys
from functools import partial

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv

import relay_baselines
import relay_gym

# A fresh worker has not imported relay_gym. The prefix makes Gymnasium do that.
ENV_ID = "relay_gym:RelayFixedDelay-v0"
FIELDS = {"snr_db": 8, "buffer_size": 12, "max_delay": 4, "delay_price": 0, "arrival_credit": 0.5}


class DelayPricer(BaseCallback):
    """Dual ascent: the price rises while the delay is over its limit, and falls while under."""

    def __init__(self, step_size: float) -> None:
        super().__init__()
        self.step_size = step_size
        self.price = 0.0
        self.costs: list[float] = []

    def _on_step(self) -> bool:
        self.costs += [info["delay_cost"] for info in self.locals["infos"]]
        return True

    def _on_rollout_end(self) -> None:
        self.price = max(0.0, self.price + self.step_size * float(np.mean(self.costs)))
        self.costs.clear()
        self.training_env.env_method("set_prices", delay_price=self.price)


def main(start_method: str = "spawn", seed: int = 0) -> None:
    envs = make_vec_env(
        partial(gym.make, ENV_ID, **FIELDS),
        n_envs=2,
        seed=seed,
        wrapper_class=relay_baselines.RecordRegret,
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": start_method},
    )
    scenario = relay_gym.Scenario.from_id(ENV_ID, **FIELDS)
    print(scenario)

    paper = relay_baselines.make("delay_limited", scenario, seed=seed)
    episode_return, _ = evaluate_policy(paper, envs, n_eval_episodes=2)
    print(f"The paper's protocol earns {episode_return:.0f} an episode")

    model = PPO(
        "MlpPolicy",
        envs,
        n_steps=256,
        batch_size=128,
        n_epochs=4,
        learning_rate=2e-3,
        gae_lambda=0.8,
        gamma=0.95,
        seed=seed,
        device="cpu",
    )
    before = sum(envs.get_attr("total_regret"))
    model.learn(14_000, callback=DelayPricer(step_size=0.0015))
    print("Prices on the workers:", envs.get_attr("delay_price"))
    print(f"Regret while learning: {sum(envs.get_attr('total_regret')) - before:.0f} bits")
    envs.close()

    print(relay_baselines.regret(model, scenario, deterministic=True))


if __name__ == "__main__":
    main(*sys.argv[1:2])
