import itertools
from collections import defaultdict

import numpy as np
import pytest
import torch
from torch import distributions, nn

from relay_baselines import NotExact, evaluate, make, policy_map, regret
from relay_gym import Scenario, simulate

FIXED = Scenario(buffer_size=12, observe_snr=False)
POWER = Scenario(mode="power", buffer_size=4, power_budget_db=7)


def patient(seen):
    return ((seen[:, 1] > 0) & (seen[:, 3] > 0)) | (seen[:, 3] >= 6)


class Net(nn.Module):
    """Float64 weights and dropout, which a caller must mind."""

    def __init__(self, head):
        super().__init__()
        self.layer, self.dropout, self.head = nn.Linear(4, 4).double(), nn.Dropout(), head
        self.layer.weight.data, self.layer.bias.data = (
            torch.eye(4).double(),
            torch.zeros(4).double(),
        )

    def forward(self, seen):
        return self.head(self.dropout(self.layer(seen)))


def scores(seen):
    return torch.stack([torch.zeros(len(seen)), 2.0 * patient(seen) - 1], dim=1)


class ForArrays(nn.Module):
    def forward(self, seen):
        return patient(torch.from_numpy(seen))


class Plain:
    def __init__(self, predict):
        self.predict = predict


KEYS = list(itertools.product((0, 1), (0, 1), (0,), (0, 2, 4, 6)))
ACTIONS = dict(zip(KEYS, patient(np.array(KEYS)).astype(int), strict=True))
TABLE = np.eye(2)[np.reshape(list(ACTIONS.values()), (2, 2, 4))]

CERTAIN = {
    "actions": Net(patient),
    "scores": Net(scores),
    "scores and value": Net(lambda seen: (scores(seen), seen[:, :1])),
    "scores and value in a list": Net(lambda seen: [scores(seen), seen[:, :1]]),
    "for arrays": ForArrays(),
    "predict(x)": Plain(lambda x: patient(x)),
    "predict(state)": Plain(lambda state: patient(state).tolist()),
    "predict with a mode": Plain(lambda x, deterministic=False: (patient(x), None)),
    "predict of scores": Plain(lambda x: np.eye(2)[patient(x).astype(int)] * 3),
    "dict of actions": ACTIONS,
    "dict of values": {key: [0.5, action] for key, action in ACTIONS.items()},
    "dict of dicts": {key: {1: action, 0: 0.5} for key, action in ACTIONS.items()},
    "function of a dict": lambda seen: [ACTIONS[tuple(each)] for each in seen],
    "function of an array": lambda x: TABLE[
        tuple((x[:, [0, 1, 3]] // [1, 1, 2]).astype(int).T)
    ].argmax(1),
}


@pytest.mark.parametrize("name", CERTAIN)
def test_each_way_to_write_a_policy_gives_its_score(name):
    policy = CERTAIN[name]
    found, right = regret(policy, FIXED), regret(patient, FIXED)
    assert (found.gap, found.metrics.delay) == pytest.approx((right.gap, right.metrics.delay))
    assert simulate(policy, FIXED, 200) == simulate(patient, FIXED, 200)
    assert getattr(policy, "training", True)


@pytest.mark.parametrize(
    "head",
    [
        lambda seen: distributions.Categorical(logits=scores(seen)),
        lambda seen: distributions.Bernoulli(logits=scores(seen)[:, 1:]),
        lambda seen: scores(seen).softmax(1) * 1.0001,
        lambda seen: (scores(seen).log_softmax(1), seen[:, 0]),
    ],
)
def test_a_distribution_is_read_and_sampled_or_gives_its_likeliest_action(head, within_interval):
    class Twin(Plain):
        def action_probabilities(self, seen):
            return scores(torch.tensor(seen)).softmax(1).numpy()

    found = evaluate(Net(head), FIXED)
    with pytest.warns(UserWarning, match="plays the likeliest of its action_probabilities"):
        twin = evaluate(Twin(patient), FIXED)
    assert found.throughput == pytest.approx(twin.throughput, rel=1e-6)
    assert within_interval(
        found.throughput, simulate(Net(head), FIXED, 4000, lanes=32).throughput_ci
    )
    assert evaluate(Net(head), FIXED, True) == evaluate(patient, FIXED)


@pytest.mark.parametrize("squashed", [False, True])
def test_a_normal_distribution_of_powers_is_exact(squashed, within_interval):
    def head(seen):
        law = distributions.Normal(torch.stack([seen[:, 3] - 1, seen[:, 2] / 8], dim=1), 0.4)
        tanh = [distributions.TanhTransform()] * squashed
        return distributions.TransformedDistribution(distributions.Independent(law, 1), tanh)

    exact, played = evaluate(Net(head), POWER), simulate(Net(head), POWER, 16_000, lanes=64)
    assert exact.throughput_ci is None
    assert within_interval(exact.throughput, played.throughput_ci)
    assert within_interval(exact.power, played.power_ci)


def test_what_cannot_be_told_from_a_module_is_said():
    with pytest.warns(UserWarning, match="highest is taken"):
        evaluate(Net(scores), FIXED, deterministic=False)
    with pytest.raises(ValueError, match="recurrent"):
        evaluate(Net(lambda seen: (scores(seen), seen[None])), FIXED)
    with pytest.raises(ValueError, match="Bernoulli"):
        evaluate(Net(lambda seen: seen[:, :1].sigmoid()), FIXED)
    with pytest.raises(ValueError, match="dim=-1"):
        simulate(Net(lambda seen: scores(seen).softmax(0)), FIXED)
    with pytest.raises(TypeError, match="no forward"):
        evaluate(nn.Module(), FIXED)
    with pytest.raises(NotExact, match="Beta"):
        evaluate(Net(lambda seen: distributions.Beta(seen[:, :2] + 1, 1)), POWER)


def test_a_table_serves_in_an_unlimited_buffer():
    unlimited = FIXED.replace(buffer_size=None)
    assert evaluate(ACTIONS, unlimited) == evaluate(patient, unlimited)


def test_a_table_with_a_default_is_not_filled_by_scoring():
    table = defaultdict(lambda: np.zeros(2), {key: [0.5, a] for key, a in ACTIONS.items() if a})
    assert evaluate(table, FIXED) == evaluate(patient, FIXED)
    assert len(table) == sum(ACTIONS.values())


@pytest.mark.parametrize("score", [evaluate, simulate, policy_map])
def test_an_entry_that_is_missing_where_the_policy_goes_is_named(score):
    lacking = {key: action for key, action in ACTIONS.items() if key != (1, 0, 0, 4)}
    with pytest.raises(KeyError, match=r"asked about the observation \[1, 0, 0, 4\]"):
        score(lacking, FIXED)


def test_a_table_over_a_continuous_queue_may_end_where_the_queue_does():
    def policy(seen, rows=6):
        return np.arange(rows)[seen[:, 3].astype(int)] >= 4

    mixed = Scenario(mode="mixed", buffer_size=7)
    right = evaluate(lambda seen: policy(seen, 13), mixed)
    with pytest.raises(IndexError, match="asked about"):
        evaluate(lambda seen: policy(seen, 5), mixed)
    with pytest.raises(IndexError, match="asked about"):  # a packet at 4 bits makes exactly 6
        evaluate(lambda seen: policy(seen) & (seen[:, 3] > 4), mixed)
    assert evaluate(policy, mixed, fallback=False).throughput == pytest.approx(
        right.throughput, rel=1e-3
    )


@pytest.mark.parametrize("score", [evaluate, simulate])
def test_an_error_inside_a_policy_keeps_its_type_and_names_the_observation(score):
    def fragile(seen):
        return [1 / (int(queue) - 4) > 0 for queue in seen[:, 3]]

    with pytest.raises(ZeroDivisionError, match=r"asked about the observation \[\d, \d, 0, 4\]"):
        score(fragile, FIXED)


def test_a_baseline_refuses_observations_of_another_shape():
    with pytest.raises(ValueError, match="shape"):
        make("greedy", FIXED).decide(np.zeros((3, 2)))


@pytest.mark.parametrize("key", [(1, 1, 0), (1, 1, 2, 0), b"bytes", ((1, 1, 0, 0), 1)])
def test_a_table_with_a_default_and_other_keys_is_refused(key):
    with pytest.raises(ValueError, match="keys such as"):
        evaluate(defaultdict(int, {key: 1}), Scenario(buffer_size=4))


@pytest.mark.parametrize("score", [evaluate, simulate])
@pytest.mark.parametrize(
    ("fields", "step"), [({}, 0.1), ({}, 1 / 3), ({"source_rate": 1.25, "observe_snr": False}, 0.2)]
)
def test_a_table_with_a_default_and_rounded_keys_is_refused(score, fields, step):
    rounded = [(1, 1, 2, x * step) if fields else (1, 1, x * step, 0) for x in range(60)]
    with pytest.raises(ValueError, match="keys such as"):
        score(defaultdict(int, dict.fromkeys(rounded, 1)), Scenario(buffer_size=5, **fields))


def test_a_table_with_a_default_may_lack_fractions_that_fit_its_keys():
    scenario = FIXED.replace(source_rate=0.3, relay_rate=0.3, buffer_size=3)
    queues = np.float32(np.arange(3, 8) * 0.3).tolist()
    table = defaultdict(int, {(up, 1, 0, queue): 1 for up in (0, 1) for queue in queues})
    twin = evaluate(lambda seen: seen[:, 1] * np.isin(seen[:, 3], queues) > 0, scenario)
    assert evaluate(table, scenario) == twin


def test_an_action_that_an_entry_with_a_default_lacks_has_that_value():
    table = {key: defaultdict(float, {1 - action: -1.0}) for key, action in ACTIONS.items()}
    assert evaluate(table, FIXED) == evaluate(patient, FIXED)
    assert {len(entry) for entry in table.values()} == {1}


def test_a_memory_that_the_start_of_an_episode_clears_is_found():
    class Previous:
        def predict(self, seen, state=None, episode_start=None, deterministic=False):
            before, self.before = seen if episode_start.all() else self.before, seen
            return patient(before), None

    with pytest.raises(NotExact, match="memory"):
        evaluate(Previous(), FIXED)
