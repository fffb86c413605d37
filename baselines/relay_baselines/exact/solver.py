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
    """The best long-run objective within the limits, with a policy that reaches it and a bound.

    ## A scenario

    At fixed rate in a finite buffer, without correlation, the bound is proved, up to rounding. With
    an unlimited buffer and no delay limit it is Theorem 2, 7 or 8, or rests on a quadrature where
    the peak power or `power_levels` rule Theorem 8 out. In mixed and power modes it rests on a grid
    of the queue, and the policy makes at least 99.5% of it, or this warns. An unlimited buffer
    under a delay limit is replaced by a finite one, which is doubled until the optimum spends under
    1e-13 of its time in the top quarter (1e-6 on a grid). Under correlated fading the optimum sees
    both SNRs.

    Two kinds of optimum need a long run to show their mean. With neither a buffer limit nor a delay
    limit, N slots from empty fall short by about 1/√N. Under both a tight power budget and a delay
    limit the optimum takes random breaks, and 10^5 slots may scatter by a few percent.

    ## A system

    The result is accurate to about 1e-9 of the objective, and this warns if the policy and the
    bound are over 1e-6 apart, as they are below a mean of about 1e-11.

    - The optimum is that from the start. Chains may be periodic, and a choice may be for good.
      Where chance decides where a run ends up, the means are expectations over runs.
    - The optimum keeps the limits in every run. This warns if it must switch between two policies
      next to never to do so.
    - To do nothing keeps any ratio's cost at 0, and does not count as meeting the limit: nothing
      per nothing is scored as infinite under `at_most`, and as 0 under `at_least`.
    - Masks do not bind the optimum. It keeps to them if that costs nothing, and else this warns.
      Masks that take over two million calls of `allowed` to list are not checked.
    - The optimum sees hidden fields, so its policy acts in an env made with `hidden=()`.

    Args:
        scenario: A `Scenario` or a `System`; or the ID, file, dict of fields or env of one.

    Raises:
        ValueError: No policy can meet a limit, and the message names the best that one can. Or a
            `System` has a mistake.
        NotExact: The channel has a memory that no grid follows, the problem is too large, floating
            point cannot settle it, or a `System` keeps its limits only on average over separate
            runs. `upper_bound` may still answer.
    """
    model = model_of(scenario)
    solution, bound = model.solution(), model.bound()
    if (shortfall := model.shortfall()) is not None:
        warnings.warn(shortfall, stacklevel=2)
    policy = copy.deepcopy(solution.policy)  # so that one caller's coins do not move another's
    metrics, explanation = _achieved(model.problem), _Explanation(model)
    return replace(solution, policy=policy, metrics=metrics, _explanation=explanation).bounded(
        bound
    )


class _Explanation(NamedTuple):
    model: FiniteModel

    def advantages(self, observations: ArrayLike) -> Floats:
        return opened(self.model).advantages(observations)

    def table(self) -> str:
        rules, caveat = (
            table_of(opened(self.model), self.model.solution().policy),
            self.model.shortfall(),
        )
        return rules if caveat is None else f"{rules}\nDo not rely on these rules, since {caveat}."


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
    """The bound of `solve`, or where that has no answer, a looser one.

    The looser bound is the paper's optimum for an unlimited buffer and delay. It depends only on
    the joint distribution of one slot, so it holds for any correlated fading and for outdated
    knowledge, and on slow fading may lie far above every policy. A network has the optimum of
    unlimited buffers. A trace at fixed rate has the optimum, within the limits, of an agent that
    knows all its rows ahead.

    Args:
        scenario: A `Scenario` or a `System`; or the ID, file, dict of fields or env of one.
    """
    return model_of(scenario).bound()


def reprice(scenario: object) -> Any:
    """The scenario with its own optimal `delay_price` and `power_price`.

    A `System` holds no prices. Its result goes wherever the system does, and has them as `prices`.

    Args:
        scenario: A `Scenario` or a `System`; or the ID, file, dict of fields or env of one.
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

    The policy is asked what it does in each state. The chain may be periodic or reducible; if it
    can end up in several places, the means are expectations over those. At fixed rate they are
    exact. In the other modes the queue is put on a grid, which is refined until the result's
    `error` is at most 0.1%. Under correlated Rayleigh fading at fixed rate, the two SNRs are.

    ## How a policy is read

    Numbers count as probabilities if they sum to 1, or are the logarithms of such a network output.
    Of other scores the highest is taken, since logits look like Q-values. `Categorical`,
    `Bernoulli` and `Normal`, also under `TanhTransform`, are scored exactly.

    First the policy plays up to 128 slots in one env. The same observations are then asked again:
    shuffled, with other random numbers, and in batches. That shows whether it can be asked in
    batches, and whether it has memory: one for each row, or a single one, such as a clock, which
    `simulate` plays in one run at some 15 µs a slot. A policy that does not follow its
    `action_probabilities` is scored by its actions, with a warning, unless those are the likeliest
    ones. One that accepts only batches is scored unchecked, and its `reading` says so. Baselines,
    and SB3 models without a layer of yours, are read by their code instead.

    While it is scored, every observation is asked twice, and some 200 times more. Randomness rarer
    than about one answer in 100,000, or a slow clock in compiled code, can escape.

    Scoring notes what the policy reaches by attributes, items, closures and the global variables of
    your code, and puts all that back, so do not change it meanwhile from another thread. Out of
    reach are arrays of over 10⁶ numbers, the items of containers of over 1,000, and state in
    compiled code. A number that grows as the policy acts counts as memory, even a count of calls. A
    list that grows does if the policy acts otherwise once the list is 20,000 items longer, and else
    draws a warning. No env of yours is stepped, so a policy must not read the slot from one.

    A table may lack the queue lengths that its policy never reaches, also inside a function that
    then raises `KeyError` or `IndexError`. A `defaultdict` gives its default. If the keys are
    rounded or binned, score a function that makes them: most such tables are refused, but keys such
    as `queue // 2` look like observations. An error inside a policy keeps its type, and gets a note
    with the observation.

    ## Wrappers

    Wrappers are tried on copies, so they must survive `cloudpickle`, and the env, its statistics
    and its log files stay as they were. What a wrapper writes to a global variable, it writes then
    too. The copy of a `VecNormalize` or `NormalizeObservation` is frozen, unless it has seen fewer
    than 100 observations and is still set to adapt. Scores are the env's own, whatever a wrapper
    does to the reward. At the end of an episode the wrappers and the policy restart, and the queue
    and the fading go on.

    - The score is exact if the wrappers have no memory, count nothing, read no clock, draw no
      random numbers, and play one slot in each step and none in a reset. A draw from a box also
      needs one component to pick the link and another the power, and without bounds must be clipped
      to ±1.
    - The trial has one or two thousand made-up slots. A rule that waits for something rarer can go
      unseen, and `simulate` plays it as it is.
    - A wrapper with a `step` of its own is stepped through every state, which in mixed and power
      modes can take minutes.
    - A wrapper may model another system: it overrules actions, adds rewards, sets the env's state,
      or changes the figures in the info. Every function that gives the optimum then warns that the
      optimum is the bare env's. This one and `simulate` warn of the last two signs.
    - A vector env whose copies differ in their scenario, wrappers or statistics is refused.
    - An SB3 model that visibly learned behind a wrapper is refused without that env. The signs are
      its own env, its spaces and its last observations. A bare `model.policy` or a zip may show
      none, and nothing shows whether a file of statistics is the right one. To try a refused model
      raw all the same, score a function that calls it.

    Args:
        policy: A baseline, an SB3 model, or any function, `predict`, `torch.nn.Module` or table
            without memory. A random one must return its distribution, or have a method
            `action_probabilities(observations)`.
        scenario: A `Scenario` or a `System`; or the ID, file, dict of fields or env of one.
        deterministic: True takes the likeliest action. By default the policy's own attribute or
            default of that name holds, and else False. A mode that the policy lacks draws a
            warning.
        fallback: Where no grid reaches 0.1%, whether to warn and simulate 4 million slots, or to
            raise `NotExact`.
        wrapped: Whether the policy acts through the wrappers of the env. By default only an SB3
            model that may have learned behind them does, and else a wrapper that changes anything
            draws a warning.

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
