"""Say what a policy was asked when it failed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relay_gym.support import batches

#: ask(rows) asks a policy about a slice of a batch.
Ask = Callable[[slice], Any]


def blamed(ask: Ask, observations: Any, again: bool = True) -> Any:
    """The answer for the whole batch. An error keeps its type, and gets a note.

    Unless the policy has a state, it may be asked `again` to find the observation at fault.
    """
    try:
        return ask(slice(None))
    except Exception as error:
        count = batches.size(observations)
        rows = _first_failure(ask, count) if again else range(count)
        shown = batches.mapped(_text, batches.rows(observations, rows[0]))
        error.add_note(
            f"The policy was asked about the observation {shown}."
            if len(rows) == 1
            else f"The policy was asked about {len(rows)} observations at once, first {shown}."
        )
        raise


def _answers(ask: Ask, rows: slice) -> bool:
    try:
        ask(rows)
    except Exception:
        return False
    return True


def _first_failure(ask: Ask, count: int) -> range:
    rows = range(count)
    while len(rows) > 1:
        halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
        failing = next((x for x in halves if not _answers(ask, slice(x.start, x.stop))), None)
        if failing is None:
            break
        rows = failing
    return rows


def _text(numbers: Any) -> str:
    return "[" + ", ".join(f"{number:.7g}" for number in np.ravel(numbers).astype(float)) + "]"
