import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from relay_agents import Comparison

SNR = np.round(np.random.default_rng(0).normal(8, 5, (300, 2)), 1)
QUICK = "--slots 4000 --jobs 1"


@pytest.fixture
def drives(cli):
    with zipfile.ZipFile("drives.zip", "w") as archive:
        for name, values in (("a", ["-", *SNR[1:, 0]]), ("b", SNR[:290, 1])):
            archive.writestr(f"all/{name}.csv", "mode,SNR\n" + "".join(f"5G,{x}\n" for x in values))


def write_trace(decibels, header="source_snr_db,relay_snr_db"):
    np.savetxt("links.csv", decibels, delimiter=",", header=header)


@pytest.mark.usefixtures("drives")
def test_from_an_archive_to_a_score(cli):
    assert "drives.zip/all/b.csv" in cli("trace drives.zip").text
    assert re.search(r"2 +SNR +- ", cli("trace drives.zip/all/a.csv").text)
    line = "trace drives.zip/a.csv drives.zip/b.csv --columns SNR --unit db --out links.csv"
    refused = cli(line)
    assert refused.status == 2
    assert "--gaps" in refused.err
    assert not Path("links.csv").exists()

    done = cli(f"{line} --gaps skip --plot links.png")
    assert re.search(r"rows read +300 +290\nrows dropped +11 +1\n", done.text)
    assert "unequal lengths" in done.err
    assert Image.open("links.png").width > 1000
    assert np.loadtxt("links.csv", delimiter=",", skiprows=1).tolist() == SNR[1:290].tolist()
    assert "--overwrite" in cli(f"{line} --gaps outage").err
    assert cli(f"{line} --gaps outage --overwrite --json").json["source"]["filled"] == 1
    assert 0 < cli("solve RelayFixedDelay-v0 --set trace=links.csv --json").json["upper_bound"] < 1


def test_columns_may_be_given_once_for_each_link(cli):
    Path("a.csv").write_text("x,y\n1,2\n")
    found = cli("trace a.csv a.csv --columns x --columns y --unit db --json").json
    assert [found[link]["name"] for link in ("source", "relay")] == ["x", "y"]


@pytest.mark.parametrize(
    "flags",
    [
        "--offset-db 0,117 --unit linear,db --align n,m",
        "--offset-db 0 --offset-db 117 --unit linear --unit db --align n --align m",
    ],
)
def test_a_flag_takes_a_value_for_each_link_either_way(flags, cli):
    Path("a.csv").write_text("n,x,m,y\n1,10,2,-110\n2,100,3,-100\n3,1000,4,-90\n")
    done = cli(f"trace a.csv --columns x,y {flags} --out links.csv")
    assert "aligned by m" in done.text
    assert "decimal" not in done.err
    np.testing.assert_allclose(
        np.loadtxt("links.csv", delimiter=",", skiprows=1), [[20, 7], [30, 17]]
    )


@pytest.mark.parametrize(
    "flags",
    [
        "--gaps hold --gaps skip",
        "--rate 1 --rate 2",
        "--out b.csv --out c.csv",
        "--plot b.png --plot c.png",
        "--offset-db 1,2 --offset-db 3",
        "--align x,y --align x",
    ],
)
def test_no_value_of_a_repeated_flag_is_dropped_in_silence(flags, cli):
    Path("a.csv").write_text("x,y\n1,2\n")
    told = cli(f"trace a.csv --columns x,y --unit db {flags}").err
    assert re.search("is given twice|not 3 times", told)


def test_the_command_that_a_refusal_names_converts_the_log(cli):
    Path("my log.csv").write_text("SNR 1,SNR 2\n5,6\n-,7\n")
    refused = cli("solve RelayFixed-v0 --set 'trace=my log.csv' --set 'trace_columns=SNR 1,SNR 2'")
    assert refused.status == 2
    assert cli(refused.err.partition("run: relay-gym ")[2]).status == 0
    assert Path("filled.csv").read_text().split()[1:] == ["5.0,6.0", "5.0,7.0"]


def test_a_warning_is_said_once_and_stays_in_the_report(cli):
    write_trace(SNR - 110)
    done = cli(f"compare RelayFixed-v0 greedy random --set trace=links.csv --out job {QUICK}")
    assert done.err.count("look like a received power in dBm") == 1
    assert ".py" not in done.err
    assert "link is never up" in Path("job/report.html").read_text()
    assert Comparison.load("job").points[0].doubts


@pytest.mark.parametrize(
    ("relay", "why"),
    [
        ([0] * 10 + [1] * 10, "down in 50.0% of the slots, for 10.0 in a row .* wait 5.5 slots"),
        ([0] * 15 + [1] * 5, "No packet can leave whole with a delay below 6 slots"),
        ([0] * 8 + [1] * 4 + [0] * 8, "for 16.0 in a row on average and 16 at most"),
    ],
)
def test_compare_says_why_no_policy_keeps_the_limit(relay, why, cli, monkeypatch):
    monkeypatch.setattr(Comparison, "save", lambda *_, **__: [])
    write_trace(10 * np.tile(np.transpose([[1] * 10 + [0] * 10, relay]), (20, 1)))
    line = f"compare RelayFixedDelay-v0 greedy random --set trace=links.csv {QUICK}"
    said = " ".join(cli(line).text.split())
    assert re.search(f"No policy here delivers within the delay limit.*{why}", said)
    assert "delivers within" not in cli(f"{line} --set max_delay=500").text


def test_a_baseline_with_a_larger_buffer_is_said_to_be_beyond_the_bound(cli, monkeypatch):
    monkeypatch.setattr(Comparison, "save", lambda *_, **__: [])
    write_trace(np.repeat([[10, 0], [0, 10]], 150, axis=0))
    line = f"compare RelayFixed-v0 conventional_1 greedy --set trace=links.csv {QUICK}"
    assert "not cover a changed scenario: Conventional Relaying 1." in cli(line).text
    assert "not cover" not in cli(f"{line} --set buffer_size=300").text


def test_a_job_resumed_from_before_the_hindsight_bound_gets_it(cli, monkeypatch):
    monkeypatch.setattr(Comparison, "save", lambda *_, **__: [])
    write_trace(SNR)
    line = f"compare RelayFixedDelay-v0 greedy --set trace=links.csv --out job --json {QUICK}"
    bound = cli(line).json["points"][0]["reference"]["throughput"]
    for file in Path("job").rglob("*.json"):
        old = re.sub(r'"revision": \d+', '"revision": 3', file.read_text())
        file.write_text(old.replace(repr(bound), "0.999"))
    again = cli(line)
    assert again.json["points"][0]["reference"]["throughput"] == bound
    assert "1 of 1 runs were already finished" in again.err
