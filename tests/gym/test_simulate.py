import dataclasses
import math
import os
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from relay_gym import Metrics, Scenario, simulate
from relay_gym.policies.rules import RulePolicy

UP = math.exp(-0.3)  # Pr{SNR ≥ 3} under Rayleigh fading at 10 dB


def rule(parameters, source_up, relay_up, capacity, queue, slot):
    """Use the link that is up. With both up, the relay above a level, with some probability."""
    level, probability = parameters[0], parameters[1]
    if not source_up:
        return 1.0, 10.0
    return (probability if relay_up and queue > level else 0.0), 10.0


def policy(scenario, level=0.0, probability=1.0):
    return RulePolicy(scenario, rule, np.array([level, probability]), seed=0)


def run(scenario, slots, seed=0, **settings):
    return simulate(policy(scenario, **settings), scenario, slots, seed)


def birth_and_death(packets, up, probability):
    """Throughput, delay and power of `rule` at level 0, from detailed balance."""
    fall = up * (1 - up) + up * up * probability
    rise = up * (1 - up) + up * up * (1 - probability)
    weights = np.concatenate([[1], up / fall * (rise / fall) ** np.arange(packets)])
    weights /= weights.sum()
    throughput = 2 * fall * (1 - weights[0])
    delay = 2 * weights @ np.arange(packets + 1) / throughput
    power = 10 * (up * weights[0] + (rise + fall) * (1 - weights[0]))
    return {"throughput": throughput, "delay": delay, "power": power}


@pytest.mark.parametrize(
    "fields",
    [
        {"source_rate": 1.3, "relay_rate": 0.7, "buffer_size": 6.5, "retransmit": False},
        {"mode": "mixed", "correlation": 0.9, "initial_queue": "uniform"},
        {"mode": "power", "buffer_size": 10},
    ],
)
def test_the_compiled_loop_equals_the_batched_one_on_the_same_fading(fields):
    def function(observations):
        relay = (observations[:, 0] == 0) | (observations[:, 1] > 0) & (observations[:, 3] > 3)
        return np.column_stack([relay - 0.5, 0 * relay]) if scenario.mode == "power" else relay

    scenario = Scenario(**fields)
    compiled = simulate(policy(scenario, level=3), scenario, 20_000, seed=4, lanes=20)
    batched = simulate(function, scenario, 20_000, seed=4, lanes=20)
    for name, value in dataclasses.asdict(compiled).items():
        if name.endswith("_ci"):  # a function's lanes may be coupled, which can only widen it
            assert np.ptp(getattr(batched, name)) >= np.ptp(value) * (1 - 1e-9), name
        elif name != "error":
            assert getattr(batched, name) == (value and pytest.approx(value, rel=1e-9)), name


@pytest.mark.parametrize("lanes", [1, 16])
def test_intervals_cover_the_truth_95_times_in_100(lanes):
    scenario, runs = Scenario(buffer_size=20), 300
    found = [
        simulate(policy(scenario, probability=0.6), scenario, 50_000, seed, lanes=lanes)
        for seed in range(runs)
    ]
    fewest, most = stats.binom.interval(0.999, runs, 0.95)
    for name, truth in birth_and_death(10, UP, 0.6).items():
        low, high = np.transpose([getattr(each, f"{name}_ci") for each in found])
        assert fewest <= np.sum((low <= truth) & (truth <= high)) <= most, name


def test_intervals_widen_with_correlation_in_time():
    scenario, runs = Scenario(buffer_size=20, correlation=0.99), 60
    found = [run(scenario, 50_000, seed) for seed in range(runs)]
    spread = np.std([each.throughput for each in found], ddof=1)
    claimed = np.mean([np.ptp(each.throughput_ci) for each in found]) / (2 * 2.04)
    assert claimed == pytest.approx(spread, rel=4 / math.sqrt(2 * runs))


@pytest.mark.parametrize("probability", [0.0, 0.45, 0.5], ids=["fast", "slow", "critical"])
def test_a_queue_that_never_settles_is_reported_as_unbounded(probability):
    for seed in range(10):
        metrics = run(Scenario(buffer_size=None), 200_000, seed, probability=probability)
        assert metrics.unbounded
        assert metrics.delay == math.inf


def test_bits_that_never_leave_count_as_outage():
    metrics = run(Scenario(buffer_size=None), 200_000, probability=0.0)
    assert metrics.outage == pytest.approx(1 - 2 * UP * (1 - UP), abs=np.ptp(metrics.throughput_ci))


@pytest.mark.parametrize(
    ("fields", "settings"),
    [
        ({}, {}),
        ({}, {"probability": 0.55}),
        ({}, {"level": 500}),
        ({"initial_queue": 10_000}, {}),
        ({"initial_queue": 1e9}, {}),
        ({"snr_db": -30}, {}),
    ],
)
def test_a_stable_queue_is_not_reported_as_unbounded(fields, settings):
    scenario = Scenario(buffer_size=None, **fields)
    assert not any(run(scenario, 200_000, seed, **settings).unbounded for seed in range(10))


@pytest.mark.parametrize(("probability", "unbounded"), [(0.5, True), (0.55, False)])
def test_many_short_lanes_tell_a_critical_queue_from_a_slow_stable_one(probability, unbounded):
    scenario = Scenario(buffer_size=None)
    for seed in range(3):
        metrics = simulate(policy(scenario, 0, probability), scenario, 10**6, seed, lanes=50)
        assert metrics.unbounded == unbounded


def test_a_small_outage_keeps_its_digits_and_queued_bits_are_not_lost():
    # With a long queue only two dead links waste a slot. The queue ends 2,000 bits up.
    scenario = Scenario(snr_db=30, buffer_size=1e4, initial_queue=1000)
    slots, outage = 10**7, math.expm1(-0.003) ** 2
    wasted = run(scenario, slots, level=3000).outage * slots
    assert wasted == pytest.approx(round(wasted), abs=1e-9)
    assert wasted == pytest.approx(outage * slots, abs=4 * math.sqrt(outage * slots))


def test_outage_is_the_share_of_the_full_rate_that_is_missed():
    metrics = run(Scenario(source_rate=1.3, buffer_size=4, retransmit=False), 100_000)
    assert metrics.dropped > 0
    assert metrics.outage == pytest.approx(1 - metrics.throughput / (2.6 / 3.3), abs=4 / 100_000)
    assert run(Scenario(mode="mixed"), 1000).outage is None


def test_a_hundred_times_the_slots_take_the_same_memory():
    def peak(slots):
        tracemalloc.start()
        run(Scenario(), slots)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    run(Scenario(), 1000)
    assert peak(6 * 10**7) < 1.1 * peak(6 * 10**5)


def test_a_seed_fixes_the_result_and_progress_reaches_one():
    scenario, shares = Scenario(), []
    first = simulate(policy(scenario, 0, 0.6), scenario, "1e4", seed=1, progress=shares.append)
    same, other = (run(scenario, 10_000, seed, probability=0.6) for seed in (1, 2))
    assert first == same != other
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_a_policy_gets_its_state_its_masks_and_its_mode():
    class Alternating:
        deterministic = True

        def predict(self, observations, state, episode_start, deterministic, action_masks):
            assert deterministic
            assert episode_start.all() == (state is None)
            assert action_masks.shape == (len(observations), 2)
            slot = state or 0
            return np.full(len(observations), slot % 2), slot + 1

    metrics = simulate(Alternating(), Scenario(snr_db=80), 1000)
    assert (metrics.throughput, metrics.delay, metrics.outage) == (1, 1, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"slots": 0}, "slots must be"),
        ({"lanes": 10**6}, "lanes must be"),
        ({"seed": -1}, "seed must be"),
        ({"policy": lambda seen: seen[:, 0] + 2}, "action must be 0"),
        ({"policy": lambda seen: [0, 0, 0]}, "actions must have shape"),
        ({"scenario": "RelayPower-v0"}, "made for fixed mode"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(**{"policy": policy(Scenario()), "scenario": "RelayFixed-v0"} | arguments)


def test_discarded_bits_count_against_the_delay_limit():
    metrics = Metrics(throughput=1, outage=0, delay=2, mean_queue=4, power=11, dropped=1)
    limits = Scenario(mode="power", max_delay=3.2)
    assert metrics.excess(limits) == pytest.approx({"delay": 0.25, "power": 0.1})
    assert metrics.keeps_limits(limits, tolerance=0.3)
    assert not metrics.keeps_limits(limits)


SCRIPT = """
import signal, sys
import numpy as np
from relay_gym import Scenario, simulate
from relay_gym.policies.rules import RulePolicy

def rule(parameters, source_up, relay_up, capacity, queue, slot):
    return (1.0 if queue > 0 else 0.0), 0.0

signal.signal(signal.SIGINT, signal.default_int_handler)
policy = RulePolicy(Scenario(), rule, np.zeros(1))
simulate(policy, Scenario(), 100)
try:
    print("running", flush=True)
    simulate(policy, Scenario(), 10**12)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_a_long_run_answers_ctrl_c_and_the_next_process_compiles_nothing(tmp_path):
    def log_of_an_interrupted_run():
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
        command = [sys.executable, "-c", SCRIPT]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as process:
            try:
                log = ""
                while (line := process.stdout.readline()) not in ("running\n", ""):
                    log += line
                with pytest.raises(subprocess.TimeoutExpired):
                    process.wait(0.2)
                process.send_signal(signal.SIGINT)
                assert process.communicate(timeout=60)[0] == "interrupted\n"
            finally:
                process.kill()
        return log

    assert "data saved" in log_of_an_interrupted_run()
    second = log_of_an_interrupted_run()
    assert "data loaded" in second
    assert "data saved" not in second


def by_the_clock(parameters, source_up, relay_up, capacity, queue, slot):
    return (1.0 if slot % 1000 >= 600 else 0.0), 10.0


def test_lanes_that_end_within_a_frame_do_not_bias_a_schedule():
    scenario = Scenario(buffer_size=None)  # the source has more slots, so the relay never waits
    policy = RulePolicy(scenario, by_the_clock, (0.0,), scheduled=True)
    metrics = simulate(policy, scenario, slots=256 * 2500, lanes=256)
    half_width = metrics.throughput_ci[1] - metrics.throughput
    assert metrics.throughput == pytest.approx(0.4 * 2 * UP, abs=2 * half_width)
