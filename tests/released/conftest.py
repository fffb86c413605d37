import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

RECORDS = sorted((Path(__file__).parent / "data").glob("*.zip"))


def unpacked(record, folder, monkeypatch):
    shutil.unpack_archive(record, folder)
    monkeypatch.chdir(folder)
    with np.load("arrays.npz") as arrays:
        return SimpleNamespace(**json.loads(Path("facts.json").read_text()), arrays=dict(arrays))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def release(request, tmp_path, monkeypatch):
    """The record of each release, with what it stored in the current folder."""
    return unpacked(request.param, tmp_path, monkeypatch)


@pytest.fixture
def second_release(tmp_path, monkeypatch):
    """The record of the first release that had networks, traces and the suite."""
    return unpacked(RECORDS[0].with_stem("5794723"), tmp_path, monkeypatch)
