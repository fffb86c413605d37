"""The README and the manual, followed as written. `make docs` checks the reference."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MANUAL = sorted(x for x in (ROOT / "docs").rglob("*.md") if x.parent.name != "generated")
PAGES = [ROOT / "README.md", *MANUAL]


def snippets(page, language="python"):
    text = page.read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def run(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_the_python_of_a_page_runs_in_order(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(snippets(page)), "utf-8")
    printed = run("-X", "utf8", "page.py", cwd=tmp_path)
    if page.parent.name == "tutorials":  # a trained agent's figures differ with the machine
        for shown in snippets(page, "text")[page.name == "score-my-agent.md" :]:
            assert shown in printed


def test_the_commands_of_the_tutorial_on_figures_write_the_files_that_it_names(tmp_path):
    page = ROOT / "docs/tutorials/figures-for-my-paper.md"
    (tmp_path / "mine.py").write_text(snippets(page)[0], "utf-8")
    for command in snippets(page, "sh"):
        run("-m", "relay_agents", *shlex.split(command)[1:], cwd=tmp_path)
    named = re.findall(r"(?:paper|sweep)/[\w.-]+", page.read_text("utf-8"))
    assert len(named) == 4
    assert all((tmp_path / name).is_file() for name in named)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{name}#{anchor}"


def test_the_manual_stays_short_enough_to_finish():
    assert sum(len(page.read_text("utf-8").split()) for page in MANUAL) <= 20_000


def test_the_example_of_advantages_finds_a_dqn_near_the_true_ones(tmp_path):
    from dqn_advantages import main

    untrained, trained = (main(steps, str(tmp_path / "it.png")) for steps in (1, 8000))
    assert trained < untrained / 2
    assert (tmp_path / "it.png").stat().st_size > 0
