"""Under correlation a table ranks against the grid's optimum, and says where that sees more."""

import csv
from pathlib import Path
from unittest.mock import Mock

import pytest

import relay_baselines
from relay_baselines.exact.models.correlated import optimum
from relay_gym import Scenario

SMALL = "RelayFixed-v0 --set buffer_size=6 --set correlation=0.5"
SEES_BOTH = "the optimum of an agent that sees both SNRs"


@pytest.fixture
def best():
    return relay_baselines.solve(Scenario(buffer_size=6, correlation=0.5)).metrics.throughput


@pytest.mark.parametrize("shown", [False, True])
def test_the_optimum_is_called_a_bound_where_an_snr_is_hidden(cli, best, shown):
    line = f"{SMALL} --set observe_source_snr={shown}"
    solved = cli(f"solve {line} --json").json
    assert (solved["optimum"]["throughput"], solved["sees_more"]) == (best, not shown)
    [score] = cli(f"evaluate {line} greedy --json").json["scores"]
    assert score["share"] == score["metrics"]["throughput"] / best < 1
    assert (score["exact"], 0 < score["error"] <= 1e-3) == (True, True)
    assert (score["outage_ratio"] is not None) == shown
    text = cli(f"evaluate {line} greedy").text
    assert f"share of the {'optimum' if shown else 'bound'}, {best:.6f} (±" in text
    assert (SEES_BOTH in text, SEES_BOTH in cli(f"solve {line}").text) == (not shown, not shown)


def test_a_job_solves_once_and_labels_the_bound_in_each_file(cli, monkeypatch):
    check = Mock(wraps=optimum.require_solvable)
    monkeypatch.setattr(optimum, "require_solvable", check)
    text = cli(f"compare {SMALL} --set snr_db=9 exact greedy --jobs 1 --out job").text
    assert check.call_count == 1
    assert f"%), {SEES_BOTH}" in text
    assert "of optimum" not in text
    assert f"The bound is {SEES_BOTH}." in Path("job/report.html").read_text(encoding="utf-8")
    first = next(csv.DictReader(Path("job/results.csv").read_text(encoding="utf-8").splitlines()))
    assert (first["reference_kind"], first["reference_sees_more"]) == ("bound", "True")
    assert float(first["share"]) == pytest.approx(1, abs=1e-3)
    assert SEES_BOTH in cli("compare job").text
