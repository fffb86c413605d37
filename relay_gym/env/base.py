"""What the single and the vector env share: their scenario, its dynamics and its prices."""

from collections.abc import Callable, Hashable, Mapping
from operator import attrgetter
from typing import Any

from relay_gym.channels.feed import make_channel
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.outcome import pricing_of
from relay_gym.scenario.definition import Scenario, as_scenario, from_keywords
from relay_gym.scenario.limits import PRICES


def check_reset_options(options: Mapping[str, object] | None) -> None:
    """Refuse a scenario field, which `reset` cannot apply. Other keys may be a wrapper's."""
    for name in options or ():
        if name in Scenario.__dataclass_fields__:
            raise ValueError(
                f"{name} is no option of reset: give it to gym.make, or a price to set_prices"
            )


def _price(name: str) -> Any:
    """As an attribute, a price also answers to the `set_attr` of Gymnasium's vector envs."""
    return property(attrgetter(f"scenario.{name}"), lambda env, to: env.set_prices(**{name: to}))


class ScenarioHolder:
    """The scenario of an env. Only its prices can change."""

    def _hold(self, scenario: object, fields: dict[str, object]) -> None:
        self._scenario = (
            from_keywords(fields) if scenario is None else as_scenario(scenario).replace(**fields)
        )
        self._dynamics = dynamics_of(self._scenario)
        self._pricing = tuple(pricing_of(self._scenario))
        self._channel = make_channel(self._scenario)
        #: Each is told of every slot: by the single env as see(before, fading, outcome, after), and
        #: by the vector env as see(slots, ended), where the copies that have `ended` only reset.
        self._observers: dict[Hashable, Any] = {}

    def _visit(self, function: Callable[..., object], *arguments: object) -> object:
        """Lets a function reach this env through the `call` of a vector env, in any process."""
        return function(self, *arguments)

    @property
    def scenario(self) -> Scenario:
        return self._scenario

    def set_prices(
        self, delay_price: float | None = None, power_price: float | None = None
    ) -> None:
        """Change the Lagrange prices in the reward from the next step on. None keeps a price."""
        prices = {"delay_price": delay_price, "power_price": power_price}
        self._scenario = self._scenario.replace(
            **{name: price for name, price in prices.items() if price is not None}
        )
        self._pricing = tuple(pricing_of(self._scenario))

    delay_price, power_price = map(_price, PRICES)
