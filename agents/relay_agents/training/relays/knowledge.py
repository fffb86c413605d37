"""What a run gains from knowing that its problem is one of relays."""

import math
from collections.abc import Callable

import numpy as np

from relay_agents.training import Settings
from relay_agents.training.judge import POOR, Judge
from relay_agents.training.multipliers import Multipliers, PricedEnv
from relay_agents.training.network import input_layer
from relay_agents.training.relays.judge import RelayJudge
from relay_agents.training.relays.post_decision import PostDecisionEnv
from relay_agents.training.relays.ppo import PostDecisionPPO, RelayAnnealing
from relay_agents.training.relays.shaping import Shaper
from relay_agents.training.relays.thinning import Thinning
from relay_agents.training.relays.traits import has_long_queue, inputs_for, measure_scales
from relay_baselines import make
from relay_gym import Metrics, RelayVectorEnv
from relay_gym.problem import Problem
from relay_gym.scenario import as_scenario
from relay_gym.simulation.reading import modes_unspoken

#: Makes the problem's native vector env from keywords.
MakeEnv = Callable[..., RelayVectorEnv]

# A price that is too high early on teaches the policy to shun a slow relay, and it never learns
# to serve one that it shuns. So with several relays the price of delay comes from below.
_LOW = 0.05
# Where greedy is itself the optimum, an agent that all but matches it is fine.
_TIE = 0.002
# An agent below this many times a rough score of greedy is held to a full one.
_NEAR = 1.05
_NEXT_TO_NOTHING = 0.05


class RelayKnowledge:
    """The parts of one run that depend on the kind of problem. `rng` draws a sample of the channel.

    Attributes:
        env: What the learner trains in, with its `multipliers`.
        inputs, input_layer: As an agent stores them, and as SB3's `policy_kwargs`.
        algorithm: The class that learns in the place of SB3's, if any.
        annealing: The callback that goes with that class.
    """

    def __init__(
        self, problem: Problem, settings: Settings, make_env: MakeEnv, rng: np.random.Generator
    ) -> None:
        self._problem, self._settings = problem, settings
        self._scenario = scenario = as_scenario(problem)
        self._scales = scales = measure_scales(scenario, rng)
        self.inputs = inputs_for(scenario, scales) if settings["scale_inputs"] else None
        self.input_layer = input_layer(self.inputs, settings, has_long_queue(scenario))

        # Where the queue moves slowly, copies that all start empty would never see it full.
        anywhere = settings["random_start"] and scales.queue == scenario.buffer_size
        native = make_env(initial_queue="uniform" if anywhere else scenario.initial_queue)
        self.env: PricedEnv | PostDecisionEnv
        self.algorithm, self.annealing = None, None
        if settings.get("learn_potential"):
            thinning = Thinning.where_needed(scenario, scales, rng)
            self.env = PostDecisionEnv(native, scales, settings, thinning)
            self.algorithm = PostDecisionPPO
            self.annealing = RelayAnnealing(settings, self.env.multipliers)
        else:
            shaper = Shaper(scenario, scales) if settings["shape_rewards"] else None
            # Only orders of magnitude, from the units of each price.
            delay = (1 if scenario.relays == 1 else _LOW) / (scenario.max_delay or 1.0) ** 2
            first = {"delay": delay, "power": scales.flow / 4}
            self.env = PricedEnv(native, Multipliers(problem.limits, first, settings), shaper)

    def judge(self, modes: tuple[bool, ...], seed: int) -> Judge:
        """One that scores checkpoints in these modes, or in those of them that are worth it."""
        if self.algorithm is not None and self._scenario.mode == "power":
            # There scores are slow, and the prices hold only the sampled policy to the budget.
            modes = (False,)
        return RelayJudge(self._problem, modes, self._settings["simulation_slots"], seed)

    def shortfall(self, found: Metrics, judge: Judge) -> str | None:
        """The warning for an agent with these metrics, if it falls short of a simple rule."""
        scenario = self._scenario
        rule = make("greedy", scenario)
        with modes_unspoken():
            greedy = judge.sketch(rule)
        near = greedy.feasible and found.throughput < greedy.metrics.throughput * _NEAR
        if near and judge.glances and not greedy.exact:
            greedy = judge.confirm(rule, deterministic=False)
        # Simulations meet the same fading, so their difference is far surer than either.
        error = sum(each.error for each in (found, greedy.metrics) if each.error < math.inf) / 4
        least = greedy.metrics.throughput * (1 - _TIE - min(error, 0.01))
        delivers = f"{POOR}: it delivers {found.throughput:.4g} bits a slot"
        advice = "Train for more steps, or with another seed."
        if greedy.feasible and found.throughput < least:
            return f"{delivers}, below the {greedy.metrics.throughput:.4g} of greedy. {advice}"
        # Under a tight budget greedy is silent, or over the limit, and so is no floor.
        affordable = min(1.0, scenario.power_budget / max(scenario.source_snr, scenario.peak_power))
        blind = self._scales.flow * (affordable if scenario.mode == "power" else 1.0)
        if found.throughput < _NEXT_TO_NOTHING * blind and not (greedy.feasible and least > 0):
            return f"{delivers}, which is next to nothing, if the links can carry any. {advice}"
        return None
