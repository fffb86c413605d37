import os
import sys
import types

import numpy as np
import pytest

from relay_gym.support.compiler import compiled
from relay_gym.support.fingerprint import fingerprints

SETTINGS = """
import enum
from typing import NamedTuple
import numba
import numpy as np

IMPORTED = {imported}
DOTTED = {dotted}
INNER = {inner}
TABLE = np.zeros(5000)
TABLE[2500] = {array}

class Pair(NamedTuple):
    first: float
    second: float = {default}

PAIR = Pair({field}, 0)
Level = enum.IntEnum("Level", dict(LOW={member}))

@numba.njit
def jitted():
    return {jitted}
"""

# It has no source file, like a notebook's cell.
CELL = """
import settings
from settings import IMPORTED, INNER, PAIR, TABLE, Level, Pair, jitted

def helper(shift={keyword}):
    return shift + {literal}

def total():
    inner = sum([INNER for _ in range(1)])
    constants = IMPORTED + settings.DOTTED + TABLE[2500] + PAIR.first + Level.LOW.value
    return inner + constants + Pair(0.0).second + jitted() + helper()
"""

PLACES = ["imported", "dotted", "inner", "array", "default", "field", "member", "jitted"]
PLACES += ["keyword", "literal"]
ONES = dict.fromkeys(PLACES, 1)


@pytest.mark.parametrize("place", PLACES)
def test_the_fingerprint_follows_each_value_that_is_compiled_in(place, monkeypatch):
    def fingerprint(numbers):
        settings, cell = types.ModuleType("settings"), {"__name__": "cell"}
        monkeypatch.setitem(sys.modules, "settings", settings)
        exec(SETTINGS.format(**numbers), vars(settings))
        exec(CELL.format(**numbers), cell)
        return list(fingerprints(cell["total"]).values())

    assert fingerprint(ONES) == fingerprint(ONES) != fingerprint(ONES | {place: 2})


def test_the_fingerprint_follows_an_array_in_a_closure_past_what_its_repr_shows():
    table = np.zeros(5000)

    def read():
        return table[2500]

    before = fingerprints(read)
    table[2500] = 1
    assert fingerprints(read) != before


def test_the_disk_cache_serves_no_constant_that_has_changed(tmp_path, run_python):
    (tmp_path / "kernels.py").write_text(
        "from relay_gym.support.compiler import compiled\n"
        "def times(factor, function):\n"
        "    return compiled(lambda: factor * function())\n"
    )
    env = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path)}
    cell = "import kernels\nLEVEL = {}\ndef level(): return LEVEL\n"
    # The first process changes the constant after it has compiled `level`.
    first = "print(kernels.times(1, level)()); LEVEL = 5; kernels.times(2, level)()"
    second = "print(kernels.times(1, level)(), kernels.times(2, level)())"
    assert run_python(cell.format(3) + first, env).stdout.split() == ["3"]
    assert run_python(cell.format(5) + second, env).stdout.split() == ["5", "10"]


def test_functions_that_share_a_callee_are_both_cached():
    def leaf(x):
        return x + 1

    def branch(x):
        return leaf(x)

    def near(x):
        return branch(x)

    def far(x):
        return near(x)

    assert None not in [compiled(each).stats.cache_path for each in (near, far)]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share_left", [0, 0.5])
def test_a_cut_file_in_the_cache_is_a_miss_and_is_written_anew(
    suffix, share_left, tmp_path, monkeypatch
):
    def hits():
        double = compiled(lambda x: 2 * x)
        assert double(3) == 6
        return sum(double.stats.cache_hits.values())

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    hits()
    [file] = tmp_path.rglob(f"*.{suffix}")
    os.truncate(file, int(share_left * file.stat().st_size))
    assert (hits(), hits()) == (0, 1)
