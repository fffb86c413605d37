"""Nothing but the result reaches stdout, whoever prints meanwhile."""

import json
import os
from pathlib import Path

import pytest

from relay_agents.cli import main

NOISY = """
import ctypes, functools, os

@functools.cache
def noise():
    print("by Python")
    os.system("echo by a child")
    ctypes.CDLL(None).printf(b"by C")

def act(seen):
    noise()
    return (seen[:, 3] > 0) * 1
"""


@pytest.mark.skipif(os.name != "posix", reason="it calls the C library")
@pytest.mark.parametrize("command", ["evaluate", "watch --slots 2", "watch --slots 2 --gif a.gif"])
def test_json_stands_alone_on_stdout(command, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(NOISY)
    with pytest.raises(SystemExit):
        main(f"{command} RelayFixed-v0 mine:act --set buffer_size=4 --json".split())
    out, err = capfd.readouterr()
    assert json.loads(out)["version"] == 1
    assert all(who in err for who in ("by Python", "by a child", "by C"))
