"""A user's own system on the command line."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import harvesting
import pytest
import textbook

import relay_baselines
from relay_agents.cli import options
from relay_agents.report.maps import map_of
from relay_gym.systems import Arrivals

HARVESTING = f"{harvesting.__file__}:Harvesting"
HEAD = "from dataclasses import dataclass\nimport relay_gym as rg\n"
COIN = """
print("importing")

@dataclass(frozen=True)
class Coin(rg.System):
    shift: float = 0
    size: int = 1
    actions = ("rest", "[red]toss")
    maximize = "reward"

    def state(self):
        return {"cost": 1, "unused": [self.size] * 40 if self.size > 1 else 0}

    def conditions(self):
        return {"noise": [rg.Chance(0.5)] * (self.size - 1)}

    def baselines(self):
        return {"At Rest": lambda s: "rest"}

    def step(self, s, action, draw):
        s.cost = draw(0.25) if action != "rest" else 0
        return {"reward": s.cost + self.shift}
"""
TYPED = """
import enum
from typing import Optional

Kind = enum.Enum("Kind", "A B")

@dataclass(frozen=True)
class Typed(rg.System):
    count: int
    rate: float = 0.5
    cap: Optional[int] = 3
    gains: tuple[float, ...] = (1.0, 2.0)
    names: tuple[str, ...] = ("a",)
    fast: bool = False
    word: str = "x"
    label: str | None = "y"
    kind: Kind = Kind.A
    law: rg.Chance = rg.Chance(0.5)
"""
OF_RELAYS = re.compile(r"\b(bits?|throughput|relays?|outage|SNRs?|buffer)\b")


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("count=4.0", 4),
        ("count=1e3", 1000),
        ("rate=1e-2", 0.01),
        ("cap=none", None),
        ("cap=2.0", 2),
        ("gains=3,0.5", (3, 0.5)),
        ("gains=[3, 0.5]", (3, 0.5)),
        ("gains=3", (3,)),
        ("names=up,down", ("up", "down")),
        ("fast=true", True),
        ("word=12", "12"),
        ("word=none", "none"),
        ("label=None", None),
    ],
)
def test_a_field_is_read_as_its_type_says(cli, typed, value):
    write("typed.py", HEAD + TYPED)
    changes = [typed] if typed.startswith("count") else ["count=1", typed]
    found = getattr(options.read_scenario("typed.py:Typed", changes), typed.partition("=")[0])
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize("typed", ["B", "Kind.B", "2"])
def test_a_member_of_an_enum_is_read_by_its_name_or_its_value(cli, typed):
    write("typed.py", HEAD + TYPED)
    assert options.read_scenario("typed.py:Typed", ["count=1", f"kind={typed}"]).kind.name == "B"


def test_a_system_is_imported_again_after_an_edit_of_a_file_that_it_imports(cli):
    write("coin.py", f"from pay import PAY\n{HEAD}{COIN.replace('s.cost + self.shift', 'PAY')}")
    for pay in (1, 2):
        write("pay.py", f"PAY = {pay}")
        assert relay_baselines.solve("coin.py:Coin").metrics.objective == pay


@pytest.mark.parametrize(
    "typed", ["count=2.5", "cap=true", "rate=1,2", "rate=none", "fast=2", "kind=C", "law=fair"]
)
def test_a_value_of_another_type_is_refused(cli, typed):
    write("typed.py", HEAD + TYPED)
    with pytest.raises(ValueError, match=f"^{typed.partition('=')[0]} must be"):
        options.read_scenario("typed.py:Typed", [typed])


def test_a_file_a_module_and_an_id_name_the_same_system(cli, monkeypatch):
    monkeypatch.setitem(gym.registry, "Listed-v0", None)  # so that it is taken out afterwards
    del gym.registry["Listed-v0"]
    write("ids.py", f"{HEAD}import harvesting\nrg.register('Listed-v0', harvesting.Harvesting)")
    for name in (HARVESTING, "harvesting:Harvesting", "ids.py:Listed-v0", "Listed-v0"):
        found = cli(f"solve {name} --json").json
        assert found["optimum"]["objective"] == pytest.approx(0.374801272, abs=1e-9)
        assert found["prices"]["delay"] > 0


def test_a_minimum_has_a_lower_bound_and_the_names_of_its_system(cli):
    best = relay_baselines.solve(textbook.Inventory(shelf=5))
    text = cli("solve textbook:Inventory --set shelf=5").text
    assert re.search(rf"mean cost \(minimized\) +{best.metrics.objective:.5f}", text)
    assert re.search(r"limit service \(sold per asked at least 0.95\) +0.950000", text)
    assert f"Lower bound on every policy: {best.bound:.5f}" in text
    assert not OF_RELAYS.search(text + cli("evaluate textbook:Inventory top_up").text)


@pytest.mark.parametrize(("shift", "share"), [(1, 0.8), (-1, 0.75), (-0.25, None), (-0.1, None)])
def test_a_score_has_a_gap_and_a_share_only_where_that_means_something(cli, shift, share):
    write("coin.py", HEAD + COIN)
    line = f"evaluate coin.py:Coin 'At Rest' --set shift={shift}"
    (score,) = cli(f"{line} --json").json["scores"]
    assert (score["share"], score["gap"]) == pytest.approx((share, 0.25))
    (state,) = score["costliest_states"]
    assert (state["state"]["cost"], state["cost"]) == pytest.approx((0, 0.25))
    assert ("no meaning" in cli(line).text) == (share is None)


def test_with_hidden_fields_the_optimum_is_a_bound(cli):
    text = cli(f"solve {HARVESTING} --set hidden=queue").text
    assert "sees the hidden fields. The system shows less, so it is a bound" in text
    line = f"evaluate {HARVESTING} exact --set hidden=queue"
    assert re.search(r"share of the bound, 0.374801 +100.00%", cli(line).text)


def test_a_system_too_large_to_list_is_simulated_and_not_solved(cli):
    write("coin.py", HEAD + COIN)
    large = "coin.py:Coin --set size=20"
    refused = cli(f"solve {large}")
    assert refused.status == 2
    assert "too large to list: its conditions have 524,288 values" in refused.err
    assert "too large to list" in cli(f"check {large}").text
    line = f"evaluate {large} 'At Rest' --set shift=2 --slots 100"
    (score,) = cli(f"{line} --json").json["scores"]
    assert (score["metrics"]["objective"], score["share"], score["gap"]) == (2, None, None)
    assert not re.search("share|gap|inf", cli(line).text)


def test_a_trained_agent_is_scored_and_watched_from_its_folder(cli):
    pytest.importorskip("stable_baselines3")
    text = cli("train textbook:Queue --set room=3 --steps 512 --out agent").text
    assert not OF_RELAYS.search(text)
    shown = float(re.search(r"mean waiting \(minimized\) +(\S+)", text)[1])
    score = cli("evaluate agent --json").json["scores"][0]
    assert score["metrics"]["objective"] == pytest.approx(shown, rel=1e-5)
    assert "jobs=0" in cli("watch agent --slots 1").text

    # A module is also looked for in the current folder, which must not open the agent's own.
    write("agent/planted.py", "raise SystemExit('it ran')")
    record = Path("agent/agent.json").read_text(encoding="utf-8")
    write("agent/agent.json", record.replace("textbook:", "agent.planted:"))
    assert "where no code is run" in cli("evaluate agent").err


def test_watch_keeps_a_measure_apart_from_the_reward(cli):
    write("coin.py", HEAD + COIN.replace("maximize", "minimize"))
    (slot,) = cli("watch coin.py:Coin --set shift=3 --slots 1 --json").json["slots"]
    assert (slot["action"], slot["reward"], slot["info"]) == (0, -3, {"reward": 3})


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("watch textbook:Queue --gif a.gif", "as text alone"),
        ("evaluate textbook:Inventory greedy", "(exact, top_up, random)"),
        ("train textbook:Inventory --set min_service=2", "the best that one can meet is 1"),
        ("solve textbook:Queue --set rom=3", "did you mean room?"),
        ("solve textbook:Queu", "did you mean Queue?"),
        ("solve mine.py", "name a system as file.py:Class"),
        ("solve mine.py:Mine", "there is no file mine.py"),
        ("check RelayFixed-v0", "a system of your own"),
    ],
)
def test_what_makes_no_sense_is_refused_in_one_line(cli, line, cause):
    status, out, err = cli(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_the_warning_of_the_solver_is_said_once(cli, recwarn):
    solved = cli("solve textbook:Queue --set max_power=0.3")
    assert (solved.text + solved.err).count("a run of any usual length shows only one") == 1
    assert not recwarn.list


def test_policy_map_refuses_a_system():
    with pytest.raises(ValueError, match="and not a System"):
        relay_baselines.policy_map(lambda seen: 0, textbook.Queue())


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ('print("importing")', "import absent", "ModuleNotFoundError"),
        ('print("importing")', "raise SystemExit(3)", "SystemExit"),
        ("else 0}", "else self.sise}", "AttributeError"),
        ("s.cost + self.shift", "1 / s.cost", "ZeroDivisionError"),
        ('lambda s: "rest"', "lambda s: s.cots", "did you mean cost?"),
    ],
)
def test_a_mistake_in_the_class_is_named_with_its_line(cli, old, new, error):
    text = (HEAD + COIN).replace(old, new)
    write("coin.py", text)
    status, _, err = cli("evaluate coin.py:Coin 'At Rest'")
    (message,) = err.removeprefix("importing\n").splitlines()
    assert status == 2
    assert f"coin.py, line {text[: text.index(new)].count(chr(10)) + 1}: " in message
    assert error in message


def test_a_rule_whose_file_imports_the_system_fits_it(cli):
    moves = "import enum\nMove = enum.Enum('Move', 'rest toss')\n"
    coin = COIN.replace('("rest", "[red]toss")', "tuple(Move)").replace('"rest"', "Move.rest")
    write("lab/coin.py", HEAD + moves + coin)
    write("lab/rule.py", "from coin import *\ntoss = Coin().policy(lambda s: Move.toss)")
    assert cli("evaluate lab/coin.py:Coin lab/rule.py:toss --json").json["scores"][0]["share"] == 1


@pytest.mark.parametrize("imports", ["from odds import odds", "from ..shared.odds import odds"])
def test_a_file_has_its_own_neighbours_and_takes_them_to_other_processes(cli, imports):
    in_package = "." in imports
    for folder, odds in (("one v1.0", 0.5), ("two", 0.125)):
        coin = COIN.replace("draw(0.25)", "draw(odds())")
        write(f"{folder}/lab/models/coin.py", f"{HEAD}{imports}\n{coin}")
        beside = "shared" if in_package else "models"
        write(f"{folder}/lab/{beside}/odds.py", f"def odds(): return {odds}")
        for package in ("", "models", "shared") * in_package:
            write(f"{folder}/lab/{package}/__init__.py", "")
        found = cli(f"solve '{folder}/lab/models/coin.py:Coin' --json").json
        assert found["optimum"]["objective"] == pytest.approx(odds)
    system = pickle.dumps(options.read_scenario("two/lab/models/coin.py:Coin", []))
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).step.__globals__['odds']())"
    other = subprocess.run([sys.executable, "-c", code], input=system, capture_output=True)
    assert other.stdout.strip() == b"0.125", other.stderr


def test_check_prints_counts_limits_and_findings(cli):
    text = cli(f"check {HARVESTING} --set cells=4").text
    assert "States: 20 reached, of 20" in text
    assert "With the conditions: 80 of 80" in text
    assert "The limit delay (held per delivered at most 3) binds" in text
    assert "Nothing looks wrong" in cli("check textbook:Queue").text
    failed = cli("check textbook:Inventory --set min_service=1.5")
    assert failed.status == 1
    assert "cannot be met: the best of any policy is 1.00000" in failed.out
    found = cli("check textbook:Queue --json").json
    assert found["limits"]["power"]["level"] == pytest.approx(0.5)


def test_evaluate_draws_a_systems_map_with_all_of_the_optimum_in_view(cli):
    assert cli("evaluate RelayArrivals-v0 random --map map.png").status == 0
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
    system = Arrivals()
    policy = relay_baselines.make("random", system)
    figure = map_of(policy, system, None, relay_baselines.regret(policy, system))
    shares = [axes for axes in figure.axes if axes.lines]
    assert len(shares) == len(system.conditions() | system.state())
    for axes in shares:
        [optimum] = axes.lines
        assert sum(optimum.get_ydata()) == pytest.approx(1)
        assert max(optimum.get_ydata()) < axes.get_ylim()[1]
