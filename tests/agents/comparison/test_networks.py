"""Comparisons with several relays, or with a deadline."""

from pathlib import Path

import numpy as np
import pytest

import relay_baselines
from relay_agents import Comparison, compare
from relay_agents.comparison import frontier, page, tables
from relay_agents.report.loss_map import loss_map, profile
from relay_agents.report.relays import costliest
from relay_agents.results.scoring import Simulation
from relay_baselines.exact.models.network.model import Listed
from relay_gym import Scenario

SMALL = Scenario(relays=2, snr_db=5, source_gain=(2, 1), buffer_size=4, observe_snr=False)


def regret_of(name, scenario):
    return relay_baselines.regret(relay_baselines.make(name, scenario), scenario)


@pytest.mark.usefixtures("_no_pictures")
def test_the_report_shows_the_losses_of_exact_and_sampled_policies():
    def first_link(seen):
        return np.zeros(len(seen), int)

    policies = {"<b>$x$": first_link, "Turns": "max_max", "Best": "exact"}
    result = compare(SMALL, policies, slots=2000)
    assert [row.exact for row in result.rows] == [True, False, True]
    html = page.as_html(result)
    assert html.count('alt="The losses of') == 2
    assert "The losses of &lt;b&gt;$x$" in html
    assert "only what it sees" in html
    assert not [words for words in ("<b>", "paper", "Policy maps") if words in html]


def test_the_picture_sums_to_the_gap_and_the_mean_queue_and_shows_the_costliest_state():
    found = regret_of("max_link", SMALL.replace(deadline=3))
    time, lost, _, states, costs = loss_map(found).axes
    assert sum(bar.get_height() for bar in lost.containers[0]) == pytest.approx(found.gap)
    mean = sum(bar.get_center()[0] * bar.get_height() for bar in time.containers[0])
    assert mean == pytest.approx(found.metrics.mean_queue)
    assert (profile(found).by_relay @ [0, 2, 4]).sum() == pytest.approx(mean)
    worst = found.worst(8)
    assert [bar.get_width() for bar in costs.containers[0]] == [cost for _, cost in worst]
    shown = {text.get_position(): text.get_text() for text in states.texts if text.get_text()}
    assert shown == {
        (age, row): f"R{relay}"
        for row, (state, _) in enumerate(worst)
        for relay, ages in enumerate(state.ages)
        for age in ages
    }


def test_rounding_is_no_loss_and_a_tiny_outage_is_one():
    assert costliest(regret_of("exact", SMALL), 5) == []
    found = regret_of("buffer_state", Scenario.from_id("RelayNetwork-v0", snr_db=25))
    assert 0 < costliest(found, 1)[0][1] < 1e-15


@pytest.fixture
def _no_losses(_no_pictures, monkeypatch):
    monkeypatch.setattr("relay_agents.comparison.relays._loss_map", lambda *_: {})


@pytest.mark.usefixtures("_no_losses")
def test_a_sweep_of_relays_has_the_rules_at_one_relay_and_a_bound_beyond_the_solver():
    result = compare(
        Scenario(buffer_size=6), "baselines", sweep={"relays": [1, 16]}, slots=200, jobs=1
    )
    one, many = ({row.policy: row for row in result.rows if row.point == at} for at in (0, 1))
    assert one.keys() - many.keys() == {"optimal", "conventional_1", "conventional_2", "exact"}
    assert many.keys() <= one.keys()
    assert one["max_link"].exact
    assert one["max_link"].share < one["exact"].share == pytest.approx(1)
    assert "The true optimum is unknown at relays=16" in str(result)


@pytest.mark.usefixtures("_no_losses")
def test_a_sweep_of_gains_is_stored_with_the_solvers_warning(monkeypatch):
    monkeypatch.setattr(Listed, "shortfall", lambda _: "the optimum is not pinned down here")
    with pytest.warns(UserWarning, match="not pinned down"):
        result = compare(SMALL, "greedy", sweep={"source_gain": ["2,1", (1, 2)]}, jobs=1)
    Path("results.json").write_text(result.to_json())
    loaded = Comparison.load("results.json")
    assert loaded == result
    assert 'source_gain,"2,1",greedy' in tables.as_csv(loaded)
    assert "Warning at source_gain=1,2: the optimum is not pinned down" in str(loaded)


def test_only_a_small_network_is_solved_again_for_the_curve_against_delay(monkeypatch):
    monkeypatch.setattr(Comparison, "save", lambda *_, **__: [])
    delays, heights = np.transpose(compare(SMALL, "exact").points[0].frontier)
    for delay in (2.7, 3.3, 4.1):
        best = relay_baselines.solve(SMALL.replace(max_delay=delay)).metrics.throughput
        assert np.interp(delay, delays, heights) == pytest.approx(best, abs=2e-3)
    monkeypatch.setattr(frontier, "solve", pytest.fail)
    assert compare("RelayNetworkDeadline-v0", "exact").points[0].frontier == []


@pytest.mark.usefixtures("_no_losses")
def test_a_solve_reports_its_progress_to_the_caller():
    told = []
    compare(SMALL, "exact", sweep={"snr_db": [4.04]}, progress=lambda *each: told.append(each))
    assert any(doing.startswith("solving snr_db=4.04, ") for _, doing in told)
    assert [share for share, _ in told] == sorted(share for share, _ in told)


def test_no_batch_is_as_long_as_one_observation_is_wide():
    assert Simulation.of().lanes == 50
    assert Simulation.of().keywords(Scenario(relays=5, deadline=6))["lanes"] == 49
