"""Take checkpoints during training, and keep the weights of the best and of the last."""

import contextlib
import copy
import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

from relay_agents.extras import train_extra
from relay_agents.training import Settings
from relay_agents.training.agent import Checkpoint
from relay_agents.training.judge import Judge, Verdict
from relay_agents.training.learner import Learner, Weights
from relay_agents.training.relays.traits import price_columns

with train_extra():
    from stable_baselines3.common.callbacks import BaseCallback

#: progress(share of the steps done, the checkpoint just taken or None)
Progress = Callable[[float, Checkpoint | None], None]

_PROGRESS_CALLS = 200
# A simulated checkpoint costs seconds.
_MOST_SIMULATIONS = 8
# Where full scores are slow, this many of the best may get one, beside the last.
_FINALISTS = 2


class Kept(NamedTuple):
    verdict: Verdict
    checkpoint: Checkpoint
    weights: Weights


class Checkpointer(BaseCallback):
    """Scores the untrained policy, then `checkpoints` more, ever closer together."""

    def __init__(
        self, judge: Judge, learner: Learner, settings: Settings, progress: Progress | None
    ) -> None:
        super().__init__()
        self.history: list[Checkpoint] = []
        self.best: Kept | None = None
        self.last: Kept | None = None
        self._finalists: list[Kept] = []
        self._judge = judge
        self._learner = learner
        self._settings = settings
        self._progress = progress
        self._multipliers = learner.knowledge.env.multipliers
        self._due = 0.0
        self._reported = 0.0
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @property
    def _share(self) -> float:
        return min(1.0, self.model.num_timesteps / self._settings["steps"])

    def _rank(self, kept: Kept) -> tuple[float, float]:
        return self._judge.rank(kept.verdict)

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
        if self._judge.glances:
            self._choose_by_full_scores()

    def cut_short(self) -> None:
        """After Ctrl-C. Full scores that take only seconds are still made, until another Ctrl-C."""
        if self._judge.confirms_quickly:
            with contextlib.suppress(KeyboardInterrupt):
                self._choose_by_full_scores()

    def _choose_by_full_scores(self) -> None:
        """A glance may be lucky, or end before the buffers have settled, so none decides."""
        assert self.last is not None
        rivals = [kept for kept in self._finalists if kept is not self.last]
        self.best = self.last = self._confirmed(self.last)
        for kept in rivals:
            if self._rank(kept) > self._rank(self.best):
                self.best = max(self.best, self._confirmed(kept), key=self._rank)

    def _confirmed(self, kept: Kept) -> Kept:
        if kept.verdict.exact:
            return kept
        self.model.policy.load_state_dict(kept.weights)
        verdict = self._judge.confirm(self.model, kept.verdict.deterministic)
        checkpoint = dataclasses.replace(
            kept.checkpoint, metrics=verdict.metrics, feasible=verdict.feasible
        )
        self.history = [checkpoint if each is kept.checkpoint else each for each in self.history]
        confirmed = Kept(verdict, checkpoint, kept.weights)
        self._finalists = [confirmed if each is kept else each for each in self._finalists]
        return confirmed

    def _take(self) -> None:
        with self._learner.as_it_stands():
            verdict = (self._judge if self.history else self._judge.sketch)(self.model)
            weights = copy.deepcopy(self.model.policy.state_dict())
        checkpoint = Checkpoint(
            steps=self.model.num_timesteps,
            seconds=self.seconds,
            metrics=verdict.metrics,
            feasible=verdict.feasible,
            deterministic=verdict.deterministic,
            prices=dict(self._multipliers.prices),
            **price_columns(self._multipliers.prices),
        )
        self.last = Kept(verdict, checkpoint, weights)
        self.history.append(checkpoint)
        # Among equals the later one comes first.
        ranked = sorted([self.last, *self._finalists], key=self._rank, reverse=True)
        self._finalists = ranked if self._judge.confirms_quickly else ranked[:_FINALISTS]
        self.best = ranked[0]

        count = self._settings["checkpoints"]
        if verdict.simulated:
            count = min(count, _MOST_SIMULATIONS)
        shares = (1 - (1 - index / count) ** 2 for index in range(1, count + 1))
        self._due = next((share for share in shares if share > self._share), 1.0)

        self._log(checkpoint)
        if self._progress is not None:
            self._progress(self._share, checkpoint)

    def _log(self, checkpoint: Checkpoint) -> None:
        for name, figure in self._judge.figures(checkpoint.metrics).items():
            self.logger.record(f"checkpoint/{name}", figure)
        self.logger.record("checkpoint/feasible", float(checkpoint.feasible))
        for name, price in self._multipliers.prices.items():
            self.logger.record(f"prices/{name}_price", price)
        self.logger.dump(checkpoint.steps)
