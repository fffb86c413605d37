import re
from pathlib import Path

import numpy as np
import pytest

import relay_baselines
from relay_agents import compare
from relay_agents.comparison.tables import as_text
from relay_gym import Channel, Scenario, SlotLaw, simulate

pytestmark = pytest.mark.usefixtures("_no_pictures")

DELAY = "RelayFixedDelay-v0"
TINY = "ppo,n_envs=16,n_steps=16,batch_size=128,checkpoints=2,simulation_slots=1000"


def ranking(result, point=0):
    return {row.policy: row for row in result.rows if row.variant is None and row.point == point}


def greedy(seen):
    return ((seen[:, 1] > 0) & (seen[:, 3] >= 2)).astype(int)


def test_every_baseline_that_applies_is_scored_exactly_against_the_optimum():
    rows = ranking(compare(DELAY, []))
    assert set(rows) == set(relay_baselines.available(DELAY))
    assert all(row.exact for row in rows.values())
    assert list(rows)[:3] == ["exact", "delay_limited", "greedy"]
    assert rows["exact"].share == pytest.approx(1, abs=1e-9)
    paper = relay_baselines.make("delay_limited", DELAY).theory()
    assert rows["delay_limited"].throughput == pytest.approx(paper.throughput, rel=1e-9)
    assert rows["optimal"].share > 1
    assert rows["optimal"].broken == ["delay"]


def test_conventional_relaying_is_scored_the_way_it_needs_and_labelled_so():
    result = compare(DELAY, ["conventional_1", "conventional_2"])
    rows, up = ranking(result), np.exp(-3 / 10)
    assert rows["conventional_1"].needs == {"buffer_size": None}
    assert rows["conventional_1"].throughput == pytest.approx(up)
    assert rows["conventional_2"].needs == {"retransmit": False}
    assert rows["conventional_2"].throughput == pytest.approx(up**2)
    assert "Conventional Relaying 2 *" in str(result)
    assert "* With retransmit=False" in str(result)


def test_conventional_relaying_1_keeps_its_formula_on_a_correlated_channel():
    scenario = Scenario(correlation=0.5, buffer_size=6)
    result = compare(scenario, ["conventional_1", "conventional_1,source_share=0.6"], slots=20_000)
    best, by_hand = result.rows
    assert best.exact
    assert best.throughput == pytest.approx(np.exp(-3 / 10))
    assert not by_hand.exact
    assert f"above the interval: {by_hand.label}." in " ".join(str(result).split())


@pytest.mark.parametrize(("width", "words"), [(120, "0.8511   exact"), (80, "(exact)")])
def test_an_exact_score_says_so_in_place_of_an_interval(width, words):
    text = as_text(compare(DELAY, ["greedy"]), width)
    assert words in text
    assert "none has a sampling interval" in text
    assert re.search(r"^Forward whenever possible .* 1\.46 .* kept$", text, re.MULTILINE)


def test_rician_memory_is_simulated_on_one_fading_against_a_bound():
    scenario = Scenario.from_id(DELAY, correlation=0.9, fading="rician", fading_shape=1)
    policies = {"mine": greedy, "theirs": "greedy", "clock": "conventional_2"}
    result = compare(scenario, policies, slots=20_000)
    rows, how = ranking(result), result.simulation
    assert not any(row.exact for row in rows.values())
    # One rule, as a plain function and inside the compiled loop.
    assert rows["mine"].throughput == rows["greedy"].throughput
    lossy = scenario.replace(retransmit=False)
    clock = relay_baselines.make("conventional_2", scenario)
    alone = simulate(clock, lossy, how.slots, how.seed, lanes=how.lanes)
    assert rows["conventional_2"].throughput == alone.throughput

    unconstrained = relay_baselines.make(
        "optimal", scenario.replace(correlation=0, buffer_size=None)
    ).theory()
    assert result.points[0].reference.throughput == pytest.approx(unconstrained.throughput)
    assert "Upper bound" in str(result)
    assert "unknown: exact results with fading='rician' assume independent" in str(result)
    assert "of optimum" not in str(result)


def test_a_function_named_like_a_baseline_keeps_a_row_of_its_own():
    rows = ranking(compare("RelayFixed-v0", [greedy, "greedy"]))
    assert {name: row.seeds for name, row in rows.items()} == {"greedy (own)": 1, "greedy": 1}


def test_a_sweep_solves_each_value_and_skips_what_does_not_apply_there():
    result = compare(DELAY, ["delay_limited", "exact"], sweep={"max_delay": [2, "none"]}, jobs=1)
    assert [point.value for point in result.points] == [2, None]
    for point in result.points:
        best = relay_baselines.solve(Scenario(max_delay=point.value))
        assert point.reference.throughput == pytest.approx(best.metrics.throughput)
    assert [set(ranking(result, at)) for at in (0, 1)] == [{"delay_limited", "exact"}, {"exact"}]


def test_a_trained_agent_scores_alike_as_a_saved_folder_and_as_a_zip():
    trained = compare(DELAY, TINY, baselines=False, seeds=[3, 4], steps=512, jobs=1)
    assert [run.seed for run in trained.runs] == [3, 4]
    assert ranking(trained)[TINY].seeds == 2
    first = trained.runs[0]
    assert set(first.details) == {"deterministic", "sampled", "last checkpoint"}
    assert [step.throughput for step in first.history if step.chosen] == [
        pytest.approx(first.score.metrics.throughput)
    ]

    folder = trained.folder / first.folder / "agent"
    saved = compare(DELAY, [folder, folder / "model.zip"], baselines=False)
    assert [run.kind for run in saved.runs] == ["agent", "zip"]
    for run in saved.runs:
        for mode in ("deterministic", "sampled"):
            expected = first.details[mode].metrics.throughput
            assert run.details[mode].metrics.throughput == pytest.approx(expected)


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"policies": "gredy"}, "unknown policy 'gredy'"),
        ({"policies": "sac"}, "sac needs continuous actions"),
        ({"policies": "ppo,gama=0.9"}, "did you mean gamma"),
        ({"policies": "conventional_delay"}, "needs mode='mixed'"),
        ({"policies": "nowhere:policy"}, "nowhere:policy cannot be imported"),
        ({"policies": {"a": "greedy", "b": "greedy"}}, "given twice"),
        ({"policies": [], "baselines": False}, "nothing to compare"),
        ({"seeds": 0}, "seeds must be"),
        ({"sweep": {"snr": [1]}}, "did you mean snr_db"),
        ({"sweep": {"max_delay": [1.2, 1]}}, "smallest mean delay"),
        ({"train_part": (0, 0.5)}, "needs a scenario with a trace"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"include": ["weights.npy"]}, "no file .*weights.npy"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(asked, cause):
    with pytest.raises((ValueError, OSError), match=cause):
        compare(DELAY, **{"policies": "greedy", **asked})
    assert not list(Path().iterdir())


def test_a_channel_that_no_worker_could_import_is_run_in_this_process():
    class Steady(Channel):
        independent_slots = True

        def sample(self, rng, slots, lanes, state):
            snr = np.full((slots, lanes), self.scenario.source_snr)
            return snr, snr, None

        def law(self):
            return SlotLaw.from_samples(*self.sample(None, 4, 4, None)[:2], 2)

    result = compare(Scenario(fading=Steady), "greedy", sweep={"snr_db": [0, 10]}, jobs=2)
    assert [row.throughput for row in result.rows] == pytest.approx([0, 1])
