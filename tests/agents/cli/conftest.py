import json
import shlex
from typing import NamedTuple

import pytest

from relay_agents.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")

    def run(line):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(line))
        return Result(stopped.value.code, *capsys.readouterr())

    return run
