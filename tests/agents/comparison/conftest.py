import textwrap
import zipfile
from pathlib import Path

import pytest

from relay_agents import Comparison


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def _no_files(monkeypatch):
    """Drawing takes most of a small job's time."""
    monkeypatch.setattr(Comparison, "save", lambda *_, **__: [])
    monkeypatch.setattr("relay_agents.comparison.task._policy_map", lambda *_: {})


@pytest.fixture
def _no_pictures(_no_files, monkeypatch):
    """Nor the optimum's curve, which only a picture shows."""
    monkeypatch.setattr("relay_agents.results.frontier.through", lambda *_: [])


@pytest.fixture
def write():
    return lambda name, text: Path(name).write_text(textwrap.dedent(text))


@pytest.fixture
def _early_jobs():
    """The job folders that the first release made for `JOBS` of test_early_jobs.py."""
    with zipfile.ZipFile(Path(__file__).parent / "data" / "jobs_v1.zip") as archive:
        archive.extractall()


@pytest.fixture
def sample():
    return Path(__file__).parent / "data" / "results_v1.json"
