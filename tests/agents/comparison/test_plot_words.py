"""The words in a comparison's plots."""

import pytest

from relay_agents import compare
from relay_agents.report.wording import wrapped
from relay_gym import Scenario


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        (
            "A: relays=3, relay_gain=2,1,0.5, deadline=6",
            "A: relays=3,|relay_gain=2,1,0.5,|deadline=6",
        ),
        ("source_gain=0.25,0.125,0.375,0.625", "source_gain=0.25,|0.125,0.375,0.625"),
    ],
)
def test_a_title_wraps_between_settings_or_between_the_numbers_of_a_list(text, lines):
    assert wrapped(text, 20) == lines.replace("|", "\n")


@pytest.mark.usefixtures("_no_pictures")
@pytest.mark.parametrize(
    ("fields", "label"),
    [({}, "mean delay in slots"), ({"deadline": 2}, "mean queue over throughput, in slots")],
)
def test_the_axis_is_called_a_delay_only_where_every_packet_is_delivered(drawn, fields, label):
    result = compare(Scenario(buffer_size=4, **fields), "random")
    [row], axes = result.rows, drawn(result, "tradeoff")
    assert axes.get_xlabel() == label
    assert (axes.lines[-1].get_xdata()[0] == pytest.approx(row.delay)) == (not fields)
