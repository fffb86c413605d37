"""The optimum's curve in the plot of throughput against delay."""

import numpy as np
import pytest

import relay_baselines
from relay_agents import Comparison, compare
from relay_agents.comparison import figures, page
from relay_gym import Scenario

pytestmark = pytest.mark.usefixtures("_no_files")


def drawn(result):
    """The curve's delays, its height as drawn at any delay, and each marker by its label."""
    [axes] = page.grid(result, figures.tradeoffs(result)).axes
    lines = {line.get_label().partition(":")[0]: line.get_xydata() for line in axes.lines}
    delays, heights = lines.pop("optimum at each delay").T
    markers = {label: places[0] for label, places in lines.items() if len(places) == 1}
    return delays, lambda delay: np.interp(np.log(delay), np.log(delays), heights), markers


def assert_no_marker_is_above_or_beside_the_curve(result):
    delays, height, markers = drawn(result)
    own = [row.label for row in result.rows if row.variant is None and not row.needs]
    assert len(own) >= 2
    for delay, throughput in (markers[label] for label in own):
        assert delay in delays
        assert throughput <= height(delay) * (1 + 1e-9)
    assert max(delay for delay, _ in markers.values()) <= delays[-1]


def test_the_curve_starts_at_the_least_delay_and_follows_the_optimum_between_its_points():
    result = compare("RelayFixedDelay-v0", [])
    assert_no_marker_is_above_or_beside_the_curve(result)
    delays, height, markers = drawn(result)
    assert delays[0] == pytest.approx(np.exp(3 / 10), rel=1e-5)  # the wait for the relay's link
    delay, throughput = markers["Forward whenever possible"]  # a corner of the curve
    assert height(delay) == pytest.approx(throughput)
    rise = height(delays[-1]) - height(delays[0])
    for delay in np.geomspace(1.4, 12, 10):
        best = relay_baselines.solve(Scenario(max_delay=delay)).metrics.throughput
        assert height(delay) == pytest.approx(best, abs=2e-3 * rise)


@pytest.mark.parametrize(
    "fields",
    [{"retransmit": False}, {"snr_db": -1}, {"source_rate": 1, "relay_rate": 3}],
    ids=str,
)
def test_no_policy_is_drawn_above_the_curve(fields):
    def hasty(seen):
        return (seen[:, 3] > 0).astype(int)

    result = compare(Scenario(buffer_size=12, **fields), [hasty, "greedy", "random", "exact"])
    assert_no_marker_is_above_or_beside_the_curve(result)


@pytest.mark.usefixtures("_early_jobs")
def test_the_coarse_curve_of_early_results_is_not_drawn():
    assert_no_marker_is_above_or_beside_the_curve(Comparison.load("fixed"))
