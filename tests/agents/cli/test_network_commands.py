"""The commands with several relays, or with a deadline."""

import signal
from pathlib import Path

import pytest

import relay_baselines
from relay_agents import Comparison
from relay_baselines.exact.models.network.model import Listed
from relay_gym import ENV_IDS, Scenario

NETWORK, DEADLINE = "RelayNetwork-v0", "RelayNetworkDeadline-v0"


def test_evaluate_splits_the_gap_of_a_rule_that_sees_the_snrs(cli):
    found = relay_baselines.regret(relay_baselines.make("max_link", DEADLINE), DEADLINE)
    [score] = cli(f"evaluate {DEADLINE} max_link --json").json["scores"]
    [(state, cost)], first = found.worst(1), score["costliest_states"][0]
    assert score["priced_gap"] == pytest.approx(found.gap)
    assert (tuple(first["queues"]), first["cost"]) == (state.queues, pytest.approx(cost))
    text = cli(f"evaluate {DEADLINE} max_link --map losses.svg").text
    assert "6 | 0 | 0 1 2 3 | - | -" in " ".join(text.split())
    assert "paper" not in text
    assert "The costliest states" in Path("losses.svg").read_text()


def test_a_network_beyond_the_solver_has_a_bound_and_no_map(cli):
    huge = "RelayFixed-v0 --set relays=16"
    result = cli(f"solve {huge} --json").json
    assert result["optimum"] is None
    assert result["upper_bound"] == relay_baselines.upper_bound(Scenario(relays=16)).value
    refused = cli(f"evaluate {huge} greedy --map losses.png")
    assert refused.status == 2
    assert "too large" in refused.err


@pytest.mark.parametrize("line", [f"solve {NETWORK}", f"evaluate {NETWORK} greedy"])
def test_an_optimum_that_is_not_pinned_down_is_said_to_be_so(cli, line, monkeypatch):
    monkeypatch.setattr(Listed, "shortfall", lambda _: "the optimum is not pinned down here")
    assert "Warning: the optimum is not pinned down here." in cli(line).text


def test_list_leaves_out_the_ids_that_a_change_does_not_suit(cli):
    result = cli("list --set mode=mixed --json")
    names = [entry["name"] for entry in result.json["scenarios"]]
    assert names[:6] == list(ENV_IDS[:6])
    assert f"{NETWORK} is left out" in result.err
    assert cli("list --set mode=other").status == 2


def test_set_and_sweep_take_a_gain_for_each_relay(cli, monkeypatch):
    monkeypatch.setattr(Comparison, "save", lambda *_, **__: [])
    line = f"compare {NETWORK} exact --jobs 1 --json --set relays=2 --set relay_gain=1,3 --sweep"
    points = cli(f"{line} 'source_gain=2,1;1,2'").json["points"]
    assert [point["value"] for point in points] == [[2, 1], [1, 2]]
    assert points[0]["scenario"]["relay_gain"] == [1, 3]
    assert "given to all relays in turn" in cli(f"{line} source_gain=2,1").err


@pytest.mark.parametrize("command", ["solve", "evaluate", "compare"])
def test_a_solve_shows_its_progress_and_ends_at_ctrl_c(cli, command, monkeypatch):
    def tell(share, doing=None):
        if "solving" in (doing or "").lower() and (share or "%" in doing):
            signal.default_int_handler(signal.SIGINT, None)

    monkeypatch.setattr("relay_gym.support.progress.logger", lambda _: tell)
    result = cli(f"{command} {NETWORK} {'greedy' * (command != 'solve')} --set snr_db=4.05")
    assert (result.status, result.out) == (130, "")
    assert result.err.endswith("relay-gym: interrupted\n")
    assert not list(Path().iterdir())


@pytest.mark.parametrize("scenario", [DEADLINE, "RelayFixed-v0 --set relays=16"])
def test_watch_plays_a_network(cli, scenario):
    slots = cli(f"watch {scenario} --slots 40 --json").json["slots"]
    assert max(slot["action"] for slot in slots) > 1
    assert sum(s["arrived"] - s["delivered"] - s["dropped"] for s in slots) == slots[-1]["queue"]
