"""What a DQN takes each action to lose, against what that action truly loses.

Usage: python examples/dqn_advantages.py
"""

import gymnasium as gym
import torch
from matplotlib.figure import Figure
from stable_baselines3 import DQN

import relay_baselines


def main(steps: int = 30_000, picture: str = "advantages.png") -> float:
    torch.set_num_threads(1)  # which is quicker for so small a network
    env = gym.make("RelayFixed-v0", buffer_size=12, observe_snr=False)
    settings = {"learning_rate": 1e-3, "target_update_interval": 250, "exploration_final_eps": 0.3}
    model = DQN("MlpPolicy", env, seed=0, **settings).learn(steps)

    observations = relay_baselines.mdp(env).observations
    true = relay_baselines.solve(env).advantages(observations)
    with torch.no_grad():
        values = model.q_net(torch.as_tensor(observations, device=model.device)).cpu().numpy()
    learned = values - values.max(axis=1, keepdims=True)

    # The true ones are for the average reward, which a discount near 1 approaches.
    figure = Figure((4.6, 4), layout="constrained")
    axes = figure.subplots()
    axes.axline((0, 0), slope=1, color="0.7", zorder=0)
    for action, (name, marker) in enumerate({"receive": "o", "send": "x"}.items()):
        axes.scatter(true[:, action], learned[:, action], marker=marker, label=name)
    axes.set(xlabel="true advantage (bits)", ylabel="the DQN's advantage (bits)")
    axes.legend()
    figure.savefig(picture, dpi=130)
    return float(abs(learned - true).mean())


if __name__ == "__main__":
    print(f"advantages.png shows a mean error of {main():.3f} bits")
