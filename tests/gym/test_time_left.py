import array
import types

import numpy as np
import pytest

from relay_baselines import regret
from relay_baselines.scoring import score
from relay_gym import Scenario, simulate
from relay_gym.support import progress

SCENARIO = Scenario(buffer_size=4)
SLOTS = 64_000


class Slow:
    """A policy with a memory, on whose clock a slot of a simulation takes `pace` seconds."""

    def __init__(self, monkeypatch, pace, start_up=0.0):
        self.clock = array.array("d", [0.0])  # compiled code holds it, so scoring leaves it running
        self.pace, self.start_up, self.calls = pace, start_up, 0
        monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: self.now))

    @property
    def now(self):
        return self.clock[0]

    def __call__(self, seen):
        if len(seen) > 5:  # more rows than the check by play asks about
            self.clock[0] += self.pace + self.start_up * (self.now == 0)
        self.calls += 1
        return np.full(len(seen), self.calls % 2)


def test_a_long_simulation_logs_the_time_left_without_its_start_up(monkeypatch, capsys):
    policy = Slow(monkeypatch, pace=0.01, start_up=500)
    simulate(policy, SCENARIO, SLOTS)
    out, err = capsys.readouterr()
    lines = [line.split() for line in err.splitlines()]
    assert out == ""
    assert 3 <= len(lines) <= (policy.now - 500) / 5 + 1
    for share, doing, about, seconds, unit, left in lines:
        assert (doing, about, unit, left) == ("Simulating,", "about", "s", "left")
        truth = (policy.now - 500) * (1 - int(share[:-1]) / 100)
        assert int(seconds) == pytest.approx(truth, abs=1)


def test_a_quick_simulation_is_silent_however_long_it_takes_to_start(monkeypatch, capsys):
    simulate(Slow(monkeypatch, pace=1e-5, start_up=60), SCENARIO, SLOTS)
    assert capsys.readouterr().err == ""


def test_a_simulation_within_other_work_neither_logs_nor_moves_the_bar(monkeypatch, capsys):
    policy, told = Slow(monkeypatch, pace=0.01), []
    assert score(policy, SCENARIO, slots=SLOTS)[1] is not None  # as tuning and training do
    with progress.told_to(lambda *each: told.append(each)):
        simulate(policy, SCENARIO, SLOTS)
    with progress.work("Solving"):
        simulate(policy, SCENARIO, SLOTS)
    simulate(policy, SCENARIO, SLOTS, progress=lambda share: None)
    assert (capsys.readouterr().err, told) == ("", [])


def test_a_warm_up_that_is_quicker_than_the_rest_gives_only_a_lower_bound(monkeypatch, capsys):
    regret(Slow(monkeypatch, pace=0.01), SCENARIO, slots=SLOTS)
    bounds = [line.split()[2] for line in capsys.readouterr().err.splitlines()]
    assert (bounds[0], bounds[-1]) == ("at", "about")


def test_a_solve_whose_shares_are_guesses_states_no_time(monkeypatch, capsys):
    clock = Slow(monkeypatch, pace=0)
    with progress.work("Solving"):
        for share in (0.25, 0.5):
            clock.clock[0] += 10
            progress.pulse(share)
    assert capsys.readouterr().err == " 25% Solving\n 50% Solving\n"


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(0.5, ""), (90, "90 s"), (200, "3 min"), (9000, "2 h"), (4e5, "5 days")],
)
def test_the_time_left_has_a_unit_to_suit_it(monkeypatch, seconds, words):
    clock, countdown = Slow(monkeypatch, pace=0), progress.Countdown()
    assert countdown.words() == ""
    countdown.reach(0.0)
    clock.clock[0] = seconds
    countdown.reach(0.5)
    assert countdown.words() == (words and f"about {words} left")
