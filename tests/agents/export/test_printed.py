"""What pdflatex and a PDF reader make of the exported files."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib
import pytest

import relay_agents
from relay_agents.report.latex import as_latex
from relay_agents.report.tables import Line, Table

pytestmark = pytest.mark.skipif(
    not (os.environ.get("CI") or all(map(shutil.which, ("pdflatex", "pdftotext")))),
    reason="needs pdflatex and poppler, which .ci/run installs",
)

RELEASE = Path(__file__).parents[2] / "released" / "data" / "5794723.zip"
TYPED = ["a_b & 100%", "[x] #1 $2 {3}", '*~^\\<>|"`', "a--b---c !` ?` ,,", "\\input{x} NOTES"]
TYPED += ["−1 ±2 ≤3 ×4 †5 ∞ 6–7", "αλω ΓΣ"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words):
    done = subprocess.run(words, capture_output=True, encoding="utf-8", errors="replace")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def printed(*tables):
    """The text of an article of these tables, which must fit its pages, without any spaces."""
    body = "\\clearpage\n".join(tables)
    Path("paper.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\\end{{document}}", "ascii"
    )
    log = run("pdflatex", "-interaction=nonstopmode", "paper.tex")
    assert not re.search("Overfull|too large", log), log
    assert "Type 3" not in run("pdffonts", "paper.pdf")
    return squeezed(run("pdftotext", "-raw", "paper.pdf", "-"))


def squeezed(text):
    return "".join(text.split())


def table_of(labels, columns=1):
    headings = {"label": "label"} | {str(at): "a figure" for at in range(columns)}
    lines = [Line(dict.fromkeys(headings, "0.1234") | {"label": x}, "own") for x in labels]
    return Table(headings, lines)


def test_text_prints_as_typed_in_a_caption_a_cell_and_a_note():
    text = printed(as_latex(table_of(TYPED), "t", " ".join(TYPED), TYPED))
    assert [text.count(squeezed(each)) for each in TYPED] == [3] * len(TYPED)


def test_accents_print_and_what_no_font_has_prints_as_its_code():
    text = printed(as_latex(table_of(["中x\0", "Müller"]), "t", "", []))
    assert "[U+4E2D]x[U+0000]" in text
    assert re.search("M(ü|u\u0308|¨u)ller", text)


def test_a_wide_table_and_a_long_one_fit_the_page():
    wide = table_of(["ppo,tuned=false,gamma=0.99," * 4], columns=9)
    long = table_of(map(str, range(70)))
    text = printed(*(as_latex(each, "t", "", ["x" * 200]) for each in (wide, long)))
    assert text.count("0.1234") == 9 + 70


@pytest.mark.parametrize("job", ["job", "suite"])
def test_a_job_of_an_earlier_release_is_fit_to_print(job):
    shutil.unpack_archive(RELEASE, ".")
    with matplotlib.rc_context({"savefig.bbox": "tight", "pdf.use14corefonts": True}):
        files = relay_agents.export(job, "out")
    figures = [file for file in files if file.suffix == ".pdf"]
    assert len(figures) >= 3
    for figure in figures:
        assert re.search(r"Page size: +252 x", run("pdfinfo", figure))
        fonts = run("pdffonts", figure).splitlines()[2:]
        assert fonts
        assert all(re.search(r"TrueType +\S+ +yes", font) for font in fonts)
    text = printed(*(file.read_text() for file in files if file.suffix == ".tex"))
    if job == "job":
        rows = relay_agents.Comparison.load(job).rows
        assert all(f"{row.share:.2%}" in text for row in rows)
    else:
        assert f"{relay_agents.SuiteResults.load(job).overall[0].iqm:.4f}" in text
