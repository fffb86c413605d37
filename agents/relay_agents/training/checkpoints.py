"""Take checkpoints during training, and keep the weights of the best and of the last."""

import copy
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from relay_agents.agent import Checkpoint
from relay_agents.extras import train_extra
from relay_agents.training.judge import Judge, Verdict
from relay_agents.training.prices import Prices
from relay_agents.training.settings import Settings
from relay_gym.scenario.limits import PRICES

with train_extra():
    from stable_baselines3.common.callbacks import BaseCallback

#: progress(share of the steps done, the checkpoint just taken or None)
Progress = Callable[[float, Checkpoint | None], None]

_PROGRESS_CALLS = 200
# A simulated checkpoint costs seconds.
_MOST_SIMULATIONS = 8


class Kept(NamedTuple):
    verdict: Verdict
    checkpoint: Checkpoint
    weights: dict[str, Any]


class Checkpointer(BaseCallback):
    """Scores the untrained policy, then `checkpoints` more, ever closer together."""

    def __init__(
        self, judge: Judge, prices: Prices, settings: Settings, progress: Progress | None
    ) -> None:
        super().__init__()
        self.history: list[Checkpoint] = []
        self.best: Kept | None = None
        self.last: Kept | None = None
        self._judge = judge
        self._prices = prices
        self._settings = settings
        self._progress = progress
        self._due = 0.0
        self._reported = 0.0
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @property
    def _share(self) -> float:
        return min(1.0, self.model.num_timesteps / self._settings["steps"])

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        if self._share >= self._due:
            self._take()
        elif self._progress is not None and self._share >= self._reported + 1 / _PROGRESS_CALLS:
            self._reported = self._share
            self._progress(self._share, None)

    def _on_training_end(self) -> None:
        self._take()

    def _take(self) -> None:
        verdict = self._judge(self.model)
        checkpoint = Checkpoint(
            steps=self.model.num_timesteps,
            seconds=self.seconds,
            metrics=verdict.metrics,
            feasible=verdict.feasible,
            deterministic=verdict.deterministic,
            **dict.fromkeys(PRICES, 0.0) | self._prices.current,
        )
        self.last = Kept(verdict, checkpoint, copy.deepcopy(self.model.policy.state_dict()))
        self.history.append(checkpoint)
        if self.best is None or verdict.rank >= self.best.verdict.rank:
            self.best = self.last

        count = self._settings["checkpoints"]
        if verdict.metrics.throughput_ci is not None:
            count = min(count, _MOST_SIMULATIONS)
        shares = (1 - (1 - index / count) ** 2 for index in range(1, count + 1))
        self._due = next((share for share in shares if share > self._share), 1.0)

        self._log(checkpoint)
        if self._progress is not None:
            self._progress(self._share, checkpoint)

    def _log(self, checkpoint: Checkpoint) -> None:
        for name in ("throughput", "delay", "power"):
            self.logger.record(f"checkpoint/{name}", getattr(checkpoint.metrics, name))
        self.logger.record("checkpoint/feasible", float(checkpoint.feasible))
        for name, price in self._prices.current.items():
            self.logger.record(f"prices/{name}", price)
        self.logger.dump(checkpoint.steps)
