"""The parameters of one relaying problem."""

import dataclasses
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from relay_gym.scenario.files import FORMAT_VERSION, file_fields, json_fields
from relay_gym.scenario.ids import is_registered_price, registered_fields
from relay_gym.scenario.limits import LIMITS, REWARD_FIELDS, LimitFields
from relay_gym.scenario.rules import GAINS, KINDS, conflicts, idle_prices
from relay_gym.support import checks
from relay_gym.support.text_files import blaming


@dataclass(frozen=True, kw_only=True, repr=False)
class Scenario:
    """A frozen and validated relaying problem. Data is in bits per symbol, as in the paper.

    Every field is also a keyword of `gym.make` and `gym.make_vec`. Values may be text, as they
    arrive from YAML or a command line: "1e-3", "False", "None", "2,1,0.5". A value out of range, or
    a field that means nothing beside the others, raises a `ValueError` that names it.

    Several `relays` or a `deadline` make a *network*. A network needs fixed mode, equal rates,
    `retransmit=True` and an `initial_queue` of whole packets.

    Args:
        mode: "fixed": both nodes send at a fixed rate. "mixed": the relay sends at its link's
            capacity. "power": the relay also picks its power.
        snr_db: The transmit SNR γ of both nodes, from −100 to 120. A decibel field left at None
            follows it.
        source_snr_db, relay_snr_db: γ_S and γ_R.
        source_gain, relay_gain: The mean squared channel gains, linear, from 1e-15 to 1e6: one
            number, or one for each relay.
        source_rate, relay_rate: S_0 and R_0, from 1e-6 to 60. Outside fixed mode, `relay_rate` sets
            only the observation O_R.
        buffer_size: The bits that each relay holds, from `source_rate` to 1e12. None is unlimited.
        initial_queue: The bits in each relay at the start. "uniform" needs a finite buffer, and
            draws whole packets in fixed mode.
        max_delay: The limit on the mean delay over all relays, in slots, from 1. It asks that E{Q}
            ≤ `max_delay` × τ, so the wait of a discarded or expired packet counts against the
            delivered ones.
        power_budget_db: Γ, the limit on the mean power of both nodes together, in power mode.
        peak_power_db: The relay's highest power: above Γ, and up to 150. By default it is 16 Γ.
        power_levels: From 2 to 1,024 discrete powers, in place of a continuous one.
        delay_price, power_price: What the reward charges for the cost of each limit.
        arrival_credit: The share of a bit's reward that is paid when the bit reaches the relay. It
            needs a finite buffer. It helps learning, and keeps the long-run mean while every bit is
            delivered. With `retransmit=False` an agent can farm it, so do not combine the two.
        retransmit: With False, to choose the relay in an outage discards a packet. Fixed mode only.
        observe_snr: With False there is one bit of feedback for each link, as in the paper. Fixed
            mode only.
        fading: "rayleigh", "nakagami", "rician", or a `Channel` or its "module:Class".
        fading_shape: Nakagami's m from 0.5, or the linear Rician K from 0, up to 1e4.
        correlation: That of the complex gain from slot to slot, below 1. Nakagami fading has none.
        trace: A file of measured SNRs in dB, in place of `fading`, `correlation` and the gains.
            `relay_agents.convert_trace` describes its format. `snr_db` does not scale a trace: it
            says at what transmit power the trace was measured. In power mode, the relay's SNR
            scales with its power over that one.
        trace_columns: The names of the trace's columns for the source's link and the relay's.
        trace_part: The shares of the trace's rows between which to replay, such as (0, 0.8).
        relays: From 1 to 32 relays side by side. Several need built-in fading.
        deadline: The slots after which a packet is dropped, from 1 to 32. It needs an
            `initial_queue` of 0 or "uniform".
        observe_source_snr: Whether the observation also has log2(1 + s(i)).
        outdated_csi: Whether the observation has the links of the slot before. Fixed mode only.
    """

    mode: str = "fixed"
    snr_db: float = 10.0
    source_snr_db: float | None = None
    relay_snr_db: float | None = None
    source_gain: float | tuple[float, ...] = 1.0
    relay_gain: float | tuple[float, ...] = 1.0
    source_rate: float = 2.0
    relay_rate: float = 2.0
    buffer_size: float | None = 120.0
    initial_queue: float | str = 0.0
    max_delay: float | None = None
    power_budget_db: float | None = None
    peak_power_db: float | None = None
    power_levels: int | None = None
    delay_price: float = 0.0
    power_price: float = 0.0
    arrival_credit: float = 0.0
    retransmit: bool = True
    observe_snr: bool = True
    fading: str = "rayleigh"
    fading_shape: float | None = None
    correlation: float = 0.0
    trace: str | None = None
    trace_columns: tuple[str, str] | None = None
    trace_part: tuple[float, float] | None = None
    relays: int = 1
    deadline: int | None = None
    observe_source_snr: bool = False
    outdated_csi: bool = False

    def __post_init__(self) -> None:
        for name, kind in KINDS.items():
            object.__setattr__(self, name, kind(name, getattr(self, name)))
        for name in GAINS:
            if self.relays == 1 and np.shape(gains := getattr(self, name)) == (1,):
                object.__setattr__(self, name, gains[0])
        for conflict in conflicts(self):
            raise ValueError(conflict)

    def __repr__(self) -> str:
        shown = {"mode": self.mode} | self.changes()
        return f"Scenario({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    @property
    def source_snr(self) -> float:
        """γ_S, linear."""
        return self._linear(self.source_snr_db)

    @property
    def relay_snr(self) -> float:
        """γ_R, linear."""
        return self._linear(self.relay_snr_db)

    @property
    def power_budget(self) -> float:
        """Γ, linear."""
        return self._linear(self.power_budget_db)

    @property
    def peak_power(self) -> float:
        """The relay's highest power in power mode, linear."""
        if self.peak_power_db is None:
            return 16 * self.power_budget
        return self._linear(self.peak_power_db)

    @property
    def limits(self) -> tuple[LimitFields, ...]:
        """The long-run limits that it sets, each with a `name` and a `price`, which is a field."""
        return tuple(limit for limit in LIMITS if limit.is_on(getattr(self, limit.switch)))

    def _linear(self, decibels: float | None) -> float:
        return float(10 ** ((self.snr_db if decibels is None else decibels) / 10))

    @classmethod
    def from_id(cls, env_id: str, /, **changes: object) -> "Scenario":
        """The scenario of a registered ID, with the prices of that ID.

        Args:
            env_id: Such as "RelayFixedDelay-v0".
            changes: Fields to change, as keywords.
        """
        return from_keywords(registered_fields(env_id) | changes)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], /, **changes: object) -> "Scenario":
        """The scenario in a TOML file, or in a .json file from `to_json`.

        Keys may have any letter case, and `-` for `_`. An unknown key is a `ValueError` with a
        suggestion. A relative `trace` starts from the file's folder. Put a Windows path in single
        quotes, since TOML reads a backslash between double quotes as an escape.

        Args:
            path: A file of at most 1 MB, in UTF-8, UTF-16, UTF-32 or Windows-1252, with any line
                ends.
            changes: Fields to change, as keywords.
        """
        with blaming(path):
            try:
                stored = _from_stored(file_fields(path))
            except RecursionError:
                raise ValueError("its brackets or keys are nested too deeply") from None
        return stored.replace(**changes)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Scenario":
        """The inverse of `to_json`. A missing field takes its default.

        Args:
            text: One JSON object. A later `version` than this release knows is refused.
        """
        return _from_stored(json_fields(text))

    def to_json(self) -> str:
        """Every field, and the version of the format."""
        return json.dumps({"version": FORMAT_VERSION, **self.to_dict()})

    def to_dict(self) -> dict[str, Any]:
        """Every field, as keywords for `Scenario` or `gym.make`."""
        return dataclasses.asdict(self)

    def changes(self) -> dict[str, Any]:
        """The fields that differ from their defaults."""
        return {k: v for k, v in self.to_dict().items() if v != getattr(Scenario, k)}

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some fields changed. A limit that goes takes its price with it.

        Args:
            changes: Fields to change, as keywords.
        """
        idle = idle_prices(vars(self) | changes)
        changes = dict.fromkeys(idle, 0.0) | changes
        return dataclasses.replace(self, **changes)


def from_keywords(fields: dict[str, Any]) -> Scenario:
    """The scenario of an ID's keywords merged with a user's, as `gym.make` passes them.

    An ID's own price goes with its limit. Any other price without a limit is a mistake.
    """
    idle = [name for name in idle_prices(fields) if is_registered_price(name, fields.get(name))]
    return Scenario(**{name: value for name, value in fields.items() if name not in idle})


def _from_stored(fields: dict[str, Any]) -> Scenario:
    env_id = (checks.NONE | checks.TEXT)("id", fields.pop("id", None))
    return Scenario(**fields) if env_id is None else Scenario.from_id(env_id, **fields)


def without_prices(scenario: Scenario) -> Scenario:
    """The problem alone, without the fields that shape only the reward."""
    return scenario.replace(**dict.fromkeys(REWARD_FIELDS, 0.0))


def differences(one: Scenario, other: Scenario) -> str:
    """The fields in which two problems differ, in words. Prices are no part of a problem."""
    fields = [name for name in vars(one) if name not in REWARD_FIELDS]
    pairs = ((name, getattr(one, name), getattr(other, name)) for name in fields)
    return ", ".join(f"{name} is {a!r} and {b!r}" for name, a, b in pairs if a != b)


def as_scenario(source: object) -> Scenario:
    """The scenario of an ID, a file, a mapping of fields, or a (wrapped, vector) env."""
    if isinstance(source, Scenario):
        return source
    if isinstance(source, os.PathLike) or (
        isinstance(source, str) and source.lower().endswith((".toml", ".json"))
    ):
        return Scenario.from_file(source)
    if isinstance(source, str):
        return Scenario.from_id(source)
    if isinstance(source, Mapping):
        return from_keywords(dict(source))

    env = getattr(source, "unwrapped", source)
    found = getattr(env, "scenario", None)
    if found is None and hasattr(env, "get_attr"):  # vector envs made of single ones
        found, *others = env.get_attr("scenario")
        for other in others:
            if unequal := differences(found, other):
                raise ValueError(
                    f"the copies of the vector env differ ({unequal}), so it has no one scenario: "
                    "give them one at a time"
                )
    if not isinstance(found, Scenario):
        raise TypeError(f"expected a Scenario, an environment ID or a relay env, not {source!r}")
    return found
