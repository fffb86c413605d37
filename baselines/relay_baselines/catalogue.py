"""The baselines by name: which apply to a scenario, and how to make one."""

import copy
import functools
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.baseline import Baseline
from relay_baselines.exact import solvable, solve
from relay_baselines.protocols import declared, one_relay, selection
from relay_baselines.tuned import one_relay as delayed
from relay_baselines.tuned import selection as tuned
from relay_gym import System
from relay_gym.channels.feed import make_channel
from relay_gym.kinds import dynamics_for, problem_of
from relay_gym.scenario import Scenario, as_scenario
from relay_gym.scenario.rules import network_conflicts, network_field
from relay_gym.support import checks


class _Maker(NamedTuple):
    """How to build a baseline in one mode, and what may be set by hand.

    `check` raises what `build` would raise. It is given where it is quicker than building.
    """

    build: Callable[..., Baseline]
    settings: Mapping[str, checks.Kind] = MappingProxyType({})
    check: Callable[[Scenario], None] | None = None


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
_FILLING = {"cutoff": checks.POSITIVE, "threshold": checks.NON_NEGATIVE, "coin": _SHARE}
_PROTOCOL = {"protocol": checks.whole(1, 3), "coin": _SHARE}
_QUEUE = {"queue_limit": checks.POSITIVE}
_TURNS = {"source_slots": _SLOTS, "relay_slots": _SLOTS}
_WEIGHT = checks.between(tuned.LEAST_WEIGHT, 1e12)

_MAKERS: dict[str, dict[str, _Maker]] = {
    "optimal": {
        "fixed": _Maker(one_relay.optimal_fixed, {"coin": _SHARE}),
        "mixed": _Maker(
            one_relay.optimal_mixed, {"rate_ratio": checks.NON_NEGATIVE, "coin": _SHARE}
        ),
        "power": _Maker(one_relay.optimal_power, _FILLING),
    },
    "delay_limited": {
        "fixed": _Maker(delayed.proposition_1, _PROTOCOL, delayed.check_proposition_1),
        "mixed": _Maker(delayed.proposition_2, _QUEUE, delayed.check_proposition_2),
    },
    "conventional_1": {
        "fixed": _Maker(one_relay.conventional_1, _FRAME),
        "mixed": _Maker(one_relay.conventional_1, _FRAME),
        "power": _Maker(one_relay.conventional_1, _FRAME | {"cutoff": checks.POSITIVE}),
    },
    "conventional_2": {"fixed": _Maker(one_relay.conventional_2)},
    "conventional_delay": {
        "mixed": _Maker(delayed.proposition_3, _TURNS, delayed.check_proposition_3)
    },
    "max_link": {_NETWORK: _Maker(tuned.max_link, {"weight": _WEIGHT}, tuned.check_max_link)},
    "max_max": {_NETWORK: _Maker(selection.max_max)},
    "relay_first": {_NETWORK: _Maker(selection.relay_first)},
    "buffer_state": {_NETWORK: _Maker(selection.buffer_state)},
    "max_weight": {
        _NETWORK: _Maker(tuned.max_weight, {"level": checks.POSITIVE}, tuned.check_max_weight)
    },
    "exact": dict.fromkeys((*_MODES, _NETWORK), _Maker(_exact, check=_check_exact)),
    "greedy": dict.fromkeys(_MODES, _Maker(one_relay.greedy))
    | {_NETWORK: _Maker(selection.greedy)},
    "random": dict.fromkeys(_MODES, _Maker(one_relay.random))
    | {_NETWORK: _Maker(selection.random)},
}

NAMES = tuple(_MAKERS)
_FOR_A_DELAY_LIMIT = ("delay_limited", "conventional_delay")  # they have no purpose without one


def _kind(scenario: Scenario) -> str:
    return scenario.mode if network_field(scenario) is None else _NETWORK


def _maker(name: str, scenario: Scenario) -> _Maker:
    makers = _MAKERS[name]
    if (maker := makers.get(_kind(scenario))) is not None:
        return maker
    if _NETWORK in makers:
        selection.require_packets(scenario, name)
        return makers[_NETWORK]
    if (cause := network_field(scenario)) is not None:
        others = ", ".join(each for each in NAMES if _NETWORK in _MAKERS[each])
        raise ValueError(
            f"{name} is for the paper's one relay, not for {cause}: choose from {others}"
        )
    modes = " or ".join(map(repr, makers))
    raise ValueError(f"{name} needs mode={modes}, not {scenario.mode!r}")


def _of_system(system: System) -> dict[str, _Maker]:
    """Its own rules, between the optimum and a random policy."""
    makers = {
        name: _Maker(functools.partial(declared.own_rule, name=name)) for name in system.baselines()
    }
    if "exact" in makers:
        raise ValueError("a system's baseline cannot be named exact, which is its optimum")
    makers.setdefault("random", _Maker(declared.random))
    return {"exact": _Maker(_exact, check=_check_exact)} | makers


def make(name: str, scenario: object, seed: int | None = None, **settings: object) -> Baseline:
    """The baseline of this name, with its parameters found from the scenario.

    ## The paper's protocols, and their settings

    - `optimal` is Theorem 2 (`coin`), 7 (`rate_ratio`, `coin`) or 8 (`cutoff`, `threshold`,
      `coin`), by the mode. It ignores the buffer and `max_delay`. A missing `rate_ratio` or
      `threshold` means that the source sends whenever it can. Theorem 8 needs a continuous power
      and a peak of 1/λ.
    - `delay_limited` is Proposition 1 (`protocol`, `coin`) or 2 (`queue_limit`, in steps of S_0/32
      up to 4,096 packets). `conventional_delay` is Proposition 3 (`source_slots` up to 128,
      `relay_slots`). They take the settings with the most throughput within `max_delay`, in the
      scenario's own buffer.
    - `conventional_1` (`source_share`, `frame`, `cutoff`) needs `buffer_size=None`. The paper's one
      endless frame becomes a repeated one of 1,000 slots, and leftover bits carry over.
    - `conventional_2` needs `retransmit=False`. If S_0 > R_0, the relay gets as many slots as a
      packet takes. At mixed rates the paper's scheme is the same, so run it in fixed mode.

    Candidates are scored by Theorems 3 and 4 where those apply, else by `evaluate`, and else by
    simulation. A simulated one must keep the limit with the top of its 95% interval. All meet the
    same fading for one or two million slots, so the result is the same every time. With power
    control, `greedy` and `random` give the relay the power Γ, or the highest level within it.

    ## Selection rules

    Without a `max_delay`, the `weight` of `max_link` is 1, and the `level` of `max_weight` is the
    most packets that a relay holds. With one, `weight` is the greatest up to 1 that keeps it, and
    `level` the best whole or half number that does. The delay need not rise with the weight, so the
    weight is scanned downwards, in steps of √2 as far as 0.001, and each dip is searched. Where
    scores are simulated, or the queues have over 20,000 states, the least delay that a refusal
    names is judged from three weights.

    Args:
        name: One of `available(scenario)`. A selection rule also takes one relay at fixed rate.
        scenario: A `Scenario` or a `System`; or the ID, file, dict of fields or env of one.
        seed: Fixes the protocol's coin in `predict`.
        settings: The protocol's own parameters, to set them by hand. None leaves one to be found.

    Raises:
        ValueError: The baseline does not apply. The message says what would make it apply.
    """
    scenario, rng = problem_of(scenario).scenario, np.random.default_rng(checks.SEED("seed", seed))
    if isinstance(scenario, System):
        makers, where = _of_system(scenario), ""
        if name not in makers:
            raise ValueError(f"there is no baseline {name!r}: {checks.hint(name, makers, 0.6)}")
        maker = makers[name]
    else:
        name, scenario = checks.choice(*NAMES)("the baseline's name", name), as_scenario(scenario)
        maker, where = _maker(name, scenario), f" in {scenario.mode} mode"
    for key in settings.keys() - maker.settings.keys():
        allowed = ", ".join(maker.settings) or "none"
        raise ValueError(f"{name} has no setting {key!r}{where}: it has {allowed}")
    given = {key: (maker.settings[key] | checks.NONE)(key, each) for key, each in settings.items()}
    baseline = maker.build(scenario, **{k: v for k, v in given.items() if v is not None})
    baseline._rng = rng
    return baseline


def available(scenario: object) -> list[str]:
    """The names of the baselines that are meant for this problem, and that `make` can build.

    It tunes none of them: under a delay limit it scores only each one's quickest settings.

    Args:
        scenario: A `Scenario` or a `System`; or the ID, file, dict of fields or env of one.
    """
    return [name for name, reason in obstacles(scenario).items() if reason is None]


def best_known(scenario: Any) -> str:
    """The name of the exact optimum, or where there is none, of a good rule without tuning."""
    if solvable(scenario):
        return "exact"
    if isinstance(system := problem_of(scenario).scenario, System):
        return next(iter(system.baselines()), "random")
    # buffer_state keeps a packet in reserve at each relay, which pays only if packets may wait.
    may_wait = scenario.deadline is None and not scenario.limits
    return "buffer_state" if scenario.relays > 1 and may_wait else "greedy"


def obstacles(scenario: object) -> dict[str, str | None]:
    """For each baseline that is meant for such a scenario, why it cannot be built, or None.

    Those of other modes are not meant for it, nor without a `max_delay` those that serve one.
    """
    if isinstance(system := problem_of(scenario).scenario, System):
        dynamics_for(scenario)  # a mistake in the system is an error, not a lack of baselines
        return {name: _obstacle(maker, system) for name, maker in _of_system(system).items()}
    scenario = as_scenario(scenario)
    return _obstacles(scenario, _kind(scenario))


def selection_obstacles(scenario: Scenario) -> dict[str, str | None]:
    """The `obstacles` of the paper's relay as a network of one, if its fields allow that."""
    if network_field(scenario) or any(network_conflicts(scenario, "a selection rule")):
        return {}
    return _obstacles(scenario, _NETWORK)


def _obstacles(scenario: Scenario, kind: str) -> dict[str, str | None]:
    make_channel(scenario)  # a trace that cannot be read is an error, not a lack of baselines
    idle = _FOR_A_DELAY_LIMIT if scenario.max_delay is None else ()
    makers = {name: each[kind] for name, each in _MAKERS.items() if kind in each}
    return {name: _obstacle(x, scenario) for name, x in makers.items() if name not in idle}


def _obstacle(maker: _Maker, scenario: Any) -> str | None:
    try:
        (maker.check or maker.build)(scenario)
    except ValueError as error:
        return str(error)
    return None
