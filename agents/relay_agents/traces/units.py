"""Turn the values of a link into the decibels of a trace."""

import numpy as np

from relay_agents.traces.picking import Picked
from relay_gym.channels.trace_cells import MAX_DECIBELS, stated_unit
from relay_gym.channels.trace_file import linear
from relay_gym.support import Floats, checks

_UNITS = ("db", "linear", "complex")
_DIGITS = 10  # that a sum with an offset keeps, so that -110.1 + 117 is 6.9


def checked(unit: str) -> str:
    if str(unit).lower() == "dbm":
        raise ValueError("for dBm, give --unit db, and as --offset-db minus the noise floor")
    return str(checks.choice(*_UNITS)("unit", unit))


def unit_of(picked: Picked) -> str:
    """The unit that a log itself states, where that leaves one reading."""
    if np.iscomplexobj(picked.values):
        return "complex"
    stated = stated_unit(picked.name)
    if stated == "db":
        return stated
    hint = {
        "linear": ". Its name suggests linear",
        "dbm": ". Its name suggests a power in dBm, which needs db and an offset",
    }.get(stated or "", "")
    low, high = np.nanmin(picked.values), np.nanmax(picked.values)
    raise ValueError(
        f"give the unit of column {picked.name or picked.column + 1}, whose values run from "
        f"{low:.4g} to {high:.4g}: --unit db, linear or complex{hint}"
    )


def decibels(picked: Picked, unit: str, offset: float) -> Floats:
    """A gap stays NaN."""
    values = picked.values
    if unit == "complex":
        with np.errstate(over="ignore"):
            values = values.real**2 + values.imag**2
    elif np.iscomplexobj(values):
        _refuse(picked, np.nan_to_num(values.imag) != 0, "is complex, which needs --unit complex")
        values = values.real
    if unit != "db":
        _refuse(picked, values < 0, "is negative, so it is no linear SNR: is the unit db?")
        values = _from_linear(values)
    if offset:
        with np.errstate(over="ignore"):
            values = np.round(values + offset, _DIGITS)
    hint = "is the unit linear?" if unit == "db" else "lower the values with --offset-db"
    _refuse(picked, values > MAX_DECIBELS, f"makes an SNR above {MAX_DECIBELS:g} dB: {hint}")
    return np.asarray(values, float)


def _from_linear(snr: Floats) -> Floats:
    """Rounded up, since a link at exactly the SNR that its rate needs must still be up."""
    with np.errstate(divide="ignore", over="ignore"):
        found = 10 * np.log10(snr)
        step = np.maximum(np.spacing(np.abs(np.nan_to_num(found))), np.finfo(float).eps)
        short = np.flatnonzero(linear(found.copy()) < snr)
        for _ in range(8):
            found[short] += step[short]
            short = short[linear(found[short]) < snr[short]]
    return found


def _refuse(picked: Picked, wrong: np.ndarray, problem: str) -> None:
    if wrong.any():
        slot = int(wrong.argmax())
        raise ValueError(f"{picked.at(slot)}: {picked.values[slot]:g} {problem}")
