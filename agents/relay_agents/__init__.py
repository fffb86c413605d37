"""Train, save and compare agents, run the suite, and convert logs. Each name loads on first use."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from relay_agents.comparison import Comparison, compare
    from relay_agents.exporting import export
    from relay_agents.jobs.contenders import PolicyFactory
    from relay_agents.storage import load, load_zip
    from relay_agents.suites import CHALLENGE_TASKS, SUITE_TASKS, SuiteResults, suite
    from relay_agents.traces import ConvertedTrace, convert_trace, log_columns
    from relay_agents.training.agent import Agent, Checkpoint, TrainingInterrupted
    from relay_agents.training.run import train
    from relay_agents.training.vec_env import make_vec_env

__all__ = ["Agent", "Checkpoint", "Comparison", "PolicyFactory", "TrainingInterrupted"]
__all__ += ["compare", "export", "load", "load_zip", "make_vec_env", "train"]
__all__ += ["ConvertedTrace", "convert_trace", "log_columns"]
__all__ += ["CHALLENGE_TASKS", "SUITE_TASKS", "SuiteResults", "suite"]

_MODULES = {
    "comparison": ("Comparison", "compare"),
    "exporting": ("export",),
    "jobs.contenders": ("PolicyFactory",),
    "storage": ("load", "load_zip"),
    "suites": ("CHALLENGE_TASKS", "SUITE_TASKS", "SuiteResults", "suite"),
    "traces": ("ConvertedTrace", "convert_trace", "log_columns"),
    "training.agent": ("Agent", "Checkpoint", "TrainingInterrupted"),
    "training.run": ("train",),
    "training.vec_env": ("make_vec_env",),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
