"""A score on the grid lies within its stated error, or says that it is simulated."""

import math

import numpy as np
import pytest
from scipy import stats

import relay_baselines
from relay_baselines import NotExact, evaluate, regret, solve
from relay_gym import Channel, Scenario, SlotLaw, simulate
from relay_gym.dynamics.one_relay.spaces import RelayActions


def slots_to_send(bits, snr, cells=4000):
    """The mean number of Rayleigh slots whose capacities reach `bits`: the renewal equation."""
    steps = np.diff(-np.expm1(-(2 ** np.linspace(0, bits, cells + 1) - 1) / snr))
    slots = np.ones(cells + 1)
    for n in range(1, cells + 1):
        slots[n] = 0
        earlier = steps[:n] @ (slots[n:0:-1] + slots[n - 1 :: -1][:n]) / 2
        slots[n] = (1 + earlier) / (1 - steps[0] / 2)
    return slots[-1]


@pytest.mark.parametrize("mode", ["mixed", "power"])
@pytest.mark.parametrize(("snr_db", "packet"), [(10, 2), (0, 1), (25, 6)])
def test_one_packet_at_a_time_has_the_throughput_of_its_renewal_cycle(mode, snr_db, packet):
    scenario = Scenario(mode=mode, snr_db=snr_db, source_rate=packet, buffer_size=60 * packet)
    snr = 10 ** (snr_db / 10)
    truth = packet / (math.exp((2**packet - 1) / snr) + slots_to_send(packet, snr))
    actions = RelayActions(scenario)
    found = evaluate(lambda o: actions.encode(o[:, 3] > 0, np.full(len(o), snr)), scenario)
    assert abs(found.throughput / truth - 1) <= found.error <= 1e-3
    assert found.throughput_ci is None


class Sigmoid:
    """Steep beside the length at which a two-packet buffer blocks, as trained policies are."""

    def action_probabilities(self, seen):
        relay = 1 / (1 + np.exp(-20 * (seen[:, 3].astype(float) - 2.2)))
        return np.stack([1 - relay, relay], axis=1)

    def __call__(self, seen, rng=np.random.default_rng(0)):  # noqa: B008
        return rng.random(len(seen)) < self.action_probabilities(seen)[:, 1]


def sends_if(condition):
    return lambda o: (o[:, 3] > 0) & condition(o[:, 2], o[:, 3])


@pytest.mark.parametrize(
    ("policy", "size"),
    [
        (Sigmoid(), 4),
        (sends_if(lambda c, q: (c > 5) | ((c > 3.31) & (c < 3.34))), 20),
        (sends_if(lambda c, q: (c % 1 < 0.1) | (q > 16)), 20),
        (sends_if(lambda c, q: (q > 6) & ((q < 7.01) | (q > 7.05))), 20),
    ],
    ids=["steep", "capacity window", "capacity comb", "queue window"],
)
def test_a_steep_or_narrow_choice_is_scored_as_it_plays(policy, size, check_against_run):
    scenario = Scenario(mode="mixed", buffer_size=size)
    found, run = evaluate(policy, scenario), simulate(policy, scenario, 4 * 10**6, lanes=256)
    assert 0 < found.error <= 1e-3
    assert found.throughput_ci is None
    start = 256 * size / run.throughput / (4 * 10**6)  # each lane fills its buffer once
    check_against_run(found, run, found.error + start)


def test_a_narrow_trap_in_the_queue_is_found():
    trapped = sends_if(lambda c, q: (q > 17) & ((q < 18.51) | (q > 18.53)))
    found = evaluate(trapped, Scenario(mode="mixed", buffer_size=20))
    assert (found.throughput, found.stuck) == (0, pytest.approx(1))


def test_an_unlimited_queue_that_is_served_in_one_far_band_stays_there():
    banded = evaluate(sends_if(lambda c, q: (q > 300) & (q < 500)), Scenario(buffer_size=None))
    assert banded.throughput == pytest.approx(math.exp(-0.3))


def test_a_score_that_hangs_on_rounding_is_simulated_with_a_warning():
    scenario = Scenario(mode="power", buffer_size=2)
    actions = RelayActions(scenario)

    def sends_just_the_queue(seen):
        capacity, queue = seen[:, 2].astype(float), seen[:, 3].astype(float)
        power = 10 * (2**queue - 1) / np.maximum(2**capacity - 1, 1e-30)
        return actions.encode((queue > 0) & (capacity > 1), power)

    with pytest.raises(NotExact, match="no grid"):
        evaluate(sends_just_the_queue, scenario, fallback=False)
    with pytest.warns(UserWarning, match="simulated for 4,000,000 slots"):
        found = evaluate(sends_just_the_queue, scenario)
    assert found == simulate(sends_just_the_queue, scenario, 4 * 10**6)


def test_only_a_lattice_has_no_error():
    def greedy(scenario):
        return regret(relay_baselines.make("greedy", scenario), scenario)

    on_lattice, on_grid = greedy(Scenario()), greedy(Scenario(mode="mixed", buffer_size=2))
    assert on_lattice.metrics.error == 0 < on_grid.metrics.error
    assert "±" not in str(on_lattice)
    assert "on a grid, ±" in str(on_grid)
    assert evaluate(lambda seen: np.ones(len(seen), int), Scenario(mode="mixed")).error > 0


class Blocked(Channel):
    """Rayleigh fading, with the relay's link dead in half of the slots."""

    independent_slots = True

    def sample(self, rng, slots, lanes, state):
        source, relay = self.scenario.source_snr * rng.exponential(size=(2, slots, lanes))
        return source, relay * (rng.random((slots, lanes)) < 0.5), None


def test_a_level_of_its_own_keeps_its_probability_in_an_unlimited_buffer():
    scenario = Scenario(mode="mixed", buffer_size=None, fading=Blocked)
    found = evaluate(lambda seen: seen[:, 2] > 3, scenario)
    sends = 0.5 * math.exp(-0.7)
    assert found.unbounded
    assert found.power == pytest.approx(10 * (sends + (1 - sends) * math.exp(-0.3)), found.error)

    levelled = scenario.replace(mode="power", power_levels=3)
    greedy = evaluate(relay_baselines.make("greedy", levelled), levelled)
    assert greedy.keeps_limits(levelled)
    assert greedy.throughput < solve(levelled).metrics.throughput


class Drawn(Channel):
    independent_slots = True

    def sample(self, rng, slots, lanes, state):
        return (*self.scenario.source_snr * rng.exponential(size=(2, slots, lanes)), None)


class Known(Drawn):
    def law(self):
        snr = stats.expon(scale=self.scenario.source_snr)
        return SlotLaw.independent(snr, snr, self.scenario.source_rate)


def test_a_law_that_is_estimated_from_draws_passes_its_error_on():
    truth = solve(Scenario(snr_db=-5, relay_rate=0.5, buffer_size=10))
    scenario = truth.policy.scenario
    with pytest.warns(UserWarning, match=r"define law\(\)"):
        drawn = solve(scenario.replace(fading=Drawn))
    assert 0.01 < abs(drawn.metrics.throughput / truth.metrics.throughput - 1) < drawn.metrics.error
    assert not drawn.proved
    assert drawn.upper_bound > truth.upper_bound
    assert evaluate(drawn.policy, drawn.policy.scenario).error == drawn.metrics.error

    assert "known from draws, ±" in str(regret(drawn.policy, drawn.policy.scenario))

    known = solve(scenario.replace(fading=Known))
    assert (known.proved, known.metrics.error) == (True, 0)
