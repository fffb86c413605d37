"""The scenarios of a sweep: one for each combination of the swept fields' values."""

import contextlib
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from relay_agents.comparison.job import as_list, check_fields
from relay_agents.report.wording import settings
from relay_baselines.exact import NotExact
from relay_baselines.exact.models.banded.chain.grid import lattice_unit
from relay_gym import Scenario
from relay_gym.scenario import without_prices
from relay_gym.scenario.rules import KINDS, NETWORK_FIELDS

_RATES = ("source_rate", "relay_rate")


class SweepWarning(UserWarning):
    """Some values of a sweep give the same system."""


def swept(scenario: Scenario, sweep: Mapping[str, Iterable[Any]]) -> list[Scenario]:
    """The last field changes fastest. Without any field, there is only the scenario itself."""
    check_fields(sweep)
    values = {name: [KINDS[name](name, x) for x in as_list(sweep[name])] for name in sweep}
    for name in values:
        if not values[name]:
            raise ValueError(f"the sweep of {name} has no values")
    points = [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())]
    reaches_network = any(
        value != getattr(Scenario, name)
        for name in NETWORK_FIELDS
        for value in values.get(name, [getattr(scenario, name)])
    )
    if reaches_network:
        if values.keys() >= {*_RATES}:
            raise ValueError("a network has one rate: sweep source_rate alone, which moves both")
        for name in values.keys() & _RATES:
            points = [dict.fromkeys(_RATES, point[name]) | point for point in points]
    return list(dict.fromkeys(scenario.replace(**point) for point in points))


def values_in(scenario: Scenario, fields: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(scenario, name) for name in fields}


def repeats(scenarios: Sequence[Scenario], fields: Sequence[str]) -> list[list[str]]:
    """For each scenario, a warning if an earlier one is the same system."""
    first: dict[Hashable, Scenario] = {}
    found = []
    for each in scenarios:
        twin = first.setdefault(_dynamics(each), each)
        own, other = (settings(values_in(one, fields)) for one in (each, twin))
        warning = f"{own} gives the same system as {other}"
        if twin.buffer_size != each.buffer_size and each.deadline is None:
            warning += f", since the size is in bits, and a packet has {each.source_rate:g}"
        found.append([] if twin is each else [warning])
    return found


def _dynamics(scenario: Scenario) -> Hashable:
    """What is equal for scenarios in which the same choices deliver the same bits."""
    fields = vars(without_prices(scenario)) | {"buffer_size": _usable_size(scenario)}
    for name in ("source_snr_db", "relay_snr_db", "power_budget_db"):
        counts = scenario.mode == "power" or not (scenario.trace or name == "power_budget_db")
        fields[name] = counts and (scenario.snr_db if fields[name] is None else fields[name])
    del fields["snr_db"]  # it only stands in for those
    return tuple(fields.values())


def _usable_size(scenario: Scenario) -> float:
    """The longest queue that can arise, as far as the rates and the deadline tell."""
    size = scenario.buffer_size or math.inf
    if scenario.deadline is not None:  # one packet comes in a slot, before the oldest expires
        size = min(size, (scenario.deadline + 1) * scenario.source_rate)
    if size < math.inf and scenario.mode == "fixed":
        with contextlib.suppress(NotExact):  # rates without a common unit fill any size
            unit, start = lattice_unit(scenario), scenario.initial_queue
            starts = [0.0] if isinstance(start, str) else [0.0, start]
            size = max(at + unit * math.floor((size - at) / unit + 1e-7) for at in starts)
    return size
