"""Synthetic logs of two links, paired by their order and by their packet numbers."""

import math
import re

import numpy as np
import pytest

from relay_agents import convert_trace
from relay_gym import TraceWarning

pytestmark = pytest.mark.filterwarnings("ignore::relay_gym.TraceWarning")

DEAD = -math.inf
SNR = np.round(np.random.default_rng(0).normal(8, 5, (1000, 2)), 2)


def logs(source, relay, written=np.asarray):
    """Of these packets, whose numbers are `written` so."""
    return [
        {"seq": written(np.array(packets)), "snr": SNR[packets, link]}
        for link, packets in enumerate((list(source), list(relay)))
    ]


def convert(*given, **asked):
    return convert_trace(*given, **{"columns": "snr", "unit": "db", "align": "seq"} | asked)


@pytest.mark.parametrize(
    ("rule", "rows", "skipped"),
    [
        ("hold", [[2, 12], [2, 13], [2, 13], [5, 13], [6, 16]], 0),
        ("outage", [[2, 12], [DEAD, 13], [DEAD, DEAD], [5, DEAD], [6, 16]], 0),
        ("skip", [[2, 12], [6, 16]], 1),
    ],
)
def test_a_lost_packet_is_a_gap_and_every_row_is_accounted_for(rule, rows, skipped):
    source = {"seq": [1, 2, 2, None, 5, 6], "snr": [1, 2, 2, None, 5, 6]}
    relay = {"seq": [2, 3, 6, 7, 8], "snr": [12, 13, 16, 17, 18]}
    trace = convert(source, relay, gaps=rule)
    assert trace.decibels.tolist() == rows
    counts = [(x.read, x.empty, x.repeated, x.unpaired, x.lost, x.skipped) for x in trace.links]
    assert counts == [(6, 1, 1, 1, 2, skipped), (5, 0, 0, 2, 2, skipped)]
    assert re.search(r"packets lost +2 +2", str(trace))
    with pytest.raises(ValueError, match="packet 3 has no value, and in all 2 of 5 slots"):
        convert(source, relay)


COUNTERS = {
    "plain": lambda n: n,
    "8 bits": lambda n: (n + 250) % 256,
    "12 bits": lambda n: (n + 4000) % 4096,
    "16 bits, one log starts after the wrap": lambda n: (n - 5) % 2**16,
    "32 bits": lambda n: (n - 500) % 2**32,
    "steps of 20": lambda n: 20 * n + 7,
    "seconds": lambda n: np.round(1.7e9 + n / 1000, 3),
    "sums of floats": lambda n: n * 0.1,
}
ORDERS = {
    "as sent": lambda packets: packets,
    "newest first": lambda packets: packets[::-1],
    "some late": lambda packets: packets[np.argsort(packets + 3 * (packets % 11 == 5))],
    "some twice": lambda packets: np.repeat(packets, 1 + (packets % 9 == 0)),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("counter", COUNTERS)
def test_each_slot_gets_the_values_of_its_own_packet(counter, order):
    heard = np.random.default_rng(1).random((1000, 2)) < 0.8
    heard[:10, 1] = heard[990:, 0] = False
    heard[[10, 989]] = True
    packets = [ORDERS[order](np.flatnonzero(link)) for link in heard.T]
    trace = convert(*logs(*packets, COUNTERS[counter]), gaps="outage")
    assert trace.decibels.tolist() == np.where(heard, SNR, DEAD)[10:990].tolist()
    assert ("wrap" in " ".join(trace.warnings)) == ("bits" in counter)
    assert ("out of order" in " ".join(trace.warnings)) == (order == "some late")


def test_the_picture_marks_the_slots_that_were_not_measured(tmp_path):
    trace = convert(*logs(range(9), [0, 1, 4, 8]), gaps="hold")
    assert trace.plot(tmp_path / "links.svg").read_text().count("5 filled gaps") == 1


def test_the_links_of_one_log_are_aligned_too(tmp_path):
    (log := tmp_path / "log").write_text("seq,node,snr\n1,a,1\n1,b,5\n2,b,6\n3,b,7\n3,a,3\n")
    trace = convert(log, where=["node=a", "node=b"], gaps="hold")
    assert trace.decibels.tolist() == [[1, 5], [1, 6], [3, 7]]


def test_a_packet_number_of_zero_may_be_left_out():
    log = [{"snr": 3}, {"seq": 1, "snr": 4}]
    with pytest.raises(ValueError, match=r"row 1 has no packet number.*--absent-is-zero"):
        convert(log, log)
    assert convert(log, log, absent_is_zero=True).decibels[:, 0].tolist() == [3, 4]


ALL = range(1000)
UNSURE = {
    "falls from 499 to 0 in row 501. If the counter restarts": logs(ALL, ALL, lambda n: n % 500),
    "falls from 249 to 0": logs(ALL, ALL, lambda n: n % 250),
    "falls from 99 to 0": logs(ALL, ALL, lambda n: np.where(n < 868, n % 256, n - 868)),
    "packet 0 has one value in row 1 and another in row 2": logs(ALL, ALL, lambda n: n // 2),
    "not clear which packets belong together": logs(ALL, ALL[200:], lambda n: n % 256),
    "the source's run from 0 to 99, and the relay's from 500": logs(ALL[:100], ALL[500:]),
    "share no packet number": logs(ALL[::2], ALL[1::2]),
    "times on an exact grid": logs(ALL, ALL, lambda n: 1000 * n + n % 7),
    "too many digits": logs(ALL, ALL, lambda n: n + 10**18),
    "row 1 has no packet number in column seq": logs(ALL, ALL, lambda n: [f"9:{x}" for x in n]),
    "seq has 999 rows, the values 1000": logs(ALL, ALL, lambda n: n[1:]),
}


@pytest.mark.parametrize("message", UNSURE)
def test_numbers_that_leave_the_pairing_open_are_refused(message):
    with pytest.raises(ValueError, match=re.escape(message)):
        convert(*UNSURE[message], gaps="outage")


def test_pairing_by_order_warns_only_where_a_counter_disagrees():
    lossy = [n for n in range(401) if n != 100]
    with pytest.warns(TraceWarning, match="seq disagrees in 300 of 400 pairs.*--align seq"):
        convert(*logs(range(400), lossy), align=None)
    assert not convert(*logs(lossy, lossy), align=None).warnings


@pytest.mark.parametrize(
    ("written", "unlogged"),
    [
        (lambda n: np.where(n == 599, 2000, n), "1,401 of 2,001 slots .* first packet 599,"),
        (lambda n: 120000 + n // 60 * 100 + n % 60, "360 of 960 slots .* first packet 120060,"),
    ],
    ids=["a corrupt number", "a clock"],
)
def test_many_slots_that_neither_link_logged_draw_a_warning(written, unlogged):
    with pytest.warns(TraceWarning, match=unlogged):
        convert(*logs(range(600), range(600), written), gaps="outage")


@pytest.mark.parametrize("name", ["Seq", "packet"])
def test_counters_that_disagree_draw_a_warning_whatever_their_names(name):
    source, relay = logs([0, *range(2, 301)], range(300))
    relay[name] = relay.pop("seq")
    with pytest.warns(TraceWarning, match=f"in 299 of 300 pairs.*--align seq,{name}"):
        convert(source, relay, align=None)
