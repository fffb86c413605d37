"""Read the zip files of Stable-Baselines3."""

import importlib
import io
import zipfile
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relay_agents.extras import train_extra
from relay_agents.files import StrPath
from relay_agents.training.agent import WEIGHTS
from relay_gym.support.json_text import parse_json

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from torch import Tensor

# A zip does not name its algorithm. The module of its policy, and for a policy that two algorithms
# share a setting that only the first has, tell them apart. A DDPG model acts alike as a TD3.
_ALGORITHMS = (
    ("stable_baselines3.dqn", "", "stable_baselines3:DQN"),
    ("stable_baselines3.sac", "", "stable_baselines3:SAC"),
    ("stable_baselines3.td3", "", "stable_baselines3:TD3"),
    ("sb3_contrib.common.maskable", "", "sb3_contrib:MaskablePPO"),
    ("sb3_contrib.common.recurrent", "", "sb3_contrib:RecurrentPPO"),
    ("sb3_contrib.qrdqn", "", "sb3_contrib:QRDQN"),
    ("sb3_contrib.tqc", "", "sb3_contrib:TQC"),
    ("sb3_contrib.crossq", "", "sb3_contrib:CrossQ"),
    ("sb3_contrib.ars", "", "sb3_contrib:ARS"),
    # A user's own policy class may live in any module.
    ("", "cg_max_steps", "sb3_contrib:TRPO"),
    ("", "clip_range", "stable_baselines3:PPO"),
    ("", "gae_lambda", "stable_baselines3:A2C"),
    ("", "exploration_fraction", "stable_baselines3:DQN"),
    ("", "target_entropy", "stable_baselines3:SAC"),
    ("", "policy_delay", "stable_baselines3:TD3"),
)


def load_zip(path: StrPath) -> Any:
    """The model in a zip that SB3 or sb3-contrib saved, whichever algorithm it is.

    SB3's loader unpickles, which can run any code. Load only files that you trust.

    Args:
        path: The zip.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    algorithm = _algorithm(file)
    from relay_agents.training.learner import own_torch_state

    try:
        # Loading would otherwise reseed the caller's generators with the model's seed.
        with own_torch_state(), file.open("rb") as stream:
            return algorithm.load(stream, device="cpu")
    except Exception as error:
        raise ValueError(f"{path} cannot be loaded as {algorithm.__name__}: {error}") from error


def read_weights(file: Path) -> dict[str, "Tensor"]:
    """The policy's weights, read without unpickling any object."""
    with train_extra():
        import torch

    content = zip_member(file, WEIGHTS)
    try:
        weights = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
        finite = all(tensor.isfinite().all() for tensor in weights.values())
    except Exception as error:
        raise ValueError(f"{file} is damaged: {WEIGHTS} does not hold plain weights") from error
    if not finite:
        raise ValueError(f"{file} is damaged: some weights are not finite")
    return dict(weights)


def zip_data(file: Path) -> Any:
    """The settings that SB3 keeps in its zip."""
    content = zip_member(file, "data")
    try:
        return parse_json(content)
    except ValueError as error:
        raise ValueError(f"{file} is damaged: its member 'data' is {error}") from None


def zip_member(file: Path, name: str) -> bytes:
    try:
        with zipfile.ZipFile(file) as archive:
            return archive.read(name)
    except KeyError:
        raise ValueError(f"{file} is no model of Stable-Baselines3: it lacks {name}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise ValueError(f"{file} is damaged: {error}") from None


def _algorithm(file: Path) -> type["BaseAlgorithm"]:
    data = zip_data(file)
    try:
        policy_module = str(data["policy_class"].get("__module__"))
    except (KeyError, TypeError, AttributeError):
        raise ValueError(f"{file} is damaged, or no model of Stable-Baselines3") from None
    for prefix, setting, name in _ALGORITHMS:
        if policy_module.startswith(prefix) and (not setting or setting in data):
            package, _, algorithm = name.partition(":")
            with train_extra():
                importlib.import_module("stable_baselines3")
            try:
                return getattr(importlib.import_module(package), algorithm)
            except ModuleNotFoundError:
                raise ImportError(f"{file} holds {algorithm}: pip install sb3-contrib") from None
    raise ValueError(f"{file} holds an unknown algorithm, with a policy from {policy_module}")
