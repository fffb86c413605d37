"""Turn the values of a link into the decibels of a trace."""

import numpy as np

from relay_agents.traces.picking import Picked
from relay_gym.channels.trace_cells import MAX_DECIBELS, stated_unit
from relay_gym.channels.trace_file import linear
from relay_gym.support import Flags, Floats

_DIGITS = 10  # that a sum with an offset keeps, so that -110.1 + 117 is 6.9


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


def decibels(picked: Picked, unit: str, offset: float, has_rule: bool) -> Floats:
    """A gap stays NaN. Given a rule for gaps, an impossible value becomes one, with a doubt."""
    values = picked.values
    if unit == "complex":
        with np.errstate(over="ignore"):
            values = values.real**2 + values.imag**2
    elif np.iscomplexobj(values):
        _refuse(picked, np.nan_to_num(values.imag) != 0, "is complex, which needs --unit complex")
        values = values.real
    if unit != "db":
        _refuse(
            picked, values < 0, "is negative: is the unit db, or does that mark a missing value?"
        )
        values = _from_linear(values)
    if offset:
        with np.errstate(over="ignore"):
            values = np.round(values + offset, _DIGITS)
    high, low = values > MAX_DECIBELS, np.isfinite(values) & (values < -MAX_DECIBELS)
    if unit == "db" and low.any():
        picked.doubts.append(_said(picked, low, "is taken for a dead link, and not for a gap"))
    problem = f"makes an SNR above {MAX_DECIBELS:g} dB"
    if not _stand_apart(values, high):
        by_unit = unit == "db" and (picked.values.real > MAX_DECIBELS).any()
        hint = "is the unit linear?" if by_unit else "lower the values with --offset-db"
        _refuse(picked, high, f"{problem}: {hint}")
    elif has_rule:
        picked.doubts.append(_said(picked, high, f"{problem}, and is taken for a gap"))
    else:
        remedy = "Correct it, or if it marks a missing value, choose --gaps hold, outage or skip"
        raise ValueError(f"{_said(picked, high, f'{problem}, which is impossible')}. {remedy}")
    return np.where(high, np.nan, values)


def _stand_apart(decibels: Floats, high: Flags) -> bool:
    """Whether a few `high` values lie far from the rest. In a wrong unit, others come near them."""
    rest = decibels[decibels <= MAX_DECIBELS]
    return bool(0 < 2 * high.sum() <= len(rest) and rest.max() < MAX_DECIBELS / 2)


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


def _said(picked: Picked, wrong: Flags, problem: str) -> str:
    slot, count = int(wrong.argmax()), f" ({wrong.sum():,} of {len(wrong):,} values)"
    return f"{picked.at(slot)}: {picked.values[slot]:g} {problem}" + count * bool(wrong.sum() > 1)


def _refuse(picked: Picked, wrong: Flags, problem: str) -> None:
    if wrong.any():
        raise ValueError(_said(picked, wrong, problem))
