"""`strongest`, against closed forms."""

import numpy as np
import pytest

import relay_gym as rg


@pytest.mark.parametrize("snr_db", [-10, 10, 60])
@pytest.mark.parametrize("gain", [1, 0.3, 1e4])
def test_two_rayleigh_links_that_are_up_win_in_proportion_to_their_means(snr_db, gain):
    wins = rg.strongest({"one": rg.Link(snr_db, 2), "other": rg.Link(snr_db, 2, gain)})
    assert wins == pytest.approx({"one": 1 / (1 + gain), "other": gain / (1 + gain)}, abs=1e-10)


@pytest.mark.parametrize(("fading", "shape"), [("nakagami", 0.5), ("nakagami", 50), ("rician", 30)])
@pytest.mark.parametrize("level", [0, 1, 2])
def test_equal_links_win_equally_often(fading, shape, level):
    link = rg.Link(10, [3, 3.6], fading=fading, fading_shape=shape)
    assert rg.strongest(dict.fromkeys("abc", link), level) == pytest.approx(
        dict.fromkeys("abc", 1 / 3), abs=1e-10
    )


def test_functions_can_hold_many_contests_at_once():
    means = np.array([0.01, 1, 7])
    wins = rg.strongest(
        {"one": lambda x: 0.2 * np.exp(-x[:, None] / means), "other": lambda x: np.exp(-x[:, None])}
    )
    assert wins["one"] == pytest.approx(means / (1 + means), abs=1e-10)


def test_no_rival_gives_an_empty_dict():
    assert rg.strongest({}) == {}


@pytest.mark.parametrize(
    ("rivals", "level", "words"),
    [
        ([rg.Link(10, 1), rg.Link(10, 2)], 1, "equal rates"),
        ([rg.Link(10, 1), np.exp], 1, "links alone, or functions alone"),
        ([rg.Link(10, 1)], 2, "level must be from 0 to 1"),
        ([lambda x: 1.0 * (x < 1), lambda x: np.exp(-x)], 1, "must be smooth"),
    ],
)
def test_what_cannot_be_compared_is_refused(rivals, level, words):
    with pytest.raises(ValueError, match=words):
        rg.strongest(dict(enumerate(rivals)), level)
