"""Solve a job's scenarios in its own process, and hand the long solves to its workers."""

import pickle

from relay_baselines.exact import NotExact
from relay_baselines.exact.models import model_of
from relay_gym import Scenario


def packed(scenario: Scenario) -> bytes | None:
    """The optimum for `adopt`, or None where there is none to hand over.

    It travels as bytes. joblib and Ray would deliver arrays read-only, and numba would compile
    every function again for those.
    """
    try:
        solved = model_of(scenario).solved()
    except NotExact:
        return None
    return None if solved is None else pickle.dumps(solved)


def adopt(scenario: Scenario, optimum: bytes | None) -> None:
    """Spare this process the solve. The bytes are the running job's own, and never from a file."""
    if optimum is not None:
        model_of(scenario).adopt(pickle.loads(optimum))
