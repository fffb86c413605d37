import warnings

import gymnasium as gym
import numpy as np
import pytest

from relay_gym import Scenario, TraceWarning, simulate
from relay_gym.channels.trace import fade_lengths, least_waits
from relay_gym.logs.cells import stated_unit

FADING = 10 * np.log10(np.random.default_rng(0).exponential(10, (400, 2)))


@pytest.fixture
def warned(tmp_path):
    def of(decibels, header="source_snr_db,relay_snr_db", **fields):
        path = tmp_path / "links.csv"
        np.savetxt(path, decibels, delimiter=",", header=header)
        with warnings.catch_warnings(record=True, action="always") as caught:
            gym.make("RelayFixed-v0", trace=str(path), trace_columns=header, **fields)
        assert all(each.category is TraceWarning for each in caught)
        return " | ".join(str(each.message) for each in caught)

    return of


@pytest.mark.parametrize("shift", [0, -8, 60])
def test_a_sound_trace_draws_no_warning(shift, warned):
    assert warned(FADING + shift) == ""


def test_received_power_is_never_up_and_looks_like_dbm(warned):
    said = warned(FADING - 110)
    assert "source's link is never up" in said
    assert "relay's link is never up" in said
    assert "dBm" in said


def test_a_link_is_never_up_at_its_own_rate_and_in_the_part_that_is_used(warned):
    weak = np.minimum(FADING, [100, 4.7])
    assert "relay's link is never up" in warned(weak)
    assert "dBm" not in warned(weak)
    assert warned(weak, relay_rate=1) == warned(weak, mode="mixed") == ""
    assert "part 0.5,1: the relay's" in warned(np.vstack([FADING, weak]), trace_part=(0.5, 1))
    assert "it is dead" in warned(FADING - [0, np.inf], mode="power")


def test_a_header_may_give_the_unit_away(warned):
    assert "header says linear ('sinrLinear_1')" in warned(FADING, "sinrLinear_1,b")
    assert "dBm" in warned(FADING, "a,GW RSSI")


@pytest.mark.parametrize(
    ("units", "said"), [("linear,linear", "says linear"), ("[dBm],[dBm]", "dBm")]
)
def test_so_may_a_row_of_units(units, said, tmp_path):
    (path := tmp_path / "links.csv").write_text(f"source_snr_db,relay_snr_db\n{units}\n9,9\n")
    with pytest.warns(TraceWarning, match=said):
        gym.make("RelayFixed-v0", trace=str(path))


def test_a_short_trace_or_part_is_too_short_to_score(warned):
    assert "with 50 rows" in warned(FADING[:50])
    assert "with 100 rows" in warned(FADING, trace_part=(0, 0.25))


def test_a_run_that_meets_only_some_rows_says_so(tmp_path):
    np.save(path := tmp_path / "links.npy", FADING)
    with pytest.warns(TraceWarning, match="100 slots replay only some of the 400 rows"):
        simulate(lambda seen: seen[:, 1], Scenario(trace=str(path)), slots=100)
    with warnings.catch_warnings(action="error", category=TraceWarning):
        simulate(lambda seen: seen[:, 1], Scenario(trace=str(path)), slots=400)


NAMES = {
    "db": ["SINR(dB)", "snr_db", "snrdB", "SNR [DB]", "RSSI over noise, dB"],
    "dbm": ["Power (dBm)", "rx_dbm", "rssi1", "NRxRSRP"],
    "linear": ["sinrLinear", "snr_lin", "SNRLINEAR", "rsrp (linear)"],
    None: ["SNR", "uplink", "baseline", "feedback", "Link 1", ""],
}


@pytest.mark.parametrize("unit", NAMES)
def test_what_a_name_says_of_its_unit(unit):
    assert [name for name in NAMES[unit] if stated_unit(name) != unit] == []


def test_fades_and_waits():
    source, relay = (np.array([x == "1" for x in row]) for row in ("1101001", "0100100"))
    assert fade_lengths(relay).tolist() == [1, 2, 2]
    assert least_waits(source, relay).tolist() == [1, 3, 1, 2]
    # Two thirds of each packet leave at the first chance, and the rest at the second.
    assert least_waits(source, relay, 1.5) == pytest.approx([2, 13 / 3, 7 / 3, 3])
