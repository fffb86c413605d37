"""The course of a run that learns its potential: it explores less and less, and then averages."""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any

from relay_agents.extras import train_extra
from relay_agents.training.network import ScaledUpToLongest
from relay_agents.training.prices import annealed
from relay_agents.training.settings import Settings
from relay_agents.training.steering import Steering
from relay_gym.dynamics.network import slot

with train_extra():
    import torch
    from stable_baselines3.common.callbacks import BaseCallback

# The share of `ent_coef` that is left at the end.
_LAST_BONUS = 0.1
# The last standard deviation of the power level, which is about 6% of the power.
_LAST_SPREAD = 0.015
# Where the queue may drift, a run goes on from the mean once more, for this part of `settle_over`.
_AGAIN = 0.4
# The queues of this first share of a run say little about where its policy will go.
_UNSETTLED = 0.25


class Cooling(BaseCallback):
    """A policy that follows a price swings about its limit, and the mean of its weights does not.

    Where power is spent in rare bursts, the swings are too wide for that. So a run may go on from
    the mean, with steps that are the smaller the rarer the bursts, and end with the mean of those.
    Where it may drift, it does so twice.
    """

    def __init__(self, settings: Settings, steering: Steering) -> None:
        super().__init__()
        self._settings, self._steering = settings, steering
        self._mean: list[Any] = []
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
    def _weights(self) -> list[Any]:
        return list(self.model.policy.parameters())

    def _load(self, weights: list[Any]) -> None:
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
        restarts = (1.0, _AGAIN) if self._steering.may_drift else (1.0,)
        if sum(left <= each * settings["settle_over"] for each in restarts) > self._restarts:
            self._restarts, self._count = self._restarts + 1, 0
            self._load(self._mean)
        cooled = min(1.0, (1 - left) / (1 - settings["average_over"]))
        share = annealed(settings["anneal_to"], 1 - cooled)
        share *= self._steering.evenness**1.5 if self._restarts else 1.0
        model.lr_schedule = lambda _: self._first_rate * share
        self._bonus = settings.get("ent_coef", 0.0) * _LAST_BONUS**cooled
        if model.action_space.shape:
            first = settings.get("log_std_init", 0.0)
            spread = first + cooled * min(math.log(_LAST_SPREAD) - first, 0.0)
            model.policy.log_std.data = torch.tensor([0.0, spread])

    def _on_rollout_end(self) -> None:
        model: Any = self.model
        spread = float(model.rollout_buffer.advantages.std())
        self._steering.feel(spread)
        if model.num_timesteps > _UNSETTLED * self._settings["steps"]:
            queues = model.rollout_buffer.observations[..., slot.QUEUE]
            self._longest = max(self._longest, float(queues.max()))
        unit = max(spread, 1e-9) if model.normalize_advantage else 1.0
        model.ent_coef = max(self._bonus, self._steering.least_bonus / unit)

    def _on_training_end(self) -> None:
        self._add_to_mean()
        self._finish()

    def _add_to_mean(self) -> None:
        if (
            self.model.num_timesteps
            <= (1 - self._settings["average_over"]) * self._settings["steps"]
        ):
            return
        self._count += 1
        if self._count == 1:
            self._steering.begin_average(_AGAIN if self._restarts > 1 else 1.0)
            self._mean = [each.detach().clone() for each in self._weights]
        for mean, newest in zip(self._mean, self._weights, strict=True):
            mean.lerp_(newest.detach(), 1 / self._count)
