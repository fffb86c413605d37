import shutil
from pathlib import Path

import pytest

RELEASE = Path(__file__).parents[2] / "released" / "data" / "ade1281.zip"


@pytest.fixture
def job(cli):
    shutil.unpack_archive(RELEASE, ".")


def contents(folder="."):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def test_export_adds_its_files_and_replaces_them_only_if_asked(cli, job):
    Path("paper").mkdir()
    Path("paper/main.tex").write_text("mine")
    before = contents()
    saved = set(map(Path, cli("export job --out paper --json").json["files"]))
    assert {Path("paper/ranking.pdf"), Path("paper/scores.tex")} < saved
    first = contents()
    assert {file: first[file] for file in first.keys() - saved} == before

    Path("paper/scores.tex").write_text("edited")
    assert "or add --overwrite" in cli("export job --out paper").err
    assert Path("paper/scores.tex").read_text() == "edited"
    assert "ranking.pdf" in cli("export job/results.json --out paper --overwrite").text
    assert contents() == first


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("nowhere --out paper", "nowhere: No such file"),
        (". --out paper", "results.json: No such file"),
        ("facts.json --out paper", "is not a comparison"),
        ("unfinished --out paper", "is an unfinished job"),
        ("job", "--out"),
        ("job --out facts.json", "is a file, not a folder"),
        ("job --out job/../job --overwrite", "the job's own folder"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(cli, job, line, cause):
    shutil.copytree("job", "unfinished", ignore=shutil.ignore_patterns("results.json"))
    before = contents()
    result = cli(f"export {line}")
    assert (result.status, result.out) == (2, "")
    assert cause in result.err
    assert contents() == before
    assert not Path("paper").exists()
