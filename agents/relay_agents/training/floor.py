"""Whether a trained agent does worse than a rule that learns nothing."""

import math

from relay_agents.training.judge import Judge
from relay_agents.training.scales import Scales
from relay_baselines import make
from relay_gym import Metrics, Scenario
from relay_gym.simulation.reading import modes_unspoken

#: How every warning of this begins.
POOR = "the agent has learned too little"

# Where greedy is itself the optimum, an agent that all but matches it is fine.
_TIE = 0.002
# An agent below this many times a rough score of greedy is held to a full one.
_NEAR = 1.05
_NEXT_TO_NOTHING = 0.05


def shortfall(found: Metrics, scenario: Scenario, scales: Scales, judge: Judge) -> str | None:
    """The warning for an agent with these metrics, if it deserves one."""
    rule = make("greedy", scenario)
    with modes_unspoken():
        greedy = judge.sketch(rule)
    near = greedy.feasible and found.throughput < greedy.metrics.throughput * _NEAR
    if near and judge.glances and not greedy.exact:
        greedy = judge.confirm(rule, deterministic=False)
    # Simulations meet the same fading, so their difference is far surer than either.
    doubt = sum(each.error for each in (found, greedy.metrics) if each.error < math.inf) / 4
    least = greedy.metrics.throughput * (1 - _TIE - min(doubt, 0.01))
    delivers = f"{POOR}: it delivers {found.throughput:.4g} bits a slot"
    advice = "Train for more steps, or with another seed."
    if greedy.feasible and found.throughput < least:
        return f"{delivers}, below the {greedy.metrics.throughput:.4g} of greedy. {advice}"
    # Under a tight budget greedy is silent, or over the limit, and so is no floor.
    affordable = min(1.0, scenario.power_budget / max(scenario.source_snr, scenario.peak_power))
    blind = scales.flow * (affordable if scenario.mode == "power" else 1.0)
    if found.throughput < _NEXT_TO_NOTHING * blind and not (greedy.feasible and least > 0):
        return f"{delivers}, which is next to nothing, if the links can carry any. {advice}"
    return None
