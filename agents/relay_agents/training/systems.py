"""The parts of a run on a declared `System`. The learner's parts know it by samples alone."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from relay_agents.training import Inputs, Settings
from relay_agents.training.judge import POOR, Judge, SystemJudge
from relay_agents.training.multipliers import Multipliers, TrainingEnv
from relay_agents.training.network import input_layer
from relay_agents.training.ppo import Annealing, TunedPPO
from relay_agents.training.vec_env import Columns, Infos
from relay_baselines import make
from relay_gym import Metrics, RelayVectorEnv
from relay_gym.problem import Limit, Problem
from relay_gym.simulation.reading import modes_unspoken
from relay_gym.support import Floats, Observations

# The sample takes at most this share of a run's steps, or a single lane.
_SAMPLED_SLOTS, _SAMPLED_LANES, _SAMPLED_SHARE = 256, 64, 0.03
# A price that is too high early on teaches the policy to do nothing, so prices come from below.
_LOW = 0.1
# The mean and the spread of the rewards are those of about this many of the latest slots.
_MEMORY = 20_000
# The spread that the learner's rewards have. DQN's loss clips errors above 1, which would bias it.
_SPREAD = 0.1
_EXPLORING = 0.15  # the share of a run over which the bonus for novelty fades
_BUCKETS = 4096
_KNOTS = 12  # of an input: so many over its bounds, and so many more where the samples lie


class SystemKnowledge:
    """It has the attributes of `RelayKnowledge`. `rng` draws a sample under random actions."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        make_env: Callable[..., RelayVectorEnv],
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._settings = problem, settings
        self.inputs, first, novelty = None, {}, None
        if settings["scale_inputs"] or settings["shape_rewards"] or problem.limits:
            lanes = int(_SAMPLED_SHARE * settings["steps"] / _SAMPLED_SLOTS)
            env = make_env(num_envs=min(max(lanes, 1), _SAMPLED_LANES), max_episode_steps=None)
            seen, spreads = _sample(env, rng)
            self.inputs = _knots(problem, seen) if settings["scale_inputs"] else None
            # A price is in units of the objective for each unit of the cost.
            of_rewards = spreads[problem.objective.measure]
            first = {name: _LOW * of_rewards / spreads[f"{name}_cost"] for name in problem.limits}
            if settings["shape_rewards"]:
                novelty = Novelty(of_rewards, seen.shape[1], settings["steps"], rng)
        self.input_layer = input_layer(self.inputs, settings, long_queue=False)
        self.env = SystemEnv(make_env(), CostMultipliers(problem.limits, first, settings), novelty)
        self.algorithm, self.annealing = None, None
        if "average_over" in settings:
            self.algorithm, self.annealing = TunedPPO, Annealing(settings)

    def judge(self, modes: tuple[bool, ...], seed: int) -> Judge:
        return SystemJudge(self._problem, modes, self._settings["simulation_slots"], seed)

    def shortfall(self, found: Metrics, judge: Judge) -> str | None:
        """The warning for an agent with these metrics, if random actions are surely better."""
        with modes_unspoken():
            blind = judge(make("random", self._problem))
        objective, chance = self._problem.objective, blind.metrics
        ends = found.objective_ci or [found.objective], chance.objective_ci or [chance.objective]
        if blind.feasible and all(objective.gap(x, y) > 0 for x in ends[0] for y in ends[1]):
            return (
                f"{POOR}: its mean {objective.name} is {found.objective:.4g}, and random actions "
                f"make {chance.objective:.4g}. Train for more steps, or with another seed."
            )
        return None


def _sample(env: RelayVectorEnv, rng: np.random.Generator) -> tuple[Floats, dict[str, float]]:
    """Observations under random actions, and the spread of each figure of the info."""
    env.reset(seed=int(rng.integers(2**32)))
    env.action_space.seed(int(rng.integers(2**32)))
    slots = [env.step(env.action_space.sample()) for _ in range(_SAMPLED_SLOTS)]
    infos = [info for *_, info in slots]
    figures = {key: np.array([info[key] for info in infos], float) for key in infos[0]}
    spreads = {
        key: float(x.std() if np.ptp(x) else abs(x.mean()) or 1) for key, x in figures.items()
    }
    return np.concatenate([seen for seen, *_ in slots]), spreads


def _knots(problem: Problem, seen: Floats) -> Inputs:
    space, knots = problem.observation_space, []
    for low, high, column in zip(space.low, space.high, seen.T, strict=True):
        evenly = np.linspace(low, high, _KNOTS).round()
        sampled = np.quantile(column, np.linspace(0, 1, _KNOTS), method="nearest")
        knots.append(np.union1d(evenly, sampled).astype(np.float32).tolist())
    return {"knots": knots}


class CostMultipliers(Multipliers):
    """A limit's excess is its mean cost over the mean size of that cost.

    A share of the bound would mean nothing for a bound of 0, and too little for one such as 0.99.
    """

    _largest_excess = 0.15
    # Under a limit that even the best policy barely keeps, a price that overshoots hardly falls.
    _rising_over = 0.5

    def _tallied(self, measures: Columns) -> Columns:
        costs = {f"{name}_cost": measures[f"{name}_cost"] for name in self._limits}
        return costs | {f"{name}_size": np.abs(measures[f"{name}_cost"]) for name in self._limits}

    def _excess(self, name: str, limit: Limit, means: Mapping[str, float]) -> float:
        size = means[f"{name}_size"]
        return means[f"{name}_cost"] / size if size else -1.0


class Novelty:
    """A count-based bonus for rare observations (Tang et al., 2017), early in a run.

    Without it, a small reward near the start hides a large one that random actions seldom reach.
    """

    def __init__(self, unit: float, width: int, steps: int, rng: np.random.Generator) -> None:
        self._unit, self._slots = unit, _EXPLORING * steps
        self._hash, self._counts = rng.uniform(0, 1e6, width), np.zeros(_BUCKETS)

    def __call__(self, observations: Observations, slots: int) -> Floats | float:
        if slots >= self._slots:
            return 0.0
        buckets = ((observations @ self._hash) % _BUCKETS).astype(int) % _BUCKETS
        self._counts += np.bincount(buckets, minlength=_BUCKETS)
        return self._unit * (1 - slots / self._slots) * np.sqrt(slots / self._counts[buckets])


class SystemEnv(TrainingEnv):
    """Its rewards are less the priced costs. With a `bonus`, they get it and are standardised."""

    def __init__(
        self, native: RelayVectorEnv, multipliers: Multipliers, bonus: Novelty | None
    ) -> None:
        super().__init__(native)
        self.multipliers, self._bonus = multipliers, bonus
        self._slots, self._mean, self._variance = 0, 0.0, 0.0

    def _report(
        self, observations: Observations, rewards: Floats, columns: Columns
    ) -> tuple[Floats, Infos]:
        for name, price in self.multipliers.prices.items():
            rewards = rewards - price * columns[f"{name}_cost"]
        self.multipliers.observe(columns, self.num_envs)
        self._slots += self.num_envs
        if self._bonus is not None:
            rewards = self._standardised(rewards + self._bonus(observations, self._slots))
        return rewards, self._no_infos

    def _standardised(self, rewards: Floats) -> Floats:
        weight = min(1.0, self.num_envs / min(self._slots, _MEMORY))
        self._mean += weight * (float(rewards.mean()) - self._mean)
        centred = rewards - self._mean
        self._variance += weight * (float(centred @ centred) / self.num_envs - self._variance)
        return centred * (_SPREAD / (math.sqrt(self._variance) or 1.0))
