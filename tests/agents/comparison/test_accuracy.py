"""What the table and the files say of a score's error, and of its outage."""

import csv
import dataclasses
import io
import json
import math

import pytest

import relay_baselines
from relay_agents import Comparison, compare
from relay_agents.comparison import page, tables
from relay_agents.comparison.records import Point, Run
from relay_agents.report.wording import stated_error
from relay_agents.results.scoring import Reference, Score, Simulation
from relay_gym import Metrics, Scenario

pytestmark = pytest.mark.usefixtures("_no_pictures")

ON_GRID = Metrics(throughput=1.0, outage=None, delay=2.0, mean_queue=2.0, power=5.0, dropped=0.0)


def on_grid(**errors):
    """A result whose optimum has an error of 0.003%, with a policy for each list of errors."""
    best = Reference(1.0, False, "a grid", dataclasses.replace(ON_GRID, error=2.5e-5))
    runs = [
        Run(point=0, policy=name, kind="zip", label=name, seed=seed, score=Score(metrics))
        for name, each in errors.items()
        for seed, metrics in enumerate(dataclasses.replace(ON_GRID, error=one) for one in each)
    ]
    points = [Point(None, Scenario(mode="mixed"), best, 1e-3, [])]
    return Comparison(
        name="A", field=None, points=points, runs=runs, simulation=Simulation.of(), train_part=None
    )


def lines_of_csv(result):
    return list(csv.DictReader(io.StringIO(tables.as_csv(result))))


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (0.0, "exact"),
        (1e-14, "±0.0001%"),
        (1.01e-4, "±0.02%"),
        (7e-4, "±0.07%"),
        (9.5e-4, "±0.1%"),
        (0.15, "±20%"),
        (math.inf, "unknown"),
    ],
)
def test_an_error_is_rounded_up(error, words):
    assert stated_error(error) == words


def test_a_score_on_a_grid_shows_its_error_and_is_never_called_exact():
    result = on_grid(one=[1.2e-4], seeds=[1e-4, 4.4e-4])
    for text in (tables.as_text(result, 80), str(result), page.as_html(result)):
        words = " ".join(text.split())
        assert "exact" not in words.lower().split("<img")[0]
        assert not any(phrase in words for phrase in (">exact<", "is exact", "are exact"))
        assert "±0.02%" in words
        assert "bits per slot (±0.003%)" in words
        assert "each seed" in words
        assert "±0.05%" in words
        assert "grid of the queue or the SNRs: an estimate, rounded up" in words


def test_the_files_add_the_error_after_their_earlier_columns():
    result = on_grid(one=[1.2e-4])
    [line], [row] = lines_of_csv(result), json.loads(result.to_json())["rows"]
    later = ["error", "outage_ratio", "reference_error", "reference_sees_more"]
    assert list(line)[-7:] == ["version", *later, "delay_excess", "power_excess"]
    assert (line["exact"], float(line["error"]), line["outage_ratio"]) == ("True", 1.2e-4, "")
    assert (row["exact"], row["error"], row["outage_ratio"]) == (True, 1.2e-4, None)


def test_a_grid_that_is_too_coarse_gives_way_to_the_jobs_own_simulation(monkeypatch):
    def evaluate(*arguments, fallback=True, **keywords):
        assert not fallback
        raise relay_baselines.NotExact.because("the grid is too coarse")

    monkeypatch.setattr("relay_baselines.scoring.evaluate", evaluate)
    [run] = compare(Scenario(buffer_size=4), "greedy", slots=2000).runs
    assert run.score.why_simulated == "the grid is too coarse"


def test_the_outage_ratio_shows_what_the_share_hides():
    result = compare(Scenario(snr_db=35, buffer_size=20), ["greedy", "exact"])
    best, greedy = result.rows
    down = 1 - math.exp(-3 / 10**3.5)
    # The optimum idles only if both links are down. Greedy does if the one that it needs is.
    assert greedy.outage_ratio == pytest.approx(down / 2 / down**2, rel=2e-3)
    assert (greedy.share > 0.999, best.outage_ratio) == (True, pytest.approx(1))
    assert " 528 " in tables.as_text(result, 80)
    assert ">528<" in page.as_html(result)
    assert float(lines_of_csv(result)[1]["outage_ratio"]) == greedy.outage_ratio
    assert json.loads(result.to_json())["rows"][1]["outage_ratio"] == greedy.outage_ratio


def test_a_simulated_outage_has_a_ratio_only_if_enough_were_seen():
    def counter(seen):
        counter.calls += 1
        return ((seen[:, 1] > 0) & (seen[:, 3] > 2 * (counter.calls % 2))).astype(int)

    counter.calls = 0
    sweep = {"snr_db": [10, 50]}
    result = compare(Scenario(buffer_size=8), counter, baselines=False, sweep=sweep, slots=4000)
    often, rarely = result.rows
    assert not often.exact
    assert often.outage_ratio == often.outage / result.points[0].reference.optimum.outage
    assert rarely.outage_ratio is None
    assert "too few for a ratio: counter." in str(result)


def test_there_is_no_outage_ratio_against_a_bound():
    result = compare(
        Scenario(correlation=0.5, fading="rician", fading_shape=1), "greedy", slots=2000
    )
    assert (result.rows[0].outage > 0.1, result.rows[0].outage_ratio) == (True, None)
    assert "ratio" not in str(result)
