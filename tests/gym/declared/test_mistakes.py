"""Each mistake in a system gets an error that names it, with a state and an action that show it."""

import dataclasses
import itertools
import random
from dataclasses import dataclass

import numpy as np
import pytest

import relay_gym as rg


@dataclass(frozen=True)
class Sound(rg.System):
    top: int = 3

    actions = ("fill", "drain")
    maximize = "drained"

    def state(self):
        return {"level": self.top, "pair": [1, 1]}

    def conditions(self):
        return {"open": rg.Chance(0.5)}

    def step(self, s, action, draw):
        if action == "drain" and s.level == self.top - 1 and s.open:
            return self.slip(s, draw)
        s.level = min(s.level + 1, self.top) if action == "fill" else 0
        return {"drained": action == "drain", "nothing": 0, "signed": s.level - 1}

    def slip(self, s, draw):
        return None


def made(top=3, **members):
    return rg.RelayEnv(type("Mine", (Sound,), members)(top))


def setting(name, value):
    return lambda self, s, draw: setattr(s, name, value)


SLIPS = [
    (setting("level", -1), "level became -1, and must be a whole number from 0 to"),
    (setting("level", 10**6), "level became 1000000"),
    (setting("level", 1.5), "level became 1.5, and must be a whole number"),
    (setting("level", float("nan")), "level became nan"),
    (setting("level", None), "level became None"),
    (setting("pair", [0, 2]), r"pair\[1\] became 2"),
    (setting("pair", [0]), "pair must stay a list of 2 numbers"),
    (setting("levle", 0), "s.levle is no field: did you mean level"),
    (setting("open", 0), "s.open is a condition"),
    (lambda self, s, draw: s.levle, "s.levle is no field: did you mean level"),
    (lambda self, s, draw: {"drained": float("nan")}, "the measure drained is nan"),
    (lambda self, s, draw: {"drained": np.inf}, "the measure drained is inf"),
    (lambda self, s, draw: {"drained": "1"}, "the measure drained is '1'"),
    (lambda self, s, draw: 1.0, "it must return a dict of measures or None"),
    (lambda self, s, draw: draw(1.5), "a chance must be"),
    (lambda self, s, draw: draw(rg.Levels([0.5, 0.4])), "add up to 0.9, and must add up to 1"),
    (lambda self, s, draw: draw(rg.Levels([1.5, -0.5])), "must be at least 0"),
    (lambda self, s, draw: draw(rg.Markov([[0, 1], [1, 0]])), "belongs in conditions"),
    (lambda self, s, draw: 1 / s.pair[0], "ZeroDivisionError"),
]


# The larger system is listed many states at a time.
@pytest.mark.parametrize("top", [3, 3000])
@pytest.mark.parametrize(("slip", "cause"), SLIPS, ids=[cause for _, cause in SLIPS])
def test_a_fault_of_one_slot_is_shown_with_its_state_and_action(slip, cause, top):
    where = rf"Mine.step at open=1, level={top - 1}, pair\[0\]=0, pair\[1\]=0 with action 'drain'"
    with pytest.raises(ValueError, match=f"{where}: .*{cause}"):
        made(top, slip=slip)


def test_a_fault_in_a_state_that_is_never_reached_is_none():
    def step(self, s, action, draw):
        s.level = (s.level + 1) % self.top + 10**6 * s.pair[0]
        return {"drained": 1}

    assert made(3000, step=step).reset()[0][1:].tolist() == [0, 0, 0]


def limit(*measure, **bound):
    return lambda self: {"mine": rg.Limit(*measure, **bound)}


DECLARATIONS = [
    ({"maximize": "drianed"}, "maximize names 'drianed', and step returns only drained, nothing"),
    ({"limits": limit("held", at_most=1)}, "the limit mine names 'held', and step returns only"),
    ({"limits": limit("drained", at_most=1, per="sent")}, "the limit mine names 'sent'"),
    ({"limits": limit("drained", at_most=1, per="nothing")}, "denominator nothing is 0 in every"),
    ({"limits": limit("drained", at_most=1, per="signed")}, "denominator signed is -1 in some"),
    ({"limits": limit("drained")}, "needs either at_most or at_least"),
    ({"limits": limit("drained", at_most=float("nan"))}, "at_most must be"),
    ({"limits": lambda self: {"mine": 3}}, "the limit mine must be a relay_gym.Limit"),
    ({"minimize": "drained"}, "set either maximize or minimize"),
    ({"maximize": None}, "set either maximize or minimize"),
    ({"actions": "fill"}, "actions must be a sequence"),
    ({"actions": {"fill", "drain"}}, "actions must be a sequence"),
    ({"hidden": ("levle",)}, "hidden names 'levle', which is no field: did you mean level"),
    ({"state": lambda self: {"level": 2.5}}, "the greatest value of level in state"),
    ({"state": lambda self: {"level": np.inf}}, "level needs a greatest value"),
    ({"state": lambda self: {"open": 1}}, "open is both a condition and a field of the state"),
    ({"conditions": lambda self: {"open": 0.5}}, "the condition open must be a law"),
    ({"conditions": lambda self: {"open": rg.Levels([0.5, 0.6])}}, "add up to 1.1"),
    ({"conditions": lambda self: {"open": rg.Markov([[0.5, 0.4], [0, 1]])}}, "row 0 of Markov"),
    ({"conditions": lambda self: {"open": rg.Markov(np.eye(2))}}, "several stationary"),
    ({"start": lambda self: {"level": 4}}, r"level in start\(\) must be"),
    ({"start": lambda self: {"levle": 1}}, r"start\(\) names 'levle'"),
    ({"start": lambda self: {"pair": 1}}, "must give pair in the shape"),
    ({"slip": lambda self, s, draw: {"regret": 1}}, "a measure cannot be named 'regret'"),
    ({"__annotations__": {"size": int}, "size": 3}, r"needs @dataclass\(frozen=True\)"),
]


@pytest.mark.parametrize(("members", "cause"), DECLARATIONS, ids=[x for _, x in DECLARATIONS])
def test_a_fault_of_the_declaration_is_named(members, cause):
    with pytest.raises(ValueError, match=f"Mine.*{cause}"):
        made(**members)


def test_a_field_cannot_take_the_name_of_an_argument_of_the_env():
    kind = dataclasses.make_dataclass("Mine", [("priced", bool, True)], bases=(Sound,), frozen=True)
    with pytest.raises(ValueError, match="cannot have a field 'priced'"):
        rg.RelayEnv(kind())


def test_a_misspelt_parameter_is_named():
    with pytest.raises(ValueError, match="Sound has no field 'tpo': did you mean top"):
        rg.RelayEnv(Sound, tpo=4)


def _own_generator():
    rng = np.random.default_rng(0)
    return lambda: rng.random() < 0.5


def _counter():
    count = itertools.count()
    return lambda: next(count) % 7 == 0


def _list_of_calls():
    calls = []
    return lambda: calls.append(0) or len(calls) % 3 == 0


OUTSIDE = {
    "random": lambda: lambda: random.random() < 0.5,
    "random, seldom": lambda: lambda: random.random() < 1e-9,
    "numpy.random, seldom": lambda: lambda: np.random.random() < 1e-9,  # noqa: NPY002
    "a generator": _own_generator,
    "a counter": _counter,
    "a list": _list_of_calls,
}


@pytest.mark.parametrize("top", [3, 3000])
@pytest.mark.parametrize("source", OUTSIDE)
def test_randomness_or_memory_outside_draw_and_the_state_is_refused(source, top):
    coin = OUTSIDE[source]()

    def step(self, s, action, draw):
        s.level = min(s.level + 1, self.top) if action == "fill" else 0
        return {"drained": coin()}

    with pytest.raises(ValueError, match=r"Mine.step .*(outside draw|only randomness may be draw)"):
        made(top, step=step)


def test_memory_that_has_shown_no_effect_draws_a_warning():
    calls = []

    def slip(self, s, draw):
        calls.append(0)
        return {"drained": len(calls) > 10**6}

    with pytest.warns(UserWarning, match="changes something outside s"):
        made(slip=slip)


def test_a_mask_cannot_read_a_hidden_field_or_allow_nothing():
    for allowed, cause in [
        (lambda *x: x[1].level, "s.level is hidden"),
        (lambda *_: 0, "no action"),
    ]:
        env = made(hidden=("level",), allowed=allowed)
        env.reset(seed=0)
        with pytest.raises(ValueError, match=f"Mine.allowed at open=.*{cause}"):
            env.action_masks()
