"""One synthetic trace, in every form that a log may take."""

import gzip
import io
import json
import re
import struct
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io

import relay_baselines
from relay_agents import convert_trace, log_columns
from relay_gym import Scenario, TraceWarning, simulate
from relay_gym.logs import formats

DB = np.round(10 * np.log10(np.random.default_rng(0).exponential(10, (240, 2))), 2)
ROWS, LINEAR = DB.tolist(), 10 ** (DB / 10)
GAINS = np.sqrt(LINEAR) * np.exp(1j * DB)
RECORDS = [{"time": at, "up": up, "down": down} for at, (up, down) in enumerate(ROWS)]
NAMED = {"columns": "up,down", "unit": "db"}


def lines(form, rows=ROWS):
    return "".join(form.format(*row, at=at) + "\n" for at, row in enumerate(rows))


CSV = "time,up,down\n" + lines("12:{at},{},{}")


def saved(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def zipped(members):
    def write(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return saved(write)


def workbook(merged=(), **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    return saved(book.save)


def matlab(variables, **options):
    return saved(lambda stream: scipy.io.savemat(stream, variables, **options))


def matlab_hdf5(**variables):
    def write(stream):
        with h5py.File(stream, "w", userblock_size=512) as file:
            for name, values in variables.items():
                file.create_dataset(name, data=values, compression="gzip")
        stream.seek(0)
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")

    return saved(write)


SHEET = [["Drive 7"], [], ["up", "down", "place"], ["dB", "dB"], *([*row, "Cork"] for row in ROWS)]
TWO_SHEETS = workbook(up=DB[:, :1].tolist(), down=DB[:, 1:].tolist())
PARTS = np.rec.fromarrays([GAINS.T.real, GAINS.T.imag], names="real,imag")

FORMS = {
    "csv": (CSV, NAMED),
    "by position": (CSV, {"columns": (2, 3), "unit": "db"}),
    "title and units": (
        "Run 5\n\nup;down\ndB;dB\n" + lines("{};{}").replace(".", ","),
        {"columns": "1,2", "unit": "db"},
    ),
    "no header": (lines("  {}   {}"), {"columns": "1,2", "unit": "db"}),
    "no header, decimal commas": (lines("{} {}").replace(".", ","), {"unit": "db"}),
    "header twice": (CSV.replace("12:9,", "time,up,down\n12:9,"), NAMED),
    "pasted": (f"```csv\n{CSV}```\n", NAMED | {"gaps": "hold"}),
    "tabs, and spaces in a cell": (lines("cell 7\t{}\t{}"), {"columns": "2,3", "unit": "db"}),
    "utf-16": (CSV.encode("utf-16"), NAMED),
    "long, linear": (
        "% time\tIMSI\tsinr\n" + lines("{at}\t7\t{}\n{at}\t8.0\t{}\n{at}\t9\t1", LINEAR),
        {"columns": "sinr", "where": ["imsi=7", {"IMSI": 8}], "unit": "linear"},
    ),
    "blank cells": (
        "\trnti\tSINR(dB)\tlost\n" + lines("DL\t1\t{}\t \t0\nUL\t1\t50 \t0\nDL\t2\t{}\t \t0"),
        {"columns": "SINR(dB)", "where": ["1=DL,rnti=1", "1=DL,rnti=2"]},
    ),
    "dBm": (
        "up,down\n" + lines("{:.2f} dBm,{:.2f}", DB - [117, 95]),
        NAMED | {"offset_db": (117, 95)},
    ),
    "complex text": (lines("{},{}", GAINS).replace("j", "i"), {}),
    "gzip": (gzip.compress(CSV.encode()), NAMED),
    "zip": (zipped({"logs/a.csv": CSV, "logs/README.md": "1"}), NAMED),
    "xlsx": (workbook(notes=[["version", 2]], log=SHEET), NAMED),
    "xlsx in a zip": (zipped({"a.xlsx": workbook(log=SHEET)}), {"columns": "1,2", "unit": "db"}),
    "mat": (matlab({"SNR": DB.T, "fs": 1.0}), {"columns": "snr", "unit": "db"}),
    "mat, packed struct": (
        matlab({"run": {"up": DB[:, 0], "down": DB[:, 1]}}, do_compression=True),
        NAMED,
    ),
    "mat 7.3": (matlab_hdf5(h=PARTS), {"columns": "h.1,h.2"}),
    "npy": (saved(lambda stream: np.save(stream, GAINS)), {"unit": "complex"}),
    "npz": (saved(lambda stream: np.savez_compressed(stream, snr=LINEAR)), {"unit": "linear"}),
    "json": (json.dumps(RECORDS, indent=1), NAMED),
    "json, one after another": ("\n".join(json.dumps(x, indent=1) for x in RECORDS), NAMED),
    "json, by index": (json.dumps(dict(enumerate(RECORDS))), NAMED),
    "gzip in a zip": (zipped({"a.csv.gz": gzip.compress(CSV.encode())}), NAMED),
    "npz of two": (saved(lambda stream: np.savez(stream, down=DB[:, 1], up=DB[:, 0])), NAMED),
    "mat, a struct for each link": (
        matlab({"link": np.array([(DB[:, 0],), (DB[:, 1],)], [("snr", object)])}),
        {"columns": "link.1.snr,link.2.snr", "unit": "db"},
    ),
    "npz with settings": (
        saved(lambda stream: np.savez(stream, up=DB[:, 0], down=DB[:, 1], config={"fc": 2.4})),
        NAMED,
    ),
    "npz with slashes": (
        saved(lambda stream: np.savez(stream, **{"a/snr": DB[:, 0], "b/snr": DB[:, 1]})),
        {"columns": "a/snr,b/snr", "unit": "db"},
    ),
    "R's row names": ('"up" "down"\n' + lines('"{at}" {} {}'), NAMED),
    "zip of a folder": (zipped({"./": "", "./a.csv": CSV, "./LICENSE-MIT": "", "./.x": ""}), NAMED),
    "xlsx, merged labels": (
        workbook(
            ["A2:A241", "A242:A481"],
            log=[["link", "snr"], *([link, x] for link in (0, 1) for x in DB[:, link])],
        ),
        {"columns": "snr", "where": ["link=0", "link=1"], "unit": "db"},
    ),
    "a unit for each": (lines("{},{}", np.c_[DB[:, 0], LINEAR[:, 1]]), {"unit": "db,linear"}),
    "json lines": ("\n".join(map(json.dumps, RECORDS)), NAMED),
    "json, nested": (json.dumps({"n": 1, "data": [{"rx": each} for each in RECORDS]}), NAMED),
    "json, columns": (json.dumps({"up": dict(enumerate(DB[:, 0])), "down": list(DB[:, 1])}), NAMED),
    "json, rows": (json.dumps({"columns": ["up", "down"], "data": ROWS}), NAMED),
}


@pytest.fixture
def written(tmp_path):
    def write(content, name="log"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def scores(path):
    scenario = Scenario.from_id("RelayFixedDelay-v0", trace=str(path), buffer_size=8)
    policy = relay_baselines.make("greedy", scenario)
    return relay_baselines.upper_bound(scenario), simulate(policy, scenario, slots=2000)


@pytest.mark.filterwarnings("error::relay_gym.TraceWarning")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_scores_as_the_clean_file(form, written, tmp_path):
    content, asked = FORMS[form]
    trace = convert_trace(written(content), **asked)
    np.testing.assert_allclose(trace.decibels, DB, rtol=0, atol=1e-12)
    assert [link.read - link.dropped for link in trace.links] == [len(DB)] * 2
    clean = written("source_snr_db,relay_snr_db\n" + lines("{},{}"), "clean.csv")
    assert scores(trace.save(tmp_path / "links.csv")) == scores(clean)


IN_MEMORY = {
    "a matrix": ([DB], {}),
    "a link in each row": ([DB.T], {}),
    "two vectors": (list(DB.T), {}),
    "two lists": (DB.T.tolist(), {}),
    "rows": ([ROWS], {}),
    "records": ([RECORDS], NAMED),
    "columns": ([{"down": DB[:, 1], "up": DB[:, 0]}], NAMED),
    "fields": ([np.rec.fromarrays(DB.T, names="source_snr_db,relay_snr_db")], {}),
}


@pytest.mark.parametrize("form", IN_MEMORY)
def test_data_in_memory_converts_too_and_stays_as_it_was(form):
    (logs, asked), before = IN_MEMORY[form], DB.copy()
    assert convert_trace(*logs, **asked | {"unit": "db"}).decibels.tolist() == before.tolist()
    assert before.tolist() == DB.tolist()


@pytest.mark.parametrize(
    ("name", "content", "parts"),
    [
        (
            "logs.zip",
            zipped({"a/x.csv": "v\n" + lines("{0}"), "b/x.csv": lines("{1}")}),
            ["a/x.csv", "b/x"],
        ),
        ("logs.xlsx", TWO_SHEETS, ["up", "down"]),
        ("logs.zip", zipped({"b.xlsx": TWO_SHEETS}), ["b.xlsx/up", "b.xlsx/down"]),
        (
            "logs.zip",
            zipped({"licensed.csv": lines("{0}"), "license_free.txt": lines("{1}")}),
            ["licensed.csv", "license_free"],
        ),
    ],
    ids=["zip", "xlsx", "xlsx in a zip", "logs named like a licence"],
)
def test_a_file_of_several_logs_needs_each_named(name, content, parts, written):
    path = written(content, name)
    assert convert_trace(*(path / part for part in parts), unit="db").decibels.tolist() == ROWS
    with pytest.raises(ValueError, match=f"holds 2 .*name one, as in '.*{name}/{parts[0]}'"):
        convert_trace(path, unit="db")
    with pytest.raises(ValueError, match=r"holds no \w+ 'other'"):
        convert_trace(path / "other", unit="db")


def test_the_columns_are_listed_with_their_first_values(written):
    listed = log_columns(written("Log of 3 May\ntime;SNR\n8:00;-\n8:01;2,5\n"))
    assert listed == [("time", ["8:00", "8:01"]), ("SNR", ["-", "2,5"])]


@pytest.mark.parametrize("form", ["gzip", "zip", "xlsx", "mat, packed struct", "mat 7.3", "npz"])
def test_no_format_unpacks_past_the_limit(form, written, monkeypatch):
    content = matlab_hdf5(h=np.zeros((2, 10**5))) if form == "mat 7.3" else FORMS[form][0]
    if form == "npz":
        content = saved(lambda stream: np.savez_compressed(stream, snr=DB))
    monkeypatch.setattr(formats, "MAX_BYTES", len(content))
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        log_columns(written(content))


@pytest.mark.parametrize(
    "form", ["gzip", "zip", "xlsx", "mat", "mat 7.3", "npy", "json", "json lines"]
)
def test_a_file_that_is_cut_short_says_so(form, written):
    content, asked = FORMS[form]
    with pytest.raises(ValueError, match=r"log: .*(cut short|not a whole|not valid JSON)"):
        convert_trace(written(content[: len(content) // 2 - 3]), **asked)


def with_results(book, result, stale):
    """As a writer that stores this result for each formula, and may ask for a recalculation."""
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for name, xml in parts.items():
        xml = re.sub("<v ?/>|<v></v>", f"<v>{result}</v>", xml)
        parts[name] = xml if stale else xml.replace('fullCalcOnLoad="1"', "")
    return zipped(parts)


FORMULAS = workbook(log=[["up", "down", "sum"], [1, 2, 3], [4, 5, "=A3+B3"], [7, 8, 15]])


@pytest.mark.parametrize("book", [FORMULAS, with_results(FORMULAS, 0, True)], ids=["none", "0"])
def test_a_formula_that_was_never_calculated_is_no_value_and_no_gap(book, written):
    cause = "cell C3 holds a formula that was never calculated"
    with pytest.raises(ValueError, match=cause):
        convert_trace(written(book), columns="up,sum", unit="db", gaps="hold")
    with pytest.warns(TraceWarning, match=cause):
        log_columns(written(book))
    assert convert_trace(written(book), **NAMED).decibels[1].tolist() == [4, 5]
    with pytest.raises(ValueError, match="cell A2 holds a formula"):
        log_columns(written(workbook(log=[["snr"], ["=1+2"]])))


@pytest.mark.parametrize(("result", "stale"), [(0, False), (9, True)])
def test_a_calculated_formula_gives_its_result(result, stale, written):
    book = written(with_results(FORMULAS, result, stale))
    assert convert_trace(book, columns="up,sum", unit="db").decibels[1].tolist() == [4, result]


def matlab_table():
    """A synthetic variable of version 5: an object of class 17, with its names and its handle."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    handle = matlab({"x": np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32).T})[128:]
    names = b"".join(element(1, name) for name in (b"T", b"MCOS", b"table"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + handle)


def matlab_hdf5_table(**variables):
    stream = io.BytesIO(matlab_hdf5(T=np.array([[0xDD000000, 2, 1, 1, 1, 1]]), **variables))
    with h5py.File(stream, "r+") as file:
        file["T"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
    return stream.getvalue()


@pytest.mark.parametrize(
    "save", [lambda **x: matlab(x) + matlab_table() * 2, matlab_hdf5_table], ids=["5", "7.3"]
)
def test_a_matlab_table_is_refused_with_the_way_to_export_it(save, written):
    with pytest.raises(ValueError, match="writetable"):
        log_columns(written(save()))
    mixed = written(save(up=DB[:, 0], down=DB[:, 1]))
    with pytest.warns(TraceWarning, match="writetable"):
        assert {name for name, _ in log_columns(mixed)} == {"up", "down"}
    with pytest.raises(ValueError, match=r"no column 'T\.snr'.*writetable"):
        convert_trace(mixed, columns="T.snr,up", unit="db")
    assert convert_trace(mixed, **NAMED).decibels.tolist() == ROWS


def test_the_heavy_reader_is_named_by_its_extra(written, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ModuleNotFoundError, match=r"relay-gym\[mat\]"):
        log_columns(written(FORMS["mat 7.3"][0]))
