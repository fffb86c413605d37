"""The states that put a policy over a limit, or leave a priced one unused."""

import numpy as np
import pytest

from relay_agents.report.loss_map import loss_map
from relay_baselines import evaluate, make, policy_map, regret, solve
from relay_baselines.exact import State, limit_tolerance
from relay_baselines.exact.reading.readers import reader_of
from relay_gym import Scenario
from relay_gym.dynamics.one_relay.spaces import RelayActions
from relay_gym.kinds import problem_of
from relay_gym.simulation.reading import read

ID = "RelayFixedDelay-v0"
COIN = State(queue=2, source_up=True, relay_up=True)  # where the optimum of ID tosses one
NETWORK = Scenario.from_id("RelayNetworkDelay-v0", buffer_size=6)
CORRELATED = Scenario(correlation=0.9, buffer_size=10, max_delay=3.1, observe_source_snr=True)
POWER = Scenario(mode="power", max_delay=2, buffer_size=4, power_budget_db=7, power_levels=3)


class Stochastic:
    def __init__(self, probabilities):
        self.action_probabilities, self._rng = probabilities, np.random.default_rng(0)

    def predict(self, seen, **_):
        ends = self.action_probabilities(np.atleast_2d(seen)).cumsum(axis=1)[:, :-1]
        actions = (self._rng.random((len(ends), 1)) > ends).sum(axis=1)
        return actions.reshape(np.shape(seen)[:-1]), None


def probabilities_of(policy, scenario, seen):
    if scenario.mode != "power" and hasattr(policy, "action_probabilities"):
        return policy.action_probabilities(seen)
    relay, powers, shares = reader_of(read(policy, scenario, None), scenario)(seen)
    if not scenario.power_levels:
        return np.column_stack([1 - relay, relay])
    levels = np.isclose(powers[..., None], RelayActions(scenario).powers[1:])
    return np.column_stack([1 - relay, relay[:, None] * (shares[..., None] * levels).sum(axis=1)])


def copying(policy, scenario, state):
    """The policy, but for one state in which it does as the optimum does."""
    best = solve(scenario).policy

    def probabilities(seen):
        if scenario.relays > 1:
            inside = (seen[:, 3::4] == state.queues).all(axis=1)
        else:
            links = (seen[:, :2] == state[1:]).all(axis=1)
            inside = links & (state.queue - 1 < seen[:, 3]) & (seen[:, 3] <= state.queue)
        both = (probabilities_of(each, scenario, seen) for each in (best, policy))
        return np.where(inside[:, None], *both)

    return Stochastic(probabilities)


def late(seen):
    """It keeps a packet back, and needlessly refuses one at a long queue."""
    source, relay, _, queue = seen.T
    return 1 * (((relay > 0) & ((queue > 2) | (source == 0))) | (queue >= 10))


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("greedy", Scenario.from_id(ID)),
        ("random", Scenario(max_delay=3, buffer_size=12, retransmit=False)),
        ("greedy", Scenario(mode="mixed", max_delay=3, buffer_size=9, snr_db=14)),
        ("random", POWER),
        ("greedy", NETWORK),
        ("random", CORRELATED),
        ("greedy", CORRELATED.replace(outdated_csi=True)),
    ],
    ids=["unused", "discards", "mixed", "power", "network", "correlated", "outdated"],
)
def test_the_parts_sum_to_the_excess_and_copying_the_optimum_in_the_cause_mends_it(name, scenario):
    policy = make(name, scenario)
    found = regret(policy, scenario)
    assert list(found.causes) == list(problem_of(scenario).limits)
    for limit_name, limit in problem_of(scenario).limits.items():
        level, optimal = limit.level(found.metrics.means), limit.level(found.optimum.metrics.means)
        excess, doubt = level - optimal, limit_tolerance(scenario) * max(level, optimal)
        assert sum(found.by_limit[limit_name].values()) == pytest.approx(excess, abs=doubt)
        state, part = found.causes[limit_name][0]
        assert f"{part:+.3g} of {limit_name} comes from {state}" in str(found)
        mended = limit.level(evaluate(copying(policy, scenario, state), scenario).means)
        assert (level - mended) * np.sign(excess) > doubt


def test_a_state_is_no_cause_if_copying_the_optimum_there_alone_would_do_harm():
    scenario, rng, harmful = Scenario(max_delay=2.5, buffer_size=6), np.random.default_rng(0), 0
    for table in rng.dirichlet([0.5, 0.5], size=(8, 2, 2, 4)):
        policy = Stochastic(
            lambda seen, t=table: t[*(seen[:, [0, 1, 3]] // [1, 1, 2]).astype(int).T]
        )
        found = regret(policy, scenario)
        excess, causes = found.metrics.delay - 2.5, dict(found.causes["delay"])
        for state in (x for x, part in found.by_limit["delay"].items() if part / excess > 1e-3):
            copied = evaluate(copying(policy, scenario, state), scenario).delay
            mended = (found.metrics.delay - copied) / excess
            assert (mended > 1e-9) == (state in causes)
            harmful += mended < -1e-9
    assert harmful


def test_the_coin_is_blamed_for_the_delay_and_not_the_costliest_state():
    found = regret(late, ID)
    assert (found.worst(1)[0][0].queue, found.feasible) == (10, False)
    assert [state for state, _ in found.causes["delay"]] == [COIN]
    assert "queue 10" not in str(found)

    figure = policy_map(late, ID)
    _, marks = figure.axes[2].collections  # the choices, and no rings
    queues, capacities = marks.get_offsets().T
    assert queues.tolist() == pytest.approx([COIN.queue] * len(queues))
    assert capacities.min() > 2
    assert figure.legends[0].get_texts()[-1].get_text() == "cause of excess delay"


def test_nothing_is_blamed_at_a_limit_or_below_one_without_a_price():
    assert regret(solve(ID).policy, ID).by_limit == {}
    assert regret(make("greedy", ID), Scenario(max_delay=100, buffer_size=8)).by_limit == {}


def test_the_map_of_the_snrs_shades_the_links_of_the_cause():
    policy = make("greedy", CORRELATED)
    state = regret(policy, CORRELATED).causes["delay"][0][0]
    axes = policy_map(policy, CORRELATED).axes
    [column] = [at for at, x in enumerate(axes) if f"Queue {state.queue:g} " in x.get_title()]
    assert axes[-5].get_ylabel() == "Cause of unused delay"
    [mesh] = axes[column - 5].collections
    darkest = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    assert tuple(mesh.get_coordinates()[darkest] > 2 - 1e-6) == state[1:]


def test_the_picture_of_a_networks_losses_lists_the_causes():
    found = regret(make("greedy", NETWORK), NETWORK)
    *_, states, bars = loss_map(found).axes
    assert states.get_title("left") == "The causes of the excess delay"
    assert [bar.get_width() for bar in bars.containers[0]] == [
        part for _, part in found.causes["delay"][:8]
    ]
