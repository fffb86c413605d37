"""PPO in one file, in CleanRL's manner: the native vector env under Gymnasium's vector wrappers.

Usage: python examples/single_file_ppo.py [FOLDER for TensorBoard]
"""

import sys

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.wrappers.vector import NormalizeReward, RecordEpisodeStatistics, TransformObservation
from torch import nn
from torch.distributions import Categorical
from torch.utils.tensorboard import SummaryWriter

import relay_baselines
import relay_gym

ENV_ID = "RelayMixed-v0"
FIELDS = {"fading": "rician", "fading_shape": 1, "buffer_size": 20, "arrival_credit": 0.5}
NUM_ENVS, ROLLOUT, UPDATES, EPOCHS, MINIBATCH = 64, 32, 64, 4, 512
LEARNING_RATE, GAMMA, GAE_LAMBDA, CLIP = 2e-3, 0.97, 0.8, 0.2


def centre(observations: np.ndarray) -> np.ndarray:
    # Scaling by the space's bounds would flatten the capacity, whose bound of 64 suits every SNR.
    return observations / np.array([0.5, 0.5, 3, 10], np.float32) - 1


def network(outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    )


def main(logs: str | None = None, seed: int = 0) -> None:
    scenario = relay_gym.Scenario.from_id(ENV_ID, **FIELDS)
    print(scenario)

    envs: gym.vector.VectorEnv = gym.make_vec(ENV_ID, NUM_ENVS, **FIELDS)
    envs = RecordEpisodeStatistics(envs)
    envs = TransformObservation(envs, centre, single_observation_space=Box(-1, np.inf, (4,)))
    envs = NormalizeReward(envs, gamma=GAMMA)
    envs = recorded = relay_baselines.RecordVectorRegret(envs)
    writer = SummaryWriter(logs) if logs else None

    torch.manual_seed(seed)
    actor, critic = network(2), network(1)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], LEARNING_RATE)

    seen = torch.zeros(ROLLOUT + 1, NUM_ENVS, 4)
    actions = torch.zeros(ROLLOUT, NUM_ENVS, dtype=torch.long)
    rewards = torch.zeros(ROLLOUT, NUM_ENVS)
    # After a truncation the next step only resets the env: it is no transition to learn from.
    played = torch.ones(ROLLOUT + 1, NUM_ENVS, dtype=torch.bool)
    seen[-1] = torch.tensor(envs.reset(seed=seed)[0])

    for update in range(1, UPDATES + 1):
        paid = recorded.total_regret
        seen[0], played[0] = seen[-1], played[-1]
        with torch.no_grad():
            for t in range(ROLLOUT):
                actions[t] = Categorical(logits=actor(seen[t])).sample()
                observations, reward, _, truncated, info = envs.step(actions[t].numpy())
                seen[t + 1], rewards[t] = torch.tensor(observations), torch.tensor(reward)
                played[t + 1] = torch.tensor(~truncated)
                if "episode" in info:
                    print(f"Mean episode return: {info['episode']['r'].mean():.0f}")

            # No episode terminates, so every step bootstraps from the next value.
            values = critic(seen).squeeze(-1)
            errors = rewards + GAMMA * values[1:] - values[:-1]
            advantages = torch.zeros(ROLLOUT + 1, NUM_ENVS)
            for t in reversed(range(ROLLOUT)):
                advantages[t] = played[t] * (errors[t] + GAMMA * GAE_LAMBDA * advantages[t + 1])

            kept = played[:-1]
            inputs, taken, gains = seen[:-1][kept], actions[kept], advantages[:-1][kept]
            returns = gains + values[:-1][kept]
            gains = (gains - gains.mean()) / gains.std()
            old_log_probs = Categorical(logits=actor(inputs)).log_prob(taken)

        if writer is not None:
            steps = update * ROLLOUT * NUM_ENVS
            writer.add_scalar(
                "regret/per_step", (recorded.total_regret - paid).mean() / ROLLOUT, steps
            )
            writer.add_scalar("regret/total", recorded.total_regret.sum(), steps)

        for _ in range(EPOCHS):
            for batch in torch.randperm(len(inputs)).split(MINIBATCH):
                log_probs = Categorical(logits=actor(inputs[batch])).log_prob(taken[batch])
                ratio = (log_probs - old_log_probs[batch]).exp()
                clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
                policy_loss = -torch.min(ratio * gains[batch], clipped * gains[batch]).mean()
                value_loss = (critic(inputs[batch]).squeeze(-1) - returns[batch]).square().mean()
                optimizer.zero_grad()
                (policy_loss + value_loss).backward()
                optimizer.step()
    if writer is not None:
        writer.close()

    print(f"Regret while learning: {recorded.total_regret.sum():.0f} bits")
    # The actor gives scores, and is asked through the wrappers that it learned behind.
    print(relay_baselines.regret(actor, envs, wrapped=True))
    envs.close()


if __name__ == "__main__":
    main(*sys.argv[1:2])
