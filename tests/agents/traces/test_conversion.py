import math
import re

import numpy as np
import pytest

from relay_agents import convert_trace
from relay_gym import Scenario, TraceWarning
from relay_gym.channels.trace import TraceChannel

pytestmark = pytest.mark.filterwarnings("ignore::relay_gym.TraceWarning")

DEAD = -math.inf
SPIKY = "a,b\n5,1\n999,2\n-3,3\n8,4\n999,5\n7,6\n"
GAPPY = "a,b\n-,1\n5,2\nn/a,3\n,\n7,2147483647\n8,6\n,\n"


@pytest.fixture
def convert(tmp_path):
    def of(*contents, **asked):
        paths = [tmp_path / f"log{at}" for at in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode())
        return convert_trace(*paths, **{"columns": "a,b", "unit": "db"} | asked)

    return of


@pytest.mark.parametrize(
    ("rule", "rows", "filled"),
    [
        ("hold", [[5, 2], [5, 3], [5, 3], [7, 3], [8, 6]], [2, 2]),
        ("outage", [[DEAD, 1], [5, 2], [DEAD, 3], [DEAD, DEAD], [7, DEAD], [8, 6]], [3, 2]),
        ("skip", [[5, 2], [8, 6]], [0, 0]),
    ],
)
def test_each_rule_for_gaps_accounts_for_every_row(rule, rows, filled, convert):
    trace = convert(GAPPY, gaps=rule)
    assert trace.decibels.tolist() == rows
    assert [link.filled for link in trace.links] == filled
    assert [(link.read, link.dropped) for link in trace.links] == [(7, 7 - len(rows))] * 2


BY_NODE = {"columns": "snr", "where": ["node=1.1", "node=1.10"]}
MESSY = {
    "words for gaps": ("n,a,b\n1,lost,?\n2,8.5,4\n", {"columns": "2,3"}, [[DEAD, DEAD], [8.5, 4]]),
    "unknown words": (
        "n,a,b\n1,x,y\n2,8,4\n3,8,4\n",
        {"columns": "2,3"},
        [[DEAD] * 2, *[[8, 4]] * 2],
    ),
    "an empty first row": (",\n8.5,4\n", {"columns": "1,2"}, [[DEAD, DEAD], [8.5, 4]]),
    "settings above": (
        "SF,7\nt,a\n" + "9:00,8\n" * 4,
        {"columns": "2", "where": ["1=9:00", "2=8"]},
        [[8, 8]] * 4,
    ),
    "an optional note": ("t a b note\n0 8 9 ok\n1 7 6\n2 5 4 ok\n", {}, [[8, 9], [7, 6], [5, 4]]),
    "a last row cut off": ("t a b\n0 8 9\n1 7\n", {}, [[8, 9]]),
    "a row that stops": (
        "node snr x\n1.1 1 0\n1.10 2 0\n1.1 timeout\n1.10 4 0\n",
        BY_NODE,
        [[1, 2], [DEAD, 4]],
    ),
    "a mark for a comment": ("#\tt\ta\tb\tc\n0\t8\t4\t1\n", {}, [[8, 4]]),
    "units between spaces": ("t (s) a (dB) b\n0 8 4\n", {"columns": "a dB,b"}, [[8, 4]]),
    "no data": ("a,b\n[s],[-]\n1,2\n#restart\n\ufeffa,b\n3,4\n", {}, [[1, 2], [3, 4]]),
    "another order": ("a,b\n8,4\nb,a\n5,9\n# a,b\n1,2\n", {}, [[8, 4], [9, 5], [1, 2]]),
    "another order in a comment": ("# a b\n8 4\n# b a\n5 9\n", {}, [[8, 4], [9, 5]]),
    "status lines": (
        "t radio a b\n0 lte 8 4\n1 exit 0\n2 lte 7 3\n3 no cell in 5 s\n4 lte 6 2\ntotal 3\n",
        {"where": "radio=lte"},
        [[8, 4], [7, 3], [6, 2]],
    ),
    "one matrix of Octave's": (
        "# name: x\n# type: matrix\n# rows: 2\n# columns: 2\n 8.5 4\n 7 3\n\n\n",
        {"columns": "1,2"},
        [[8.5, 4], [7, 3]],
    ),
    "rows by their keys": (
        '{"a": {"0.5": 1, "2": 2, "10": 3}, "b": {"10": 6, "0.5": 4}, "gains": {"1": 9}}',
        {},
        [[1, 4], [2, DEAD], [3, 6]],
    ),
    "keys sorted as text": (
        '{"1": {"a": 1, "b": 4}, "10": {"a": 3, "b": 6}, "2": {"b": 5, "a": 2}}',
        {},
        [[1, 4], [2, 5], [3, 6]],
    ),
    "zeros left out": (
        '[{"a": 1, "x": {"b": 2}}, {"x": {}}, {"a": 3}, {"a": null, "x": {"b": 4}}]',
        {"absent_is_zero": True, "offset_db": 10},
        [[11, 12], [10, 10], [13, DEAD], [DEAD, 14]],
    ),
    "numbers for names": ('[{"t": 0, "2": 4, "1": 8}]', {"columns": "1,2"}, [[8, 4]]),
}


@pytest.mark.parametrize("form", MESSY)
def test_no_row_is_lost_or_made_up(form, convert):
    content, asked, rows = MESSY[form]
    assert convert(content, gaps="outage", **asked).decibels.tolist() == rows


@pytest.mark.parametrize(
    "content", ["SNR, dB\n8,75\n4,5\n", "SNR\r\r\n8.75\r\r\n4.5\r\r\n" + "\r\r\n" * 2]
)
def test_one_column_stays_one(content, convert):
    assert convert(content, content, columns=None, gaps="hold").decibels.tolist() == [
        [8.75] * 2,
        [4.5] * 2,
    ]


@pytest.mark.parametrize(
    ("content", "first", "warning"),
    [
        ("0,1\n5,6\n7,8\n", 5, "'0, 1', is taken for a header"),
        ("0\n3.5\n7.5\n", 3.5, "'0', is taken for a header"),
        ("11,12\n3.5,1\n7.5,1\n", 11, "'11, 12', is taken for a slot"),
        ("8,75\n4,9\n", 8, "If they are decimal"),
    ],
)
def test_what_could_be_read_two_ways_is_said(content, first, warning, convert):
    with pytest.warns(TraceWarning, match=warning):
        assert convert(content, content, columns=1).decibels[0, 0] == first


def test_unequal_links_are_cut_to_the_shorter_with_a_warning(convert):
    with pytest.warns(TraceWarning, match="relay's has 4 rows and the other 2, so its last 2"):
        trace = convert("SNR\n1,5\n2\n", "x,SNR\n0,3\n0,4\n0,-\n0,6\n", columns="SNR")
    assert trace.decibels.tolist() == [[1.5, 3], [2, 4]]
    assert [link.unpaired for link in trace.links] == [0, 2]


@pytest.mark.parametrize("suffix", [".csv", ".npy"])
def test_a_linear_snr_at_the_threshold_of_a_rate_is_still_up(suffix, tmp_path):
    snr = 2.0 ** np.arange(1, 31) - 1
    path = convert_trace(snr, snr[::-1], unit="linear").save(tmp_path / f"links{suffix}")
    for rate in range(1, 31):
        up = TraceChannel(Scenario(trace=str(path), source_rate=rate, relay_rate=rate)).up()
        assert up.sum(axis=1).tolist() == [31 - rate] * 2


def test_the_description_is_that_of_the_rows():
    source, relay = [10, 0, 0, 20, 0, 10], [0, 10, 10, 10, 10, 10]
    found = convert_trace(source, relay, unit="db").describe()
    assert found["source"]["mean_snr_db"] == pytest.approx(10 * math.log10(123 / 6))
    figures = [found["source"][key] for key in ("good", "fades", "mean_fade", "longest_fade")]
    assert figures == [0.5, 2, 1.5, 2]
    assert found["both_good"] == pytest.approx(2 / 6)
    assert convert_trace(source, relay, unit="db", rate=4).describe()["relay"]["good"] == 0


REFUSED = {
    "line 2, column 1 (a) has no value, and in all 2 of 5 rows": (GAPPY, {}),
    "from 1 to 3: --unit db, linear or complex": ("a,b\n1,2\n3,4\n", {"unit": None}),
    "Its name suggests linear": ("a_lin,b\n1,2\n", {"unit": None, "columns": "1,2"}),
    "line 3, column 2 (b): -4 is negative": ("a,b\n1,2\n3,-4\n", {"unit": "linear"}),
    "270 makes an SNR above 190 dB: is the unit linear?": ("a,b\n270,2\n", {}),
    "needs --unit complex": ("a,b\n1+2j,2\n", {}),
    "'1.2.3' is not a number": ("a,b\n1,2\n1.2.3,2\n", {"gaps": "hold"}),
    "'(5)' is not a number": ("a,b\n1,2\n(5),2\n", {}),
    "line 1, column 1: 'about 6'": ("about 6,2.5\n1,2\n3,4\n5,6\n", {"columns": "1,2"}),
    "line 3 has 2 of 3 cells": ("t a b\n0 1 2\n1 4\n2 5 6\n", {"gaps": "hold"}),
    "line 3 starts a table with other columns": ("t,a,b\n0,8,4\nb,a\n5,9\n", {"gaps": "skip"}),
    "line 3 has 'snr' in another place": (
        "snr 8 noise 4\nsnr 7 noise 3\nnoise 2 snr 6\n",
        {"columns": "2,4"},
    ),
    "line 3 has 3 of 4 cells": ("t id a b\n0 x 1 2\n1 x 4\n2 x 5 6\n", {"where": "id=x"}),
    "row 2 has 3 cells, and the header has 2": ('[["a", "b"], [1, 2], [0, 1, 2]]', {}),
    "more than one plain matrix: save it there with save -v7": (
        "# name: x\n# type: matrix\n" + " 1 2\n" * 250 + "# name: y\n# type: matrix\n 3 4\n",
        {"columns": "1,2"},
    ),
    "999 makes an SNR above 190 dB, which is impossible (2 of 6 values). Correct it": (SPIKY, {}),
    "190 dB: is the unit linear?": ("a,b\n3,1\n40,1\n120,1\n900,1\n", {"gaps": "hold"}),
    "lower the values with --offset-db": ("a,b\n80,1\n70,1\n", {"offset_db": 117}),
    "leaves out a field that is zero, add --absent-is-zero": ('[{"a": 1, "b": 2}, {"a": 3}]', {}),
    "'1,234' may be in thousands": ("a\tb\n1,234\t1\n9.5\t1\n", {"unit": "linear"}),
    "Its name suggests a power": ("a_db,b\n,dBm\n1,2\n", {"unit": None, "columns": "1,2"}),
    "not 'a!=1'": ("a,b\n1,2\n", {"where": "a!=1"}),
    "'2,345' may be in thousands": ("a;b\n2,345;1\n950;1\n", {"unit": "linear"}),
    "the columns are 'SNR, dB'": (
        "SNR, dB\n8,75\n4,5\n",
        {"columns": "SNR", "where": ["1=1", "1=2"]},
    ),
    "line 2 has 5 cells, and the header has 4": ("a\tb\tx\ty\n0\t1\t2\t\t7\n", {}),
    "would be the same values": ("a,a.1,a.2\n1,2,3\n", {"columns": "a"}),
    "column b holds no number": ("a,b\n1,-\n2,-\n", {"gaps": "outage"}),
    "no column 'c': the columns are 'a', 'b'": ("a,b\n1,2\n", {"columns": "a,c"}),
    "no column 0: they count from 1 to 2": ("a,b\n1,2\n", {"columns": (0, 1)}),
    "both links would be the same": ("a,b\n1,2\n", {"columns": "a,1"}),
    "choose its columns with --columns": ("a,b\n1,2\n", {"columns": None}),
    "no row has id=3: id is '1', '2'": ("id,a,b\n1,1,2\n2,1,2\n", {"where": "id=3"}),
    "--where takes KEY=VALUE": ("a,b\n1,2\n", {"where": "id"}),
    "not 3 times": ("a,b\n1,2\n", {"where": ["a=1"] * 3}),
    "the offset must be a number": ("a,b\n1,2\n", {"offset_db": "1;5"}),
    "line 3 has 4 cells": ("a,b\n1,2\n1,5,2,5\n3,4\n", {}),
    "looks like a summary": ("t,a,b\n0,1,2\n1,3,4\nMean,2,3\n", {}),
    "the file is empty": ("", {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_nothing_is_guessed(message, convert):
    content, asked = REFUSED[message]
    with pytest.raises(ValueError, match=re.escape(message)):
        convert(content, **asked)


@pytest.mark.parametrize(
    ("header", "asked", "warning"),
    [
        ("snr_linear,b", {}, "read as db, and its name says otherwise"),
        ("snr_db,b", {"unit": "linear"}, "read as linear, and its name says otherwise"),
        ("RSSI,b", {}, "no --offset-db"),
        ("a,b", {"offset_db": -100}, "look like a received power in dBm"),
    ],
)
def test_a_doubtful_conversion_warns(header, asked, warning, convert):
    with pytest.warns(TraceWarning, match=warning):
        convert(f"{header}\n10,20\n", columns="1,2", **asked)


@pytest.mark.parametrize(
    ("content", "asked", "source", "warning"),
    [
        (SPIKY, {}, [5, 5, -3, 8, 8, 7], "999 .* is taken for a gap .2 of 6 values"),
        ("a,b\n5,1\n-999,2\n", {}, [5, -999], "-999 is taken for a dead link"),
        ('[{"a": 1, "b": 2}, {"b": 3}]', {}, [1, 1], "1 records leave out a.*--absent-is-zero"),
        ("a,b\n1,2\n", {"offset_db": "117,5"}, [118], "a decimal needs a point"),
        ("n,a,b\nx,1,2\n,3,4\n,5,6\n", {"where": "n=x"}, [1], "leaves out 2 .* fill it down"),
    ],
)
def test_a_value_that_may_mean_something_else_warns(content, asked, source, warning, convert):
    with pytest.warns(TraceWarning, match=warning):
        assert convert(content, gaps="hold", **asked).decibels[:, 0].tolist() == source


def uplinks(*heard):
    """In record k, the first gateway measures 10 k, and the second 1 dB more."""
    return [
        {"rx": [{"gateway": name, "snr": 10 * at + (name in ("s", 8))} for name in names]}
        for at, names in enumerate(heard)
    ]


@pytest.mark.parametrize("names", ["ns", (7, 8)])
def test_an_entry_of_a_list_is_picked_by_its_name_and_not_by_its_place(names):
    first, second = names
    log = uplinks(names, names[::-1], [second], names)
    asked = {"unit": "db", "gaps": "outage"}
    where = [f"rx.gateway={first}", f"gateway={second}"]
    trace = convert_trace(log, columns="rx.snr", where=where, **asked)
    assert trace.decibels.tolist() == [[0, 1], [10, 11], [DEAD, 21], [30, 31]]
    with pytest.raises(ValueError, match=f"by name: --columns rx.snr --where '{where[0]}'"):
        convert_trace(log, columns="rx.1.snr,rx.2.snr", **asked)
    with pytest.raises(ValueError, match=f"no row has gateway=x: gateway is '{first}'"):
        convert_trace(log, columns="snr", where=["gateway=x", where[1]], **asked)
    with pytest.raises(ValueError, match="row 2 has two entries"):
        convert_trace(uplinks(names, [first, first]), columns="snr", where=where, **asked)
    steady = convert_trace(uplinks(names, names), columns="rx.1.snr,rx.2.snr", **asked)
    assert steady.decibels.tolist() == [[0, 1], [10, 11]]


def test_no_file_is_replaced_unasked_and_the_log_never(convert, tmp_path):
    trace, kept = convert("a,b\n1,2\n"), tmp_path / "kept.csv"
    kept.write_text("mine")
    with pytest.raises(FileExistsError):
        trace.save(kept)
    assert kept.read_text() == "mine"
    assert trace.save(kept, overwrite=True).read_text() == "source_snr_db,relay_snr_db\n1.0,2.0\n"
    with pytest.raises(ValueError, match="is the log itself"):
        convert_trace(kept).save(kept, overwrite=True)
