"""What the single and the vector env share: their scenario, its dynamics and its prices."""

import importlib
from collections.abc import Callable, Hashable, Mapping
from typing import Any

from relay_gym.kinds import dynamics_for, problem_of
from relay_gym.problem import Problem
from relay_gym.scenario.definition import Scenario
from relay_gym.scenario.limits import PRICES
from relay_gym.support import checks

_PRICED = checks.NONE | checks.BOOLEAN


def _price(name: str) -> Any:
    """As an attribute, a price also answers to the `set_attr` of Gymnasium's vector envs."""

    def get(env: "ScenarioHolder") -> float:
        if isinstance(env.scenario, Scenario):
            return float(getattr(env.scenario, name))
        if (price := env.prices.get(name.removesuffix("_price"))) is None:
            raise AttributeError(f"{name} is the price of no limit of this env")
        return price

    return property(get, lambda env, to: env.set_prices(**{name: to}))


class ScenarioHolder:
    """The scenario or the system of an env. Only its prices can change."""

    def _hold(self, scenario: object, priced: object, fields: dict[str, object]) -> None:
        problem = problem_of(fields) if scenario is None else problem_of(scenario, fields)
        if (priced := _PRICED("priced", priced)) is not None:
            problem = problem.priced(dict.fromkeys(problem.limits, 0.0))
        if priced and problem.limits:  # only then does an env need the package that solves
            problem = problem_of(importlib.import_module("relay_baselines").reprice(problem))
        for name in (f"{each}_price" for each in problem.limits):
            if not hasattr(ScenarioHolder, name):  # or setting it would do nothing, in silence
                setattr(ScenarioHolder, name, _price(name))
        self._problem, self._dynamics = problem, dynamics_for(problem)
        self._pricing = self._dynamics.pricing(problem)
        self._channel = self._dynamics.channel()
        #: Each is told of every slot: by the single env as see(before, fading, outcome, after,
        #: info), and by the vector env as see(slots, ended), where those that `ended` only reset.
        self._observers: dict[Hashable, Any] = {}

    def _visit(self, function: Callable[..., object], *arguments: object) -> object:
        """Lets a function reach this env through the `call` of a vector env, in any process."""
        return function(self, *arguments)

    def _check_reset_options(self, options: Mapping[str, object] | None) -> None:
        """Refuse a scenario field, which `reset` cannot apply. Other keys may be a wrapper's."""
        for name in options or ():
            if name in self.scenario.__dataclass_fields__:
                raise ValueError(
                    f"{name} is no option of reset: give it to gym.make, or a price to set_prices"
                )

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def scenario(self) -> Any:
        """The `Scenario`, or the `System`."""
        return self._problem.scenario

    @property
    def prices(self) -> dict[str, float]:
        """The Lagrange price of each limit in the reward, by the limit's name."""
        return dict(self._problem.prices)

    def set_prices(
        self,
        delay_price: float | None = None,
        power_price: float | None = None,
        **others: float | None,
    ) -> None:
        """Change prices from the next step on. They are the only fields that a running env changes.

        Args:
            delay_price, power_price: The new prices. None keeps one as it is.
            others: The price of a system's own limit, as NAME_price.
        """
        for name in others:
            if not name.endswith("_price") or name in self._problem.fields():
                raise TypeError(f"set_prices takes NAME_price for a limit's name, and not {name}")
        prices = {"delay_price": delay_price, "power_price": power_price} | others
        self._problem = self._problem.replace(**{k: v for k, v in prices.items() if v is not None})
        self._pricing = self._dynamics.pricing(self._problem)

    delay_price, power_price = map(_price, PRICES)
