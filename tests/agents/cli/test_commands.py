import html
import json
import os
import re
from pathlib import Path
from unittest.mock import create_autospec

import pytest
from PIL import Image

import relay_agents
import relay_baselines
from relay_agents.cli import options
from relay_gym import ENV_IDS, Scenario

DELAY = "RelayFixedDelay-v0"
TINY = "--steps 1024 --setting n_envs=16 --setting batch_size=128 --setting checkpoints=3"


def test_list_names_every_id_with_what_applies_to_it(cli):
    listed = {entry["name"]: entry for entry in cli("list --json").json["scenarios"]}
    assert list(listed) == list(ENV_IDS)
    assert listed["RelayPower-v0"]["algorithms"] == ["ppo", "sac"]
    assert "delay_limited" in listed[DELAY]["baselines"]
    assert "trace_columns" in cli(f"list {DELAY}").out


def test_solve_reads_an_id_with_changes_and_a_file_alike(cli):
    Path("mine.toml").write_text(f'id = "{DELAY}"\nsnr_db = 3')
    by_id = cli(f"solve {DELAY} --set snr_db=15 --set buffer-size=20 --json").json
    assert by_id == cli("solve mine.toml --set snr_db=15 --set buffer_size=2e1 --json").json
    best = relay_baselines.solve(Scenario.from_id(DELAY, snr_db=15, buffer_size=20))
    assert by_id["optimum"]["throughput"] == best.metrics.throughput
    assert by_id["delay_price"] == best.delay_price
    assert "0.897998 (proved)" in cli(f"solve {DELAY}").out


def test_solve_gives_only_a_bound_in_correlated_mixed_mode(cli):
    line = "solve RelayMixedDelay-v0 --set correlation=0.9"
    result = cli(f"{line} --json").json
    assert result["optimum"] is None
    assert (
        result["upper_bound"]
        == relay_baselines.upper_bound(Scenario(mode="mixed", buffer_size=None)).value
    )
    assert "no exact optimum" in cli(line).out


def test_evaluate_splits_the_gap_by_state_and_draws_the_map(cli):
    [score] = cli("evaluate RelayFixed-v0 greedy --states 999 --map a.png --json").json["scores"]
    assert score["exact"]
    parts = sum(state["cost"] for state in score["costliest_states"])
    assert parts == pytest.approx(score["gap"], rel=1e-4)
    # It errs only where it has a choice: both links are up, and there is a packet to send.
    assert all(s["source_up"] and s["relay_up"] and s["queue"] for s in score["costliest_states"])
    assert Image.open("a.png").format == "PNG"
    assert "over the limit (delay)" in cli(f"evaluate {DELAY} optimal").out


def test_evaluate_accounts_for_the_gap_that_no_state_is_blamed_for(cli):
    metrics = relay_baselines.evaluate(relay_baselines.make("greedy", DELAY), DELAY)
    unused = relay_baselines.solve(DELAY).delay_price * metrics.throughput * (3.1 - metrics.delay)
    assert f"{unused:.4f} comes from staying short" in cli(f"evaluate {DELAY} greedy").out
    assert "staying short" not in cli(f"evaluate {DELAY} delay_limited").text


def test_evaluate_simulates_a_users_random_policy_and_keeps_its_prints_out_of_the_json(cli):
    Path("mine.py").write_text(
        "import numpy as np\nprint('hello')\nrng = np.random.default_rng(0)\n"
        "def coin(seen): return rng.integers(2, size=len(seen))"
    )
    [score] = cli("evaluate RelayFixed-v0 mine:coin --slots 2e4 --json").json["scores"]
    low, high = score["metrics"]["throughput_ci"]
    exact = relay_baselines.evaluate(relay_baselines.make("random", "RelayFixed-v0"), ENV_IDS[0])
    assert not score["exact"]
    assert high - low < 0.1 * exact.throughput
    assert score["metrics"]["throughput"] == pytest.approx(exact.throughput, abs=high - low)


def test_train_saves_an_agent_that_evaluate_and_watch_take(cli):
    trained = cli(f"train {DELAY} {TINY} --json").json
    own, other = cli(f"evaluate {trained['folder']} --json").json["scores"]
    assert {own["mode"], other["mode"]} == {"deterministic", "sampled"}
    best = trained["best"]["metrics"]["throughput"]
    assert own["metrics"]["throughput"] == pytest.approx(best)
    assert len(cli(f"watch {trained['folder']} --slots 3 --json").json["slots"]) == 3
    assert "mode='power'" in cli(f"evaluate RelayPower-v0 {trained['folder']}").err

    ratio = trained["last"]["metrics"]["outage"] / relay_baselines.solve(DELAY).metrics.outage
    assert trained["last"]["outage_ratio"] == pytest.approx(ratio)
    table = cli(f"train {DELAY} {TINY}").text
    assert "last checkpoint" in table
    assert re.search(rf"outage over the optimum's.* {ratio:.2f} *\n", table)
    assert re.search("accuracy +exact +exact", table)
    assert len(os.listdir("runs")) == 2


def test_ctrl_c_in_train_saves_the_best_agent_so_far(cli, monkeypatch):
    real = relay_agents.train

    def press(share, checkpoint):
        if checkpoint is not None:
            raise KeyboardInterrupt

    monkeypatch.setattr(
        relay_agents, "train", lambda *args, **more: real(*args, **more | {"progress": press})
    )
    assert cli(f"train {DELAY} {TINY} --out agent").status == 130
    assert relay_agents.load("agent").interrupted


def test_compare_runs_twice_and_shows_a_finished_job_again(cli):
    first = cli("compare RelayFixed-v0 greedy optimal")
    [folder] = Path("runs").iterdir()
    assert first.status == 0
    assert str(folder / "report.html") in first.out
    again = cli("compare RelayFixed-v0 greedy optimal --json")
    assert "2 of 2 runs were already finished" in again.err
    assert again.json == json.loads((folder / "results.json").read_text())
    assert first.out.partition("\nReport: ")[0] == cli(f"compare {folder}").text


def test_watch_shows_what_the_env_does(cli):
    slots = cli("watch RelayFixed-v0 greedy --slots 30 --json").json["slots"]
    assert {s["action"] for s in slots if s["observation"][1] and s["observation"][3]} == {1}
    assert sum(s["arrived"] - s["delivered"] for s in slots) == slots[-1]["queue"]
    assert cli("watch RelayFixed-v0 --slots 3").out.count("(Relay)") == 3
    assert cli("watch RelayPower-v0 greedy --slots 3 --fps 5 --gif a.gif").status == 0
    with Image.open("a.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (3, 200)


def test_figures_passes_its_options_on_and_keeps_earlier_files_unless_told(cli, monkeypatch):
    def draw(folder, numbers, slots, seed, progress):
        Path(folder, "figure4.csv").write_text(f"{numbers} {slots} {seed}")
        return [Path(folder, "figure4.csv")]

    # The drawing itself is tested with the paper's figures.
    stand_in = create_autospec(relay_baselines.draw_figures, side_effect=draw)
    monkeypatch.setattr(relay_baselines, "draw_figures", stand_in)
    [saved] = cli("figures 4 --slots 1e3 --seed 5 --json").json["files"]
    assert "--overwrite" in cli("figures").err
    assert Path(saved).read_text() == "[4] 1000 5"
    assert cli("figures --overwrite").status == 0
    assert Path(saved).read_text() == "[2, 3, 4, 5, 6, 7] 10000000 0"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("snr_db=-5:5:5", [-5, 0, 5]),
        ("correlation=0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("max_delay=2,none,", ["2", "none"]),
        ("trace_part=0,0.5;0.5,1", ["0,0.5", "0.5,1"]),
    ],
)
def test_a_sweep_is_a_list_or_a_range_with_both_ends(text, values):
    assert options.sweep(text) == {text.partition("=")[0]: values}


def test_seeds_are_a_count_a_list_or_a_span():
    assert [options.seeds(text) for text in ("3", "7,", "5-6")] == ["3", ["7"], range(5, 7)]


def test_a_delay_just_over_its_limit_is_shown_with_the_digits_that_tell(cli):
    coin = relay_baselines.make("delay_limited", DELAY).settings["coin"]
    just_over = f"delay_limited,protocol=2,coin={coin - 1e-4}"
    out = cli(f"compare {DELAY} {just_over} exact --jobs 1").out
    assert re.search(r" 3\.10\d+ +8\.75 +over the limit", out)
    assert re.search(r" 3\.10 +8\.98 +kept", out)


def test_a_second_sweep_adds_its_field_to_the_first(cli, monkeypatch):
    monkeypatch.setattr(relay_agents.Comparison, "save", lambda *_, **__: [])
    line = "compare RelayFixed-v0 greedy --jobs 1 --json --sweep snr_db=5,10 --sweep"
    result = cli(f"{line} buffer_size=2:3")
    assert [point["value"] for point in result.json["points"]] == [[5, 2], [5, 3], [10, 2], [10, 3]]
    assert "Warning: snr_db=5, buffer_size=3 gives the same system" in result.err
    assert "snr_db is given twice" in cli(f"{line} snr_db=15").err


def test_evaluate_says_how_it_read_the_policy_and_which_state_passes_the_limit(cli):
    Path("over.py").write_text("def act(o): return int(o[1] and o[3] and (o[3] > 2 or not o[0]))")
    asked = f"{DELAY} over.py:act --set buffer_size=10"
    [score] = cli(f"evaluate {asked} --json").json["scores"]
    [cause] = score["causes"]["delay"]
    assert (cause["queue"], cause["source_up"], cause["relay_up"]) == (2, True, True)
    assert cause["part"] == pytest.approx(score["metrics"]["delay"] - 3.1, abs=1e-3)
    out = cli(f"evaluate {asked}").out
    assert "one observation at a time" in score["reading"]
    assert score["reading"] in out
    assert "The costliest states" not in out
    assert f"over.py:act: {score['reading']}" in " ".join(
        cli(f"compare {asked} --no-baselines --jobs 1").out.split()
    )


def test_compare_prints_the_ranking_and_one_line_unless_details_are_asked_for(cli):
    brief = cli(
        "compare RelayFixedDelay-v0 --steps 500 --set buffer_size=8 --jobs 1 --out job"
    ).text
    full, stored = cli("compare job --details").text, cli("compare job --json").json
    ranked = [row["label"] for row in stored["rows"] if row["variant"] is None]
    _, table, notes, _ = brief.split("\n\n")
    assert [line.split("  ")[0].rstrip(" *†") for line in table.splitlines()[2:]] == ranked
    assert notes.endswith("--details explains the rows marked * †.")
    assert len(" ".join(notes.splitlines())) < 130
    report = Path("job/report.html").read_text("utf-8")
    for detail in ("PPO, last checkpoint", "With retransmit=False", "Delay is in slots"):
        assert detail not in brief
        assert detail in full
        assert detail in report
    rules = relay_baselines.solve(Scenario.from_id("RelayFixedDelay-v0", buffer_size=8)).table()
    assert stored["points"][0]["rules"] == rules
    assert html.escape(rules) in report


def test_the_short_table_keeps_the_notes_that_change_what_a_figure_means(cli):
    line = "compare RelayMixed-v0 greedy --set correlation=0.5 --slots 2000 --jobs 1"
    notes = " ".join(cli(line).text.split())
    assert "Every policy is simulated" in notes
    assert "A share is of the bound" in notes
