"""Score any policy: exactly where that can be done, and else by simulation."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

from relay_baselines.baseline import Baseline
from relay_baselines.exact import NotExact, evaluate
from relay_gym import Metrics, simulate
from relay_gym.simulation.reading import line_of
from relay_gym.support.progress import ignore
from relay_gym.wrapping.entry import Policy


def score(
    policy: Policy, scenario: object, deterministic: bool | None = None, **simulation: Any
) -> tuple[Metrics, str | None]:
    """The metrics, and the reason if they had to be simulated, with these keywords."""
    keywords = {"deterministic": deterministic, "wrapped": False, **simulation}
    # Tuning and training score many policies, and no one run tells how far they are.
    keywords["progress"] = keywords.get("progress") or ignore
    return score_or(lambda: simulate(policy, scenario, **keywords), policy, scenario, deterministic)


def score_or(
    sample: Callable[[], Metrics], policy: Policy, scenario: object, deterministic: bool | None
) -> tuple[Metrics, str | None]:
    try:
        return evaluate(policy, scenario, deterministic, fallback=False, wrapped=False), None
    except NotExact as error:
        reason = why_not_exact(error)
    if isinstance(policy, Baseline) and (formula := policy.formula_in(scenario)) is not None:
        return dataclasses.replace(formula, reading=line_of(policy)), None
    return sample(), reason


def why_not_exact(error: NotExact | str) -> str:
    """The cause alone, without the advice on which function to call instead."""
    return re.sub(r"; relay_\w+\.\w+ [^;]*", "", str(error))
