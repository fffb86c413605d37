"""The environment IDs."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

EPISODE_SLOTS = 1000

_THREE_RELAYS = {
    "relays": 3,
    "snr_db": 5.0,
    "source_gain": (2.0, 1.0, 0.5),
    "relay_gain": (0.5, 1.0, 2.0),
    "buffer_size": 10.0,
    "observe_snr": False,
}
_EIGHT_GAINS = (4.0, 3.0, 2.0, 1.5, 1.0, 0.7, 0.5, 0.3)
_CORRELATED = {"max_delay": 3.1, "correlation": 0.9, "observe_source_snr": True}

# The prices are those of `relay_baselines.solve`, and a test holds them to it.
_FIELDS: dict[str, Mapping[str, object]] = {
    "RelayFixed-v0": {"mode": "fixed"},
    "RelayMixed-v0": {"mode": "mixed"},
    "RelayPower-v0": {"mode": "power", "power_price": 0.369},
    "RelayFixedDelay-v0": {"mode": "fixed", "max_delay": 3.1, "delay_price": 0.0431059},
    "RelayMixedDelay-v0": {"mode": "mixed", "max_delay": 5.0, "delay_price": 0.0137},
    "RelayPowerDelay-v0": {
        "mode": "power",
        "max_delay": 5.0,
        "delay_price": 0.00917,
        "power_price": 0.34,
    },
    "RelayNetwork-v0": _THREE_RELAYS,
    "RelayNetworkDelay-v0": _THREE_RELAYS | {"max_delay": 5.0, "delay_price": 0.0505201},
    "RelayNetworkDeadline-v0": _THREE_RELAYS | {"deadline": 6},
    "RelayNetworkLarge-v0": {
        "relays": 8,
        "snr_db": 3.0,
        "source_gain": _EIGHT_GAINS,
        "relay_gain": _EIGHT_GAINS[::-1],
        "buffer_size": 6.0,
        "observe_snr": False,
    },
    "RelayCorrelated-v0": _CORRELATED | {"delay_price": 0.067},
    "RelayOutdated-v0": _CORRELATED | {"outdated_csi": True, "delay_price": 0.036},
}

# By name, so that a system's file is imported only when it is asked for.
_CLASSES = ["Direct", "Rates", "Secrecy", "Battery", "FullDuplex"]
_CLASSES += ["Arrivals", "MultiHop", "TwoWay", "Noma", "Age"]
_SYSTEMS = {f"Relay{name}-v0": {"system": f"relay_gym.systems:{name}"} for name in _CLASSES}

#: Those of the `Scenario`s, and those of the shipped `System`s.
ENV_IDS, SYSTEM_IDS = tuple(_FIELDS), tuple(_SYSTEMS)

_ENTRY_POINT = "relay_gym:RelayEnv"
ENTRY_POINTS: dict[str, Any] = {
    "entry_point": _ENTRY_POINT,
    "vector_entry_point": "relay_gym:RelayVectorEnv",
}


def register_ids() -> None:
    for env_id, fields in (_FIELDS | _SYSTEMS).items():
        if env_id not in gym.registry:
            keywords = dict(fields)
            gym.register(env_id, **ENTRY_POINTS, max_episode_steps=EPISODE_SLOTS, kwargs=keywords)


def spec_of(env_id: str) -> EnvSpec | None:
    return gym.registry.get(str(env_id).strip().removeprefix("relay_gym:"))


def registered_fields(env_id: str) -> dict[str, Any]:
    """The scenario keywords of an ID, which may be one that a user registered for `RelayEnv`."""
    spec = spec_of(env_id)
    if spec is None or not _creates_relay_env(spec.entry_point):
        known = ", ".join(ENV_IDS + SYSTEM_IDS)
        raise ValueError(f"unknown environment ID {env_id!r}: choose from {known}")
    return {name: x for name, x in spec.kwargs.items() if name not in ("render_mode", "priced")}


def is_registered_price(name: str, value: object) -> bool:
    return isinstance(value, float) and any(value == each.get(name) for each in _FIELDS.values())


def _creates_relay_env(entry_point: object) -> bool:
    """A string, the class or a subclass. They are told by name, since the env is a layer above."""
    bases = [f"{each.__module__}:{each.__name__}" for each in getattr(entry_point, "__mro__", ())]
    ours = (_ENTRY_POINT, "relay_gym.env:RelayEnv", "relay_gym.env.single:RelayEnv")
    return any(name in ours for name in (entry_point, *bases))
