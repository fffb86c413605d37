"""The optional dependencies."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def train_extra() -> Iterator[None]:
    """Around imports of SB3 and torch: if one is missing, name the extra that brings it."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in ("stable_baselines3", "torch"):
            raise
        raise ModuleNotFoundError(
            "training and trained agents need relay-gym[train]: in the relay-gym checkout, run "
            'pip install ".[train]"',
            name=error.name,
        ) from None
