"""PPO under post-decision values: it explores ever less, and ends with a mean of its weights."""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any, ClassVar

from relay_agents.extras import train_extra
from relay_agents.training import Settings, annealed
from relay_agents.training.network import ScaledUpToLongest
from relay_agents.training.relays.post_decision import RelayMultipliers
from relay_gym.dynamics.network import slot

with train_extra():
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.policies import ActorCriticPolicy
    from torch import Tensor

# The weight of the mean log-probability of all actions, beside the entropy. The entropy alone has
# no gradient at an action that the policy has all but given up, and a new price may need it back.
_BARRIER = 0.1
# In standard deviations. Beyond it a probability has no digits left.
_SURE = 5.0

# The share of `ent_coef` that is left at the end.
_LAST_BONUS = 0.1
# The last standard deviation of the power level, which is about 6% of the power.
_LAST_SPREAD = 0.015
# Where the queue may drift, a run goes on from the mean once more, for this part of `settle_over`.
_AGAIN = 0.4
# The queues of this first share of a run say little about where its policy will go.
_UNSETTLED = 0.25


class EffectPolicy(ActorCriticPolicy):
    """Draws actions as `MlpPolicy` does, but gives the probability of what an action does.

    Of a continuous action only the sign of the first number counts, and the second only if the
    relay sends. To leave out the rest takes noise from the gradient, and nothing else.
    The weights fit SB3's `MlpPolicy`.
    """

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        outputs, values = self._heads(obs)
        if self._continuous:
            actions = outputs + torch.randn_like(outputs) * self.log_std.exp()
        else:
            below = outputs.softmax(dim=1).cumsum(dim=1)[:, :-1]
            actions = (below < torch.rand(len(outputs), 1)).sum(dim=1)
        return actions, values, self._log_and_bonus(outputs, actions)[0]

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        outputs, values = self._heads(obs)
        return values, *self._log_and_bonus(outputs, actions)

    @property
    def _continuous(self) -> bool:
        return bool(self.action_space.shape)

    def _heads(self, obs: Tensor) -> tuple[Tensor, Tensor]:
        actor, critic = self.mlp_extractor(self.features_extractor(obs))
        return self.action_net(actor), self.value_net(critic)

    def _log_and_bonus(self, outputs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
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


class PostDecisionPPO(PPO):
    """It only learns. What is saved is SB3's own PPO, with these weights."""

    policy_aliases: ClassVar = {"MlpPolicy": EffectPolicy}

    def _setup_model(self) -> None:
        # The usual momentum would make the policy follow its prices late.
        self.policy_kwargs["optimizer_kwargs"] = {"fused": True, "betas": (0.5, 0.999)}
        super()._setup_model()

    def _update_info_buffer(self, infos: object, dones: object = None) -> None:
        """To look through a thousand empty infos would take a tenth of the time."""


class Annealing(BaseCallback):
    """A policy that follows a price swings about its limit, and the mean of its weights does not.

    Where power is spent in rare bursts, the swings are too wide for that. So a run may go on from
    the mean, with steps that are the smaller the rarer the bursts, and end with the mean of those.
    Where it may drift, it does so twice.
    """

    model: PPO

    def __init__(self, settings: Settings, multipliers: RelayMultipliers) -> None:
        super().__init__()
        self._settings, self._multipliers = settings, multipliers
        self._mean: list[Tensor] = []
        self._count = 0
        self._restarts = 0
        self._longest = 0.0

    @contextlib.contextmanager
    def averaged(self) -> Iterator[None]:
        """Meanwhile the model has the weights that it would end with."""
        own = copy.deepcopy(self.model.policy.state_dict())
        self._finish()
        try:
            yield
        finally:
            self.model.policy.load_state_dict(own)

    def _finish(self) -> None:
        self._load(self._mean)
        inputs = self.model.policy.features_extractor
        if self._mean and self._longest and isinstance(inputs, ScaledUpToLongest):
            inputs.longest.fill_(self._longest)

    @property
    def _weights(self) -> list[Tensor]:
        return list(self.model.policy.parameters())

    def _load(self, weights: list[Tensor]) -> None:
        for mine, given in zip(self._weights, weights, strict=False):
            mine.data.copy_(given)

    def _on_training_start(self) -> None:
        self._first_rate = self.model.lr_schedule(1.0)

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        settings, model = self._settings, self.model
        left = 1 - model.num_timesteps / settings["steps"]
        self._add_to_mean()
        restarts = (1.0, _AGAIN) if self._multipliers.may_drift else (1.0,)
        if sum(left <= each * settings["settle_over"] for each in restarts) > self._restarts:
            self._restarts, self._count = self._restarts + 1, 0
            self._load(self._mean)
        done = min(1.0, (1 - left) / (1 - settings["average_over"]))
        share = annealed(settings["anneal_to"], 1 - done)
        share *= self._multipliers.evenness**1.5 if self._restarts else 1.0
        model.lr_schedule = lambda _: self._first_rate * share
        self._bonus = settings.get("ent_coef", 0.0) * _LAST_BONUS**done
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
        model.ent_coef = max(self._bonus, self._multipliers.least_bonus / unit)

    def _on_training_end(self) -> None:
        self._add_to_mean()
        self._finish()

    def _add_to_mean(self) -> None:
        start = (1 - self._settings["average_over"]) * self._settings["steps"]
        if self.model.num_timesteps <= start:
            return
        self._count += 1
        if self._count == 1:
            self._multipliers.begin_average(_AGAIN if self._restarts > 1 else 1.0)
            self._mean = [each.detach().clone() for each in self._weights]
        for mean, newest in zip(self._mean, self._weights, strict=True):
            mean.lerp_(newest.detach(), 1 / self._count)
