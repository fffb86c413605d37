"""A baseline that cannot run leaves a note with the reason."""

import json
import re
from html import escape

import pytest

import relay_baselines
from relay_agents import compare
from relay_agents.comparison import page, tables
from relay_gym import Scenario

pytestmark = pytest.mark.usefixtures("_no_pictures")

SLOW = Scenario(max_delay=1.5, buffer_size=6, correlation=0.99, fading="rician", fading_shape=0.1)


def left_out(result):
    return [note for note in tables.notes(result) if "left out" in note]


def test_the_reason_is_in_the_terminal_the_page_and_the_json():
    result = compare(SLOW, [], slots=2000)
    reasons = json.loads(result.to_json())["points"][0]["left_out"]
    assert set(reasons) == {"delay_limited", "exact"}
    assert re.match(r"Proposition 1 cannot meet max_delay=1.5: .* is \d", reasons["delay_limited"])
    assert "independent slots" in reasons["exact"]
    text, html = " ".join(str(result).split()), page.as_html(result)
    for reason in reasons.values():
        assert reason in text
        assert escape(reason) in html


def test_a_sweep_names_the_values_and_only_the_baselines_that_were_wanted():
    sweep = {"correlation": [0.99, 0]}
    result = compare(SLOW, ["delay_limited,label=Paper", "greedy"], sweep=sweep, slots=2000, jobs=1)
    assert [row.point for row in result.rows if row.label == "Paper"] == [1]
    [note] = left_out(result)
    assert note.startswith("The baseline delay_limited is left out at correlation=0.99: ")


def test_baselines_of_another_mode_or_for_a_delay_limit_need_no_note():
    assert left_out(compare(Scenario(buffer_size=4), [])) == []


def test_a_solver_that_refuses_only_once_it_runs_is_a_note_and_no_failure(monkeypatch):
    def refuse(scenario):
        raise relay_baselines.NotExact.because("it is too large")

    monkeypatch.setattr(relay_baselines, "solve", refuse)
    result = compare(Scenario(buffer_size=4), ["exact", "greedy"])
    assert [run.policy for run in result.runs] == ["greedy"]
    assert left_out(result) == ["The baseline exact is left out: it is too large."]
