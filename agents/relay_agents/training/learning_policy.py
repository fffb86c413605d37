"""The policy that PPO learns with under a learned potential. Its weights fit SB3's `MlpPolicy`."""

import math
from typing import Any

from relay_agents.extras import train_extra

with train_extra():
    import torch
    from stable_baselines3.common.policies import ActorCriticPolicy

# The weight of the mean log-probability of all actions, beside the entropy. The entropy alone has
# no gradient at an action that the policy has all but given up, and a new price may need it back.
_BARRIER = 0.1
# In standard deviations. Beyond it a probability has no digits left.
_SURE = 5.0


class LearningPolicy(ActorCriticPolicy):
    """Draws actions as `MlpPolicy` does, but gives the probability of what an action does.

    Of a continuous action only the sign of the first number counts, and the second only if the
    relay sends. To leave out the rest takes noise from the gradient, and nothing else.
    """

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Any, Any, Any]:
        outputs, values = self._heads(obs)
        if self._continuous:
            actions = outputs + torch.randn_like(outputs) * self.log_std.exp()
        else:
            below = outputs.softmax(dim=1).cumsum(dim=1)[:, :-1]
            actions = (below < torch.rand(len(outputs), 1)).sum(dim=1)
        return actions, values, self._judged(outputs, actions)[0]

    def evaluate_actions(self, obs: Any, actions: Any) -> tuple[Any, Any, Any]:
        outputs, values = self._heads(obs)
        return values, *self._judged(outputs, actions)

    @property
    def _continuous(self) -> bool:
        return bool(self.action_space.shape)

    def _heads(self, obs: Any) -> tuple[Any, Any]:
        actor, critic = self.mlp_extractor(self.features_extractor(obs))
        return self.action_net(actor), self.value_net(critic)

    def _judged(self, outputs: Any, actions: Any) -> tuple[Any, Any]:
        """The log-probability of each action, up to a constant, and the bonus for exploring."""
        if not self._continuous:
            logs = outputs.log_softmax(dim=1)
            floored = logs.clamp(min=-30)  # denormal numbers are slow
            bonus = _BARRIER * logs.mean(dim=1) - (floored.exp() * floored).sum(dim=1)
            return floored.gather(1, actions[:, None])[:, 0], bonus
        link_spread, power_spread = self.log_std.detach().exp()
        lead = outputs[:, 0] / link_spread
        near = lead.clamp(-_SURE, _SURE) / math.sqrt(2)
        relay, source = torch.erfc(-near) / 2, torch.erfc(near) / 2
        to_relay, to_source = relay.log(), source.log()
        barrier = (to_relay + to_source - (lead.abs() - _SURE).clamp(min=0) ** 2) / 2
        bonus = _BARRIER * barrier - relay * to_relay - source * to_source
        off = (actions[:, 1] - outputs[:, 1]) / power_spread
        return torch.where(actions[:, 0] > 0, to_relay - off**2 / 2, to_source), bonus
