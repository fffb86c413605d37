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
    def text(self):
        """The output of a command that must succeed: a failed one says nothing wrong either."""
        assert self.status == 0, self.err
        return self.out

    @property
    def json(self):
        return json.loads(self.text, parse_constant=pytest.fail)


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
