"""A declared system is ranked, shown and resumed by its own objective, limits and behaviour."""

import csv
import importlib
import json
import re
import sys
import threading
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
from harvesting import Harvesting

import relay_gym as rg
from relay_agents import Comparison, compare, load
from relay_agents.cli import main
from relay_agents.comparison import tables
from relay_agents.comparison.records import Step
from relay_agents.jobs import runner
from relay_gym.support.origins import RelayWarning

TINY = "ppo,n_envs=16,batch_size=128,checkpoints=2,steps=256,label=PPO"
PRICES = {"work": 4.0}
HABIT = {"action": "work"}


@dataclass(frozen=True)
class Shop(rg.System):
    """To work in a share w of the slots costs rent + 4w, and serves w."""

    rent: float = 1.0
    least: float = 0.25

    actions = ("rest", "work")
    minimize = "cost"

    def state(self):
        return {"tired": 1}

    def limits(self):
        return {"service": rg.Limit("served", at_least=self.least)}

    def step(self, s, action, draw):
        s.tired = int(action == "work")
        return {"cost": self.rent + PRICES["work"] * s.tired, "served": s.tired}

    def baselines(self):
        return {"Habit, as ever": lambda s: HABIT["action"], "greedy": lambda s: "rest"}


@dataclass(frozen=True)
class Wide(Shop):
    def conditions(self):
        return {"weather": [rg.Chance(0.5)] * 20}


IN_A_FILE = """
    from dataclasses import dataclass
    import relay_gym as rg
    from lab_prices import PAY

    @dataclass(frozen=True)
    class Coin(rg.System):
        luck: float
        actions = ("pass", "bet")
        maximize = "won"

        def conditions(self):
            return {"omen": rg.Chance(0.5)}

        def step(self, s, action, draw):
            return {"won": PAY * draw(self.luck) if action == "bet" else 0}
"""


@pytest.fixture
def _json_alone(monkeypatch):
    def save(result, folder, overwrite):
        Path(folder, "results.json").write_text(result.to_json())

    monkeypatch.setattr(Comparison, "save", save)


def objectives(result):
    return {row.policy: row.objective for row in result.rows}


def words_in(html):
    return set(re.findall(r"[a-z-]+", re.sub("<[^>]*>", " ", html.partition("<body>")[2]).lower()))


def test_the_least_cost_that_keeps_a_limit_from_below_ranks_first_and_is_reported_so():
    def alternate(s):
        return "rest" if s.tired else {"work": 0.5, "rest": 0.5}

    result = compare(Shop(), [Shop().policy(alternate), "baselines"], out="job")
    found = [(row.policy, row.objective, row.share, row.levels["service"]) for row in result.rows]
    expected = [
        ("exact", 2, 1, 1 / 4),
        ("alternate", 7 / 3, 6 / 7, 1 / 3),
        ("random", 3, 2 / 3, 0.5),
    ]
    expected += [("Habit, as ever", 5, 0.4, 1), ("greedy", 1, 2, 0)]
    assert found == [pytest.approx(each) for each in expected]
    assert (result.rows[-1].broken, result.rows[-1].excess) == (["service"], {"service": 1.0})
    assert (result.name, result.points[0].scenario) == ("Shop", Shop())
    assert "Optimum 2.00000 cost per slot" in str(result)
    assert re.search("greedy .* under the limit", str(result))
    line = next(csv.DictReader(Path("job/results.csv").read_text().splitlines()))
    assert [float(line[x]) for x in ("cost", "service_level")] == pytest.approx([2, 0.25])

    html = Path("job/report.html").read_text("utf-8")
    assert "<td>tired=1</td>" in html
    assert {"cost", "service"} <= words_in(html)
    assert not {"bits", "throughput", "outage", "relay", "delay", "fading"} & words_in(html)
    assert Comparison.load("job") == result


@pytest.mark.usefixtures("_no_files")
def test_the_costliest_states_carry_the_gap():
    @dataclass(frozen=True)
    class Free(Shop):
        def limits(self):
            return {}

    [run] = compare(Free(), "Habit, as ever", out="job").runs
    [worst] = json.loads(Path("job", run.folder, "losses.json").read_text())
    assert worst == {"state": "tired=1", "share of slots": "100.00%", "loss in cost": "4.00"}


@pytest.mark.usefixtures("_no_files")
def test_where_a_share_has_no_meaning_the_gap_is_shown(drawn, curves):
    result = compare(Shop, "random", sweep={"rent": [-4, -1.5, -1]}, jobs=1)
    assert [row.share for row in result.rows] == [pytest.approx(2 / 3), None, None]
    assert [table.lines[0].cells["gap"] for table in tables.tables_of(result)] == ["1.000"] * 3
    assert curves(result, "cost")["Random action"][1] == pytest.approx([-2, 0.5, 1])
    assert curves(result, "gap")["Random action"][1] == pytest.approx([1, 1, 1])

    curve = [Step(10, 1.0, -0.5, True, False), Step(20, 2.0, 0.5, True, True)]
    learned = replace(result, runs=[replace(result.runs[1], history=curve)])
    axes = drawn(learned, "learning-at-rent-minus-1-5")
    assert axes.get_ylabel() == "cost per slot"
    assert [-0.5, 0.5] in [list(line.get_ydata()) for line in axes.lines]


def test_a_sweep_whose_limits_no_policy_ever_meets_is_refused_before_any_run():
    with pytest.raises(ValueError, match=r"at least=1\.5: .*limit service.*can meet is 1$"):
        compare(Shop(), "baselines", sweep={"least": [1.5, 2]}, out="job")
    assert not Path("job").exists()
    with pytest.raises(ValueError, match=r"'optimal'.*\(exact, Habit, as ever, greedy, random\)"):
        compare(Shop(), "optimal")


@pytest.mark.usefixtures("_no_files")
def test_with_hidden_fields_shares_are_of_the_optimum_that_sees_them():
    result = compare(Harvesting().replace(hidden=("first",)), "baselines")
    assert result.rows[0].objective == pytest.approx(0.374801272)
    assert result.rows[0].needs == {"hidden": []}
    assert "of bound" in str(result)
    assert "sees the hidden fields" in str(result)
    assert "SNR" not in str(result)


@pytest.mark.usefixtures("_json_alone")
def test_a_system_too_large_to_list_has_a_table_without_shares(monkeypatch, drawn):
    def job():
        return compare(Wide(), "baselines", slots=200, out="job", overwrite=True)

    result = job()
    [row] = (row for row in result.rows if row.policy == "Habit, as ever")
    assert (row.objective, row.share, row.exact) == (5, None, False)
    assert "No optimum or bound is known" in str(result)
    assert Comparison.load("job") == result
    assert len(drawn(result, "ranking").patches) == 3
    assert job().reused == 3
    monkeypatch.setitem(HABIT, "action", "rest")
    assert objectives(job())["Habit, as ever"] == 1


@pytest.mark.usefixtures("_no_files")
def test_a_changed_global_or_rule_never_resumes_old_results(monkeypatch):
    def job():
        result = compare(Shop(), ["Habit, as ever", "random"], out="job", overwrite=True)
        return result.reused, objectives(result)["Habit, as ever"], objectives(result)["random"]

    assert [job(), job()] == [(0, 5, 3), (2, 5, 3)]
    monkeypatch.setitem(HABIT, "action", "rest")
    assert job() == (1, 1, 3)
    monkeypatch.setitem(PRICES, "work", 8.0)
    assert job() == (0, 1, 5)


@pytest.mark.usefixtures("_no_files")
@pytest.mark.filterwarnings("ignore:the optimum takes")
def test_changed_values_of_a_condition_or_changed_masks_never_resume_old_results():
    def reused(unit=1, most=1):
        class Offers(rg.System):
            actions, maximize = (0, 1), "pay"

            def conditions(self):
                return {"offer": rg.Levels({-unit: 0.5, unit: 0.5})}

            def allowed(self, s, action):
                return action <= most

            def step(self, s, action, draw):
                return {"pay": action * s.offer / unit}

        return compare(Offers(), "random", out="job", overwrite=True).reused

    assert [reused(), reused(), reused(unit=100), reused(most=0)] == [0, 1, 0, 0]


def test_names_stay_text_and_no_column_hides_another():
    @dataclass(frozen=True)
    class Odd(Shop):
        error: int = 7
        minimize = "=$<b>^$"

        def limits(self):
            return {"[/x]": rg.Limit("served", at_least=0.25), "b": rg.Limit("served", at_most=1)}

        def step(self, s, action, draw):
            return (found := super().step(s, action, draw)) | {self.minimize: found["cost"]}

    result = compare(Odd(), "random", sweep={"error": [8]}, out="job")
    assert re.search(r"=\$<b>\^\$ .* \[/x\] +b ", str(result))
    assert "<b>" not in Path("job/report.html").read_text("utf-8")
    [line] = csv.DictReader(tables.as_csv(result).splitlines())
    assert (line["'=$<b>^$"], line["error"], line["error (own)"]) == ("3.0", "0.0", "8")


@pytest.mark.usefixtures("_json_alone")
def test_a_class_in_a_file_trains_in_workers_resumes_and_reopens_without_it(write, capsys):
    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["compare", *arguments, "--json"])
        told = capsys.readouterr()
        assert not stop.value.code, told.err
        assert "cannot be sent" not in told.err
        return [row["objective"] for row in json.loads(told.out)["rows"]], told.err

    write("coin.py", IN_A_FILE)
    write("lab_prices.py", "PAY = 8")
    job = "coin.py:Coin", "random", "--sweep=luck=0.25,0.5", "--out=job", "--overwrite", "--jobs=2"
    command(*job, TINY)
    result = Comparison.load("job")
    agent = load(Path("job", next(run for run in result.runs if run.history).folder, "agent"))
    assert agent.scenario.luck == 0.25

    write("coin.py", f"{IN_A_FILE}\n    # Nothing has changed.")
    found, told = command(*job)
    assert (found, "2 of 2 runs were already finished" in told) == ([1, 2], True)
    write("coin.py", IN_A_FILE.replace("PAY *", "3 * PAY *"))
    assert command(*job)[0] == [3, 6]
    Path("coin.py").unlink()
    assert command("job")[0] == [3, 6]


@pytest.mark.usefixtures("_no_files")
def test_workers_run_a_class_as_it_is_here_and_not_as_it_is_on_disk(write, monkeypatch):
    write("lab_coin.py", IN_A_FILE)
    write("lab_prices.py", "PAY = 8")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(runner, "execute", None)  # which runs what a worker has returned
    module = importlib.import_module("lab_coin")
    try:
        module.PAY = 16

        class Local(module.Coin):
            pass

        for kind in (module.Coin, Local):
            result = compare(kind(0.5), "random", sweep={"luck": [0.25, 0.5]}, jobs=2)
            assert [row.objective for row in result.rows] == [2, 4]
    finally:
        del sys.modules["lab_coin"], sys.modules["lab_prices"]


@pytest.mark.usefixtures("_no_files")
def test_a_system_that_cannot_be_sent_runs_here():
    lock = threading.Lock()

    class Locked(Shop):
        def step(self, s, action, draw):
            with lock:
                return super().step(s, action, draw)

    with pytest.warns(RelayWarning, match="cannot be sent to a worker.*lock"):
        result = compare(Locked(), "random", sweep={"rent": [1, 2]}, jobs=2)
    assert [row.objective for row in result.rows] == [3, 4]


@pytest.mark.usefixtures("_no_files")
def test_a_system_that_behaves_differently_in_a_worker_runs_here(monkeypatch):
    class Moody(Shop):
        def step(self, s, action, draw):
            return {"cost": 1 + hasattr(sys, "only_here"), "served": 1}

    monkeypatch.setattr(sys, "only_here", True, raising=False)
    with pytest.warns(RelayWarning, match="behaves differently there"):
        result = compare(Moody(), "random", sweep={"rent": [1, 2]}, jobs=2)
    assert [row.objective for row in result.rows] == [2, 2]
