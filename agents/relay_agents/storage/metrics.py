"""Read the `Metrics` in a saved agent or a comparison, whichever release wrote them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from relay_gym import Metrics
from relay_gym.metrics import SystemMetrics

_MAY_BE_INFINITE = ("delay", "mean_queue", "error")


def read_metrics(stored: Mapping[str, Any], by_formula: bool = False) -> Metrics:
    """Infinity is stored as null or as text. Early files lack `error`, which is then inferred."""
    if "means" in stored:
        return SystemMetrics(**{name: _of_system(name, value) for name, value in stored.items()})
    fields: dict[str, Any] = {
        name: None if value is None and name not in _MAY_BE_INFINITE else _numbers(value)
        for name, value in stored.items()
    }
    metrics = Metrics(**fields)
    if "error" in stored:
        return metrics
    if metrics.throughput_ci is not None:
        return dataclasses.replace(metrics, error=metrics.sampling_error())
    on_lattice = metrics.outage is not None  # only fixed mode has an outage
    return metrics if on_lattice or by_formula else dataclasses.replace(metrics, error=math.inf)


def _of_system(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _numbers(each) for key, each in value.items()}
    return None if value is None and name.endswith("_ci") else _numbers(value)


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_numbers, value))
    return math.inf if value is None else float(value)
