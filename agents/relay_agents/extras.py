"""The optional dependencies."""

import contextlib
from collections.abc import Iterator


def train_extra() -> contextlib.AbstractContextManager[None]:
    """Around imports of SB3 and torch."""
    return extra("train", "training and trained agents need", "stable_baselines3", "torch")


@contextlib.contextmanager
def extra(name: str, who_needs: str, *packages: str) -> Iterator[None]:
    """Around imports of these packages: if one is missing, name the extra that brings it."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in packages:
            raise
        raise ModuleNotFoundError(
            f"{who_needs} relay-gym[{name}]: in the relay-gym checkout, run "
            f'pip install ".[{name}]"',
            name=error.name,
        ) from None
