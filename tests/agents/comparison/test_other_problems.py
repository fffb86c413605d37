"""A problem that is not about relays is ranked and shown by its own objective and limits."""

import csv
from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from relay_agents import Comparison
from relay_agents.comparison import page, tables
from relay_agents.comparison.records import Point, Run, Step
from relay_agents.results.scoring import Reference, Score, Simulation
from relay_gym import Metrics
from relay_gym.problem import Limit, Objective, Problem


@dataclass(frozen=True)
class Shop(Problem):
    """The least cost, with enough served. `Metrics` holds the two as throughput and power."""

    staff: int = 1

    objective = Objective("cost", "euros", maximized=False, unit="euros per slot")
    limits = property(lambda _: {"served": Limit("power", at_least=4.0)})
    scenario = property(lambda self: self)
    observation_space = action_space = prices = priced = replace = identity = None
    data_files = references = None

    def fields(self):
        return {"staff": self.staff}

    changes = fields

    def unpriced(self):
        return self

    def to_json(self):
        return f'{{"staff": {self.staff}}}'


class Figures(Metrics):
    cost_ci = served_ci = None
    served = property(lambda self: self.power)


def run(policy, cost, served=5.0, seed=None, point=0):
    figures = Figures(throughput=cost, power=served, outage=None, delay=0, mean_queue=0, dropped=0)
    score = Score(figures)
    return Run(point=point, policy=policy, kind="zip", label=policy, seed=seed, score=score)


def comparison(runs, field=None):
    best = Reference(2.0, True, "by hand", None)
    points = [Point(at + 1, Shop(at + 1), best, 0.0, []) for at in {run.point for run in runs}]
    fields = {"simulation": Simulation.of(), "train_part": None}
    return Comparison(name="Shop", field=field, points=points, runs=runs, **fields)


def test_the_least_cost_that_keeps_a_limit_from_below_ranks_first():
    runs = [run("idle", 1.0, served=3.0), run("dear", 8.0)]
    cheap, dear, idle = comparison(
        [*runs, run("cheap", 2.0, seed=0), run("cheap", 3.0, seed=1)]
    ).rows
    assert (cheap.label, cheap.share, cheap.worst_seed) == ("cheap", 2 / 2.5, 1)
    assert (dear.label, dear.share) == ("dear", 0.25)
    assert (idle.broken, idle.excess) == (["served"], {"served": 0.25})


def test_the_table_has_the_problems_own_columns():
    result = comparison([run("idle", 1.0, served=3.0)])
    [table], [line] = tables.tables_of(result), csv.DictReader(tables.as_csv(result).splitlines())
    assert [*table.headings.values()][1::3] == ["cost", "served excess"]
    assert (line["cost"], line["served_excess"]) == ("1.0", "0.25")
    assert "Lower bound 2.00000 euros per slot" in str(result)


@pytest.mark.parametrize("field", [None, "staff"])
def test_the_report_says_nothing_of_relays(field):
    runs = [run("mine", 4.0, point=at) for at in range(2 if field else 1)]
    learned = [Step(10, 1.0, 8.0, True, False), Step(20, 2.0, 4.0, True, True)]
    result = comparison([replace(each, history=learned) for each in runs], field)
    result.save("out")
    words = Path("out/report.html").read_text("utf-8").partition("<body>")[2].split()
    assert not {"throughput", "delay", "outage"} & {word.lower().strip(".,") for word in words}
    assert list(page.learning_curves(result).axes[0].lines[1].get_ydata()) == [0.25, 0.5]
