"""What tuned PPO adds under post-decision values: continuous actions, and a settling phase."""

import math
from typing import ClassVar

from relay_agents.extras import train_extra
from relay_agents.training import Settings
from relay_agents.training.network import ScaledUpToLongest
from relay_agents.training.ppo import BARRIER, Annealing, BarrierPolicy, TunedPPO
from relay_agents.training.relays.post_decision import RelayMultipliers
from relay_gym.dynamics.network import slot

with train_extra():
    import torch
    from torch import Tensor

# In standard deviations. Beyond it a probability has no digits left.
_SURE = 5.0

# The last standard deviation of the power level, which is about 6% of the power.
_LAST_SPREAD = 0.015
# Where the queue may drift, a run goes on from the mean once more, for this part of `settle_over`.
_AGAIN = 0.4
# The queues of this first share of a run say little about where its policy will go.
_UNSETTLED = 0.25


class EffectPolicy(BarrierPolicy):
    """Draws actions as `MlpPolicy` does, but gives the probability of what an action does.

    Of a continuous action only the sign of the first number counts, and the second only if the
    relay sends. To leave out the rest takes noise from the gradient, and nothing else.
    The weights fit SB3's `MlpPolicy`.
    """

    @property
    def _continuous(self) -> bool:
        return bool(self.action_space.shape)

    def _drawn(self, outputs: Tensor) -> Tensor:
        if not self._continuous:
            return super()._drawn(outputs)
        return outputs + torch.randn_like(outputs) * self.log_std.exp()

    def _log_and_bonus(self, outputs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        if not self._continuous:
            return super()._log_and_bonus(outputs, actions)
        link_spread, power_spread = self.log_std.detach().exp()
        lead = outputs[:, 0] / link_spread
        near = lead.clamp(-_SURE, _SURE) / math.sqrt(2)
        relay, source = torch.erfc(-near) / 2, torch.erfc(near) / 2
        to_relay, to_source = relay.log(), source.log()
        barrier = (to_relay + to_source - (lead.abs() - _SURE).clamp(min=0) ** 2) / 2
        bonus = BARRIER * barrier - relay * to_relay - source * to_source
        off = (actions[:, 1] - outputs[:, 1]) / power_spread
        return torch.where(actions[:, 0] > 0, to_relay - off**2 / 2, to_source), bonus


class PostDecisionPPO(TunedPPO):
    policy_aliases: ClassVar = {"MlpPolicy": EffectPolicy}


class RelayAnnealing(Annealing):
    """Where power is spent in rare bursts, the swings are too wide for a mean of the weights.

    So a run may go on from the mean, with steps that are the smaller the rarer the bursts, and end
    with the mean of those. Where it may drift, it does so twice.
    """

    def __init__(self, settings: Settings, multipliers: RelayMultipliers) -> None:
        super().__init__(settings)
        self._multipliers = multipliers
        self._restarts = 0
        self._longest = 0.0

    def _finish(self) -> None:
        super()._finish()
        inputs = self.model.policy.features_extractor
        if self._mean and self._longest and isinstance(inputs, ScaledUpToLongest):
            inputs.longest.fill_(self._longest)

    def _on_rollout_start(self) -> None:
        settings, model = self._settings, self.model
        left = 1 - model.num_timesteps / settings["steps"]
        self._add_to_mean()
        restarts = (1.0, _AGAIN) if self._multipliers.may_drift else (1.0,)
        if sum(left <= each * settings["settle_over"] for each in restarts) > self._restarts:
            self._restarts, self._count = self._restarts + 1, 0
            self._load(self._mean)
        done = self._anneal(self._multipliers.evenness**1.5 if self._restarts else 1.0)
        if model.action_space.shape:
            first = settings.get("log_std_init", 0.0)
            spread = first + done * min(math.log(_LAST_SPREAD) - first, 0.0)
            model.policy.log_std.data = torch.tensor([0.0, spread])

    def _on_rollout_end(self) -> None:
        model = self.model
        spread = float(model.rollout_buffer.advantages.std())
        self._multipliers.note_spread(spread)
        if model.num_timesteps > _UNSETTLED * self._settings["steps"]:
            queues = model.rollout_buffer.observations[..., slot.QUEUE]
            self._longest = max(self._longest, float(queues.max()))
        unit = max(spread, 1e-9) if model.normalize_advantage else 1.0
        model.ent_coef = max(model.ent_coef, self._multipliers.least_bonus / unit)

    def _begin_mean(self) -> None:
        self._multipliers.begin_average(_AGAIN if self._restarts > 1 else 1.0)
        super()._begin_mean()
