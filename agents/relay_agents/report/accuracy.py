"""The words for how accurate a result is. Only a lattice or a formula is called exact."""

import math

from relay_gym.metrics import error_text

EXACT, UNKNOWN = "exact", "unknown"


def stated(error: float) -> str:
    """The `Metrics.error` of a result that was not simulated, rounded up to one digit."""
    if error == 0:
        return EXACT
    return error_text(error) if error < math.inf else UNKNOWN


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
            "An error in percent is that of a channel known from draws, or of a grid of the queue "
            "or the SNRs: an estimate, rounded up, that covers throughput, delay and power."
        )
    if math.inf in errors:
        notes.append(
            "An unknown error is that of a grid which did not estimate it. It may be several "
            "percent: score the policy again."
        )
    return notes
