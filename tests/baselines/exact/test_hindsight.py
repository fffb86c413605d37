import itertools
import math

import numpy as np
import pytest

import relay_baselines
from relay_baselines.exact import hindsight, trace_gain
from relay_baselines.protocols import unlimited_optimum
from relay_gym import Scenario, simulate

pytestmark = pytest.mark.filterwarnings("ignore::relay_gym.TraceWarning")

UP = {"-": (0, 0), "s": (1, 0), "r": (0, 1), "b": (1, 1)}


@pytest.fixture
def on(tmp_path):
    names = itertools.count()

    def scenario(rows, **fields):
        path = tmp_path / f"{next(names)}.npy"
        np.save(path, [[30.0 if up else -30.0 for up in UP[row]] for row in rows])
        return Scenario(trace=str(path), **fields)

    return scenario


def slot(scenario, row, held, relay):
    """The bits delivered, and what is then held: (bits, age) for each packet, the oldest first."""
    (source_up, relay_up), held, delivered = UP[row], list(held), 0.0
    if relay and (relay_up or not scenario.retransmit):
        left = scenario.relay_rate
        while held and left:
            cut = min(left, held[0][0])
            left, delivered = left - cut, delivered + cut * relay_up
            held[:1] = [(held[0][0] - cut, held[0][1])] * (cut < held[0][0])
    room = (scenario.buffer_size or math.inf) - sum(bits for bits, _ in held)
    if not relay and source_up and room >= scenario.source_rate:
        held.append((scenario.source_rate, 0))
    if scenario.deadline:
        held = [(bits, age + 1) for bits, age in held if age < scenario.deadline]
    elif held:
        held = [(sum(bits for bits, _ in held), 0)]
    return delivered, tuple(held)


def enumerated(scenario, rows):
    """Follow every choice until a (row, queue) recurs, and mix the best two of those cycles."""
    cycles, starts, seen = set(), [(0, ())], {(0, ())}

    def follow(path, sums):
        row, held = path[-1]
        for delivered, after in {slot(scenario, rows[row], held, relay) for relay in (0, 1)}:
            state = (row + 1) % len(rows), after
            total = sums[0] + delivered, sums[1] + sum(bits for bits, _ in after)
            if state == path[0]:
                cycles.add((total[0] / len(path), total[1] / len(path)))
            elif state not in path:
                follow([*path, state], total)
            if state not in seen:
                seen.add(state)
                starts.append(state)

    for start in starts:
        follow([start], (0.0, 0.0))
    limit = scenario.max_delay or 1e9
    spare = [(rate, limit * rate - queue) for rate, queue in cycles]
    kept, broken = ([x for x in spare if (x[1] >= -1e-12) is side] for side in (True, False))
    mixed = [(a * -short + b * room) / (room - short) for a, room in kept for b, short in broken]
    return max([rate for rate, _ in kept] + mixed)


KINDS_OF_DYNAMICS = [
    {"buffer_size": 2},
    {"buffer_size": 5},
    {"buffer_size": 4, "retransmit": False},
    {"buffer_size": 4, "source_rate": 3, "relay_rate": 2},
    {"buffer_size": 4, "source_rate": 2, "relay_rate": 3, "retransmit": False},
    {"buffer_size": 1.5, "source_rate": 1.5, "relay_rate": 1, "retransmit": False},
    {"buffer_size": 4, "deadline": 2},
    {"buffer_size": 4, "deadline": 3, "outdated_csi": True},
]


@pytest.mark.parametrize("fields", KINDS_OF_DYNAMICS, ids=str)
def test_the_bound_is_the_best_mixture_of_all_cycles(fields, on):
    rng = np.random.default_rng(0)
    drawn = ["".join(rng.choice(list(UP), rng.integers(2, 6))) for _ in range(5)]
    for rows in ["b", "ss-rr", "sb-r", *drawn]:
        for limit in (None, 1, 1.4, 2.5):
            scenario = on(rows, max_delay=limit, **fields)
            found = relay_baselines.upper_bound(scenario)
            assert found.value == pytest.approx(enumerated(scenario, rows), abs=1e-7), (rows, limit)
            assert found.proved
            assert found.method == hindsight.METHOD


def slow_fading(rows, seed=0):
    lengths = np.random.default_rng(seed).geometric(0.05, rows)
    return "".join(row * length for row, length in zip(itertools.cycle("sbr-sr-b"), lengths))[:rows]


def test_a_queue_carries_over_the_end_of_the_trace(on):
    assert relay_baselines.upper_bound(on("rr--ss")).value == pytest.approx(2 / 3)


def test_only_the_part_counts(on):
    scenario = on("bbbb" + "s--r", trace_part=(0.5, 1), max_delay=3)
    assert relay_baselines.upper_bound(scenario).value == pytest.approx(0.5)
    assert relay_baselines.upper_bound(scenario.replace(max_delay=2.9)).value == 0


@pytest.mark.parametrize(
    "fields", [{}, {"relay_rate": 1.5}, {"relay_rate": 3, "retransmit": False}]
)
def test_leaving_out_the_useless_part_of_a_buffer_changes_nothing(fields, on, monkeypatch):
    scenario = on(slow_fading(1500), max_delay=4, buffer_size=None, **fields)
    trimmed = relay_baselines.upper_bound(scenario).value
    monkeypatch.setattr(hindsight, "_trimmed", lambda scenario, price: scenario)
    whole = relay_baselines.upper_bound(scenario.replace(buffer_size=400)).value
    assert trimmed == pytest.approx(whole, rel=1e-7)


@pytest.mark.parametrize("limit", [None, 2, 15])
def test_with_too_many_levels_the_bound_is_the_linear_programme_of_split_slots(limit, on):
    from scipy.optimize import linprog

    rows, rate = slow_fading(200), math.sqrt(2)
    scenario = on(rows, relay_rate=rate, buffer_size=30, max_delay=limit)
    eye, none, ones = np.eye(200), np.zeros((200, 200)), np.ones(200)
    kept = np.hstack([2 * eye, -rate * eye, np.roll(eye, 1, axis=0) - eye])
    delay = np.concatenate([0 * ones, -(limit or 1e4) * rate * ones, ones])
    tops = [*np.transpose([UP[row] for row in rows]).ravel(), *30 * ones]
    best = linprog(
        np.repeat([0, -rate / 200, 0], 200),
        A_ub=np.vstack([np.hstack([eye, eye, none]), delay]),
        b_ub=[*ones, 0],
        A_eq=kept,
        b_eq=0 * ones,
        bounds=[(0, top) for top in tops],
    )
    found = relay_baselines.upper_bound(scenario)
    assert found.value == pytest.approx(-best.fun, rel=1e-6)
    assert "may split" in found.method


def test_a_long_deadline_is_kept_on_average_and_still_bounds(on, monkeypatch):
    scenario = on(slow_fading(1500), deadline=8)
    exact = relay_baselines.upper_bound(scenario).value
    mean_delay = relay_baselines.upper_bound(scenario.replace(deadline=None, max_delay=8)).value
    monkeypatch.setattr(hindsight, "_MOST_STATES", 128)
    relaxed = relay_baselines.upper_bound(scenario.replace(observe_snr=False))
    assert "on average" in relaxed.method
    assert exact <= relaxed.value < mean_delay
    # Of 40 good slots in a row, only the last 30 are near enough to the other link's.
    in_turn = on("s" * 40 + "r" * 40, deadline=30)
    assert relay_baselines.upper_bound(in_turn).value == pytest.approx(2 * 30 / 80)


def test_a_long_trace_has_the_bound_of_the_short_one_that_it_repeats(on, monkeypatch):
    rows = slow_fading(2501)
    short = relay_baselines.upper_bound(on(rows, max_delay=6)).value
    monkeypatch.setattr(hindsight, "_STRETCH", 64)
    long = relay_baselines.upper_bound(on(rows * 5, max_delay=6)).value
    assert short - 1e-9 <= long <= short * (1 + 1e-4)


def test_a_full_buffer_at_the_start_is_no_gift_however_dear_a_lap_is(on, monkeypatch):
    monkeypatch.setattr(trace_gain, "_WORK", 0)
    scenario = on("".join(row * 600 for row in "-rsr"), buffer_size=100)
    assert relay_baselines.upper_bound(scenario) == (
        pytest.approx(100 / 2400),
        True,
        hindsight.METHOD,
    )
    monkeypatch.setattr(trace_gain, "_LAPS_IF_ROUGH", 1)
    hasty = relay_baselines.upper_bound(scenario.replace(observe_snr=False))
    assert hasty.value > 100 / 2400
    assert "ran out of work" in hasty.method


def test_a_limit_that_never_binds_leaves_the_unlimited_optimum(on):
    scenario = on(slow_fading(300), buffer_size=None, max_delay=1e6)
    most = unlimited_optimum(scenario)[0].throughput
    assert relay_baselines.upper_bound(scenario).value == pytest.approx(most)


def test_no_baseline_passes_the_bound_at_its_own_delay(on):
    scenario = on(slow_fading(2000), buffer_size=20)
    for name in relay_baselines.available(scenario):
        policy = relay_baselines.make(name, scenario)
        if not policy.needs:
            made = simulate(policy, scenario, slots=200_000)
            most = relay_baselines.upper_bound(scenario.replace(max_delay=made.delay)).value
            assert 0 < made.throughput_ci[0] <= most < unlimited_optimum(scenario)[0].throughput


def test_other_modes_keep_the_papers_bound(on):
    assert "paper" in relay_baselines.upper_bound(on("sbr-", mode="mixed")).method
