"""What a finite model answers: the optimum of a problem, and the long-run means of a policy."""

import contextlib
import copy
import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from relay_baselines.exact.engine.model import GRID_ACCURACY, Bound, FiniteModel, NotExact, Solution
from relay_baselines.exact.models import model_of
from relay_baselines.exact.opened import opened
from relay_baselines.exact.opened.rules import table_of
from relay_gym import Metrics, Scenario, simulate
from relay_gym.channels.identity import per_scenario
from relay_gym.kinds import problem_of
from relay_gym.problem import Problem
from relay_gym.simulation.reading import ReadPolicy, line_of, read_policy
from relay_gym.support import Floats
from relay_gym.support.origins import warn
from relay_gym.wrapping.entry import Policy

_FALLBACK_SLOTS = 4 * 10**6


def solve(scenario: object) -> Solution:
    """The best long-run objective within the limits: of a `Scenario`, its throughput.

    Under correlated fading it is that of an agent that sees both SNRs: see `Solution.sees_more`.

    Raises:
        ValueError: No policy can meet a limit, and the message names the best that one can.
            Or a `System` has a mistake.
        NotExact: The channel has a memory that no grid follows, the problem is too large, or a
            `System` keeps its limits only on average over separate runs.
    """
    model = model_of(scenario)
    solution, bound = model.solution(), model.bound()
    if (shortfall := model.shortfall()) is not None:
        warnings.warn(shortfall, stacklevel=2)
    policy = copy.deepcopy(solution.policy)  # so that one caller's coins do not move another's
    metrics, explanation = _achieved(model.problem), _Explanation(model.problem)
    return replace(solution, policy=policy, metrics=metrics, _explanation=explanation).bounded(
        bound
    )


class _Explanation(NamedTuple):
    problem: Problem

    def advantages(self, observations: ArrayLike) -> Floats:
        return opened(self.problem).advantages(observations)

    def table(self) -> str:
        return table_of(opened(self.problem), model_of(self.problem).solution().policy)


@per_scenario
def _achieved(scenario: Problem) -> Metrics:
    """The optimum's metrics. Means that a theorem leaves open come from the policy's chain."""
    model = model_of(scenario)
    solution = model.solution()
    if any(map(math.isnan, solution.metrics.means.values())):
        known: dict[str, Any] = {model.problem.objective.name: solution.metrics.objective}
        with contextlib.suppress(NotExact):
            return replace(evaluate(solution.policy, scenario, fallback=False), **known)
    return model.with_model_error(solution.metrics)


def solvable(scenario: object) -> bool:
    """Whether `solve` has an answer, found without solving."""
    model = model_of(scenario)
    try:
        model.check()
    except ValueError:
        return False
    return True


def upper_bound(scenario: object) -> Bound:
    """The bound of `solve`. Where that has no answer, the paper's optimum without limits.

    The latter depends only on the joint distribution of one slot, so it holds for any
    correlated fading and for outdated knowledge. A trace at fixed rate has a tighter one: the
    optimum, within the limits, of an agent that knows all its rows ahead.
    """
    return model_of(scenario).bound()


def reprice(scenario: object) -> Any:
    """The scenario with its own optimal `delay_price` and `power_price`.

    A `System` holds no prices. Its result goes wherever the system does, and has them as `prices`.
    """
    priced = problem_of(scenario).priced(model_of(scenario).solution().prices)
    return priced.scenario if isinstance(priced.scenario, Scenario) else priced


def delay_tradeoff(scenario: object, delays: Iterable[float]) -> list[Solution | None]:
    """The optimum for each limit on a relay's delay, or None where no policy meets it."""
    model_of(scenario).check_channel()
    problem = problem_of(scenario)
    limited = [problem.replace(max_delay=delay) if delay >= 1 else None for delay in delays]
    return [solve(each) if each is not None and solvable(each) else None for each in limited]


def evaluate(
    policy: Policy,
    scenario: object,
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
    read, problem = read_policy(policy, scenario, deterministic, wrapped, against_optimum=False)
    model = model_of(problem)
    return trusted(model.outcome(read), read, model, fallback)


def trusted(metrics: Metrics, policy: ReadPolicy, model: FiniteModel, fallback: bool) -> Metrics:
    """The metrics of a policy's chain if they are accurate, and else those of a simulation."""
    if metrics.error <= GRID_ACCURACY:
        return replace(model.with_model_error(metrics), reading=line_of(policy))
    reason = (
        f"{model.too_rough} to {GRID_ACCURACY:.1%} "
        f"(the finest gives {metrics.objective:.4g}, and may be off by {100 * metrics.error:.2g}%)"
    )
    if not fallback:
        raise NotExact.because(reason)
    warn(f"{reason}, so it is simulated for {_FALLBACK_SLOTS:,} slots")
    found = simulate(policy, model.problem, _FALLBACK_SLOTS, wrapped=False)
    if metrics.objective and not found.objective:
        raise NotExact(f"{reason}, and so small a mean is too rare to be seen in a simulation")
    return found
