import builtins
import errno
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import relay_agents
from relay_agents import files
from relay_gym.support.compiler import compiled

TRAIN = "train RelayFixed-v0 --steps 64 --set buffer_size=3"
COMPARE = "compare RelayFixed-v0 greedy --set buffer_size=3"


@pytest.fixture
def fill(monkeypatch):
    """From then on each file in a folder has only so much room."""

    def start(folder, room, code=errno.ENOSPC):
        class Cramped(io.FileIO):
            def write(self, data):
                if self.tell() + len(data) > room:
                    raise OSError(code, os.strerror(code))
                return super().write(data)

        def cramped(file, mode="r", *more, **named):
            place = None if isinstance(file, int) else Path(os.fsdecode(file)).resolve()
            inside = place is not None and place.is_relative_to(root)
            if not (inside and "b" in mode and {"w", "a"} & {*mode}):
                return usual(file, mode, *more, **named)
            return io.BufferedWriter(Cramped(file, mode))

        usual, root = io.open, Path(folder).resolve()
        monkeypatch.setattr(io, "open", cramped)
        monkeypatch.setattr(builtins, "open", cramped)

    return start


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def last_line(result):
    assert (result.status, result.out) == (2, "")
    [message] = [each for each in result.err.splitlines() if "% " not in each[:5]]
    return message.removeprefix("relay-gym: error: ")


@pytest.mark.parametrize(
    ("line", "earlier", "named"),
    [
        (f"{TRAIN} --out out/agent", "out/agent/agent.json", "out/agent"),
        ("evaluate RelayFixed-v0 greedy --map out/a.pdf", "out/a.pdf", "out/a.pdf"),
        ("evaluate RelayFixed-v0 greedy --map out/a.png", "out/a.png", "out/a.png"),
        ("watch RelayFixed-v0 greedy --slots 2 --gif out/a.gif", "out/a.gif", "out/a.gif"),
    ],
)
@pytest.mark.parametrize("room", [0, 5000])
def test_a_full_disk_names_the_users_path_and_spares_what_was_there(
    cli, fill, line, earlier, named, room
):
    files.write_file(earlier, "earlier")
    fill("out", room)
    message = last_line(cli(f"{line} --overwrite"))
    assert message.startswith(f"{named}: cannot write, since the disk is full")
    assert contents("out") == {Path(earlier): b"earlier"}


def test_a_report_is_replaced_whole_or_not_at_all_and_its_runs_are_kept(cli, fill):
    for name in ("results.json", "results.csv", "plot.png"):
        files.write_file(f"out/{name}", "earlier")
    before = contents("out")
    fill("out", 20_000, errno.EDQUOT)
    message = last_line(cli(f"{COMPARE} --out out --overwrite"))
    assert message.startswith("out/plot.png: cannot write, since the disk quota is used up")
    assert before.items() < contents("out").items()
    assert len(list(Path("out").glob("runs/*/run.json"))) == 1
    assert not list(Path("out").rglob(".draft*"))


def test_a_full_disk_for_temporary_files_is_told_from_that_of_the_output(cli, fill, monkeypatch):
    def draw(folder, *_):
        Path(folder, "figure2.png").write_bytes(b"picture")

    scratch = Path("scratch").resolve()
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr("relay_baselines.draw_figures", draw)
    fill(scratch, 1)
    for message in (
        last_line(cli("figures 2")),
        cli("compare RelayFixed-v0 ppo --no-baselines --steps 64 --json").out,
    ):
        assert f"{scratch}: cannot write, since the disk is full" in message
        assert "TMPDIR" in message


def test_tensorboard_logs_that_fill_the_disk_get_one_line_and_cost_no_agent(cli, fill):
    fill("logs", 200)
    result = cli(f"{TRAIN} --tensorboard logs --out agent")
    assert result.err.count("Warning: logs/ppo_1: cannot write, since the disk is full") == 1
    assert (result.status, relay_agents.load("agent").interrupted) == (0, False)


def test_train_is_refused_at_once_where_its_agent_would_not_fit(cli, fill, monkeypatch):
    cli(f"{TRAIN} --out roomy")
    fill("out", sum(map(len, contents("roomy").values())))
    monkeypatch.setattr(relay_agents, "train", lambda *_, **__: pytest.fail("it trained"))
    assert last_line(cli(f"{TRAIN} --out out/agent")).startswith("out/agent: cannot write")


def test_an_agent_whose_disk_fills_meanwhile_is_saved_elsewhere(cli, fill, monkeypatch):
    def train(*given, **named):
        fill("out", 0)
        return usual(*given, **named)

    usual = relay_agents.train
    monkeypatch.setattr(relay_agents, "train", train)
    message = last_line(cli(f"{TRAIN} --out out/agent"))
    assert message.endswith(f"the agent is saved in {Path('rescued-agent').resolve()} instead")
    assert relay_agents.load("rescued-agent").scenario.buffer_size == 3


@pytest.mark.parametrize("code", [errno.EFBIG, errno.EIO])
def test_any_write_that_fails_names_its_file(cli, fill, code):
    Path("log.csv").write_text("a_db,b_db\n" + "10.5,7.25\n3.5,12.5\n" * 50)
    fill("out", 100, code)
    assert last_line(cli("trace log.csv --columns 1,2 --out out/a.csv")).startswith("out/a.csv: ")


def test_no_other_fault_names_a_draft_either(tmp_path):
    with pytest.raises(FileNotFoundError) as caught, files.atomic_file(tmp_path / "a") as draft:
        draft.read_bytes()
    assert caught.value.filename == str(tmp_path / "a")


def test_compiled_code_runs_though_it_cannot_be_cached(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.load", lambda *_: None)
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", refuse)
    assert compiled(lambda x: x + 1)(1) == 2


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it takes Linux's full device")
@pytest.mark.parametrize(("flag", "unbuffered"), [("--json", ""), ("", "1")])
def test_standard_output_on_a_full_disk_gets_one_line(flag, unbuffered):
    command = [sys.executable, "-m", "relay_agents", "list", "RelayFixed-v0", *flag.split()]
    env = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, env=env, check=False)
    assert done.returncode == 2
    assert done.stderr.endswith(b"free some space, or write elsewhere\n")
    assert b"error: standard output: cannot write, since the disk is full" in done.stderr


def test_where_every_disk_has_filled_train_waits_for_a_folder_at_a_terminal(cli, monkeypatch):
    def save(agent, folder, *more):
        if folder != Path("stick"):
            raise OSError(errno.ENOSPC, "full")
        return usual(agent, folder, *more)

    usual = relay_agents.Agent.save
    monkeypatch.setattr(relay_agents.Agent, "save", save)
    monkeypatch.setattr(sys, "stdin", typed := io.StringIO("\nstick\n"))
    typed.isatty = lambda: True
    assert "Saved the best checkpoint in stick" in cli(TRAIN).text
