"""Nothing but sampled slots reaches the learner, and scores do no more than pick a checkpoint."""

import dataclasses
import os
import sys

import numpy as np
import pytest
from scipy import stats

from relay_agents.training import judge
from relay_agents.training.learner import Learner
from relay_agents.training.multipliers import Multipliers
from relay_agents.training.relays.knowledge import RelayKnowledge
from relay_agents.training.relays.shaping import Shaper
from relay_agents.training.relays.traits import measure_scales
from relay_agents.training.settings import settings_for
from relay_baselines import scoring
from relay_gym import Metrics, Scenario
from relay_gym.channels.fading import Fading
from relay_gym.problem import Limit

pytestmark = pytest.mark.filterwarnings("ignore:no checkpoint kept")


def score(throughput, delay, error=None):
    interval = error and (delay - error, delay + error)
    return Metrics(
        throughput=throughput,
        outage=None,
        delay=delay,
        mean_queue=throughput * delay,
        power=1.0,
        dropped=0.0,
        delay_ci=interval,
    )


@pytest.fixture
def scripted(monkeypatch, train_tiny, weights):
    """Train while checkpoint k gets the k-th score. Returns the agent and the weights of each."""

    def train(scores, env_id="RelayFixedDelay-v0", fields=None):
        seen = {}

        def evaluate(model, scenario, deterministic, **options):
            seen[model.num_timesteps] = weights(model)
            return scores[len(seen) - 1]

        monkeypatch.setattr(scoring, "evaluate", evaluate)
        monkeypatch.setattr(RelayKnowledge, "shortfall", lambda *_: None)  # it follows the training
        return train_tiny(env_id, fields=fields, checkpoints=100), list(seen.values())

    return train


def test_the_scenarios_prices_change_nothing(scripted):
    scores = [score(1, 1)] * 5
    other = {"delay_price": 3.0, "power_price": 7.0, "arrival_credit": 0.5}
    agent, registered = scripted(scores, "RelayPowerDelay-v0")
    assert agent.scenario.delay_price > 0
    assert scripted(scores, "RelayPowerDelay-v0", other)[1] == registered
    assert registered[0] != registered[-1]


def test_scores_change_nothing_that_is_learned(scripted):
    _, exact = scripted([score(0.9, 3.0)] * 5)
    _, noisy = scripted([score(0.1 * k, 10.0 * k, error=k) for k in range(1, 6)])
    assert exact == noisy
    assert exact[0] != exact[-1]


def test_neither_the_solver_nor_the_paper_runs_during_training(scripted):
    called = set()
    sys.setprofile(lambda frame, event, _: called.add(frame.f_code))
    try:
        scripted([score(1, 1)] * 5, "RelayPowerDelay-v0")
    finally:
        sys.setprofile(None)
    files = {code.co_filename for code in called}
    assert judge.__file__ in files
    known = {file for file in files if f"{os.sep}relay_baselines{os.sep}" in file}
    assert known == {scoring.__file__}  # which only hands each checkpoint to the script
    assert Fading.sample.__code__ in called
    assert Fading.law.__code__ not in called


@pytest.mark.parametrize(
    ("scores", "best", "feasible"),
    [
        ([(0.5, 2), (0.9, 3.2), (0.8, 3.0), (0.7, 2.5), (0.95, 9)], 2, True),
        ([(0.5, 9), (0.4, 3.2), (0.8, 4.0), (0.0, 0.0), (0.95, 9)], 1, False),
        ([(0.5, 2, 0.1), (0.9, 3.05, 0.1), (0.6, 2, 0.1), (0.8, 2.9, 0.1), (0.7, 2, 0.1)], 3, True),
    ],
    ids=["most throughput within the limit", "else the nearest", "with its whole interval"],
)
def test_the_agent_has_the_weights_of_the_best_checkpoint(
    scripted, weights, scores, best, feasible
):
    agent, seen = scripted([score(*each) for each in scores])
    assert agent.best == agent.history[best]
    assert agent.best.feasible is feasible
    assert weights(agent.sb3_model) == seen[best] != seen[-1]
    assert agent.last.metrics.throughput == scores[-1][0]


def test_the_prices_settle_where_the_sampled_costs_meet_the_limits():
    scenario = Scenario(mode="power", max_delay=5)
    changes = {"price_interval": 1, "limit_margin": 0, "learn_potential": False}
    settings = settings_for(scenario, "ppo", changes=changes)
    multipliers = Learner(scenario, "ppo", 0, settings).knowledge.env.multipliers
    for _ in range(1000):
        # A made-up learner, which meets the limits at the prices 0.002 and 3.
        delay = 5 * (0.002 / multipliers.prices["delay"]) ** 0.3
        power = scenario.power_budget * (3 / multipliers.prices["power"]) ** 0.3
        columns = {"queue": delay, "delivered": 1.0, "power": power}
        assert multipliers.observe({key: np.array([value]) for key, value in columns.items()}, 1)
    assert multipliers.prices == pytest.approx({"delay": 0.002, "power": 3}, rel=1e-6)


def test_any_named_limits_get_their_multipliers_also_from_below():
    limits = {
        "service": Limit("served", at_least=0.5, per="asked"),
        "heat": Limit("warmth", at_most=-2.0),
        "wear": Limit("worn", at_most=4.0),
    }
    changes = {"price_interval": 1, "limit_margin": 0}
    settings = settings_for(Scenario(), "ppo", tuned=False, changes=changes)
    multipliers = Multipliers(limits, dict.fromkeys(limits, 1.0), settings)
    for _ in range(1000):
        # A made-up learner, which meets two limits at the prices 7 and 0.1, and is within a third.
        service, heat, _ = multipliers.prices.values()
        means = {"asked": 2, "served": (service / 7) ** 0.3, "warmth": -2 * (heat / 0.1) ** 0.3}
        multipliers.observe({key: np.array([x]) for key, x in (means | {"worn": 1}).items()}, 1)
    assert multipliers.prices == pytest.approx({"service": 7, "heat": 0.1, "wear": 0}, abs=1e-3)


@pytest.mark.parametrize(
    ("fields", "spread"),
    [({}, True), ({"max_delay": 3}, False), ({"buffer_size": 1e5}, False)],
)
def test_queues_start_anywhere_only_in_a_buffer_that_a_policy_can_use(fields, spread):
    scenario = Scenario(**fields)
    env = Learner(scenario, "ppo", 0, settings_for(scenario, "ppo")).knowledge.env
    env.seed(0)
    queues = np.concatenate([env.reset()[:, 3] for _ in range(20)])
    if spread:
        packets = np.bincount((queues / 2).astype(int), minlength=61)
        assert len(packets) == 61
        assert stats.chisquare(packets).pvalue > 1e-4
    else:
        assert not queues.any()


def shaped_rewards(trips, rewards):
    """Each row of `trips` is one env's queue over time. All envs meet the same channel state."""
    scales = measure_scales(Scenario(), np.random.default_rng(0))
    shaper = Shaper(Scenario(), dataclasses.replace(scales, packet=1))
    seen = np.array([[[1, 1, 3, queue] for queue in trip] for trip in trips], np.float32)
    slots = range(seen.shape[1] - 1)
    return np.transpose([shaper(seen[:, i], seen[:, i + 1], np.array(rewards)) for i in slots])


def test_shaping_gives_a_round_trip_of_the_queue_no_edge_over_standing_still():
    trip = [0, 2, 50, 500, 120, 7, 0] * 3
    travelled, stood, earned = shaped_rewards([trip, [0] * 21, [50] * 21], [0.0, 0.0, 0.5])
    assert travelled[0] > stood[0]
    assert travelled.sum() == pytest.approx(stood.sum(), abs=1e-9)
    assert earned - stood == pytest.approx(0.5)


def test_shaping_takes_away_what_a_channel_state_pays_to_everyone():
    first, *later = shaped_rewards([[4] * 5], [3.0])[0]
    assert first == 3
    assert later == pytest.approx([0, 0, 0], abs=1e-6)
