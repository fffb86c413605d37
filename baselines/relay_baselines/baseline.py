"""The class of every baseline."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relay_gym import Metrics, Scenario
from relay_gym.policies.rules import Rule, RulePolicy
from relay_gym.scenario import as_scenario
from relay_gym.support import Floats

BOTH_SNRS = {"observe_snr": True, "observe_source_snr": True}


def without_snrs(name: str, fault: str) -> ValueError:
    return ValueError(
        f"{name} compares the SNRs in its observations, and {fault}: make the env with "
        "observe_snr=True and observe_source_snr=True, which are the policy's `needs`"
    )


class Baseline(RulePolicy):
    """A known policy. It has SB3's `predict`, and `simulate` runs it inside the compiled loop.

    Attributes:
        name: Its name in `make`.
        label: What it is, for a table or a legend, such as "Proposition 1".
        settings: The protocol's own parameters, which `make` also takes as keywords.
        needs: The scenario fields that it must run with to be the scheme that it is named for, as
            keywords for `Scenario.replace`. Empty for most.
        scenario: The scenario that it was made for.
    """

    def __init__(
        self,
        name: str,
        label: str,
        scenario: Scenario,
        rule: Rule,
        parameters: object,
        *,
        seed: int | None = None,
        scheduled: bool = False,
        settings: Mapping[str, float] | None = None,
        needs: Mapping[str, Any] | None = None,
        theory: Metrics | Callable[[], Metrics | None] | None = None,
    ) -> None:
        blind = scenario.mode == "fixed"  # at a fixed rate, only the outage states matter
        super().__init__(scenario, rule, parameters, seed=seed, scheduled=scheduled, blind=blind)
        self.name = name
        self.label = label
        self.settings = dict(settings or {})
        self.needs = dict(needs or {})
        self._theory = theory
        self._has_probabilities = scenario.mode != "power" and not scheduled

    @property
    def sees_more(self) -> bool:
        """Whether it needs an SNR that its scenario does not show."""
        return any(self.needs.get(name) and not getattr(self.scenario, name) for name in BOTH_SNRS)

    def action_probabilities(self, observations: ArrayLike) -> Floats:
        """The probability of each action, with shape (n, actions).

        Args:
            observations: A batch of shape (n, width).

        Raises:
            ValueError: The policy also picks a power, or follows a schedule.
        """
        if not self._has_probabilities:
            cause = "follows a schedule" if self.scheduled else "also picks a power"
            raise ValueError(f"{self.label} {cause}: decide(observations, slots) gives its choices")
        relay = self.decide(np.atleast_2d(observations))[0]
        return np.column_stack([1 - relay, relay])

    def theory(self) -> Metrics | None:
        """Its metrics by the paper's formulas, or None where the paper has none.

        They describe an unlimited buffer, but for Proposition 1 and Conventional Relaying 2, which
        have the scenario's. `optimal` and `conventional_1` have none for settings other than the
        best. Nor are there any where a formula needs independent slots that the channel lacks.
        `delay` and `mean_queue` are infinite for a queue that never runs dry. They and `power` are
        NaN where the queue is stable and the paper has no formula. Where the source's link is the
        bottleneck of Theorem 8, `power` is the budget, of which the relay uses a part.
        """
        return self._theory() if callable(self._theory) else self._theory

    def formula_in(self, scenario: object) -> Metrics | None:
        """The metrics of a schedule in this scenario, where the paper's formulas give all of them.

        A simulation would fall short where the queue is at the edge of stability and never settles.
        Conventional Relaying 1 is at that edge, and its formula holds on any channel.
        """
        own = self.scenario.replace(**self.needs)
        found = self.theory() if self.scheduled and own == as_scenario(scenario) else None
        if found is None or math.isnan(found.delay + found.power):
            return None
        return None if found.unbounded and own.buffer_size is not None else found

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in self.settings.items())
        return f"Baseline({self.name!r}{settings})"
