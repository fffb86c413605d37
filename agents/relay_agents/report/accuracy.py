"""The words for how accurate a result is. Only a lattice or a formula is called exact."""

import decimal
import math

EXACT, UNKNOWN = "exact", "unknown"

_SMALLEST = 1e-6  # that is spelled out
_ROUND_UP = decimal.Context(prec=1, rounding=decimal.ROUND_CEILING)


def stated(error: float) -> str:
    """The `Metrics.error` of a result that was not simulated, rounded up to one digit."""
    if error == 0:
        return EXACT
    if not error < math.inf:
        return UNKNOWN
    percent = _ROUND_UP.create_decimal(f"{100 * max(error, _SMALLEST):.12g}")
    return f"±{percent:f}%"


def aside(error: float) -> str:
    """What follows a figure in a line of text."""
    if error == 0:
        return ""
    return f" ({stated(error)})" if error < math.inf else f" (error {UNKNOWN})"


def explained(errors: list[float]) -> list[str]:
    """The notes that these results need, none of which was simulated."""
    notes = []
    if any(0 < error < math.inf for error in errors):
        notes.append(
            "An error in percent is that of the queue's grid: an estimate, rounded up, that covers "
            "throughput, delay and power."
        )
    if math.inf in errors:
        notes.append(
            "An unknown error is that of a grid which did not estimate it. It may be several "
            "percent: score the policy again."
        )
    return notes
