"""The long-run scores of a memoryless policy, from its Markov chain."""

import dataclasses
from typing import Any

from relay_baselines.exact.engine.errors import GRID_ACCURACY, NotExact
from relay_baselines.exact.engine.estimated_law import with_law_error
from relay_baselines.exact.models import model_of
from relay_gym import Metrics, Scenario, simulate
from relay_gym.simulation.reading import line_of, read
from relay_gym.support.origins import warn
from relay_gym.wrapping.entry import prepared

_SLOTS = 4 * 10**6


def evaluate(
    policy: Any,
    scenario: Any,
    deterministic: bool | None = None,
    *,
    fallback: bool = True,
    wrapped: bool | None = None,
) -> Metrics:
    """The long-run means of a policy, from its Markov chain: there is no sampling noise.

    The policy is asked what it does in each state, and its action probabilities are used where it
    has them. The chain starts from `initial_queue`; if it can end up in several places, the means
    are expectations over those. At fixed rate they are exact. In the other modes the queue is put
    on a grid, which is refined until the result's `error` is at most 0.1%. Under correlated
    Rayleigh fading at fixed rate, the two SNRs are.

    Args:
        policy: A baseline, an SB3 model, or any function, `predict`, `torch.nn.Module` or table
            without memory. A random one must return its distribution, or have a method
            `action_probabilities(observations)`.
        scenario: A `Scenario`, an ID or an env.
        deterministic: The mode of a learned policy. By default its own, else False.
        fallback: Where no grid reaches 0.1%, whether to warn and simulate, or to raise `NotExact`.
        wrapped: Whether the policy acts through the wrappers of the env, as in `simulate`.

    Raises:
        NotExact: The policy or a wrapper has memory or hidden randomness, the channel has a memory
            that no grid follows, or the problem is too large.
    """
    policy, scenario = prepared(policy, scenario, wrapped, against_optimum=False)
    policy, model = read(policy, scenario, deterministic), model_of(scenario)
    metrics = model.outcome(policy, deterministic)
    return trusted(metrics, policy, model.scenario, deterministic, fallback)


def trusted(
    metrics: Metrics, policy: Any, scenario: Scenario, deterministic: bool | None, fallback: bool
) -> Metrics:
    """The metrics of a policy's chain if they are accurate, and else those of a simulation."""
    if metrics.error <= GRID_ACCURACY:
        return dataclasses.replace(with_law_error(metrics, scenario), reading=line_of(policy))
    reason = (
        f"{model_of(scenario).too_rough} to {GRID_ACCURACY:.1%} "
        f"(the finest gives {metrics.throughput:.4g}, and may be off by {100 * metrics.error:.2g}%)"
    )
    if not fallback:
        raise NotExact.because(reason)
    warn(f"{reason}, so it is simulated for {_SLOTS:,} slots")
    return simulate(policy, scenario, _SLOTS, deterministic=deterministic, wrapped=False)
