"""The means, intervals and overall scores of a suite, and its files."""

import csv
import io
import json
import math
from dataclasses import replace

import pytest
from matplotlib.figure import Figure
from scipy import stats

import relay_agents
from relay_agents.suites import figures, records, tables, tasks
from relay_agents.suites.records import Final, Mark, SuiteRun
from relay_agents.suites.scores import THRESHOLDS, shipped_for
from relay_baselines.recording.limits import optimal_costs, sampling_floor

DELAY = "RelayFixedDelay-v0"


def made_up(task, seed, share=None, learner="mine", ratio=2.0, excess=0.0, **fields):
    limits = {each.name: excess for each in relay_agents.SUITE_TASKS[task].limits}
    facts = {"bound": False, "mode": "", "simulated": False, "error": 0.0}
    facts |= {"outage_ratio": ratio, "excess": limits, "keeps_limits": excess <= 0.01}
    if share is not None:
        fields["final"] = Final(throughput=share, share_of_optimum=share, **facts)
        fields["marks"] = [Mark(50, 5.0, 40, 90, 500), Mark(100, 10.0 + seed, 80, 310, 900)]
    return SuiteRun(learner=learner, label=learner, task=task, seed=seed, **fields)


def results(runs):
    return relay_agents.SuiteResults(runs=runs, steps=100, slots=1000)


def lines_of(panel):
    panel.draw(axes := Figure().subplots())
    return axes.lines


def test_a_row_has_the_mean_over_seeds_and_students_interval():
    shares = [0.9, 0.95, 0.97]
    [row] = results([made_up(DELAY, seed, share) for seed, share in enumerate(shares)]).rows
    assert row.share_of_optimum == pytest.approx(0.94)
    assert row.share_of_optimum_ci == pytest.approx(
        stats.ttest_1samp(shares, 0).confidence_interval()
    )
    assert row.cumulative_regret_ci == pytest.approx((11 - 2.4841, 11 + 2.4841), abs=1e-4)
    assert row.learning_excess == pytest.approx({"delay": 310 / 80 / 3.1 - 1})


def test_the_overall_score_counts_outage_limits_and_failures():
    runs = [made_up(DELAY, 0, 1.05, excess=0.2), made_up(DELAY, 1, 1.001, excess=0.005)]
    runs += [made_up("HighSnr", 0, 0.9999, ratio=4), made_up("HighSnr", 1, 0.9999, ratio=2)]
    runs += [made_up("RelayMixed-v0", 0, 0.8), made_up("RelayMixed-v0", 1, error="no")]
    runs += [made_up("TightPower", seed, skipped="why") for seed in (0, 1)]
    assert [run.score for run in runs[:6]] == [0, 1, 0.25, 0.5, 0.8, 0]
    [overall] = results(runs).overall
    assert overall.tasks == [DELAY, "HighSnr", "RelayMixed-v0"]
    assert overall.iqm == pytest.approx((0 + 0.25 + 0.5 + 0.8) / 4)
    assert overall.iqm_ci[0] < overall.iqm < overall.iqm_ci[1]
    assert overall.profile[0] == 4 / 6
    assert overall.profile[next(at for at, x in enumerate(THRESHOLDS) if x > 0.6)] == 2 / 6
    assert "kept 1/2" in str(results(runs))


def test_a_run_over_a_limit_is_in_no_mean_and_no_room_hides_its_excess():
    seeds = [(2.53, 0.12), (0.09, -0.42), (0.12, 0.0)]
    runs = [
        made_up(DELAY, at, share, ratio=1 / share, excess=x) for at, (share, x) in enumerate(seeds)
    ]
    runs[0].marks[-1] = runs[0].marks[-1]._replace(queue=0)
    [row] = (result := results(runs)).rows
    assert row.share_of_optimum == pytest.approx(0.105)
    assert row.outage_ratio == pytest.approx((1 / 0.09 + 1 / 0.12) / 2)
    assert (row.seeds_keeping, row.excess) == (2, {"delay": 0.12})
    assert row.learning_excess == pytest.approx({"delay": 310 / 80 / 3.1 - 1})
    assert row.violation == pytest.approx({"delay": 2 / 3 * (310 - 3.1 * 80)})
    [line] = tables.task_table(result, DELAY).lines
    assert (line.cells["worst delay"], line.cells["limits"]) == ("+12%", "kept 2/3")
    worst_seed = lines_of(figures.excesses(result)[0])[0]
    assert worst_seed.get_ydata()[-1] == pytest.approx(310 / 80 / 3.1)

    [row] = results([made_up(DELAY, seed, 1.1, excess=0.2) for seed in (0, 1)]).rows
    assert (row.share_of_optimum, row.outage_ratio, row.seeds_keeping) == (None, None, 0)


@pytest.mark.parametrize("taken", [0, 50], ids=["no step", "half the budget"])
def test_a_learner_that_stops_short_of_its_budget_has_no_regret(taken):
    short = replace(made_up(DELAY, 1, 0.9), marks=[Mark(taken, 0.0, 0.0, 0.0, 0.0)])
    result = results([made_up(DELAY, 0, 0.9), short])
    [line] = csv.DictReader(io.StringIO(tables.as_csv(result)))
    names = ("cumulative_regret", "constrained_regret", "delay_violation", "share_of_optimum")
    assert [line[name] for name in names] == ["", "", "", "0.9"]
    assert f"mine has no regret in {DELAY}" in str(result)


def test_regret_is_compared_over_equal_numbers_of_steps():
    def beside(steps):
        own = replace(made_up(DELAY, 0, 0.9), marks=[Mark(x * steps, x, 0, 0, 0) for x in (1, 2)])
        return relay_agents.SuiteResults(runs=[own], steps=steps, slots=1, shipped=shipped)

    shipped = shipped_for([DELAY])
    result = beside(32_000)  # at which the shipped PPO has a mark
    then = [mark.regret for run in shipped[0].runs for mark in run.marks if mark.steps == 32_000]
    [ours] = json.loads(result.to_json())["shipped"][0]["rows"]
    assert ours["cumulative_regret"] == pytest.approx(sum(then) / 5)
    assert ours["cumulative_regret"] < shipped[0].rows[0].cumulative_regret
    assert result.rows[0].cumulative_regret == 1
    assert {line.get_xdata()[-1] for line in lines_of(figures.regrets(result)[0])} == {32_000}
    for unrecorded in (1000, 104_000, 200_000):
        assert beside(unrecorded).shipped[0].rows[0].cumulative_regret is None


def test_the_stored_floor_is_that_of_a_recorder():
    played = optimal_costs(relay_agents.SUITE_TASKS[DELAY]).values()
    assert records.sampling_floor(DELAY, 30_000) == pytest.approx(sampling_floor(played, 30_000))


def test_to_skip_only_the_unlucky_seeds_is_to_fail_them():
    result = results([made_up(DELAY, 0, 1.0), made_up(DELAY, 1, skipped="bad luck")])
    assert (result.rows[0].seeds_failed, result.overall[0].iqm) == (1, 0.5)
    assert "skipped only some seeds" in str(result)


def test_learners_that_skip_are_also_compared_on_the_tasks_that_all_ran():
    runs = [made_up(DELAY, 0, 0.9, "a"), made_up(DELAY, 0, 0.8, "b")]
    runs += [made_up("TightPower", 0, 0.1, "a"), made_up("TightPower", 0, None, "b", skipped="no")]
    cells = [line.cells for line in tables.overall_table(results(runs)).lines]
    scores = [(each["score"], each["common"]) for each in cells]
    assert scores == [("0.5000", "0.9000"), ("0.8000", "0.8000")]


def test_the_files_hold_the_results_and_a_users_text_stays_text(tmp_path):
    label = "=<script>$x^$[red]"
    runs = [made_up(DELAY, seed, 0.9, label, excess=math.inf) for seed in (0, 1)]
    result = relay_agents.SuiteResults(runs=runs, steps=100, slots=1, shipped=shipped_for([DELAY]))
    result.save(tmp_path)
    assert relay_agents.SuiteResults.load(tmp_path) == result
    html = (tmp_path / "report.html").read_text("utf-8")
    assert "<script>" not in html
    assert html.count("<img") == 4
    assert "[shipped, 100,000 steps]" in html
    [line] = csv.DictReader(io.StringIO((tmp_path / "results.csv").read_text()))
    assert (line["label"], line["share_of_optimum"]) == (f"'{label}", "")
    [row] = json.loads((tmp_path / "results.json").read_text(), parse_constant=pytest.fail)["rows"]
    assert (row["learner"], row["keeps_limits"]) == (label, False)


def test_the_shipped_results_cover_the_suite_as_it_is():
    parts = shipped_for(list(relay_agents.SUITE_TASKS))
    found = [(each.seeds, len(each.tasks)) for part in parts for each in part.overall]
    assert found == [(5, 15), (3, 12), (3, 15)]
    for part in parts:
        assert (part.suite_version, part.steps, part.failures) == (tasks.VERSION, tasks.STEPS, [])
        assert "--tasks" not in part.command
