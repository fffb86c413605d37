"""Each finding of `relay-gym check`, in a system that has it and in one that does not."""

from dataclasses import dataclass

import pytest

import relay_gym as rg
from relay_baselines.exact.diagnosis import diagnose
from relay_gym.kinds import problem_of


@dataclass(frozen=True)
class Tank(rg.System):
    """Without a `fault`, nothing in it looks wrong."""

    fault: str = ""
    most: float = 1.0

    maximize = "poured"

    @property
    def actions(self):
        return ("fill", "pour", "tip")[: 3 if self.fault in ("twin", "near twin") else 2]

    def state(self):
        return {"water": 2, "last": 1, "spare": 3 if self.fault == "constant" else []}

    def conditions(self):
        return {"rain": rg.Chance(0.5), "wind": rg.Markov([[0.9, 0.1], [0.3, 0.7]])}

    def limits(self):
        return {"rate": rg.Limit("poured", at_most=self.most)}

    def allowed(self, s, action):
        return self.fault != "mask" or s.water < 2

    def baselines(self):
        return {"own": lambda s: "spill" if self.fault == "baseline" and s.water else "fill"}

    def step(self, s, action, draw):
        s.last = action != "fill"
        if action == "fill":
            s.water = min(s.water + (self.fault == "rain" or s.rain), 2)
            return {"poured": 0}
        stuck = s.water == 0 or (self.fault == "trap" and s.water == 2)
        if stuck or (self.fault != "wind" and s.wind):
            return {"poured": 0}
        if action == "tip":  # the same chance by other draws, or one that is nearly the same
            poured = draw(0.5) and draw(0.8 + 1e-9 * (self.fault == "near twin"))
        else:
            poured = draw(0.4)
        s.water -= poured
        return {"poured": poured}


def said(system, kind=None):
    found = diagnose(problem_of(system)).findings
    return [each.text for each in found if kind in (None, each.kind)]


def test_a_sound_system_has_counts_and_no_findings():
    found = diagnose(problem_of(Tank()))
    assert found.findings == []
    # Each has two branches of the wind. To fill has a case for each rain, and to pour may toss.
    branches = 2 * (12 * 2 + 12 + 4)
    assert list(found.counts.values()) == [6, 6, 24, 24, 2, branches]


def test_only_the_states_that_are_reached_count():
    counts = diagnose(problem_of(Tank("constant"))).counts
    assert list(counts.values())[:4] == [6, 24, 24, 96]


@pytest.mark.parametrize(
    ("fault", "kind", "text"),
    [
        ("constant", "constant", "spare is always 0"),
        ("twin", "same_action", "'tip' always acts just as 'pour' does"),
        ("twin", "unused_action", "never takes 'tip'"),
        ("rain", "idle_condition", "step never reads rain"),
        ("wind", "idle_condition", "step never reads wind"),
        ("trap", "trap", "no policy ever leaves a set of 4 states, all with water=2"),
        ("trap", "end_components", "any of 2 end components"),
        ("mask", "mask", "water=2, last=0, spare=(): it allows no action"),
        ("baseline", "baseline", "it gives 'spill', which is none of the actions"),
    ],
)
def test_a_fault_is_named(fault, kind, text):
    (found,) = said(Tank(fault), kind)
    assert text in found


def test_actions_that_differ_by_a_tiny_chance_are_not_the_same():
    assert said(Tank("near twin"), "same_action") == []


@dataclass(frozen=True)
class Fork(rg.System):
    """Its first choice is for good."""

    least: float = 0.0

    actions = (1, 2)
    minimize = "side"

    def state(self):
        return {"side": 2}

    def limits(self):
        return {"low": rg.Limit("side", at_least=self.least), "top": rg.Limit("side", at_most=5)}

    def allowed(self, s, action):
        return action == 2 or s.side == 0

    def step(self, s, action, draw):
        s.side = s.side or action
        return {"side": s.side}


def test_states_that_cannot_be_left_are_named():
    assert said(Fork(), "trap") == [f"no policy ever leaves the state side={x}" for x in (1, 2)]
    assert said(Fork(), "unused_action") == []  # one of them is taken only in the first slot
    assert "separate runs" in diagnose(problem_of(Fork(1.5))).why_not_exact


def test_a_limit_binds_at_its_price_or_does_not():
    tight, loose = (diagnose(problem_of(Tank(most=x))).limits["rate"] for x in (0.1, 1))
    # What is poured is both the objective and the cost.
    assert (tight.verdict, tight.level, tight.price) == ("binds", *map(pytest.approx, (0.1, 1)))
    assert (loose.verdict, loose.price) == ("does not bind", 0)


def test_a_limit_out_of_reach_is_an_error_with_the_best_that_can_be_met():
    found = diagnose(problem_of(Fork(3)))
    assert [(x.verdict, x.level) for x in found.limits.values()] == [
        ("cannot be met", pytest.approx(2)),
        ("can be met alone", pytest.approx(1)),
    ]
    assert [x.kind for x in found.findings if x.severity == "error"] == ["no_optimum"]


def test_the_warning_of_the_solver_is_a_finding():
    class Forbidden(Tank):
        def allowed(self, s, action):
            return action == "fill"

    (text,) = said(Forbidden(), "caveat")
    assert "the optimum takes 'pour'" in text
