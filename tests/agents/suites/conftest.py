import pytest

import relay_agents
from relay_agents.report import maps
from relay_agents.suites import page
from relay_baselines import NotExact


def _no_map(*_):
    raise NotExact


@pytest.fixture
def run(tmp_path, monkeypatch):
    """A suite on one task, without the page and the maps, whose pictures take seconds."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "as_html", lambda *_: "")
    monkeypatch.setattr(maps, "map_of", _no_map)

    def run(learners, tasks="RelayFixedDelay-v0", steps=600, seeds=1, **more):
        more = {"shipped": False, "jobs": 1} | more
        return relay_agents.suite(learners, tasks=tasks, steps=steps, seeds=seeds, **more)

    return run
