"""A user's code is found however it is named, and told from the packages that it imports."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from relay_agents import compare
from relay_agents.jobs import user_code
from relay_agents.jobs.contenders import parse
from relay_gym import Scenario

pytestmark = pytest.mark.usefixtures("_no_pictures")

SCENARIO = Scenario.from_id("RelayFixed-v0", correlation=0.5, fading="rician", fading_shape=1)
POLICY = "import rule\ndef policy(seen): return (seen[:, 3] >= rule.LEVEL) * 1"


def lay(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def imported(typed):
    reference = user_code.as_reference(typed)
    with user_code.importable(user_code.sources(reference)):
        return user_code.import_name(reference)


def own(reference):
    return [module.name for module in user_code.sources(reference) if not module.installed]


@pytest.mark.parametrize(
    ("file", "typed"),
    [
        ("work/lab/mine.py", "lab/mine.py"),
        ("work/lab/mine.py", "./lab/mine.py"),
        ("work/test/mine.py", "test/mine.py"),  # Python has a package of this name
        ("work/my lab/run-1.5/my-policy.py", "my lab/run-1.5/my-policy.py"),
        ("lab/mine.py", "../lab/mine.py"),
        ("lab/mine.py", "~/lab/mine.py"),
        ("lab/mine.py", "{home}/lab/mine.py"),
        pytest.param(
            "work/C:/lab/mine.py",
            "C:/lab/mine.py",
            marks=pytest.mark.skipif(sys.platform == "win32", reason="there {home} has a drive"),
        ),
    ],
)
def test_a_file_is_imported_by_its_path_and_gets_the_file_beside_it(
    file, typed, tmp_path, monkeypatch
):
    lay({file: "from rule import LEVEL", Path(file).with_name("rule.py"): "LEVEL = 'beside'"})
    lay({"work/rule.py": "LEVEL = 'current folder'", "work/mine.py": "LEVEL = 'another file'"})
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.chdir("work")
    before = list(sys.path), list(sys.meta_path)
    assert imported(f"{typed.format(home=tmp_path)}:LEVEL") == "beside"
    assert (sys.path, sys.meta_path) == before
    assert not {"mine", "rule"} & sys.modules.keys()


@pytest.mark.parametrize("line", ["from .rule import", "from pack.rule import", "from rule import"])
def test_a_file_in_a_package_imports_its_sibling_in_any_way(line):
    lay({"my-src/pack/__init__.py": "", "my-src/pack/rule.py": "LEVEL = 3"})
    lay({"my-src/pack/mine.py": f"{line} LEVEL"})
    assert imported("my-src/pack/mine.py:LEVEL") == 3


@pytest.mark.parametrize(
    ("typed", "source", "modules"),
    [
        ("mine.py:policy", "mine:policy", ["mine", "rule"]),
        ("./mine.py:policy", "mine:policy", ["mine", "rule"]),
        ("lab/mine.py:policy", "lab.mine:policy", ["lab.mine", "rule"]),
        ("lab/mine:policy", "lab.mine:policy", ["lab.mine", "rule"]),
        ("pack/mine.py:policy", "pack.mine:policy", ["pack", "pack.mine", "rule"]),
    ],
)
def test_a_path_that_the_first_release_read_keeps_the_parts_of_its_key(typed, source, modules):
    lay(dict.fromkeys(["mine.py", "lab/mine.py", "pack/mine.py"], POLICY))
    lay(dict.fromkeys(["__init__.py", "pack/__init__.py", "rule.py"], ""))
    who = parse(typed)
    assert (who.source, [module.name for module in who.own_code()]) == (source, modules)


def test_two_files_of_one_name_are_scored_apart_in_workers_and_resumed_apart(tmp_path):
    lay({"lab a/mine.py": POLICY, "lab a/rule.py": "LEVEL = 2"})
    lay({"lab-b/mine.py": POLICY, "lab-b/rule.py": "LEVEL = 8"})
    policies = ["lab a/mine.py:policy", f"{tmp_path}/lab-b/mine.py:policy"]

    def job():
        asked = {"baselines": False, "slots": 2000, "out": "job", "overwrite": True}
        result = compare(SCENARIO, policies, jobs=2, **asked)
        return result.reused, *(run.score.metrics.delay for run in result.runs)

    reused, short, long = job()
    assert (reused, long > short + 2) == (0, True)
    lay({"lab-b/rule.py": "LEVEL = 2"})
    assert job() == (1, short, short)


def test_two_modules_of_one_name_in_one_run_are_refused():
    lay({"a-1/mine.py": POLICY, "a-1/rule.py": "", "other.py": "import rule", "rule.py": ""})
    with (
        user_code.importable(user_code.sources("other:rule")),
        pytest.raises(ValueError, match=r"both .*rule\.py and .*a-1.rule\.py as 'rule'"),
    ):
        imported("a-1/mine.py:policy")


def test_a_module_is_not_taken_from_the_folder_of_another():
    lay({"a-1/mine.py": "", "a-1/other.py": "WHERE = 'a-1'", "other.py": "WHERE = 'here'"})
    code = [*parse("a-1/mine.py:policy").own_code(), *user_code.sources("other:WHERE")]
    with user_code.importable(code):
        assert user_code.import_name("other:WHERE") == "here"


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("lab/absent.py:policy", "there is no file lab/absent.py"),
        (r"D:\lab\mine.py:policy", r"there is no file D:\\lab\\mine.py$"),
        ("mine.py", "as in mine.py:policy"),
        ("mine.v2.py:policy", "rename it"),
        ("notes.txt", "notes.txt is damaged, or is no zip"),
        ("mine.py:NUMBER", "must be a function"),
    ],
)
def test_a_path_that_names_no_policy_is_refused_with_the_cause(typed, cause):
    lay(dict.fromkeys(["mine.py", "mine.v2.py", "notes.txt"], "NUMBER = 3"))
    with pytest.raises((ValueError, OSError), match=cause):
        compare(SCENARIO, typed)


def test_a_table_is_a_policy():
    lay({"mine.py": "TABLE = {(1, 1, 0, 0): [1.0, 0.0]}"})
    with user_code.importable(user_code.sources("mine:TABLE")):
        assert user_code.import_policy("mine:TABLE") == {(1, 1, 0, 0): [1.0, 0.0]}


def test_a_zip_is_known_by_its_content_whatever_its_suffix():
    saved = Path(__file__).parents[1] / "training" / "data" / "agent_v1" / "model.zip"
    for name in ("model.zip", "ppo_gamma0.95", "bare"):
        shutil.copy(saved, name)
    for typed, file in {"model": "model.zip", "ppo_gamma0.95": "", "bare": ""}.items():
        who = parse(typed)
        assert (who.kind, who.files()) == ("zip", [Path(file or typed).absolute()])


@pytest.mark.parametrize(
    ("folder", "record"),
    [
        ("usr/lib/python3/dist-packages", {}),
        ("target", {"target/library-1.0.dist-info/RECORD": "library/__init__.py,sha256=0,1\n"}),
        (".", {"library-1.0.dist-info/RECORD": "library/__init__.py,sha256=0,1\n"}),
    ],
)
def test_an_installed_package_is_imported_once_wherever_it_lies(folder, record, monkeypatch):
    lay({f"{folder}/library/__init__.py": "", "mine.py": "import library", **record})
    monkeypatch.syspath_prepend(Path(folder).absolute())
    try:
        assert imported("mine:library") is imported("mine:library")  # numpy bears no second import
    finally:
        sys.modules.pop("library", None)
    assert own("mine:library") == ["mine"]


def test_a_package_in_an_editable_install_is_the_users_own(monkeypatch):
    lay({"mine.py": "import lab.rule", "src/lab/__init__.py": "", "src/lab/rule.py": ""})
    lay({"src/lab.egg-info/SOURCES.txt": "lab/__init__.py\nlab/rule.py\n"})
    lay({"src/lab-1.0.dist-info/RECORD": "__editable__.lab-1.0.pth,sha256=0,1\n"})
    monkeypatch.syspath_prepend(Path("src").absolute())
    assert own("mine:policy") == ["lab", "lab.rule", "mine"]


def test_an_error_in_one_line_keeps_its_notes():
    error = KeyError(3)
    error.add_note("asked about\n[1 0]")
    assert user_code.describe(error) == "KeyError: 3; asked about [1 0]"


FACTORY = """
    import relay_agents

    @relay_agents.PolicyFactory
    def when_full(scenario):
        return lambda seen: (seen[:, 3] >= scenario.buffer_size).astype(int)
"""


def test_a_factory_gets_each_points_problem_in_workers_and_its_runs_are_reused(write):
    def job():
        sweep = {"buffer_size": [2, 6]}
        return compare(Scenario(), "made:when_full", sweep=sweep, baselines=False, jobs=2)

    write("made.py", FACTORY)
    # Each packet waits for either link in turn, at any size. Only the queue tells the sizes apart.
    up = np.exp(-3 / 10)
    assert [row.throughput for row in job().rows] == pytest.approx([up, up])
    again = job()
    assert [row.mean_queue for row in again.rows] == pytest.approx([1, 5])
    assert again.reused == 2
