"""Hardness against value iteration on the flat process, and the proof that memory suffices."""

from dataclasses import dataclass

import numpy as np
import pytest

import relay_gym as rg
from relay_baselines import solve
from relay_baselines.exact.hardness import follows_from_history, hardness_of
from relay_gym.challenges import Crowd, Estimates, Ferry, Pilot, Route, Selection
from relay_gym.kinds import dynamics_for


def flat(system):
    """The probabilities by state, action and next state, and the priced rewards."""
    dynamics = dynamics_for(system)
    table, prices = dynamics.table, solve(system).prices
    figures = dict(zip(dynamics.info_keys, dynamics.with_costs(table.measures).T, strict=True))
    paid = figures["delivered"] - sum(x * figures[f"{name}_cost"] for name, x in prices.items())
    shape = len(table.codes), len(table.chances), len(system.actions)
    moves, rewards = np.zeros((*shape, *shape[:2])), np.zeros(shape)
    for choice in np.ndindex(shape):
        own = table.branches(*choice)
        np.add.at(moves[choice], table.after[own], np.outer(table.probability[own], table.chances))
        rewards[choice] = table.probability[own] @ paid[table.event[own]]
    count = shape[0] * shape[1]
    return moves.reshape(count, -1, count), rewards.reshape(count, -1)


@pytest.mark.parametrize(
    "system",
    [
        Route(3),
        Pilot(0.3),
        Ferry(4),
        Crowd(2),
        Estimates(0.2, 3),
        Selection(packets=3, max_queue=2),
    ],
    ids=repr,
)
def test_hardness_is_that_of_the_flat_process(system):
    moves, rewards = flat(system)
    bias, times = np.zeros(len(moves)), np.zeros((len(moves),) * 2)
    for _ in range(2000):
        bias += ((rewards + moves @ bias).max(axis=1) - bias) / 2
        bias -= bias[0]
        times = (1 + (moves @ times).min(axis=1)) * (1 - np.eye(len(moves)))
    values = rewards + moves @ bias
    gaps = values.max(axis=1, keepdims=True) - values
    expected = len(moves), times.max(), np.ptp(bias), gaps[gaps > 1e-7].min()
    assert tuple(vars(hardness_of(system)).values()) == pytest.approx(expected, rel=1e-6)


@dataclass(frozen=True)
class Charging(rg.System):
    """Its battery is hidden, and a try to charge succeeds with chance `luck`."""

    luck: float = 1

    actions = ("charge", "send")
    maximize = "delivered"
    hidden = ("battery",)

    def state(self):
        return {"battery": 3}

    def conditions(self):
        return {"link": rg.Chance(0.7)}

    def step(self, s, action, draw):
        sent = action == "send" and s.battery == 3
        s.battery = 0 if action == "send" else min(s.battery + (s.link and draw(self.luck)), 3)
        return {"delivered": sent}


@pytest.mark.parametrize(
    ("system", "follows"),
    [
        (Pilot(), True),
        (Pilot().replace(hidden=("beam", "pilot")), False),
        (Charging(), True),
        (Charging(luck=0.9), False),
        (Charging().replace(hidden=("battery", "link")), False),
    ],
)
def test_hidden_fields_follow_from_history_unless_chance_moves_them_unseen(system, follows):
    assert follows_from_history(system) is follows
