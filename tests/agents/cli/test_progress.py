import itertools
import re
import sys
import threading
import types
from pathlib import Path

import pytest

from relay_agents.jobs import workers
from relay_gym.support import progress

ON_A_TRACE = "RelayFixed-v0 greedy --set trace=links.csv --slots 1e5"
LEFT = r"scoring.*, about \d+ (s|min) left in this simulation"


@pytest.fixture
def _slow(cli, monkeypatch):
    """A trace, which has no exact score, and a clock that gains a second at each look."""
    Path("links.csv").write_text("source_snr_db,relay_snr_db\n" + "10,0\n0,10\n12,9\n" * 200)
    clock = types.SimpleNamespace(monotonic=itertools.count().__next__)
    monkeypatch.setattr(progress, "time", clock)


@pytest.mark.usefixtures("_slow")
@pytest.mark.parametrize("command", ["evaluate", "compare"])
def test_the_log_of_a_long_simulation_has_the_time_left(cli, command):
    status, out, err = cli(f"{command} {ON_A_TRACE}")
    assert status == 0, err
    assert re.search(LEFT, err)
    assert "Simulating" not in err
    assert "left in" not in out


@pytest.mark.usefixtures("_slow")
def test_the_bar_has_the_time_left_only_while_it_is_known(cli, monkeypatch):
    shown = []
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(
        "rich.progress.Progress.update", lambda *_, **now: shown.append(now["description"])
    )
    assert cli(f"evaluate {ON_A_TRACE}").status == 0
    assert shown[0] == shown[-1] == "scoring"
    assert re.fullmatch(LEFT, shown[len(shown) // 2])


def test_the_time_left_of_a_worker_reaches_the_job(monkeypatch):
    def execute(task, report):
        with progress.expecting(lambda: "about 3 h left"):
            report(0.5)

    def tell(task, share):
        told.append((share, progress.time_left()))
        heard.set()

    told, heard, task = [], threading.Event(), types.SimpleNamespace(key="key", time_limit=None)
    monkeypatch.setattr(workers, "execute", execute)
    monkeypatch.setattr(workers, "_follow", lambda _: None)
    with workers._board({"key": task}, tell) as board:
        workers._work(task, board, 0)
        heard.wait(60)
    assert told[0] == (0.5, "about 3 h left")
