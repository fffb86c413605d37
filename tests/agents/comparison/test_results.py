import base64
import csv
import dataclasses
import io
import json
from collections import Counter
from html.parser import HTMLParser
from pathlib import Path

import pytest
from PIL import Image

from relay_agents import Comparison, compare
from relay_agents.comparison import tables

MARKUP = '<script>alert("x")</script> $\\oops{$ [bold]&amp;'


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(file).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)

    def pictures(self):
        """Each picture by its description. All must be inside the page."""
        links = [each[key] for _, each in self.tags for key in ("src", "href") if key in each]
        assert all(link.startswith("data:") for link in links)
        return {
            each["alt"]: Image.open(io.BytesIO(base64.b64decode(each["src"].partition(",")[2])))
            for tag, each in self.tags
            if tag == "img"
        }


def relabelled(result, label):
    runs = [dataclasses.replace(run, label=label) for run in result.runs]
    return dataclasses.replace(result, runs=runs)


def test_results_of_format_version_1_still_open(sample):
    stored, result = json.loads(sample.read_text()), Comparison.load(sample)
    assert stored["version"] == 1
    assert result.points[0].scenario.max_delay == 3.1
    assert [run.label for run in result.failures] == ["mine:faulty"]
    assert len(result.rows) == len(stored["rows"]) > 5
    for row, then in zip(json.loads(result.to_json())["rows"], stored["rows"], strict=True):
        corrected = then["seeds"] > 1 and not then["keeps_limits"]  # a mean held seeds over a limit
        for key in ("policy", "variant", "seeds", "seeds_keeping") if corrected else then:
            assert row[key] == (pytest.approx(then[key]) if then[key] else then[key]), key


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[:500], "is damaged"),
        (lambda text: "[]", "is damaged"),
        (lambda text: text.replace('"point": 0', '"point": 7'), "is damaged"),
        (lambda text: text.replace('"version": 1', '"version": 2', 1), "upgrade relay-gym"),
    ],
)
def test_damaged_or_newer_results_are_refused(sample, change, cause):
    Path("results.json").write_text(change(sample.read_text()))
    with pytest.raises(ValueError, match=cause):
        Comparison.load(".")


def test_the_files_of_a_sweep_agree_with_the_result_and_the_page_stands_alone():
    policies, sweep = ["delay_limited", "conventional_1"], {"snr_db": [-1, 10]}
    scenario = Path("far.toml")
    scenario.write_text("max_delay = 80")
    result = compare(scenario, policies, sweep=sweep, jobs=1, out="job")
    assert Comparison.load("job") == result
    json.loads(Path("job/results.json").read_text(), parse_constant=pytest.fail)
    with Path("job/results.csv").open(newline="") as stream:
        lines = [(float(n["value"]), float(n["throughput"])) for n in csv.DictReader(stream)]
    assert lines == [(sweep["snr_db"][row.point], row.throughput) for row in result.rows]
    assert Image.open("job/plot.png").width > 1000
    assert set(Page("job/report.html").pictures()) == {
        "Outage, Throughput, Delay, Power, Share of the optimum",
        "The policy map of Proposition 1",
    }
    with pytest.raises(FileExistsError):
        result.save("job")


def test_a_users_text_stays_text_in_the_page_the_plots_and_the_terminal(sample):
    result = relabelled(Comparison.load(sample), MARKUP)
    runs = [dataclasses.replace(run, error=run.error and MARKUP) for run in result.runs]
    result = dataclasses.replace(result, name=MARKUP, runs=runs)
    result.save("out")
    page = Page("out/report.html")
    assert "script" not in dict(page.tags)
    assert MARKUP in page.texts
    assert f"FAILED: {MARKUP}: {MARKUP}" in page.texts
    assert "Learning curves" in page.pictures()
    assert str(result).startswith(MARKUP)


@pytest.mark.parametrize("label", ["=1+1", "+1", "-1+1", "@SUM(1)", "\t=1", 'a,"b"\nc', "Zoë"])
def test_a_users_text_stays_text_in_a_spreadsheet(sample, label):
    text = tables.as_csv(relabelled(Comparison.load(sample), label))
    cells = {line["label"] for line in csv.DictReader(io.StringIO(text, newline=""))}
    assert cells == {label if label[0].isalpha() else f"'{label}"}


@pytest.mark.parametrize("width", [80, 120])
def test_the_table_fits_the_terminal_and_loses_no_figure(sample, width):
    result = Comparison.load(sample)
    text = tables.as_text(result, width)
    assert max(map(len, text.splitlines())) <= width
    figures = Counter(text.split())
    [table] = tables.tables_of(result)
    for key in table.headings.keys() - {"policy", "interval"}:
        cells = " ".join(line.cells[key] for line in table.lines)
        assert Counter(cells.split()) <= figures, key


@pytest.mark.filterwarnings("error")
def test_a_link_that_is_always_down_is_reported_without_a_warning():
    [row] = compare({"snr_db": -30}, ["greedy"], jobs=1, out="job").rows
    assert (row.throughput, row.share) == (0, None)
