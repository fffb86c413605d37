"""Training, saving and loading with several relays or a deadline."""

import dataclasses

import numpy as np
import pytest

import relay_agents
import relay_baselines
from relay_agents.training.relays.judge import RelayJudge
from relay_agents.training.relays.knowledge import RelayKnowledge
from relay_agents.training.relays.shaping import Shaper
from relay_agents.training.relays.traits import measure_scales
from relay_gym import Scenario
from relay_gym.kinds import problem_of

pytestmark = pytest.mark.filterwarnings("ignore:no checkpoint kept")

SHORT = {"simulation_slots": 1000}
# Each layout is compiled anew, so the tests share few.
PAIR = {"relays": 2, "deadline": 2, "observe_source_snr": True}


@pytest.fixture(scope="module")
def pair(train_tiny):
    return train_tiny("RelayFixed-v0", "dqn", fields=PAIR)


def seen_in(scenario):
    return relay_agents.make_vec_env(scenario, 64, seed=0).reset()


@pytest.mark.parametrize(
    ("algo", "fields", "settings"),
    [
        ("dqn", {"relays": 2, "buffer_size": None}, {}),
        ("ppo", PAIR | {"max_delay": 2}, {}),
        ("dqn", PAIR | {"correlation": 0.9}, {"tuned": False}),
    ],
)
def test_a_saved_agent_acts_as_it_did(train_tiny, tmp_path, algo, fields, settings):
    agent = train_tiny("RelayFixed-v0", algo, fields=fields, **SHORT, **settings)
    loaded = relay_agents.load(agent.save(tmp_path / "agent"))
    assert (loaded.scenario, loaded.history) == (agent.scenario, agent.history)
    seen = seen_in(agent.scenario)
    expected = agent.predict(seen, deterministic=True)[0].tolist()
    for model in (loaded, relay_agents.load_zip(tmp_path / "agent/model.zip")):
        assert model.predict(seen, deterministic=True)[0].tolist() == expected


def test_ppo_beats_forwarding_whenever_possible():
    scenario = Scenario.from_id("RelayNetwork-v0")
    agent = relay_agents.train(scenario, steps=100_000, checkpoints=1)
    greedy = relay_baselines.evaluate(relay_baselines.make("greedy", scenario), scenario)
    assert relay_baselines.evaluate(agent, scenario).throughput > greedy.throughput


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_snrs_reach_the_network_only_where_they_foretell_something(train_tiny, correlation):
    fields = PAIR | {"correlation": correlation}
    agent = train_tiny("RelayFixed-v0", "dqn", fields=fields, **SHORT)
    policy = agent.sb3_model.policy
    seen = np.array([[1, 1, r, 2, s, 1, 0] * 2 for r, s in [(3, 3), (4, 3), (3, 4)]], np.float32)
    features = policy.q_net.features_extractor(policy.obs_to_tensor(seen)[0])
    assert len(features.unique(dim=0)) == (3 if correlation else 1)


@pytest.mark.parametrize(
    "change",
    [{"relays": 3}, {"deadline": None}, {"observe_source_snr": False}, {"observe_snr": False}],
)
def test_an_agent_made_for_another_layout_is_refused_by_the_field(pair, change):
    ((name, value),) = change.items()
    with pytest.raises(ValueError, match=f"trained with {name}=.* has {name}={value}"):
        relay_baselines.evaluate(pair, pair.scenario.replace(**change))


def test_an_agent_for_one_relay_is_refused_in_a_network(agent):
    with pytest.raises(ValueError, match=r"trained with relays=1.* has relays=3"):
        agent.check_fits("RelayNetwork-v0")


def test_shaping_gives_a_round_trip_of_the_queues_no_edge_over_standing_still():
    scenario = Scenario(relays=2)
    shaper = Shaper(scenario, measure_scales(scenario, np.random.default_rng(0)))
    trip = [(0, 0), (0, 2), (50, 2), (120, 8), (4, 120), (0, 0)]
    seen = np.array([[[1, 0, 0, a, 1, 1, 3, b], [1, 0, 0, 0, 1, 1, 3, 0]] for a, b in trip], float)
    edges = [np.subtract(*shaper(seen[i], seen[i + 1], np.zeros(2))) for i in range(5)]
    assert edges[0] > 0
    assert sum(edges) == pytest.approx(0, abs=1e-9)


def test_a_simulated_score_is_not_fooled_by_buffers_that_start_full():
    scenario = Scenario(relays=2, buffer_size=3000, initial_queue=3000)

    def only_send(seen):
        return np.where(seen[:, 3] > seen[:, 7], 1, 3)

    judge = RelayJudge(problem_of(scenario), (True,), 1000, 0)
    assert judge(only_send).metrics.throughput == 0
    assert judge.confirm(only_send, True).metrics.throughput == 0


def test_full_scores_pick_the_agent_and_not_glances(train_tiny, monkeypatch, weights):
    glances, full, seen = iter([0.1, 0.9, 0.8, 0.2, 0.3]), [0.0, 0.4, 0.7, 0.0, 0.3], []
    scenario = Scenario(relays=2, buffer_size=2, observe_snr=False)
    base = RelayJudge(problem_of(scenario), (False,), 1000, 0)(
        relay_baselines.make("greedy", scenario)
    )

    def verdict(value):
        metrics = dataclasses.replace(base.metrics, throughput=value, throughput_ci=(0, 1))
        return base._replace(metrics=metrics, simulated=True)

    def glance(judge, model):
        seen.append(weights(model))
        return verdict(next(glances))

    monkeypatch.setattr(RelayKnowledge, "shortfall", lambda *_: None)
    monkeypatch.setattr(RelayJudge, "__call__", glance)
    monkeypatch.setattr(
        RelayJudge, "confirm", lambda _, m, __: verdict(full[seen.index(weights(m))])
    )
    agent = train_tiny("RelayNetwork-v0", checkpoints=8)
    assert [each.metrics.throughput for each in agent.history] == [0.1, 0.4, 0.7, 0.2, 0.3]
    assert agent.best == agent.history[2]
    assert (weights(agent.sb3_model), weights(agent.last_model)) == (seen[2], seen[4])
