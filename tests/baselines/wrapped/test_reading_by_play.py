"""A score is that of what the policy plays in its user's own loop, and leaves the policy alone."""

import itertools
import random
from collections import defaultdict, deque

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import distributions, nn

from relay_baselines import NotExact, evaluate, make, regret
from relay_gym import RelayEnv, Scenario, simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIXED = Scenario(buffer_size=12, observe_snr=False)
WEIGHTS = torch.tensor([-3.0, 3, 0, 0.4])


def lead(seen):
    return torch.as_tensor(seen) @ WEIGHTS - 2.5


def rule(seen):
    return (lead(seen) > 0).long().numpy()


def in_own_loop(act, slots=3000):
    """The throughput, and its standard error."""
    env, delivered = RelayEnv(FIXED), []
    seen = env.reset(seed=1)[0]
    for _ in range(slots):
        seen, *_, info = env.step(int(act(seen)))
        delivered.append(info["delivered"])
    return np.mean(delivered), np.reshape(delivered, (30, -1)).mean(axis=1).std() / 30**0.5


def agrees(metrics, played):
    error = np.hypot(played[1], np.ptp(metrics.throughput_ci) / 4)
    return metrics.throughput == pytest.approx(played[0], abs=4 * error)


class WithMode(nn.Module):
    def forward(self, seen, deterministic: bool = False):
        if deterministic:
            return (seen @ torch.tensor([-3.0, 3.0, 0.0, 0.4]) > 2.5).long()
        return (torch.rand(seen.shape[:-1]) < 0.5).long()


class Exported(WithMode):
    def forward(self, seen, deterministic=True):
        return super().forward(seen, deterministic)


class Dropping(nn.Module):
    def __init__(self):
        super().__init__()
        self.drop = nn.Dropout()

    def predict(self, seen, state=None, episode_start=None, deterministic=False):
        return rule(self.drop(torch.as_tensor(seen))), None


class Scoring(nn.Module):
    def forward(self, seen):
        return torch.stack([0 * lead(seen), lead(seen)], -1)


class HandsOn(nn.Module):
    """As a module does after torch.compile."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *arguments, **keywords):
        return self.inner(*arguments, **keywords)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize(
    ("make_policy", "mode", "words"),
    [
        (lambda: HandsOn(WithMode()), True, "likeliest action (deterministic=True)"),
        (lambda: torch.jit.script(WithMode()), True, "likeliest action (deterministic=True)"),
        (Exported, None, "deterministic=True by its own default"),
        (Dropping, None, "in evaluation mode; sampled (deterministic=False by its own default)"),
        (lambda: torch.jit.trace(Scoring(), torch.zeros(1, 4)), None, "the highest is taken"),
        (lambda: lambda x, deterministic=False: rule(x) * deterministic, True, "a function"),
    ],
)
def test_a_policy_is_scored_in_the_mode_that_its_line_gives(make_policy, mode, words):
    found = regret(make_policy(), FIXED, mode)
    assert found.metrics == evaluate(rule, FIXED)
    assert words in found.reading
    assert str(found).endswith(found.reading)
    assert str(found.metrics).endswith(found.reading)


@pytest.mark.parametrize(
    ("policy", "mode"),
    [
        (Scoring(), False),
        (rule, False),
        (lambda seen: np.array([random.random() < 0.5 for _ in seen]), True),
        (make("random", FIXED), True),
    ],
)
def test_a_named_mode_that_the_policy_lacks_draws_a_warning(policy, mode):
    with pytest.warns(UserWarning, match=f"no mode deterministic={mode}") as caught:
        simulate(policy, FIXED, 100, deterministic=mode)
    assert caught[0].filename == __file__
    simulate(policy, FIXED, 100)


@pytest.mark.parametrize("entry", [list, lambda row: dict(enumerate(row))])
def test_a_table_of_probabilities_is_sampled(entry):
    keys = itertools.product((0, 1), (0, 1), (0,), range(0, 13, 2))
    table = {key: entry([0.5, 0.5]) for key in keys}
    fair = evaluate(make("random", FIXED), FIXED).throughput
    assert evaluate(table, FIXED).throughput == pytest.approx(fair)
    assert evaluate(table, FIXED, deterministic=True).throughput == 0
    with pytest.raises(ValueError, match="holds probabilities, and also"):
        evaluate(defaultdict(lambda: [0.0, 0.0], {(1, 1, 0, 0): entry([0.5, 0.5])}), FIXED)


def test_scores_that_sum_to_one_in_some_states_are_not_sampled_there():
    class Values:
        def predict(self, seen):
            sends = float(rule(seen))
            return np.array([0.6, 0.4] if not sends else [0.0, 3.0])

    found = evaluate(Values(), FIXED)
    assert found == evaluate(rule, FIXED)
    assert "gives scores" in found.reading


def test_the_likeliest_action_of_a_squashed_normal_is_the_tanh_of_its_mean():
    def mean(seen):
        return torch.stack([seen[..., 3] - 1, 0 * seen[..., 3] + 0.3], -1)

    class Squashed(nn.Module):
        def forward(self, seen):
            normal, tanh = distributions.Normal(mean(seen), 1.0), distributions.TanhTransform()
            return distributions.Independent(distributions.TransformedDistribution(normal, tanh), 1)

    power = Scenario(mode="power", buffer_size=4)
    twin = simulate(lambda seen: mean(torch.as_tensor(seen)).tanh().numpy(), power, 500)
    assert simulate(Squashed(), power, 500, deterministic=True) == twin


def test_a_network_whose_rows_interact_is_scored_as_it_plays_one_observation():
    def act(seen):
        return Scoring()(seen).softmax(dim=0).argmax(-1).numpy()

    with pytest.warns(UserWarning, match="rows of a batch"):
        found = evaluate(act, FIXED)
    assert found == evaluate(rule, FIXED)
    assert "one observation at a time" in found.reading


def test_rows_that_interact_are_refused_if_one_observation_fails():
    norm = nn.BatchNorm1d(4)
    with pytest.raises(ValueError, match=r"depends on the other rows.*eval\(\)"):
        simulate(lambda seen: (norm(torch.as_tensor(seen))[:, 3] > 0).numpy(), FIXED)
    assert norm.num_batches_tracked == 0


class Clock:
    def __init__(self, turn):
        self.turn, self.inner = turn, {"slots": np.zeros(1)}

    def act(self, _):
        self.inner["slots"] += 1
        return int(self.inner["slots"][0] // self.turn % 2)


class Delayed:
    def __init__(self):
        self.frames = deque(maxlen=2)

    def act(self, seen):
        self.frames.append(seen.tolist())
        return int(self.frames[0][1] > 0 and seen[3] > 0)


class Cycling:
    def __init__(self):
        self.turns = itertools.cycle([0, 1])

    def act(self, _):
        return next(self.turns)


@pytest.mark.parametrize("agent", [lambda: Clock(1), lambda: Clock(1000), Delayed, Cycling])
def test_an_agent_with_one_memory_that_is_called_row_by_row_plays_in_one_run(agent):
    own = agent()
    found = regret(lambda batch: [own.act(each) for each in batch], FIXED, slots=16_000)
    assert "in one run" in found.reading
    assert sum(found.visits.values()) == pytest.approx(1)
    assert agrees(found.metrics, in_own_loop(agent().act, 18_000))


def test_a_module_with_a_hidden_row_for_each_run_is_simulated_in_batches():
    class Smoothed(Scoring):
        hidden = 0.0

        def forward(self, seen):
            self.hidden = 0.7 * self.hidden + super().forward(seen)
            return self.hidden

    found, twin = regret(net := Smoothed(), FIXED, slots=8000), Smoothed()
    assert "with memory of its own" in found.reading
    assert "at a time" not in found.reading
    assert "hidden" not in vars(net)
    assert agrees(found.metrics, in_own_loop(lambda seen: twin(seen).argmax()))


class Turns(nn.Module):
    def forward(self, seen, state=None):
        turn = torch.zeros(len(seen), dtype=torch.long) if state is None else 1 - state
        return turn, torch.zeros(len(seen)), turn


def turns(seen, hidden=None):
    turn = 0 if hidden is None else 1 - hidden
    return turn, turn


@pytest.mark.parametrize("policy", [Turns(), turns, lambda seen, h=0.0: (int(h), 1 - h)])
def test_a_returned_state_is_passed_back(policy):
    with pytest.raises(NotExact, match="state"):
        evaluate(policy, FIXED)
    found = simulate(policy, FIXED.replace(snr_db=80), 2000)
    assert found.throughput == pytest.approx(1)
    assert "a state that it gets back" in found.reading


def test_a_last_part_that_may_be_a_state_is_refused_and_a_value_is_not():
    class Unnamed:
        def predict(self, seen, before=None):
            turn = np.zeros(len(seen), int) if before is None else 1 - before
            return turn, turn

    class Masked(nn.Module):
        def forward(self, seen, mask=None):
            scores = Scoring()(seen)
            return scores if mask is None else scores.masked_fill(mask, -9), lead(seen)

    with pytest.raises(ValueError, match="name the parameter state"):
        evaluate(Unnamed(), FIXED)
    assert evaluate(Masked(), FIXED) == evaluate(rule, FIXED)


FILTER = gym.wrappers.utils.RunningMeanStd(shape=(4,))


def centred(batch):
    FILTER.update(batch)
    return (batch[:, 1] > 0) & (batch[:, 3] > FILTER.mean[3])


def test_scoring_leaves_filters_tables_generators_and_modes_as_they_were():
    table, rng, counts = defaultdict(int), np.random.default_rng(0), torch.zeros(2)

    def policy(batch):
        counts.add_(1)
        return [table[tuple(row)] + (rng.random() < 0.5) for row in batch]

    for each in (centred, policy):
        with pytest.raises(NotExact, match="memory"):
            evaluate(each, FIXED)
        regret(each, FIXED, slots=200)
    assert (FILTER.count, FILTER.mean.any(), len(table), counts.any()) == (1e-4, False, 0, False)
    assert rng.random() == np.random.default_rng(0).random()
    model = PPO("MlpPolicy", RelayEnv(FIXED))
    evaluate(model, FIXED), simulate(model, FIXED, 100)
    assert model.policy.training


def test_a_cache_a_log_and_the_last_answer_are_no_memory():
    class Noting:
        def __init__(self):
            self.cache, self.log = {}, []

        def predict(self, batch):
            self.log.append(len(batch))
            self.last = float(batch[0, 3])
            return [self.cache.setdefault(row.tobytes(), int(rule(row))) for row in batch]

    with pytest.warns(UserWarning, match="as if that list were a mere log"):
        found = evaluate(policy := Noting(), FIXED)
    assert found == evaluate(rule, FIXED)
    assert vars(policy) == {"cache": {}, "log": []}


def test_a_policy_that_takes_masks_from_an_env_of_its_own_is_refused():
    env = RelayEnv(FIXED)
    env.reset()
    with pytest.raises(ValueError, match="take them as an argument"):
        evaluate(lambda seen: int(env.action_masks()[1]), env)
    assert env.action_masks().shape == (2,)


def test_probabilities_that_the_play_contradicts_give_way_to_the_actions():
    class Swapped:
        predict = staticmethod(rule)

        def action_probabilities(self, seen):
            return np.eye(2)[1 - rule(seen)]

    with pytest.warns(UserWarning, match="does not play by its action_probabilities"):
        assert evaluate(Swapped(), FIXED) == evaluate(rule, FIXED)


def test_an_sb3_model_is_not_scored_by_a_distribution_that_it_does_not_play():
    class Overruled(ActorCriticPolicy):
        def _predict(self, seen, deterministic=False):
            return torch.as_tensor(rule(seen))

    with pytest.raises(NotExact, match="does not play by"):
        evaluate(PPO(Overruled, RelayEnv(FIXED)), FIXED)
    shifted = gym.spaces.Discrete(2, start=-1)
    env = gym.wrappers.TransformAction(RelayEnv(FIXED), lambda side: int(side >= 0), shifted)
    with pytest.raises(NotExact, match="starts at -1"):
        evaluate(model := PPO("MlpPolicy", env), env, wrapped=True)
    assert simulate(model, env, 100, wrapped=True).throughput == 0
    with pytest.raises(ValueError, match="starts at -1"):
        evaluate(Scoring(), env, wrapped=True)


def test_a_history_that_counts_only_once_it_is_long_is_memory():
    history = []

    def calibrating(seen):
        history.append(seen[3])
        return int(len(history) > 5000 and rule(seen))

    with pytest.raises(NotExact, match="memory of its own in a list"):
        evaluate(calibrating, FIXED)
    assert history == []


def test_a_flag_that_only_a_long_queue_sets_draws_a_warning_in_lanes():
    class Draining:
        drains = False

        def predict(self, seen):
            if seen[3] >= 250:
                self.drains = True
            return int(self.drains)

    with pytest.warns(UserWarning, match="lanes=1"):
        simulate(Draining(), FIXED.replace(buffer_size=300), 2000)


def test_an_argument_that_the_signature_hides_draws_a_warning():
    class Adapter:
        def predict(self, seen, **keywords):
            return keywords.get("action_masks", np.zeros((len(seen), 2)))[:, 1].astype(int)

    class Counting:
        def predict(self, seen, turn=0.0):
            return int(turn), 1 - turn

    for policy, words in [(Adapter(), "given action_masks"), (Counting(), "parameter state")]:
        with pytest.warns(UserWarning, match=words):
            evaluate(policy, FIXED)


def test_a_policy_that_sets_itself_up_does_so_once_and_still_works_afterwards():
    loads = itertools.count()  # compiled code, which scoring cannot put back

    class Loading:
        act = None

        def predict(self, seen):
            if self.act is None:
                self.act, _ = rule, next(loads)
            return self.act(seen)

    assert evaluate(policy := Loading(), FIXED) == evaluate(rule, FIXED)
    assert (next(loads), policy.act) == (1, None)
    lazy = nn.Sequential(nn.LazyLinear(2))
    assert evaluate(lazy, FIXED) == evaluate(lazy, FIXED)
    assert lazy(torch.zeros(4)).shape == (2,)


def test_an_online_learner_keeps_its_weights_and_its_optimiser():
    weight = nn.Parameter(torch.ones(1))
    optimiser = torch.optim.Adam([weight])

    def learning(seen):
        weight.sum().backward()
        optimiser.step()
        return rule(seen)

    simulate(learning, FIXED, 100)
    assert (weight.item(), len(optimiser.state)) == (1, 0)


def test_a_function_of_one_observation_is_not_misread_at_any_width_or_as_a_tuple():
    wide = FIXED.replace(observe_snr=True, observe_source_snr=True)
    found = simulate(lambda seen: (seen[1] > 0) & (seen[3] > 0), wide, 500)
    assert found == simulate(lambda batch: (batch[:, 1] > 0) & (batch[:, 3] > 0), wide, 500)

    class Pair:
        def predict(self, seen):
            return (1.0 if seen[3] > 0 else -1.0), 0.5

    power = Scenario(mode="power", buffer_size=4)
    assert simulate(Pair(), power, 500) == simulate(Pair().predict, power, 500)
