"""TorchRL: check the specs, then train PPO from a collector on the native vector env.

Usage: python examples/torchrl_ppo.py
"""

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import GymEnv, GymWrapper, check_env_specs
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import relay_baselines
import relay_gym

ENV_ID = "RelayFixed-v0"
FIELDS = {
    "fading": "nakagami",
    "fading_shape": 2,
    "snr_db": 7,
    "buffer_size": 12,
    "arrival_credit": 0.5,
}


def main(seed: int = 0) -> None:
    scenario = relay_gym.Scenario.from_id(ENV_ID, **FIELDS)
    print(scenario)

    check_env_specs(GymEnv(ENV_ID, categorical_action_encoding=True, **FIELDS))

    # TorchRL resets finished envs itself.
    native = gym.make_vec(ENV_ID, 64, autoreset_mode="Disabled", **FIELDS)
    recorded = relay_baselines.RecordVectorRegret(native)
    envs = GymWrapper(recorded, categorical_action_encoding=True)
    check_env_specs(envs)
    envs.set_seed(seed)
    torch.manual_seed(seed)

    network = MLP(in_features=4, out_features=2, num_cells=[64, 64])
    actor = ProbabilisticActor(
        TensorDictModule(network, in_keys=["observation"], out_keys=["logits"]),
        in_keys=["logits"],
        spec=envs.action_spec,
        distribution_class=torch.distributions.Categorical,
        return_log_prob=True,
    )
    critic = ValueOperator(MLP(in_features=4, out_features=1, num_cells=[64, 64]))
    advantage = GAE(gamma=0.95, lmbda=0.8, value_network=critic)
    loss = ClipPPOLoss(actor, critic, normalize_advantage=True)
    optimizer = torch.optim.Adam(loss.parameters(), lr=2e-3)

    collector = Collector(
        envs,
        actor,
        frames_per_batch=2048,
        total_frames=30 * 2048,
        auto_register_policy_transforms=False,
    )
    for rollout in collector:
        with torch.no_grad():
            samples = advantage(rollout).reshape(-1)
        for _ in range(4):
            for indices in torch.randperm(len(samples)).split(512):
                terms = loss(samples[indices])
                optimizer.zero_grad()
                (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
                optimizer.step()
        collector.update_policy_weights_()
    collector.shutdown()

    print(f"Regret while learning: {recorded.total_regret.sum():.0f} bits")
    print(relay_baselines.regret(network, scenario))


if __name__ == "__main__":
    main()
