import copy
import math
import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from relay_gym import Channel, RelayEnv, RelayVectorEnv, Scenario, doppler_correlation, simulate
from relay_gym.channels.feed import Feed, make_channel

# For each model, scipy's distribution of an amplitude whose square has mean 1.
AMPLITUDES = {
    ("rayleigh", None): stats.rayleigh(scale=math.sqrt(1 / 2)),
    ("nakagami", 0.5): stats.nakagami(0.5),
    ("nakagami", 1): stats.rayleigh(scale=math.sqrt(1 / 2)),
    ("nakagami", 2.7): stats.nakagami(2.7),
    ("rician", 0): stats.rayleigh(scale=math.sqrt(1 / 2)),
    ("rician", 4): stats.rice(math.sqrt(8), scale=math.sqrt(1 / 10)),
    ("rician", 100): stats.rice(math.sqrt(200), scale=math.sqrt(1 / 202)),
}
UP = math.exp(-0.3)  # Pr{SNR ≥ 3} under Rayleigh fading at 10 dB


def feed(lanes, **fields):
    return Feed(make_channel(Scenario(**fields)), np.random.default_rng(0), lanes)


def forward_at_once(observations):
    return observations[:, 3] > 0


def save_trace(folder, source, relay):
    np.save(folder / "links.npy", 10 * np.log10(np.column_stack([source, relay])))
    return folder / "links.npy"


@pytest.mark.parametrize(("fading", "shape"), AMPLITUDES)
def test_each_sampler_draws_scipys_distribution_on_independent_links(fading, shape):
    block = feed(100, fading=fading, fading_shape=shape, source_gain=0.5, relay_snr_db=20).draw(200)
    source, relay = block.source_snr.ravel() / 5, block.relay_snr.ravel() / 100
    for gains in (source, relay):
        assert stats.kstest(np.sqrt(gains), AMPLITUDES[fading, shape].cdf).pvalue > 1e-4
    assert abs(np.corrcoef(source, relay)[0, 1]) < 4 / math.sqrt(len(source))


@pytest.mark.parametrize(("fading", "shape"), AMPLITUDES)
def test_each_law_is_scipys_distribution(fading, shape):
    law = make_channel(Scenario(fading=fading, fading_shape=shape, relay_gain=0.4)).law()
    amplitude = AMPLITUDES[fading, shape]
    source, relay = amplitude.cdf(np.sqrt([3 / 10, 3 / 4]))
    expected = np.outer([source, 1 - source], [relay, 1 - relay])
    np.testing.assert_allclose(law.outage_states(2), expected, rtol=1e-9)
    capacity = amplitude.expect(lambda x: np.log1p(4 * x**2), lb=math.sqrt(3 / 4), ub=12)
    assert law.relay_given_up.expect(np.log1p, low=3) == pytest.approx(capacity, rel=1e-7)


@pytest.mark.parametrize("snr_db", [-30, 80])
@pytest.mark.parametrize("shape", [0.5, 300, 1e4])
@pytest.mark.parametrize("fading", ["nakagami", "rician"])
def test_a_law_has_its_mass_and_mean_at_the_extremes(fading, shape, snr_db):
    scenario = Scenario(fading=fading, fading_shape=shape, snr_db=snr_db)
    snr = make_channel(scenario).law().relay_given_up
    points = np.logspace(-300, 20, 65)
    np.testing.assert_allclose(snr.below(points) + snr.above(points), 1)
    assert snr.expect(lambda x: x, low=1e-300) == pytest.approx(scenario.relay_snr, rel=1e-9)


@pytest.mark.parametrize("k", [0, 3])
@pytest.mark.parametrize("rho", [0, 0.5, 0.95])
def test_the_autocorrelation_is_gauss_markovs_also_across_blocks(rho, k):
    lanes = 20_000
    run = feed(lanes, fading="rician", fading_shape=k, correlation=rho)
    snr = np.concatenate([run.draw(slots).relay_snr for slots in (1, 2, 3)])
    centred = (snr - 10) / (10 * math.sqrt(1 + 2 * k) / (1 + k))
    for lag in range(1, 6):
        products = centred[0] * centred[lag]
        theory = (rho ** (2 * lag) + 2 * k * rho**lag) / (1 + 2 * k)
        assert products.mean() == pytest.approx(theory, abs=4 * stats.sem(products))


@pytest.mark.parametrize("k", [0, 4])
def test_correlated_fading_is_stationary_from_the_first_slot(k):
    snr = feed(10_000, fading="rician", fading_shape=k, correlation=0.99).draw(20).source_snr
    for slot in (0, 19):
        assert stats.kstest(np.sqrt(snr[slot] / 10), AMPLITUDES["rician", k].cdf).pvalue > 1e-4


@pytest.mark.parametrize(("fading", "shape"), [("nakagami", 1), ("rician", 0)])
def test_m_of_1_and_k_of_0_give_rayleighs_throughput(fading, shape):
    # With room for one packet, each hop waits 1/UP slots on average to move 2 bits.
    scenario = Scenario(fading=fading, fading_shape=shape, buffer_size=2)
    metrics = simulate(forward_at_once, scenario, 40_000, lanes=100)
    assert metrics.throughput == pytest.approx(UP, abs=np.ptp(metrics.throughput_ci))


def test_only_independent_fading_says_that_it_is(tmp_path):
    fields = [{}, {"correlation": 0.1}, {"trace": save_trace(tmp_path, [1], [1])}, {"fading": Twin}]
    said = [make_channel(Scenario(**each)).independent_slots for each in fields]
    assert said == [True, False, False, False]


def test_the_doppler_helper_is_the_mean_over_clarkes_ring_of_scatterers():
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    ring = np.cos(2 * np.pi * 0.05 * np.cos(angles)).mean()
    assert doppler_correlation(50, 1e-3) == pytest.approx(ring)
    assert Scenario(correlation=doppler_correlation(1e-9, 1e-3)).correlation < 1
    with pytest.raises(ValueError, match=r"at most 0\.383"):
        doppler_correlation(500, 1e-3)


def test_a_trace_replays_its_part_in_order_from_a_seeded_offset(tmp_path):
    rows = np.arange(1, 11)
    path = save_trace(tmp_path, rows, 2 * rows)
    run = feed(200, trace=path, trace_part=(0.2, 0.7))
    blocks = [run.draw(slots) for slots in (3, 9)]
    source = np.concatenate([block.source_snr for block in blocks]).round()
    assert set(source[0]) == {3, 4, 5, 6, 7}
    assert np.array_equal(source[1:], np.where(source[:-1] == 7, 3, source[:-1] + 1))
    np.testing.assert_allclose(blocks[1].relay_snr, 2 * blocks[1].source_snr)
    again = feed(200, trace=path, trace_part=(0.2, 0.7)).draw(1)
    assert np.array_equal(again.source_snr.round(), source[:1])
    with pytest.raises(ValueError, match="holds none of the 10 rows"):
        RelayEnv(trace=path, trace_part=(0.5, 0.51))


def test_a_traces_law_is_the_joint_one_of_its_part(tmp_path):
    path = save_trace(tmp_path, [9, 9, 9, 1, 1], [9, 9, 1, 1, 9])
    law = make_channel(Scenario(trace=path, trace_part=(0, 0.8))).law()
    np.testing.assert_allclose(law.outage_states(2), [[0.25, 0], [0.25, 0.5]])


def test_a_trace_written_from_the_rayleigh_model_gives_rayleighs_results(tmp_path):
    rows = 200_000
    block = feed(1).draw(rows)
    scenario = Scenario(trace=save_trace(tmp_path, *block[:2]), buffer_size=2)
    error = 4 * math.sqrt(UP * (1 - UP) / rows)
    states = make_channel(scenario).law().outage_states(2)
    np.testing.assert_allclose(states, np.outer([1 - UP, UP], [1 - UP, UP]), atol=error)
    metrics = simulate(forward_at_once, scenario, rows, lanes=100)
    assert metrics.throughput == pytest.approx(UP, abs=error + np.ptp(metrics.throughput_ci))


def test_a_deep_copy_shares_the_trace_and_a_pickle_carries_it(tmp_path, rollout):
    path = save_trace(tmp_path, *feed(1).draw(200_000)[:2])
    env = RelayEnv(trace=path)
    env.reset(seed=0)
    path.unlink()
    tracemalloc.start()
    twin = copy.deepcopy(env)
    copied, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert copied < 200_000 * 16 / 4
    other, actions = pickle.loads(pickle.dumps(env)), [0, 1] * 300
    assert rollout(env, actions) == rollout(twin, actions) == rollout(other, actions)


class Twin(Channel):
    """Both links are up in even slots and down in odd ones."""

    def sample(self, rng, slots, lanes, state):
        start = state or 0
        snr = np.tile(15.0 * (np.arange(start, start + slots) % 2 == 0)[:, None], lanes)
        return snr, snr, start + slots


def test_a_users_channel_runs_in_both_envs_and_the_simulation():
    env = gym.make("RelayFixed-v0", fading=Twin)
    assert env.reset(seed=0)[0].tolist() == [1, 1, 4, 0]
    assert env.step(0)[0].tolist() == [0, 0, 0, 2]
    scenario = Scenario.from_json(env.unwrapped.scenario.to_json())
    vector = RelayVectorEnv(scenario, num_envs=3)
    assert vector.reset(seed=0)[0].tolist() == [[1, 1, 4, 0]] * 3
    assert simulate(forward_at_once, scenario, 1000).throughput == 0.5
    assert make_channel(scenario).law().outage_states(2).tolist() == [[0.5, 0], [0, 0.5]]


@pytest.mark.parametrize(
    ("snr", "message"),
    [(np.ones(512), "shape"), (np.full((512, 1), -3.0), "linear"), ([[np.nan]] * 512, "not nan")],
)
def test_a_users_channel_that_returns_nonsense_is_named(snr, message):
    class Broken(Channel):
        def sample(self, rng, slots, lanes, state):
            return snr, snr, None

    with pytest.raises(ValueError, match=rf"Broken\.sample must return .*{message}"):
        RelayEnv(fading=Broken).reset()


@pytest.mark.parametrize("name", ["absent_module:Model", "math:pi", "gaussian", dict])
def test_what_is_no_channel_is_refused(name):
    with pytest.raises(ValueError, match=r"^fading"):
        RelayEnv(fading=name)
