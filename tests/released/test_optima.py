"""The optima, prices and regrets of a release are today's too."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

today = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("record.py"))))


@pytest.mark.parametrize("name", today.OPTIMA)
def test_an_optimum_stays_to_nine_digits_if_proved_and_else_within_its_error(second_release, name):
    then, now = second_release.optima[name], today.optimum(name)
    assert now["proved"] == then["proved"]
    allowed = 1e-9 if then["proved"] else max(then["error"], 1e-9)
    for key, figure in then["optimum"].items():
        expected = None if figure is None else pytest.approx(figure, allowed, 0, nan_ok=True)
        assert now["optimum"][key] == expected, key
    unit = then["optimum"]["throughput"]
    assert now.get("regrets", {}) == pytest.approx(then.get("regrets", {}), abs=allowed * unit)
