import sys
import textwrap
import zipfile
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import pytest

from relay_agents import Comparison
from relay_agents.comparison import figures
from relay_agents.comparison.relays import Relays
from relay_baselines.plot_style import new_figure


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def _no_files(monkeypatch):
    """Drawing takes most of a small job's time."""
    monkeypatch.setattr(Comparison, "save", lambda *_, **__: [])
    monkeypatch.setattr("relay_agents.comparison.relays._policy_map", lambda *_: {})


@pytest.fixture
def _no_pictures(_no_files, monkeypatch):
    """Nor the optimum's curve, which only a picture shows."""
    monkeypatch.setattr(Relays, "tradeoff", Relays.tradeoff._replace(frontier=lambda *_: []))


@pytest.fixture
def drawn():
    """Gives the axes of a result's panel of some name."""

    def draw(result, name):
        [panel] = (each for each in figures.panels(result) if each.name == name)
        panel.draw(axes := new_figure()[1])
        return axes

    return draw


@pytest.fixture
def curves(drawn):
    """Gives each curve of such a panel by its label, as its x and its y."""

    def read(result, name):
        lines = [line for line in drawn(result, name).lines if len(line.get_xdata())]
        found = {x.get_label(): (list(x.get_xdata()), list(x.get_ydata())) for x in lines}
        return {label: data for label, data in found.items() if not label.startswith("_")}

    return read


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


@pytest.fixture
def stand_in_for_ray(monkeypatch):
    """Makes a Ray whose workers are the given function. tests/interop has the real one."""

    def start(work):
        ray = Mock(
            put=Mock(side_effect=lambda value: value),
            remote=Mock(return_value=lambda _: Mock(remote=lambda *sent: partial(work, *sent))),
            wait=lambda calls: (calls[:1], calls[1:]),
            get=lambda call: call(),
        )
        ray.exceptions.RayError = base = type("RayError", (Exception,), {})
        for name in ("WorkerCrashedError", "OutOfMemoryError"):
            setattr(ray.exceptions, name, type(name, (base,), {}))
        monkeypatch.setitem(sys.modules, "ray", ray)
        monkeypatch.setattr("relay_agents.jobs.workers.check_ray_address", lambda _: None)
        return ray

    return start
