"""The exported numbers against independent ones, and figures whose labels all have room."""

import csv
import itertools
import math
from dataclasses import replace

import pytest

import relay_agents
import relay_baselines
import relay_gym
from relay_agents.comparison import figures as compare_figures
from relay_agents.report import paper
from relay_agents.suites import figures as suite_figures
from relay_agents.suites.records import Final, Mark, SuiteRun

DELAY = "RelayFixedDelay-v0"
LABEL = "=a_b & 100%"


def broken(observations):
    raise ValueError("no good")


@pytest.fixture
def exported(tmp_path, monkeypatch):
    """The files of some results by their names, with each CSV as records. PDFs take seconds."""
    monkeypatch.setattr(paper, "as_pdf", lambda _: b"")

    def exported(result):
        (tmp_path / "results.json").write_text(result.to_json())
        files = relay_agents.export(tmp_path, tmp_path / "out")
        texts = {file.name: file.read_text("utf-8") for file in files}
        return {
            name: list(csv.DictReader(text.splitlines())) if name.endswith(".csv") else text
            for name, text in texts.items()
        }

    return exported


@pytest.fixture
def compare(tmp_path, monkeypatch):
    monkeypatch.setattr(relay_agents.Comparison, "save", lambda *_, **__: [])
    return lambda *job, **more: relay_agents.compare(*job, out=tmp_path / "job", jobs=1, **more)


def curve(files, figure, name):
    return [x for x in files["curves.csv"] if x["figure"] == figure and x["curve"].startswith(name)]


def column(records, name):
    return [float(record[name]) for record in records]


def test_long_labels_that_differ_only_in_the_middle_stay_two_curves(compare, exported):
    labels = [f"a long and dull start, n={n}, and a long and dull end" for n in (1, 2)]
    policies = dict(zip(labels, ["greedy", "random"], strict=True))
    files = exported(compare("RelayFixed-v0", policies, sweep={"snr_db": [5, 10]}))
    assert [len(curve(files, "outage", label)) for label in labels] == [2, 2]


def test_a_sweeps_curves_have_the_true_numbers_and_tell_what_is_over_a_limit(compare, exported):
    limits, policies = [1.5, 3.0], {LABEL: "greedy", "Broken": broken}
    with pytest.warns(UserWarning, match="2 of 4 runs failed"):
        files = exported(compare(DELAY, policies, sweep={"max_delay": limits}))
    optima = [relay_baselines.solve(relay_gym.Scenario(max_delay=x)).metrics for x in limits]
    best = curve(files, "throughput", "optimum")
    assert column(best, "x") == limits
    assert column(best, "y") == pytest.approx([each.throughput for each in optima], rel=1e-12)
    assert {point["note"] for point in best} == {""}
    # Its delay is 1.82. In the trade-off, its two points coincide.
    for figure in ("throughput", "outage", "share", "tradeoff-delay"):
        assert [x["note"] for x in curve(files, figure, f"'{LABEL}")] == ["over the limit", ""]
    assert "over the limit" in files["scores-1.tex"]
    assert "over the limit" not in files["scores-2.tex"]
    assert "FAILED: Broken" in files["scores-2.tex"]
    failed = [line for line in files["seeds.csv"] if "no good" in line["failure"]]
    assert (column(failed, "value"), {line["throughput"] for line in failed}) == (limits, {""})


def test_a_point_that_is_only_a_bound_is_in_no_curve_of_values(compare, exported):
    files = exported(
        compare(relay_gym.Scenario(buffer_size=20), "greedy", sweep={"snr_db": [10, 120]})
    )
    value, bound = curve(files, "outage", "optimum")  # at 120 dB, both links fail in 1e-23 of slots
    assert (value["x"], "bound" in value["curve"]) == ("10.0", False)
    assert (bound["x"], "upper bound" in bound["curve"]) == ("120.0", True)


def test_swept_values_that_are_no_numbers_keep_their_names(compare, exported):
    scenario = relay_gym.Scenario(buffer_size=4)
    files = exported(compare(scenario, "greedy", sweep={"retransmit": [True, False]}))
    assert [point["x"] for point in curve(files, "throughput", "optimum")] == ["True", "False"]


def test_each_seed_of_a_comparison_has_its_own_numbers(compare, exported):
    result = compare(DELAY, ["greedy", "random"])
    runs = [
        replace(run, policy="ppo", kind="algorithm", label="PPO", seed=seed)
        for seed, run in zip((3, 8), result.runs, strict=True)
    ]
    files = exported(replace(result, runs=runs))
    assert column(files["seeds.csv"], "training_seed") == [3, 8]
    assert column(files["seeds.csv"], "throughput") == [x.score.metrics.throughput for x in runs]
    assert [line["keeps_limits"] for line in files["seeds.csv"]] == ["True", "False"]
    assert column(files["scores.csv"], "seeds") == [2]


def suite_of(labels, shares=(0.9, 0.99), delivered=80):
    facts = {"bound": False, "mode": "", "simulated": False, "error": 0.0, "outage_ratio": 2.0}
    facts |= {"excess": {"delay": 0.0}, "keeps_limits": True}
    runs = [
        SuiteRun(
            learner=label,
            label=label,
            task=DELAY,
            seed=seed,
            final=Final(throughput=share, share_of_optimum=share, **facts),
            marks=[Mark(50, 5.0, delivered, 90, 500), Mark(100, 10.0 + seed, 80, 310, 900)],
        )
        for label in labels
        for seed, share in enumerate(shares)
    ]
    return relay_agents.SuiteResults(runs=runs, steps=100, slots=1000)


def test_a_suites_curves_have_scores_and_not_places_on_a_stretched_axis(exported):
    files = exported(suite_of(["_mine"]))
    [score] = curve(files, "score", "score")
    assert (float(score["x"]), score["y"].strip()) == (pytest.approx(0.945), "_mine")
    profile = curve(files, "profile", "_mine")
    above = [((x < 0.9) + (x < 0.99)) / 2 for x in column(profile, "x")]
    assert column(profile, "y") == above
    assert set(above) == {0, 0.5, 1}
    violation = curve(files, "delay-violation-relayfixeddelay-v0", "_mine")
    assert column(violation, "x") == [0, 50, 100]
    assert column(violation, "y") == pytest.approx([0, 0, 310 - 3.1 * 80])
    assert column(files["seeds.csv"], "score") == [0.9, 0.99]
    assert column(files["seeds.csv"], "cumulative_regret") == [10, 11]


def test_an_infinite_delay_is_exported_as_such(exported):
    files = exported(suite_of(["mine"], delivered=0))
    level = curve(files, "delay-level-relayfixeddelay-v0", "mine")
    assert column(level, "y") == pytest.approx([math.inf, 310 / 80 / 3.1])


def test_twelve_long_labels_are_neither_clipped_nor_overlap(compare):
    labels = [f"{at} $x^$ WWWWWWWWWWWWWWWWWWWWWWWWWW, and a label that goes on" for at in range(12)]
    result = compare(DELAY, "greedy")
    runs = [replace(result.runs[0], policy=label, label=label) for label in labels]
    ranking, *_ = compare_figures.panels(replace(result, runs=runs))
    for panel in (ranking, *suite_figures.overview(suite_of(labels))):
        figure = paper.in_a_column(panel)
        figure.draw_without_rendering()
        [axes], [legend] = figure.axes, figure.legends
        left, bottom, right, top = figure.get_tightbbox().extents
        assert 0 <= left < right <= 3.5
        assert 0 <= bottom < top <= figure.get_figheight()
        assert axes.bbox.width > 0.7 * figure.dpi
        texts = [legend, axes.xaxis.label, *axes.get_yticklabels(), *axes.texts]
        boxes = [text.get_window_extent() for text in texts]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_twelve_learners_differ_without_colour():
    [panel] = suite_figures.regrets(suite_of(map(str, range(12))))
    lines = paper.in_a_column(panel).axes[0].lines
    assert len({(line.get_marker(), line.get_linestyle()) for line in lines}) == len(lines) == 13
