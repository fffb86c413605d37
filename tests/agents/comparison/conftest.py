import textwrap
from pathlib import Path

import pytest

from relay_agents import Comparison


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def _no_pictures(monkeypatch):
    """Drawing takes most of a small job's time."""
    monkeypatch.setattr(Comparison, "save", lambda *_, **__: [])
    monkeypatch.setattr("relay_agents.comparison.task._policy_map", lambda *_: {})


@pytest.fixture
def write():
    return lambda name, text: Path(name).write_text(textwrap.dedent(text))


@pytest.fixture
def sample():
    return Path(__file__).parent / "data" / "results_v1.json"
