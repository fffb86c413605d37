"""Builds and clean venvs outside the checkout. These need the package index, git and Linux."""

import os
import shutil
import subprocess
import sys
import tarfile
import tomllib
from dataclasses import dataclass
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
TESTED = ("--constraint", CHECKOUT / "constraints.txt")
# In a mount namespace of its own, where not even root can write to the folder $0.
READ_ONLY = 'mount --bind -o ro "$0" "$0" && test ! -w "$0" && exec "$@"'


def run(*command, cwd, status=0, **variables):
    """Run a command with nothing of this interpreter's paths or caches, and check its status."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("PYTHON", "PYTEST", "NUMBA", "MPL", "GIT_", "VIRTUAL_ENV"))
    }
    variables = inherited | {"OMP_NUM_THREADS": "1"} | variables
    done = subprocess.run(
        command, cwd=cwd, env=variables, capture_output=True, text=True, timeout=1200
    )
    assert done.returncode == status, f"{command}\n{done.stdout[-8000:]}\n{done.stderr[-8000:]}"
    return done


@dataclass
class Venv:
    path: Path

    def run(self, program, *arguments, cwd=None, read_only=False, **options):
        command = [self.path / "bin" / program, *arguments]
        if read_only:
            unshare = ["unshare", "--mount", *(["--map-root-user"] if os.geteuid() else [])]
            command = [*unshare, "sh", "-c", READ_ONLY, self.path, *command]
        return run(*command, cwd=cwd or self.path.parent, **options)

    def install(self, *requirements):
        self.run("pip", "install", "--no-compile", *requirements)


def find_python(version):
    """An interpreter of this version: the running one, or one from PATH, pyenv or uv."""
    candidates = [sys.executable, shutil.which(f"python{version}")]
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    candidates += sorted(pyenv.glob(f"versions/{version}.*/bin/python"))
    if shutil.which("uv"):
        found = subprocess.run(["uv", "python", "find", version], capture_output=True, text=True)
        candidates.append(found.stdout.strip())
    for candidate in filter(None, candidates):
        # A pyenv shim is on PATH even where its version is not selected.
        answer = subprocess.run([candidate, "--version"], capture_output=True, text=True)
        if answer.stdout.startswith(f"Python {version}."):
            return candidate
    pytest.fail(f"no Python {version} on PATH, or from pyenv or uv", pytrace=False)


@pytest.fixture(scope="session")
def make_venv(tmp_path_factory):
    def make(version, *requirements):
        folder = tmp_path_factory.mktemp(f"python{version}-")
        run(find_python(version), "-m", "venv", "venv", cwd=folder)
        venv = Venv(folder / "venv")
        made.append(venv)
        if requirements:
            venv.install(*requirements)
        return venv

    made = []
    yield make
    for venv in made:  # pytest would keep gigabytes
        shutil.rmtree(venv.path)


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    """A git repository of the checkout as it stands, less what git ignores."""
    copy = tmp_path_factory.mktemp("source")
    listed = run(
        "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=CHECKOUT
    )
    for name in listed.stdout.split("\0"):
        if (CHECKOUT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, copy / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for step in (["init"], ["add", "."], ["commit", "--message=Snapshot"]):
        run(*git, *step, cwd=copy)
    return copy


@pytest.fixture(scope="session")
def dist(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run("git", "clone", source, "clone", cwd=folder)  # a build leaves files in its source
    # Given neither --sdist nor --wheel, build makes the sdist, and the wheel from that.
    run(sys.executable, "-m", "build", "--outdir", ".", "clone", cwd=folder)
    return folder


@pytest.fixture(scope="session")
def wheel(dist):
    (built,) = dist.glob("*.whl")
    return built


@pytest.fixture(scope="session")
def unpacked_sdist(dist):
    (built,) = dist.glob("*.tar.gz")
    with tarfile.open(built) as archive:
        archive.extractall(dist, filter="data")
    return dist / built.name.removesuffix(".tar.gz")


@pytest.fixture(scope="session", params=["3.11-oldest", "3.13-tested"])
def without_train(request, source, wheel, make_venv):
    """The wheel with every dependency at its declared lower bound, or at its tested version."""
    python, versions = request.param.split("-")
    if versions == "tested":
        return make_venv(python, wheel, *TESTED)
    declared = tomllib.loads((source / "pyproject.toml").read_text())["project"]["dependencies"]
    assert all(">=" in requirement for requirement in declared)
    oldest = [requirement.replace(">=", "==") for requirement in declared]
    # A later pyparsing deprecates what an old Matplotlib calls, and some tests fail on any warning.
    return make_venv(python, wheel, *oldest, "pyparsing<3.3")


@pytest.fixture(scope="session")
def shared_venv(make_venv):
    """One venv for every test that trains, so that torch is installed once."""
    return make_venv("3.11")


@pytest.fixture
def with_train(request, shared_venv, source, wheel):
    """relay-gym[train] from "git" or the "wheel". They take turns in one venv."""
    # The pip that comes with Python 3.11 takes a git URL with a name only if it has a host.
    git_url = f"git+{source.as_uri()}".replace("file://", "file://localhost")
    url = {"wheel": wheel.as_uri(), "git": git_url}[request.param]
    shared_venv.install(f"relay-gym[train] @ {url}", *TESTED)
    yield shared_venv
    shared_venv.run("pip", "uninstall", "--yes", "relay-gym")


@pytest.fixture
def project(tmp_path):
    """A user's RL codebase, with packages of its own named `agents` and `baselines`."""
    files = {
        "agents/__init__.py": "",
        "agents/mine.py": "from baselines import forward as policy",
        "baselines/__init__.py": "def forward(seen): return (seen[:, 1] * seen[:, 3] > 0) * 1",
    }
    for name, text in files.items():
        path = tmp_path / "project" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return tmp_path / "project"
