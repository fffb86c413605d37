"""Post-decision values and Lagrange multipliers, both learned from the same sampled slots.

A post-decision value is that of the queues once a choice is made, before the next fading is drawn.
A reward plus the change of that value judges a choice without the luck of any later slot. The
settings call it the potential.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_agents.extras import train_extra
from relay_agents.training import Settings
from relay_agents.training.multipliers import TrainingEnv
from relay_agents.training.relays.tables import Cells, Tables
from relay_agents.training.relays.thinning import Thinning
from relay_agents.training.relays.traits import Scales
from relay_agents.training.vec_env import Columns, Infos
from relay_gym import RelayVectorEnv, Scenario
from relay_gym.channels.identity import has_independent_slots
from relay_gym.support import Floats, Indices, Observations
from relay_gym.support.compiler import lazily_compiled

with train_extra():
    import torch

# Each of these has values of its own, so that new prices need no new fit.
_MEASURES = ("delivered", "queue", "power")

# In batches.
_MEMORY = 16
# In slots. Without a delay limit the queue wanders over the whole buffer.
_HORIZON, _HORIZON_UNDER_A_DELAY_LIMIT = 5000, 1000

# One batch's excess counts up to this share, so that a wild early policy does not wind up.
_LARGEST_EXCESS = 2.0
# The weight of the newest batch in a running mean.
_NEWEST = 0.1
# Where power comes in bursts, to wait costs nothing, and copies of the env would each stay in some
# state for longer than they run. A charge on the queue of this share of the throughput moves them.
_HOLDING = 0.003
# For the same reason the policy stays as random as an entropy bonus of this share of it makes it.
_LEAST_ENTROPY = 0.025
# Power comes in bursts below this evenness.
_BURSTS = 0.6


class PostDecisionEnv(TrainingEnv):
    """One of its rewards holds all that a choice brings."""

    def __init__(
        self,
        native: RelayVectorEnv,
        scales: Scales,
        settings: Settings,
        thinning: Thinning | None = None,
    ) -> None:
        super().__init__(native)
        self._thinning = thinning
        self.multipliers = RelayMultipliers(self.scenario, scales, settings)
        self.fit = PostDecisionValues(self.scenario, scales)
        self._remembers = not has_independent_slots(self.scenario)
        self._steps_in_a_batch = max(1, round(settings["price_interval"] / self.num_envs))
        self._steps: list[Batch] = []

    def _restart(self, seed: int | None) -> Observations:
        first = super()._restart(seed)
        self._state = self.fit.tables.locate(first, first)
        return first

    def _report(
        self, observations: Observations, rewards: Floats, columns: Columns
    ) -> tuple[Floats, Infos]:
        # Outdated knowledge shows the fading of this slot only in the next observation.
        fading = observations if self.scenario.outdated_csi else self._before
        state = self.fit.tables.locate(observations, fading)
        unmoved = self.fit.tables.locate(self._before, fading) if self._remembers else self._state
        paid = np.column_stack([columns[name] for name in _MEASURES])
        if self._thinning is not None:
            paid[:, 0] -= self._thinning.charges(self._actions, columns)
            self._thinning.hide(observations)
        values = self.fit.values @ self.multipliers.weights
        rewards = paid @ self.multipliers.weights + state.read(values) - unmoved.read(values)

        self._steps.append(Batch(self._state, state, paid))
        self._state, self._before = state, observations
        if len(self._steps) == self._steps_in_a_batch:
            starts, ends, paids = zip(*self._steps, strict=True)
            batch = Batch(_joined(starts), _joined(ends), np.concatenate(paids))
            self.multipliers.update(batch.paid, self.fit.learn(batch))
            self._steps = []
        return rewards, self._no_infos


def _joined(parts: tuple[Cells, ...]) -> Cells:
    return Cells(*map(np.concatenate, zip(*parts, strict=True)))


class Batch(NamedTuple):
    """Slots that led from one state to the next. `paid` has a row of the `_MEASURES` for each."""

    before: Cells
    after: Cells
    paid: Floats


class PostDecisionValues:
    """Least-squares temporal differences, which forget old policies.

    Attributes:
        values: A row of the `_MEASURES` for each cell of `tables`.
    """

    def __init__(self, scenario: Scenario, scales: Scales) -> None:
        self.tables = Tables(scenario, scales)
        size = self.tables.size
        self.values = np.zeros((size, len(_MEASURES)))
        limited = scenario.max_delay is not None
        self._discount = 1 - 1 / (_HORIZON_UNDER_A_DELAY_LIMIT if limited else _HORIZON)
        self._roughness = self.tables.roughness()
        self._flows = np.zeros((size, size))
        self._paid, self._visits = np.zeros_like(self.values), np.zeros(size)
        self._means = np.zeros(len(_MEASURES))
        self._batches = 0

    def learn(self, batch: Batch) -> Floats:
        """Returns what each slot paid, plus the change of the value as it was known before.

        The mean of that is the long-run mean of the policy that played, even while the queues are
        still on their way from where an earlier policy left them.
        """
        settled = batch.paid + batch.after.read(self.values) - batch.before.read(self.values)
        self._batches += 1
        self._means += (settled.mean(axis=0) - self._means) / min(self._batches, _MEMORY)
        sums = self._flows, self._paid, self._visits
        for each in sums:
            each *= 1 - 1 / _MEMORY
        _add(*sums, *batch.before, *batch.after, batch.paid, self._discount)
        if self._batches % max(1, self.tables.size // 100) == 0:
            # PyTorch is held to one thread during training, and numpy is not.
            self.values = torch.linalg.solve(
                torch.from_numpy(self._flows + self._roughness),
                torch.from_numpy(self._paid - np.outer(self._visits, self._means)),
            ).numpy()
        return np.asarray(settled)


@lazily_compiled
def _add(
    flows: Floats,
    totals: Floats,
    visits: Floats,
    before: Indices,
    before_weights: Floats,
    after: Indices,
    after_weights: Floats,
    paid: Floats,
    discount: float,
) -> None:
    for slot in range(len(paid)):
        for one in range(before.shape[1]):
            cell, weight = before[slot, one], before_weights[slot, one]
            visits[cell] += weight
            for column in range(paid.shape[1]):
                totals[cell, column] += weight * paid[slot, column]
            for other in range(before.shape[1]):
                flows[cell, before[slot, other]] += weight * before_weights[slot, other]
                flows[cell, after[slot, other]] -= weight * discount * after_weights[slot, other]


class RelayMultipliers:
    """A proportional-integral controller of the charge on a queued bit, and of the power's price.

    That charge is delay_price / (1 + delay_price · max_delay), which is bounded.

    Attributes:
        weights: Of the bits delivered, the queue and the power in a reward of about unit size.
    """

    def __init__(self, scenario: Scenario, scales: Scales, settings: Settings) -> None:
        self._scenario, self._scales, self._settings = scenario, scales, settings
        self._delay, self._budget = scenario.max_delay or 1.0, scenario.power_budget
        self._on = np.array([scenario.max_delay is not None, scenario.mode == "power"])
        self._most = np.array([0.99 / self._delay, 100 * scales.flow]) * self._on
        # Only orders of magnitude. A high charge early on teaches the policy to shun a slow relay,
        # and it never learns to serve one that it shuns, so with several it comes from below.
        first = (0.5 if scenario.relays == 1 else 0.05) / self._delay**2
        power = scales.flow / 4 * min(1.0, self._budget / scenario.source_snr)
        self._integral = self._charges = np.minimum([first, power], self._most)
        self._excess, self._jitter = np.zeros(2), np.zeros(2)
        self._means, self._power_moments, self._swing = np.zeros(3), np.zeros(2), 0.0
        self._debt: Floats | None = None
        self._batches, self._part = 0, 1.0
        self._spread = 0.3
        self._weigh(0.0)

    @property
    def prices(self) -> dict[str, float]:
        """The Lagrange multiplier of each limit, by the limit's name."""
        prices = self._charges / [1 - self._charges[0] * self._delay, 1]
        named = zip(("delay", "power"), prices.tolist(), self._on, strict=True)
        return {name: price for name, price, on in named if on}

    @property
    def least_bonus(self) -> float:
        """The weight of the entropy that keeps the copies of the env moving, in rewards."""
        delivered = max(self._means[0], 0.0)
        return float(_LEAST_ENTROPY * delivered * self.weights[0] * (1 - self.evenness))

    @property
    def may_drift(self) -> bool:
        """Whether long and short queues earn so alike that the policy wanders between them. The
        mean of such weights spends another power than they do.
        """
        return self.evenness < _BURSTS and not self._on[0]

    def begin_average(self, part: float) -> None:
        """From now on the policy's weights are averaged, so the mean excess is what counts.

        Args:
            part: Of the run's last stage that the average will take.
        """
        self._debt, self._part = np.zeros(2), part

    def note_spread(self, spread: float) -> None:
        """Follow the spread of the advantages. A jump of the prices widens it, so a rise
        that counted at once would feed itself.
        """
        self._spread *= min(max(spread / self._spread, 0.9), 1.002)

    def update(self, paid: Floats, settled: Floats) -> None:
        """Follow a batch of slots: what each paid, and the same from `PostDecisionValues.learn`."""
        if not self._on.any():
            return
        settings, means = self._settings, settled.mean(axis=0)
        self._batches += 1
        newest = max(_NEWEST, 1 / self._batches)
        self._means += newest * (means - self._means)
        self._swing += newest * (np.abs(settled[:, 1] - means[1]).mean() - self._swing)
        power = paid[:, 2] / self._budget
        self._power_moments += newest * ([power.mean(), (power**2).mean()] - self._power_moments)

        last_share = settings["settle_over"] or settings["average_over"] or 1.0
        window = max(self._part * last_share * settings["steps"] / len(paid), 1.0)
        excess = self._excess_of(means, window)
        if self._debt is not None:
            self._debt = (self._debt + excess) * (self._integral > 0)
            excess = excess + np.clip(4 * self._debt / window, -0.05, 0.05)
        push = self._gains() * excess
        self._integral = np.clip(self._integral + settings["price_step"] * push, 0, self._most)
        self._charges = np.clip(self._integral + settings["price_kick"] * push, 0, self._most)
        delivered, queue = max(self._means[0], 0.0), self._means[1]
        self._weigh(_HOLDING * delivered / max(queue, delivered, 1e-9) * (1 - self.evenness))

    def _excess_of(self, means: Floats, window: float) -> Floats:
        """Over a mark below each limit, by the margin and by the standard error of the window."""
        queue = self._delay * max(self._means[0], self._scales.flow / 100)
        newest = (means[1] - self._delay * means[0]) / queue, means[2] / self._budget - 1
        change = np.clip(newest, -_LARGEST_EXCESS, _LARGEST_EXCESS) - self._excess
        self._excess += change / 2
        self._jitter += _NEWEST / 4 * (np.abs(change) - self._jitter)
        error = np.minimum(self._jitter / math.sqrt(window), 0.02)
        return np.asarray(self._excess + self._settings["limit_margin"] + error)

    def _gains(self) -> Floats:
        """The change of each charge that moves the policy at a moderate pace.

        For the queue, whose charge may be anywhere from 1e-7 to 1, that is one which shows above
        the noise of the advantages. Power that is spent in rare bursts answers to far less.
        """
        noticeable = min(self._spread, 0.3) * self._scales.packet / (self._swing + 1e-9)
        power = 1.2 * (self._integral[1] + self._scales.flow / 100)
        return np.array([noticeable + 0.2 * self._integral[0], power * self.evenness**2])

    @property
    def evenness(self) -> float:
        """Near 1 if the budget is spent evenly or there is none, and near 0 if in rare bursts."""
        mean, square = self._power_moments
        return float(1 / (1 + 0.3 * self._on[1] * max(square / max(mean, 1e-12) - 1, 0.0)))

    def _weigh(self, holding: float) -> None:
        queue, power = self._charges
        power *= 1 - queue * self._delay
        size = self._scales.packet * (1 + power / self._scales.flow)
        self.weights = np.array([1.0, -queue - holding, -power / self._budget]) / size
