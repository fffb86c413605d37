import os
import pickle
import subprocess
import sys
from pathlib import Path

import click
import pytest

from relay_agents.cli import cli as commands

MISTAKES = {
    "slove": "No such command",
    "solve": "Missing argument 'SCENARIO'",
    "solve RelayFixd-v0": "choose from RelayFixed-v0",
    "solve missing.toml": "missing.toml",
    "solve RelayFixed-v0 --set snr=3": "did you mean snr_db",
    "solve RelayFixed-v0 --set snr_db": "key=value",
    "solve RelayFixed-v0 --set snr_db=nan": "snr_db must be",
    "solve RelayFixed-v0 --set max_delay=1": "smallest mean delay",
    "solve RelayFixed-v0 --set trace=missing.csv": "missing.csv",
    "evaluate RelayFixed-v0": "Missing argument 'POLICY'",
    "evaluate RelayFixed-v0 ppo": "relay-gym train",
    "evaluate RelayFixed-v0 delay_limited": "max_delay",
    "evaluate RelayFixed-v0 mine:faulty": "mine.py, line 1: ZeroDivisionError",
    "evaluate RelayFixed-v0 mine:absent": "no attribute 'absent'",
    "evaluate RelayFixed-v0 broken.zip": "broken.zip is damaged",
    "evaluate RelayFixed-v0 greedy --map a.txt": "--map must end in",
    "evaluate RelayFixed-v0 conventional_2 --map a.png": "--map needs an exact score",
    "train RelayFixed-v0 --algo a2c": "algo must be",
    "train RelayFixed-v0 --steps many": "steps must be",
    "train RelayFixed-v0 --out mine.py": "is a file",
    "compare RelayFixed-v0 greedy --out .": "--overwrite",
    "compare RelayFixed-v0 greedy --sweep snr_db=5:0:1": "START:STOP:STEP",
    "compare RelayFixed-v0 greedy --seeds 9-5": "--seeds",
    "compare RelayFixed-v0 greedy --tolerance some": "no share",
    "figures 9": "9 is not in the range",
    "watch RelayFixed-v0 --gif a.mp4": "--gif must end in .gif",
    "watch RelayFixed-v0 --fps 0": "--fps",
}

WITHOUT_TRAIN = """
import sys
from importlib.machinery import PathFinder

class CoreOnly(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        if name not in ("torch", "stable_baselines3", "joblib", "ray"):
            return super().find_spec(name, path, target)

sys.meta_path[sys.meta_path.index(PathFinder)] = CoreOnly
from relay_agents.cli import main
for line in sys.argv[1:]:
    try:
        main(line.split())
    except SystemExit as stopped:
        print("status", stopped.code)
"""


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_gets_one_line_and_status_2_and_writes_nothing(cli, line):
    Path("mine.py").write_text("def faulty(seen): return 1 / 0")
    Path("broken.zip").write_text("no zip")
    status, out, err = cli(line)
    # A slow machine may have logged some progress first.
    [message] = [each for each in err.splitlines() if "% " not in each[:5]]
    assert (status, out) == (2, "")
    assert message.startswith("relay-gym: error: ")
    assert MISTAKES[line] in message
    assert sorted(os.listdir()) == ["broken.zip", "mine.py"]


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "relay_agents", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "gymnasium", "rich", "relay_gym"}
    for name in ("list", "evaluate", "solve", "train", "compare", "figures", "watch"):
        assert f"\n  {name} " in done.stdout


def test_without_the_extras_only_training_and_ray_are_refused_by_name(tmp_path):
    (tmp_path / "mine.py").write_text("def policy(seen): return (seen[:, 3] > 4) * 1")
    lines = [
        "compare RelayFixed-v0 --set buffer_size=4",
        "evaluate RelayFixed-v0 mine:policy",
        "train RelayFixed-v0",
        "compare RelayFixed-v0 ppo",
        "compare RelayFixed-v0 greedy --ray nowhere",
    ]
    command = [sys.executable, "-c", WITHOUT_TRAIN, *lines]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", check=True)
    statuses = [line[-1] for line in done.stdout.splitlines() if line.startswith("status")]
    assert statuses == list("00222"), done.stderr
    assert "Theorem 2" in done.stdout
    errors = [line for line in done.stderr.splitlines() if line.startswith("relay-gym: error")]
    assert ["[train]" in errors[0], "[train]" in errors[1], "[ray]" in errors[2]] == [True] * 3


def test_the_line_of_a_mistake_holds_its_notes(cli, monkeypatch):
    def refuse(*_):
        error = ValueError("no such action")
        error.add_note("asked about\n[1 0]")
        raise error

    monkeypatch.setattr("relay_agents.cli.options.read_scenario", refuse)
    assert cli("solve any").err == "relay-gym: error: no such action; asked about [1 0]\n"


@pytest.mark.parametrize("name", commands.commands)
def test_no_option_drops_the_first_of_two_values(cli, name):
    for option in commands.commands[name].params:
        if isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            flag = option.opts[0]
            assert (
                f"{flag} is given twice, as 2 and as 3"
                in cli(f"{name} {flag} 2 {flag}=3 --stop").err
            )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (
            "solve RelayFixed-v0 --set snr_db=1 --set snr-db=2",
            "twice, as 1 and as 2",
        ),
        ("train RelayFixed-v0 --steps few --setting steps=128", "only few counts"),
        ("evaluate RelayFixed-v0 max_link,weight=1,weight=2", "weight is given twice"),
        ("evaluate RelayFixed-v0 mine:faulty,env=mine:a --env mine:b", "only mine:a counts"),
    ],
)
def test_of_two_values_for_a_key_the_last_counts_with_a_warning(cli, line, words):
    assert words in cli(line).err


def test_a_later_option_overrides_an_earlier_one(cli):
    line = "watch RelayFixed-v0 greedy --slots 2 --slots 3 --json --set snr_db=5 --set snr_db=7"
    found = cli(line).json
    assert (len(found["slots"]), found["scenario"]["snr_db"]) == (3, 7)


def test_an_option_may_be_repeated_with_the_same_value(cli):
    line = "watch RelayFixed-v0 greedy --slots 2 --json --set snr_db=5"
    assert cli(f"{line} --slots=2 --json --set snr_db=5").json == cli(line).json


def test_a_file_that_ends_early_is_no_interrupt(cli, monkeypatch):
    monkeypatch.setattr("relay_agents.cli.options.read_scenario", lambda *_: pickle.loads(b""))
    status, _, err = cli("solve any")
    assert (status, err.count("\n"), "ended too early" in err) == (2, 1, True)
