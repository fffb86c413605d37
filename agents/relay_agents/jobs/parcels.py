"""Send a system to a worker with its code, as it is in this process and not as it is on disk."""

import io
import pickle
import sys
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import cloudpickle

from relay_agents.jobs.task import Task
from relay_agents.jobs.user_code import describe
from relay_gym import System
from relay_gym.declared.system import own_values
from relay_gym.kinds import problem_of
from relay_gym.support.origins import is_users_module


@dataclass(frozen=True)
class Parcel:
    """A pickled task, or why it does not pickle, and the `identity` that its system must have."""

    key: str
    pickled: "bytes | Returned"
    identity: str


class Returned(str):
    """Why a task could not be sent. The job's own process then carries it out."""


class _ByValue(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, System):  # by name, a worker may find an older or a newer class
            return object.__new__, (type(thing),), own_values(thing)
        return super().reducer_override(thing)


def packed(task: Task) -> Task | Parcel:
    if not isinstance(task.scenario, System):
        return task
    others = sys.modules.keys() - cloudpickle.list_registry_pickle_by_value()
    found = {name: sys.modules[name] for name in filter(is_users_module, others)}
    own = [x for name, x in found.items() if type(x) is ModuleType and x.__name__ == name]
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        _ByValue(stream := io.BytesIO()).dump(task)
    except Exception as error:  # such as an open file in a global
        return Parcel(task.key, Returned(describe(error)), "")
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
    return Parcel(task.key, stream.getvalue(), problem_of(task.scenario).identity())


def unpacked(sent: Task | Parcel) -> Task | Returned:
    if not isinstance(sent, Parcel):
        return sent
    if isinstance(sent.pickled, Returned):
        return sent.pickled
    try:
        task: Task = pickle.loads(sent.pickled)
        same = problem_of(task.scenario).identity() == sent.identity
    except Exception as error:
        return Returned(describe(error))
    return task if same else Returned("it behaves differently there")
