"""The optimum of a network, against reference values and a plain linear program."""

import itertools
import math

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from relay_baselines import NotExact, evaluate, make, reprice, solve, upper_bound
from relay_baselines.exact.engine import iteration, linear
from relay_baselines.exact.models.network import optimum
from relay_gym import Channel, Scenario, SlotLaw, simulate
from relay_gym.support import progress


@pytest.mark.parametrize(
    ("scenario", "value"),
    [
        ("RelayNetwork-v0", 0.929781051),
        ("RelayNetworkDelay-v0", 0.798870446),
        (Scenario.from_id("RelayNetworkDelay-v0", max_delay=8), 0.878358288),
        ("RelayNetworkDeadline-v0", 0.750426433),
        ("RelayNetworkLarge-v0", 0.982466341),
        (Scenario(deadline=4), 0.872810427),
    ],
)
def test_the_optimum_and_its_bound_meet_at_the_reference_value(scenario, value):
    best = solve(scenario)
    assert best.metrics.throughput <= best.upper_bound == pytest.approx(value, abs=2e-9)
    assert evaluate(best.policy, scenario).throughput == pytest.approx(value, abs=2e-9)
    assert best.proved
    assert best.metrics.keeps_limits(scenario)


def test_the_registered_price_is_the_optimal_one():
    registered = Scenario.from_id("RelayNetworkDelay-v0")
    assert registered.delay_price == pytest.approx(reprice(registered).delay_price, rel=1e-6)


def up_odds(scenario):
    gains = [
        np.broadcast_to(x, scenario.relays) for x in (scenario.source_gain, scenario.relay_gain)
    ]
    return np.exp(-3 / scenario.source_snr / np.transpose(gains)).ravel()


def all_link_states(scenario):
    ups = np.array(list(itertools.product([0, 1], repeat=2 * scenario.relays)))
    return ups, np.where(ups, up_odds(scenario), 1 - up_odds(scenario)).prod(axis=1)


def after(queues, link, up, scenario):
    """A queue lists the ages of its packets, which stay 0 without a deadline."""
    queues, (relay, onward), delivered = list(map(list, queues)), divmod(link, 2), 0
    if up and onward and queues[relay]:
        delivered, queues[relay] = 2, queues[relay][1:]
    elif up and not onward and 2 * len(queues[relay]) + 2 <= scenario.buffer_size:
        queues[relay].append(0)
    if scenario.deadline:
        queues = [[age + 1 for age in each if age < scenario.deadline] for each in queues]
    return tuple(map(tuple, queues)), delivered


def by_linear_program(scenario):
    """Over how often each action is taken in each state of the queues and of all the links."""
    states, (ups, probabilities) = [((),) * scenario.relays], all_link_states(scenario)
    entries, gains, costs = [], [], []
    for number, queues in enumerate(states):
        for (which, up), link in itertools.product(enumerate(ups), range(2 * scenario.relays)):
            then, delivered = after(queues, link, up[link], scenario)
            states += [then] * (then not in states)
            first = states.index(then) * len(ups)
            entries += [(first + each, len(gains), -p) for each, p in enumerate(probabilities)]
            entries.append((number * len(ups) + which, len(gains), 1.0))
            gains.append(delivered)
            costs.append(2 * sum(map(len, then)) - (scenario.max_delay or 1e3) * delivered)
    rows, columns, values = zip(*entries, strict=True)
    balance = sparse.vstack([sparse.coo_array((values, (rows, columns))), np.ones((1, len(gains)))])
    total = np.eye(1, balance.shape[0], balance.shape[0] - 1)[0]
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return -linprog(-np.array(gains), [costs], [0], balance, total, options=tight).fun


def small(seed):
    rng = np.random.default_rng(seed)
    relays = 1 + seed % 3
    gains = {name: 2 ** rng.uniform(-1, 1, relays) for name in ("source_gain", "relay_gain")}
    deadline = int(rng.integers(2, 6 - relays)) if seed // 3 % 2 else None
    room = rng.integers(1, 4) if relays < 3 else 1
    found = Scenario(relays=relays, deadline=deadline, buffer_size=2 * room, **gains)
    found = found.replace(snr_db=rng.uniform(3, 10), observe_source_snr=True)
    limit = rng.uniform(1.02, 1.5) / up_odds(found)[1::2].max()
    return found.replace(max_delay=limit if seed // 6 % 2 else None)


@pytest.mark.parametrize("seed", range(24))
def test_the_solver_agrees_with_a_linear_program_over_all_link_states(seed):
    scenario = small(seed)
    best, expected = solve(scenario), by_linear_program(scenario)
    assert (best.metrics.throughput, best.upper_bound) == pytest.approx((expected,) * 2, rel=1e-7)
    assert best.metrics.keeps_limits(scenario)


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_of_unlimited_buffers_is_the_best_balanced_flow(seed):
    rng, relays = np.random.default_rng(seed), 1 + seed % 4
    gains = {name: 4 ** rng.uniform(-1, 1, relays) for name in ("source_gain", "relay_gain")}
    scenario = Scenario(relays=relays, snr_db=3, buffer_size=None, observe_source_snr=True, **gains)
    ups, probabilities = all_link_states(scenario)
    flows = np.einsum("sl,lk->ksl", ups, np.eye(2 * relays)).reshape(2 * relays, -1)
    slots = np.kron(np.eye(len(ups)), np.ones(2 * relays))
    best = linprog(
        -flows.sum(axis=0), slots, probabilities, flows[::2] - flows[1::2], np.zeros(relays)
    )
    assert upper_bound(scenario).value == pytest.approx(-best.fun, rel=1e-7)


@pytest.mark.parametrize(
    "fields",
    [
        {"buffer_size": 8, "relay_gain": 0.4},
        {"max_delay": 3.1},
        {"max_delay": 2.5, "snr_db": 45},
        {"max_delay": 6, "fading": "rician", "fading_shape": 3, "snr_db": 5},
    ],
)
def test_a_network_of_one_has_the_optimum_of_the_papers_relay(fields):
    paper, network = solve(Scenario(**fields)), solve(Scenario(**fields, observe_source_snr=True))
    assert network.metrics.outage == pytest.approx(paper.metrics.outage, rel=1e-6)
    assert network.delay_price == pytest.approx(paper.delay_price, rel=1e-5)


class Seesaw(Channel):
    """The links are seldom up together."""

    independent_slots = True

    def sample(self, rng, slots, lanes, state):
        share = rng.random((slots, lanes))
        return 7 * share, 7 * (1 - share), None

    def law(self):
        share = (np.arange(7000) + 0.5) / 7000
        return SlotLaw.from_samples(7 * share, 7 * (1 - share), 2)


@pytest.mark.parametrize("name", ["exact", "max_weight"])
def test_links_that_depend_on_each_other_are_scored_right(name, within_noise):
    scenario = Scenario(deadline=4, fading=Seesaw, buffer_size=4)
    policy = make(name, scenario)
    assert evaluate(policy, scenario).throughput == within_noise(simulate(policy, scenario))


def test_a_tiny_outage_keeps_its_digits():
    """Four packets of room all but always leave every link available."""
    best = solve(Scenario(relays=5, snr_db=30, buffer_size=8))
    assert best.metrics.outage == pytest.approx((-math.expm1(-0.003)) ** 10, rel=1e-6)


def test_iteration_finds_what_elimination_does(monkeypatch):
    scenario = Scenario.from_id("RelayNetworkDelay-v0", buffer_size=8, max_delay=7)
    direct = solve(scenario).metrics
    monkeypatch.setattr(linear, "_MOST_ENTRIES", 0)
    iterated = optimum.optimum_of.__wrapped__(optimum.with_both_snrs(scenario)).metrics
    assert (iterated.throughput, iterated.delay) == pytest.approx((direct.throughput, 7), rel=1e-8)


def test_a_solve_that_falls_short_says_so(monkeypatch):
    monkeypatch.setattr(iteration.SparseIteration, "most_rounds", 0)
    with pytest.warns(UserWarning, match="not pinned down"):
        best = solve(Scenario.from_id("RelayNetwork-v0", buffer_size=24, snr_db=1.234))
    assert best.metrics.throughput < 0.9999 * best.upper_bound


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"relays": 32}, "too large, with 1.35e\\+57 states.*fewer relays"),
        ({"relays": 4, "deadline": 20}, "too large.*smaller deadline"),
        ({"relays": 2, "buffer_size": None}, "unlimited buffers"),
        ({"relays": 2, "correlation": 0.9}, "independent slots"),
    ],
)
def test_where_solve_refuses_the_bound_is_that_of_unlimited_buffers(fields, cause):
    scenario = Scenario(snr_db=0, **fields)
    with pytest.raises(NotExact, match=f"{cause}.*upper_bound"):
        solve(scenario)
    all_down = (1 - math.exp(-3)) ** (2 * scenario.relays)
    assert upper_bound(scenario)[:2] == (pytest.approx(1 - all_down), True)


def test_the_least_delay_is_named_and_can_be_met():
    with pytest.raises(
        ValueError, match=r"max_delay=1.5 here: the smallest mean delay .* 1.60696 slots"
    ):
        solve(Scenario.from_id("RelayNetwork-v0", max_delay=1.5))
    best = solve(Scenario.from_id("RelayNetwork-v0", max_delay=1.60696)).metrics
    source, relay = up_odds(Scenario.from_id("RelayNetwork-v0"))[4:]
    assert best.throughput == pytest.approx(2 / (1 / source + 1 / relay), rel=1e-4)


def test_a_solve_tells_its_progress_and_stops_at_ctrl_c(ctrl_c):
    scenario, shares = Scenario(relays=6, snr_db=1.5, buffer_size=6), []
    with progress.told_to(lambda *_: ctrl_c()), pytest.raises(KeyboardInterrupt):
        solve(scenario)
    with progress.told_to(lambda share, doing: shares.append(share)):
        solve(scenario)
    assert shares == sorted(shares)
    assert shares[0] < 0.2 < 0.7 < shares[-1] <= 1
