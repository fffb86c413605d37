"""Consoles, processes and clusters as other people have them."""

import io
import sys
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from rich.cells import cell_len

from relay_agents import Comparison
from relay_agents.cli import main
from relay_agents.comparison.tables import as_text
from relay_agents.jobs import workers

LABELS = {
    "utf-8": "Zoë’s 中 ±",
    "cp1252": "Zoë’s ?? ±",
    "cp437": "Zoë?s ?? ±",
    "ascii": "Zoe?s ?? ~",
}


def printed(encoding, monkeypatch, write):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, newline="\n")
    monkeypatch.setattr(sys, "stdout", stream)
    write()
    stream.flush()
    return stream.buffer.getvalue().decode(encoding)


@pytest.fixture
def result(sample):
    loaded = Comparison.load(sample)
    runs = [replace(run, label=LABELS["utf-8"] + run.label) for run in loaded.runs]
    return replace(loaded, runs=runs, name="γ")


@pytest.mark.parametrize("encoding", LABELS)
def test_a_comparison_prints_in_line_on_any_console(result, encoding, monkeypatch):
    text = printed(encoding, monkeypatch, lambda: print(result, repr(result), sep="\n"))
    *lines, _ = text.splitlines()
    assert LABELS[encoding] in text
    assert ("-" if encoding in ("cp1252", "ascii") else "─") * 40 in text
    assert list(map(cell_len, lines)) == list(map(cell_len, as_text(result).splitlines()))


@pytest.mark.parametrize("encoding", LABELS)
def test_the_command_line_prints_the_same_table(result, encoding, monkeypatch, write):
    def command(*flags):
        with pytest.raises(SystemExit):
            main(["compare", "results.json", *flags])

    write("results.json", result.to_json())
    monkeypatch.setenv("COLUMNS", "120")
    expected = printed(encoding, monkeypatch, lambda: print(result))
    assert printed(encoding, monkeypatch, lambda: command("--details")) == expected
    assert LABELS[encoding] in printed(encoding, monkeypatch, command)


def test_on_windows_a_worker_waits_on_a_handle_of_its_job(monkeypatch):
    api = Mock(SYNCHRONIZE=0x100000, INFINITE=0xFFFFFFFF, WAIT_OBJECT_0=0)
    api.WaitForSingleObject.return_value = 0
    monkeypatch.setitem(sys.modules, "_winapi", api)
    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform="win32"))
    assert workers._outlives(-7)  # a venv's launcher may stand between the job and its worker
    api.OpenProcess.assert_called_once_with(0x100000, False, -7)
    api.WaitForSingleObject.assert_called_once_with(api.OpenProcess.return_value, 0xFFFFFFFF)
    api.OpenProcess.side_effect = PermissionError
    assert not workers._outlives(-7)


def test_a_driver_that_cannot_join_is_told_to_run_on_a_node(monkeypatch):
    ray = Mock(is_initialized=lambda: False, init=Mock(side_effect=RuntimeError("no raylet")))
    monkeypatch.setitem(sys.modules, "ray", ray)
    with (
        pytest.raises(ConnectionError, match=r"no raylet.*on a node of the cluster"),
        workers.ray_joined("127.0.0.1:6379"),
    ):
        pass
