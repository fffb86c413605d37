import csv
import warnings
from pathlib import Path

import pytest

import relay_baselines
from relay_agents import Comparison, compare
from relay_agents.comparison import tables
from relay_agents.comparison.planning import SweepWarning, swept
from relay_agents.comparison.relays import Relays
from relay_gym import Scenario

pytestmark = pytest.mark.usefixtures("_no_pictures")

SMALL = Scenario(buffer_size=6)


def test_two_sweeps_give_every_combination_and_no_curve_joins_two_values_of_the_second(curves):
    result = compare(SMALL, "exact", sweep={"snr_db": [5, 10], "buffer_size": [2, 8]}, jobs=1)
    pairs = [(5, 2), (5, 8), (10, 2), (10, 8)]
    optima = [
        relay_baselines.solve(Scenario(snr_db=snr_db, buffer_size=size)).metrics.throughput
        for snr_db, size in pairs
    ]
    assert (result.field, [point.value for point in result.points]) == ("snr_db,buffer_size", pairs)
    assert [row.throughput for row in result.rows] == pytest.approx(optima)
    for size, own in ((2, optima[::2]), (8, optima[1::2])):
        drawn = curves(result, f"throughput-at-buffer_size-{size}")
        assert drawn == {"optimum": ([5, 10], pytest.approx(own))}


def test_a_sweep_of_several_fields_opens_as_it_was_saved():
    sweep = {"source_gain": [(1, 2), 3], "snr_db": [4]}
    result = compare(Scenario(relays=2, buffer_size=2), "greedy", sweep=sweep, jobs=1)
    Path("results.json").write_text(result.to_json())
    assert Comparison.load("results.json").points == result.points


@pytest.mark.parametrize("rate", ["source_rate", "relay_rate"])
def test_either_rate_moves_both_in_a_sweep_that_reaches_a_network(rate):
    def rates(scenario, **more):
        return [(x.source_rate, x.relay_rate) for x in swept(scenario, {rate: [1, 3], **more})]

    assert rates(SMALL.replace(relays=2)) == rates(SMALL.replace(deadline=2)) == [(1, 1), (3, 3)]
    assert rates(SMALL, relays=["1", "2"]) == [(1, 1), (1, 1), (3, 3), (3, 3)]
    assert all(2 in pair for pair in rates(SMALL))
    with pytest.raises(ValueError, match="sweep source_rate alone"):
        swept(SMALL.replace(relays=2), {"source_rate": [1, 3], "relay_rate": [1, 3]})


@pytest.mark.parametrize(
    ("fields", "sweep"),
    [
        ({}, {"buffer_size": [2, 3, 4, 5, 6]}),
        ({"relay_rate": 3}, {"buffer_size": [4, 4.5, 5]}),
        ({"source_rate": 0.1, "relay_rate": 0.1}, {"buffer_size": [0.3, 0.35, 0.4]}),
        ({"relays": 2}, {"buffer_size": [2, 3, 4]}),
        ({"deadline": 1}, {"buffer_size": [4, 8]}),
        ({"source_snr_db": 5}, {"snr_db": [0, 10]}),
        ({"source_snr_db": 5, "relay_snr_db": 5}, {"snr_db": [0, 10]}),
        ({"max_delay": 3}, {"delay_price": [0, 1]}),
    ],
)
def test_the_values_that_are_called_the_same_system_are_those_with_the_same_optimum(fields, sweep):
    scenarios = swept(SMALL.replace(**fields), sweep)
    optima = [round(relay_baselines.solve(each).metrics.throughput, 10) for each in scenarios]
    seen_before = [each in optima[:at] for at, each in enumerate(optima)]
    assert list(map(bool, Relays(SMALL).repeats(scenarios, list(sweep)))) == seen_before


def test_the_same_system_is_a_warning_before_the_work_and_a_note_beneath_the_table():
    asked = {"sweep": {"buffer_size": [4, 5]}, "jobs": 1}
    with warnings.catch_warnings(action="error"), pytest.raises(SweepWarning):
        compare(SMALL, "greedy", **asked)
    assert not Path("runs").exists()
    with pytest.warns(SweepWarning):
        table = str(compare(SMALL, "greedy", **asked))
    assert "buffer_size=5 gives the same system as buffer_size=4, since the size is in" in table


def test_the_heading_holds_no_value_that_varies_and_each_table_and_row_names_its_own():
    sweep = {"source_rate": [1, 3], "snr_db": [-5]}
    result = compare(SMALL.replace(relays=2), "greedy", sweep=sweep, jobs=1)
    assert str(result).startswith("Scenario: mode=fixed, relays=2, buffer_size=6\n")
    assert "\nsource_rate=3, snr_db=-5: optimum" in str(result)
    lines = csv.DictReader(tables.as_csv(result).splitlines())
    assert [(float(x["source_rate"]), float(x["snr_db"])) for x in lines] == [(1, -5), (3, -5)]
