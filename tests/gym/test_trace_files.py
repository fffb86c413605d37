import gzip
import io
import os
import re
import tracemalloc
import zipfile

import numpy as np
import pytest

from relay_gym.logs import formats, traces
from relay_gym.logs.traces import load_trace

HEADER = "source_snr_db,relay_snr_db\n"
CLEAN = "place,source_snr_db,relay_snr_db\nZürich,10.5,-3.25\nCafé,-1.5,12\nLab,7,0.125\n"
DECIBELS = np.array([[10.5, -3.25], [-1.5, 12], [7, 0.125]])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def array_bytes(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


@pytest.fixture
def read(tmp_path):
    def decibels(content, columns=None):
        path = tmp_path / "links"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return 10 * np.log10(load_trace(str(path), columns).snr.T)

    return decibels


@pytest.fixture(params=[2, 16384], ids=["many chunks", "one chunk"])
def chunks(request, monkeypatch):
    monkeypatch.setattr(traces, "_CHUNK", request.param)


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "numpy.savetxt": "# " + CLEAN.replace(",", "  "),
    "header spelling": CLEAN.replace("source_snr_db", " Source SNR (dB) "),
    "title": 'Drive test, "north\nsource_snr_db and relay_snr_db by place\n\n' + CLEAN,
    "empty rows": EUROPEAN.replace("\n", "\n\n;;\n"),
    "units row": CLEAN.replace("Zürich", ",[dB],[dB]\nZürich"),
    "comment": CLEAN.replace("Lab", "# moved indoors, at noon\nLab"),
    "trailing commas": CLEAN.replace("\n", ",\n").replace("db,\n", "db\n"),
    "line break in a cell": CLEAN.replace("Café", '"Café,\n1,2\nwest"'),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "other order": "relay_snr_db,source_snr_db\n-3.25,10.5\n12,-1.5\n0.125,7\n",
    "ns-3's header": "% " + CLEAN.replace(",", "\t"),
    "ns-3's blank cell": "\tsource_snr_db\trelay_snr_db\tlost\n"
    + "".join(f"DL\t{source}\t{relay}\t \t0\n" for source, relay in DECIBELS),
    "percent as a label": CLEAN.replace("Lab", "% load"),
    "percent as a name": CLEAN.replace("place", "%").replace(",", " "),
    "spaces, and a note left out": "source_snr_db relay_snr_db note\n"
    "10.5 -3.25 in\n-1.5 12\n7 0.125 out\n",
    "spaces, and the last row cut off": "source_snr_db relay_snr_db rssi\n"
    "10.5 -3.25 -90\n-1.5 12 -91\n7 0.125\n\n",
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "zip": zipped(**{"a/links.csv": CLEAN, "__MACOSX/a/._links.csv": "x", "README": "x"}),
    "npy": array_bytes(DECIBELS.astype(">f4")),
    "npy with fields": array_bytes(
        np.rec.fromarrays(DECIBELS.T[::-1], names="relay_snr_db,source_snr_db")
    ),
}


@pytest.mark.usefixtures("chunks")
@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(form, read):
    np.testing.assert_allclose(read(SAVED[form]), DECIBELS)


def test_columns_may_have_the_users_own_names(read):
    content = "Büro,x,SNR+,SNR-\n1,2,3,4\n".encode("cp1252")
    np.testing.assert_allclose(read(content, ("SNR-", "büro")), [[4, 1]])


def test_a_dead_link_is_minus_infinity(tmp_path):
    path = tmp_path / "links.csv"
    path.write_text(HEADER + "-inf,0\n")
    assert load_trace(str(path)).snr.tolist() == [[0], [1]]


BAD = {
    "line 3, column 3 (relay_snr_db): the value is missing": CLEAN.replace(",12", ","),
    "line 4, column 3 (relay_snr_db): the value is missing": CLEAN.replace(",0.125", ""),
    "line 6, column 2 (source_snr_db): the value must": "Title\n\n" + CLEAN.replace("7", "n/a"),
    "line 6, column 3": CLEAN.replace("Café", '"a\nb\nc"').replace("0.125", "x"),
    "not 'nan'": HEADER + "1,nan\n",
    "not '#N/A'": HEADER + "#N/A,1\n",
    "at most 190, not '3162'": HEADER + "1,3162\n",
    "line 2 has 4 cells, and the header has 2": HEADER + "10,5,3,25\n",
    "line 2 has a stray or unclosed quote": 'source_snr_db,relay_snr_db,x\n1,2,"a\n3,4,b\n5,6,c\n',
    "line 3 has 2 of 3 cells": "source_snr_db relay_snr_db rssi\n1 2 -90\n4 -91\n5 6 -92\n",
    "columns 1 and 3 are both named": "source_snr_db,relay_snr_db,source_snr_db\n1,2,3\n",
    "line 3 gives the columns another order": HEADER + "1,2\n# relay_snr_db,source_snr_db\n3,4\n",
    "looks like a summary": CLEAN + "Mean,5.3,3\n",
    "the columns are 'a', 'b'; trace_columns names two": "a,b\n1,2\n",
    "no column 'relay_snr_db': the columns are 'x', 'source_snr_db'": "x;source_snr_db\n1;2\n",
    "no header fits its 2 columns": "1.5 2\n3 4\n",
    "line 2 has 4 cells, and the header has 3": "x;source_snr_db;relay_snr_db\n0; ;1;2\n",
    "line 3 has 5 cells": HEADER.replace(",", ";")[:-1]
    + ";x;y\n1;2;;7\n0;1;2;;7\n"
    + "1;2;;7\n" * 9,
    "remove 'Max,9,9'": CLEAN + "Max,9,9\n",
    "it holds 2 files": zipped(a=CLEAN, b=CLEAN),
    "this is a workbook": zipped(**{"xl/workbook.xml": ""}),
    "this is a MATLAB file": b"MATLAB 5.0".ljust(124) + b"\0\1IM",
    "damaged or cut short": gzip.compress(CLEAN.encode())[:-9],
    "the file is empty": "",
    "the trace has no rows": HEADER,
    "not a text file": b"\24\0\0\0\10\0\0\0" + bytes(range(256)),
    "shape (slots, 2), not (2, 3)": array_bytes(DECIBELS.T),
    "row 1 (counting from 0), column relay_snr_db": array_bytes([[1, 2], [3, np.nan]]),
    "real numbers, not complex128": array_bytes(DECIBELS + 0j),
    "plain numbers": array_bytes(DECIBELS.astype(object)),
    "not a whole .npy": array_bytes(DECIBELS)[:-8],
}


@pytest.mark.usefixtures("chunks")
@pytest.mark.parametrize("message", BAD)
def test_a_mistake_names_its_place(message, read):
    with pytest.raises(ValueError, match=f"links: .*{re.escape(message)}.*relay-gym trace /"):
        read(BAD[message])


def test_a_file_past_the_limit_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 20)
    with pytest.raises(ValueError, match="has 21 bytes, and the limit is 20"):
        read(bytes(21))


@pytest.mark.parametrize(
    ("pack", "message"),
    [
        (gzip.compress, "unpacks to more than the limit"),
        (lambda content: zipped(log=content), "unpacks to more than the limit"),
        (lambda content: content[:-2000].replace(b"\n", b" "), "a line has more than"),
    ],
    ids=["gzip", "zip", "no line ends"],
)
def test_a_huge_file_is_refused_before_it_fills_the_memory(pack, message, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 4 * 10**7)
    (path := tmp_path / "links").write_bytes(pack(HEADER.encode() + b"1,2\n" * 10**7))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            load_trace(str(path))
        assert tracemalloc.get_traced_memory()[1] < 2 * 10**7
    finally:
        tracemalloc.stop()


def test_a_file_is_parsed_again_only_when_it_has_changed(tmp_path):
    path = tmp_path / "links.csv"
    path.write_text(HEADER + "10,10\n")
    first = load_trace(str(path))
    assert load_trace(os.path.relpath(path)) is first
    modified = path.stat().st_mtime_ns
    path.write_text(HEADER + "20,20\n")
    os.utime(path, ns=(modified, modified + 10**9))
    assert load_trace(str(path)).snr.tolist() == [[100], [100]]
