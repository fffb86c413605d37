"""Train, save and compare agents. Each name loads on first use, so importing this is instant."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from relay_agents.agent import Agent, Checkpoint, TrainingInterrupted
    from relay_agents.comparison import Comparison, compare
    from relay_agents.storage import load, load_zip
    from relay_agents.training.run import train
    from relay_agents.vec_env import make_vec_env

__all__ = [
    "Agent",
    "Checkpoint",
    "Comparison",
    "TrainingInterrupted",
    "compare",
    "load",
    "load_zip",
    "make_vec_env",
    "train",
]

_MODULES = {
    "Agent": "agent",
    "Checkpoint": "agent",
    "Comparison": "comparison",
    "TrainingInterrupted": "agent",
    "compare": "comparison",
    "load": "storage",
    "load_zip": "storage",
    "make_vec_env": "vec_env",
    "train": "training.run",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
