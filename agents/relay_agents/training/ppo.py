"""Tuned PPO: it explores ever less, and ends with a mean of its weights."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any, ClassVar

from relay_agents.extras import train_extra
from relay_agents.training import Settings, annealed

with train_extra():
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.policies import ActorCriticPolicy
    from torch import Tensor

# The weight of the mean log-probability of all actions, beside the entropy. The entropy alone has
# no gradient at an action that the policy has all but given up, and a new price may need it back.
BARRIER = 0.1
# The share of `ent_coef` that is left at the end.
_LAST_BONUS = 0.1


class BarrierPolicy(ActorCriticPolicy):
    """A quicker `MlpPolicy` for discrete actions, with the same weights and with the barrier."""

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        outputs, values = self._heads(obs)
        actions = self._drawn(outputs)
        return actions, values, self._log_and_bonus(outputs, actions)[0]

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        outputs, values = self._heads(obs)
        return values, *self._log_and_bonus(outputs, actions)

    def _heads(self, obs: Tensor) -> tuple[Tensor, Tensor]:
        actor, critic = self.mlp_extractor(self.features_extractor(obs))
        return self.action_net(actor), self.value_net(critic)

    def _drawn(self, outputs: Tensor) -> Tensor:
        below = outputs.softmax(dim=1).cumsum(dim=1)[:, :-1]
        return (below < torch.rand(len(outputs), 1)).sum(dim=1)

    def _log_and_bonus(self, outputs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """The log-probability of each action, up to a constant, and the bonus for exploring."""
        logs = outputs.log_softmax(dim=1)
        floored = logs.clamp(min=-30)  # denormal numbers are slow
        bonus = BARRIER * logs.mean(dim=1) - (floored.exp() * floored).sum(dim=1)
        return floored.gather(1, actions[:, None])[:, 0], bonus


class TunedPPO(PPO):
    """It only learns. What is saved is SB3's own PPO, with these weights."""

    policy_aliases: ClassVar = {"MlpPolicy": BarrierPolicy}

    def _setup_model(self) -> None:
        # The usual momentum would make the policy follow its prices late.
        self.policy_kwargs["optimizer_kwargs"] = {"fused": True, "betas": (0.5, 0.999)}
        super()._setup_model()

    def _update_info_buffer(self, infos: object, dones: object = None) -> None:
        """To look through a thousand empty infos would take a tenth of the time."""


class Annealing(BaseCallback):
    """A policy that follows a price swings about its limit, and the mean of its weights does not.

    The learning rate and the bonus for exploring fall until that mean begins.
    """

    model: PPO

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings
        self._mean: list[Tensor] = []
        self._count = 0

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
        self._add_to_mean()
        self._anneal()

    def _anneal(self, slowdown: float = 1.0) -> float:
        """Returns how far the annealing has come, from 0 to 1."""
        settings, model = self._settings, self.model
        left = 1 - model.num_timesteps / settings["steps"]
        done = min(1.0, (1 - left) / (1 - settings["average_over"]))
        share = annealed(settings["anneal_to"], 1 - done) * slowdown
        model.lr_schedule = lambda _: self._first_rate * share
        model.ent_coef = settings.get("ent_coef", 0.0) * _LAST_BONUS**done
        return done

    def _on_training_end(self) -> None:
        self._add_to_mean()
        self._finish()

    def _add_to_mean(self) -> None:
        start = (1 - self._settings["average_over"]) * self._settings["steps"]
        if self.model.num_timesteps <= start:
            return
        self._count += 1
        if self._count == 1:
            self._begin_mean()
        for mean, newest in zip(self._mean, self._weights, strict=True):
            mean.lerp_(newest.detach(), 1 / self._count)

    def _begin_mean(self) -> None:
        self._mean = [each.detach().clone() for each in self._weights]
