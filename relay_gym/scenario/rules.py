"""What each field of a scenario allows, alone and together with the others."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from relay_gym.scenario.channel_names import ChannelName, channel_name
from relay_gym.scenario.limits import LIMITS
from relay_gym.support import checks
from relay_gym.support.checks import BOOLEAN, NON_NEGATIVE, NONE, TEXT, Kind

MAX_BITS = 1e12
GAINS = ("source_gain", "relay_gain")


def _own_channel(value: Any) -> str:
    if isinstance(value, type):
        return channel_name(value)
    if isinstance(value, ChannelName):
        return value
    if not re.fullmatch(r"[\w.]+:[\w.<>]+", value):
        raise ValueError
    return str(value)


_DECIBELS = checks.between(-100, 120, "dB")
_GAIN = checks.between(1e-15, 1e6)
_GAINS = _GAIN | checks.several("one for each relay, such as '2,1,0.5'", _GAIN)
_RATE = checks.between(1e-6, 60, "bits per symbol")
_BITS = checks.between(0, MAX_BITS, "bits")
_BUILT_IN = ("rayleigh", "nakagami", "rician")
_SHARE = checks.between(0, 1)

KINDS: dict[str, Kind[Any]] = {
    "mode": checks.choice("fixed", "mixed", "power"),
    "snr_db": _DECIBELS,
    "source_snr_db": _DECIBELS | NONE,
    "relay_snr_db": _DECIBELS | NONE,
    "source_gain": _GAINS,
    "relay_gain": _GAINS,
    "source_rate": _RATE,
    "relay_rate": _RATE,
    "buffer_size": _BITS | NONE,
    "initial_queue": _BITS | checks.choice("uniform"),
    "max_delay": checks.number("at least 1 slot, the least that a bit waits", lambda x: x >= 1)
    | NONE,
    "power_budget_db": _DECIBELS | NONE,
    "peak_power_db": checks.between(-100, 150, "dB") | NONE,
    "power_levels": checks.whole(2, 1024) | NONE,
    "delay_price": NON_NEGATIVE,
    "power_price": NON_NEGATIVE,
    "arrival_credit": _SHARE,
    "retransmit": BOOLEAN,
    "observe_snr": BOOLEAN,
    "fading": checks.choice(*_BUILT_IN)
    | Kind("a Channel subclass or its 'module:Class'", _own_channel),
    "fading_shape": checks.between(0, 1e4) | NONE,
    "correlation": checks.number("a number from 0 to below 1", lambda x: 0 <= x < 1),
    "trace": NONE | TEXT,
    "trace_columns": NONE | checks.pair("two different column names", TEXT, lambda a, b: a != b),
    "trace_part": NONE
    | checks.pair("two shares with 0 <= start < stop <= 1", _SHARE, lambda a, b: a < b),
    "relays": checks.whole(1, 32),
    "deadline": checks.whole(1, 32) | NONE,
    "observe_source_snr": BOOLEAN,
    "outdated_csi": BOOLEAN,
}
#: Any of these, away from its default, makes a scenario a network.
NETWORK_FIELDS = ("relays", "deadline")


def network_field(scenario: Any) -> str | None:
    """The first field that makes it a network, as name=value, or None for the paper's system."""
    values = ((name, getattr(scenario, name)) for name in NETWORK_FIELDS)
    return next((f"{k}={v}" for k, v in values if v != getattr(type(scenario), k)), None)


def unused_fields(scenario: Any) -> dict[str, str]:
    """The fields that mean nothing beside the scenario's other fields, each with what it needs."""
    needs: list[tuple[bool, str, list[str]]] = [
        (scenario.mode == "fixed", "mode='fixed'", ["retransmit", "observe_snr", "outdated_csi"]),
        (
            scenario.mode == "power",
            "mode='power'",
            ["power_budget_db", "peak_power_db", "power_levels", "power_price"],
        ),
        (scenario.max_delay is not None, "a max_delay", ["delay_price"]),
        (scenario.buffer_size is not None, "a finite buffer_size", ["arrival_credit"]),
        (scenario.fading != "rayleigh", "fading='nakagami' or 'rician'", ["fading_shape"]),
        (scenario.fading != "nakagami", "fading='rayleigh' or 'rician'", ["correlation"]),
        (scenario.trace is not None, "a trace", ["trace_columns", "trace_part"]),
        (
            scenario.trace is None,
            "trace=None, since a trace holds the received SNRs",
            ["fading", "correlation", "source_gain", "relay_gain"],
        ),
    ]
    return {name: need for met, need, names in needs if not met for name in names}


def idle_prices(fields: Mapping[str, object]) -> list[str]:
    """The prices whose limits these unchecked fields do not set."""
    fields = {"mode": "fixed", **fields}
    switches = (KINDS[each.switch](each.switch, fields.get(each.switch)) for each in LIMITS)
    return [
        each.price for each, value in zip(LIMITS, switches, strict=True) if not each.is_on(value)
    ]


def network_conflicts(scenario: Any, cause: str) -> Iterator[str]:
    """Why a scenario cannot be a network, which `cause` needs it to be."""
    relays = scenario.relays
    if scenario.mode != "fixed":
        yield f"{cause} needs mode='fixed', not {scenario.mode!r}"
    if scenario.source_rate != scenario.relay_rate:
        yield (
            f"{cause} needs equal rates, not source_rate={scenario.source_rate:g} and "
            f"relay_rate={scenario.relay_rate:g}"
        )
    if not scenario.retransmit:
        yield f"{cause} needs retransmit=True"
    if relays > 1 and scenario.trace is not None:
        yield f"{cause} needs built-in fading: a trace has two links, and so one relay"
    if relays > 1 and scenario.fading not in _BUILT_IN:
        yield f"{cause} needs built-in fading: {scenario.fading!r} has two links, and so one relay"
    start = scenario.initial_queue
    if start and not isinstance(start, str):
        packets = start / scenario.source_rate
        if scenario.deadline is not None:
            yield f"deadline={scenario.deadline} needs initial_queue=0 or 'uniform', not {start:g}"
        if abs(packets - round(packets)) > 1e-7:
            yield (
                f"{cause} needs an initial_queue of whole packets of {scenario.source_rate:g} "
                f"bits, not {start:g}"
            )


def conflicts(scenario: Any) -> Iterator[str]:
    """Why fields that are each valid cannot stand together."""
    for name in GAINS:
        gains = getattr(scenario, name)
        if isinstance(gains, tuple) and len(gains) != scenario.relays:
            yield (
                f"{name}={gains} has {len(gains)} value{'s' * (len(gains) != 1)}, and "
                f"relays={scenario.relays}: give one number, or one for each relay"
            )
    if (cause := network_field(scenario)) is not None:
        yield from network_conflicts(scenario, cause)
    for name, need in unused_fields(scenario).items():
        value, default = getattr(scenario, name), getattr(type(scenario), name)
        if value != default:
            yield f"{name}={value!r} means nothing here: set it to {default!r}, or give {need}"

    buffer, start = scenario.buffer_size, scenario.initial_queue
    if buffer is None:
        if start == "uniform":
            yield "initial_queue='uniform' needs a finite buffer_size"
    elif buffer < scenario.source_rate * (1 - 1e-12):
        yield (
            f"buffer_size must hold one packet (source_rate = {scenario.source_rate:g} bits) "
            f"or be None, not {buffer:g}"
        )
    elif not isinstance(start, str) and start > buffer:
        yield f"initial_queue must be from 0 to buffer_size = {buffer:g} bits, not {start:g}"

    if scenario.peak_power <= scenario.power_budget:
        yield f"peak_power_db must be above the power budget, not {scenario.peak_power_db:g}"

    yield from shape_conflicts(scenario.fading, scenario.fading_shape)


def shape_conflicts(fading: str, shape: float | None) -> Iterator[str]:
    """Why `shape` is not the parameter that this fading needs."""
    if fading == "nakagami" and (shape is None or shape < 0.5):
        yield f"fading_shape must be Nakagami's m, at least 0.5, not {shape!r}"
    if fading == "rician" and shape is None:
        yield "fading_shape must be the linear Rician K, at least 0, not None"
