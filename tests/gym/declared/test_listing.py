"""The table of a system against plain runs of its `step`, which are enumerated here."""

import collections
import functools
import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pytest

import relay_baselines
import relay_gym as rg
from relay_gym.declared import listing
from relay_gym.declared.dynamics import Unlisted
from relay_gym.kinds import problem_of
from relay_gym.support import progress

PRICES = np.arange(40) ** 0.5


@functools.cache
def cached(level):
    return level * 2


def looked_up(x, y):
    try:
        return {(20, 20): 0.5}[x, y] + x.real
    except:  # noqa: E722
        return 0


#: Python that users write, on the fields x and y. Each gives a number.
EXPRESSIONS = {
    "arithmetic": lambda x, y: (x - y) // 3 + (y - x) % 7 + x / (y + 1) - abs(-y),
    "powers and bits": lambda x, y: x**2 + (x & y) + (1 << y % 3) + 2.0**-y,
    "large numbers": lambda x, y: (x * 10**15 + 1) * (y + 3) % 11,
    "comparisons": lambda x, y: (x < y) + (3 <= x < 9) + (x and y) + (not x) + max(x, y, 5),
    "math": lambda x, y: math.log2(1 + x) + math.floor(y / 3) + round(x / 4) + int(y * 0.3),
    "numpy": lambda x, y: np.log1p(x) + np.clip(x - y, 0, 5) + np.sum([x, y]) + np.float32(0.5) * y,
    "indices": lambda x, y: PRICES[x] + {0: 1}.get(y, 2) + len(range(y)) + len("ab" * x),
    "types": lambda x, y: isinstance(x, int) + (type(y) is int) + x.bit_length(),
    "a bare except": lambda x, y: looked_up(x, y),
    "a cache": lambda x, y: cached(x) + cached(y),
    "text": lambda x, y: len(f"{x}{y:03d}") + (str(x) == "7"),
}


@dataclass(frozen=True)
class Grid(rg.System):
    expression: str

    actions = (0, 1)
    maximize = "value"

    def state(self):
        return {"x": 39, "y": 29}

    def conditions(self):
        return {"wind": rg.Levels([0.25, 0.75])}

    def step(self, s, action, draw):
        value = EXPRESSIONS[self.expression](s.x, s.y)
        if action:
            s.x = (s.x + s.wind) % 40
        elif draw((1 + s.x % 2) / 4):
            s.y = (s.y + 1 + draw(0.5)) % 30
        return {"value": value + s.x}


def plainly(system, wind, x, y, action):
    """The probability of each next state with its measure."""
    found = collections.Counter()
    for outcomes in itertools.product((0, 1), repeat=2):
        s, chances = SimpleNamespace(wind=wind, x=x, y=y), []

        def draw(p, outcomes=outcomes, chances=chances):
            chances.append(p if outcomes[len(chances)] else 1 - p)
            return outcomes[len(chances) - 1]

        value = float(system.step(s, action, draw)["value"])
        found[s.x, s.y, round(value, 9)] += math.prod(chances) / 2 ** (2 - len(chances))
    return found


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_states_that_are_listed_together_go_as_each_does_alone(expression):
    problem = problem_of(Grid(expression))
    table, layout = problem.dynamics.table, problem.layout
    fields = table.levels(layout, slice(None))[:, 1:].tolist()
    assert len(fields) == 1200
    for state, wind, action in itertools.product(range(1200), (0, 1), (0, 1)):
        own, listed = table.branches(state, wind, action), collections.Counter()
        branches = table.after[own], table.measures[table.event[own], 0], table.probability[own]
        for after, value, probability in zip(*(x.tolist() for x in branches), strict=True):
            listed[*fields[after], round(value, 9)] += probability
        assert listed == plainly(Grid(expression), wind, *fields[state], action)


@dataclass(frozen=True)
class Counters(rg.System):
    tops: tuple[int, ...] = (9,)
    stride: int = 1
    links: int = 0

    actions = (0,)
    maximize = "sum"

    def state(self):
        return {"count": list(self.tops)}

    def conditions(self):
        return {"up": [rg.Chance(0.5)] * self.links}

    def step(self, s, action, draw):
        at = draw(rg.Levels([1 / len(self.tops)] * len(self.tops)))
        s.count[at] = (s.count[at] + self.stride) % (self.tops[at] + 1)
        return {"sum": sum(s.count) * SCALE["factor"]}


SCALE = {"factor": 1}


@pytest.mark.parametrize(("top", "stride"), [(9, 2), (9999, 2), (10**7 - 1, 10**6)])
def test_only_the_states_that_the_start_leads_to_are_listed(top, stride):
    codes = problem_of(Counters((top,), stride)).dynamics.table.codes
    assert codes.tolist() == list(range(0, top + 1, stride))


@dataclass(frozen=True)
class Ring(rg.System):
    """Jobs circle, so some queue has one. Where none has, `step` would never end."""

    actions = (0, 1, 2, 3)
    maximize = "served"

    def state(self):
        return {"jobs": [8] * 4}

    def start(self):
        return {"jobs": [8, 0, 0, 0]}

    def step(self, s, at, draw):
        while s.jobs[at] == 0:
            at = (at + 1) % 4
        done = [s.jobs[x] > 0 and draw(0.8 if x == at else 0.2) for x in range(4)]
        s.jobs = [jobs + done[x - 1] - done[x] for x, jobs in enumerate(s.jobs)]
        return {"served": sum(done)}


def test_an_endless_loop_in_a_state_that_is_never_reached_does_no_harm():
    assert len(problem_of(Ring()).dynamics.table.codes) == math.comb(8 + 3, 3)


def test_the_branches_of_states_that_are_never_reached_do_not_count(monkeypatch):
    monkeypatch.setattr(listing, "MOST_BRANCHES", 10_000)
    assert len(problem_of(Counters((99_999,), 20)).dynamics.table.codes) == 5000


@dataclass(frozen=True)
class Reads(rg.System):
    source: object

    actions = (0,)
    maximize = "read"

    def step(self, s, action, draw):
        return {"read": float(self.source.read_text() if self.is_file else self.source["value"])}

    @property
    def is_file(self):
        return isinstance(self.source, Path)


def test_systems_that_read_other_values_never_share_a_table(tmp_path):
    of_a_file = Reads(tmp_path / "value")
    for value in (1, 2, 3):
        of_a_file.source.write_text(str(value))
        for system in (Reads(MappingProxyType({"value": value})), of_a_file):
            assert relay_baselines.solve(system).metrics.objective == value


def test_a_global_that_is_only_named_like_a_field_or_a_measure_costs_no_listing(monkeypatch):
    table = problem_of(Ring()).dynamics.table
    for name in ("jobs", "served"):
        monkeypatch.setitem(globals(), name, [1])
    assert problem_of(Ring()).dynamics.table is table


def test_a_changed_value_that_step_reads_gives_a_new_table_and_leaves_an_env_as_it_was(monkeypatch):
    before = rg.RelayEnv(Counters())
    monkeypatch.setitem(SCALE, "factor", 10)
    envs = before, rg.RelayEnv(Counters())
    assert [env.reset() and env.step(0)[1] for env in envs] == [1, 10]


def test_an_edited_operator_of_an_object_that_step_reads_gives_a_new_table(monkeypatch):
    class Factor:
        def __rmul__(self, other):
            return 2 * other

    monkeypatch.setitem(SCALE, "factor", Factor())
    for times in (2, 3):
        env = rg.RelayEnv(Counters(tops=(1,)))
        env.reset()
        assert env.step(0)[1] == times
        Factor.__rmul__ = lambda self, other: 3 * other


class Geometric(Counters):
    def step(self, s, action, draw):
        tries = 1
        while draw(0.5):
            tries += 1
        return {"sum": tries}


@pytest.mark.parametrize(
    ("system", "reason"),
    [
        (Counters((30,) * 8, links=6), r"its fields allow 5.46e\+13 states"),
        (Counters((10**6,) * 4), "too many of them may be reached"),
        (Counters(links=20), "its conditions have 1,048,576 values"),
        (Geometric(), "draw its count from Levels"),
    ],
    ids=repr,
)
def test_a_system_that_is_too_large_says_why_and_still_runs(system, reason):
    assert isinstance(problem_of(system).dynamics, Unlisted)
    with pytest.raises(relay_baselines.NotExact, match=f"is too large to list: .*{reason}"):
        relay_baselines.solve(system)
    env = rg.RelayEnv(system)
    env.reset(seed=0)
    assert env.step(0)[1] >= 1


def test_a_loop_that_only_chance_ends_is_played_with_its_true_mean():
    low, high = rg.simulate(lambda seen: 0, Geometric(), 20_000, seed=0).objective_ci
    assert abs((low + high) / 2 - 2) < high - low < 0.1


def test_a_bare_except_before_a_draw_loses_no_branch():
    class Corner(Counters):
        def step(self, s, action, draw):
            won = draw(looked_up(*(count - 79 for count in s.count)) > 0 and 0.5)
            at = draw(0.5)
            s.count[at] = min(s.count[at] + 1, 99)
            return {"sum": won}

    assert relay_baselines.solve(Corner((99, 99))).metrics.objective == pytest.approx(0.5)


def test_listing_says_how_far_it_is():
    told = []
    with progress.told_to(lambda share, doing: told.append((share, doing))):
        rg.RelayEnv(Counters((499, 499)))
    shares, words = zip(*told, strict=True)
    assert set(words) == {"Listing the states of Counters"}
    assert list(shares) == sorted(shares)
    assert any(0.2 < share < 0.8 for share in shares)
