"""The baselines by name: which apply to a scenario, and how to make one."""

import copy
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.baseline import Baseline
from relay_baselines.exact import solvable, solve
from relay_baselines.protocols import conventional, optimal, simple
from relay_baselines.selection import rules
from relay_baselines.selection.selector import require_packets
from relay_baselines.tuned import conventional_delay, fixed_delay, mixed_delay, selection
from relay_gym.channels.feed import make_channel
from relay_gym.scenario import Scenario, as_scenario
from relay_gym.scenario.rules import network_conflicts, network_field
from relay_gym.support import checks


class _Maker(NamedTuple):
    """How to build a baseline in one mode, and what may be set by hand.

    `check` raises what `build` would raise. It is given where it is quicker than building.
    `for_delay_limit` marks a protocol that has no purpose without a `max_delay`.
    """

    build: Callable[..., Baseline]
    settings: Mapping[str, checks.Kind] = MappingProxyType({})
    check: Callable[[Scenario], None] | None = None
    for_delay_limit: bool = False


def _exact(scenario: Scenario) -> Baseline:
    return copy.copy(solve(scenario).policy)


def _check_exact(scenario: Scenario) -> None:
    if not solvable(scenario):
        solve(scenario)  # raises at once, with the reason


_MODES = ("fixed", "mixed", "power")
_NETWORK = "network"  # stands in for the mode
_SHARE = checks.between(0, 1)
_SLOTS = checks.whole(1, 10**9)
_FRAME = {"source_share": _SHARE, "frame": _SLOTS}

_MAKERS: dict[str, dict[str, _Maker]] = {
    "optimal": {
        "fixed": _Maker(optimal.fixed, {"coin": _SHARE}),
        "mixed": _Maker(optimal.mixed, {"rate_ratio": checks.NON_NEGATIVE, "coin": _SHARE}),
        "power": _Maker(
            optimal.power,
            {"cutoff": checks.POSITIVE, "threshold": checks.NON_NEGATIVE, "coin": _SHARE},
        ),
    },
    "delay_limited": {
        "fixed": _Maker(
            fixed_delay.build,
            {"protocol": checks.whole(1, 3), "coin": _SHARE},
            fixed_delay.check,
            for_delay_limit=True,
        ),
        "mixed": _Maker(
            mixed_delay.build,
            {"queue_limit": checks.POSITIVE},
            mixed_delay.check,
            for_delay_limit=True,
        ),
    },
    "conventional_1": {
        "fixed": _Maker(conventional.first, _FRAME),
        "mixed": _Maker(conventional.first, _FRAME),
        "power": _Maker(conventional.first, _FRAME | {"cutoff": checks.POSITIVE}),
    },
    "conventional_2": {"fixed": _Maker(conventional.second)},
    "conventional_delay": {
        "mixed": _Maker(
            conventional_delay.build,
            {"source_slots": _SLOTS, "relay_slots": _SLOTS},
            conventional_delay.check,
            for_delay_limit=True,
        )
    },
    "max_link": {
        _NETWORK: _Maker(
            selection.max_link,
            {"weight": checks.between(selection.LEAST_WEIGHT, 1e12)},
            selection.check_max_link,
        )
    },
    "max_max": {_NETWORK: _Maker(rules.max_max)},
    "relay_first": {_NETWORK: _Maker(rules.relay_first)},
    "buffer_state": {_NETWORK: _Maker(rules.buffer_state)},
    "max_weight": {
        _NETWORK: _Maker(
            selection.max_weight, {"level": checks.POSITIVE}, selection.check_max_weight
        )
    },
    "exact": dict.fromkeys((*_MODES, _NETWORK), _Maker(_exact, check=_check_exact)),
    "greedy": dict.fromkeys(_MODES, _Maker(simple.greedy)) | {_NETWORK: _Maker(rules.greedy)},
    "random": dict.fromkeys(_MODES, _Maker(simple.random)) | {_NETWORK: _Maker(rules.random)},
}

NAMES = tuple(_MAKERS)


def _kind(scenario: Scenario) -> str:
    return scenario.mode if network_field(scenario) is None else _NETWORK


def _maker(name: str, scenario: Scenario) -> _Maker:
    makers = _MAKERS[name]
    if (maker := makers.get(_kind(scenario))) is not None:
        return maker
    if _NETWORK in makers:
        require_packets(scenario, name)
        return makers[_NETWORK]
    if (cause := network_field(scenario)) is not None:
        others = ", ".join(each for each in NAMES if _NETWORK in _MAKERS[each])
        raise ValueError(
            f"{name} is for the paper's one relay, not for {cause}: choose from {others}"
        )
    modes = " or ".join(map(repr, makers))
    raise ValueError(f"{name} needs mode={modes}, not {scenario.mode!r}")


def make(name: str, scenario: Any, seed: int | None = None, **settings: Any) -> Baseline:
    """The baseline of this name, with its parameters found from the scenario.

    Args:
        name: One of `available(scenario)`. A selection rule also takes one relay at fixed rate.
        scenario: A `Scenario`, an ID or an env.
        seed: Fixes the protocol's coin in `predict`.
        **settings: The protocol's own parameters, to set them by hand. None leaves one to be found.

    Raises:
        ValueError: If the baseline does not apply, with what would make it apply.
    """
    scenario = as_scenario(scenario)
    name = checks.choice(*NAMES)("the baseline's name", name)
    rng = np.random.default_rng(checks.SEED("seed", seed))
    maker = _maker(name, scenario)
    for key in settings.keys() - maker.settings.keys():
        allowed = ", ".join(maker.settings) or "none"
        raise ValueError(f"{name} has no setting {key!r} in {scenario.mode} mode: it has {allowed}")
    given = {key: (maker.settings[key] | checks.NONE)(key, each) for key, each in settings.items()}
    baseline = maker.build(scenario, **{k: v for k, v in given.items() if v is not None})
    baseline._rng = rng
    return baseline


def available(scenario: Any) -> list[str]:
    """The names of the baselines that are meant for this scenario, and that `make` can build."""
    return [name for name, reason in obstacles(scenario).items() if reason is None]


def obstacles(scenario: Any) -> dict[str, str | None]:
    """For each baseline that is meant for such a scenario, why it cannot be built, or None.

    Those of other modes are not meant for it, nor without a `max_delay` those that serve one.
    """
    scenario = as_scenario(scenario)
    return _obstacles(scenario, _kind(scenario))


def selection_obstacles(scenario: Scenario) -> dict[str, str | None]:
    """The `obstacles` of the paper's relay as a network of one, if its fields allow that."""
    if network_field(scenario) or any(network_conflicts(scenario, "a selection rule")):
        return {}
    return _obstacles(scenario, _NETWORK)


def _obstacles(scenario: Scenario, kind: str) -> dict[str, str | None]:
    make_channel(scenario)  # a trace that cannot be read is an error, not a lack of baselines

    def obstacle(maker: _Maker) -> str | None:
        try:
            (maker.check or maker.build)(scenario)
        except ValueError as error:
            return str(error)
        return None

    makers = {name: each[kind] for name, each in _MAKERS.items() if kind in each}
    limited = scenario.max_delay is not None
    return {name: obstacle(x) for name, x in makers.items() if limited or not x.for_delay_limit}
