"""`evaluate`, `regret`, `simulate` and the recorders on declared systems, against each other."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from harvesting import Harvesting
from textbook import Inventory, Queue, RiverSwim

import relay_baselines as rb
import relay_gym as rg


def eager(s):
    return "send" if s.second and s.queue and s.battery else "receive"


RULES = {
    Harvesting(): eager,
    Inventory(): lambda s: {0: 0.5, 3: 0.5} if s.stock < 4 else 0,
    Queue(room=6): lambda s: 0.9 if s.jobs > 2 else 0.5,
}


def assert_within_its_interval(ends, value):
    """Twice the 95% interval, which is four standard errors."""
    assert abs(sum(ends) / 2 - value) <= ends[1] - ends[0] + 1e-12


@pytest.mark.parametrize("name", ["exact", "own"])
@pytest.mark.parametrize("system", RULES, ids=repr)
def test_the_exact_means_are_those_of_a_simulation(system, name):
    policy = system.policy(RULES[system]) if name == "own" else rb.make(name, system)
    exact, sampled = rb.evaluate(policy, system), rg.simulate(policy, system, 100_000, seed=0)
    for measure, mean in exact.means.items():
        assert_within_its_interval(sampled.means_ci[measure], mean)
    for limit, level in exact.levels.items():
        assert_within_its_interval(sampled.levels_ci[limit], level)


@pytest.mark.parametrize("system", RULES, ids=repr)
def test_the_costs_of_the_states_add_up_to_the_priced_gap(system):
    found, best = rb.regret(system.policy(RULES[system]), system), rb.solve(system)
    ((name, limit),), own = system.limits().items(), found.metrics
    gap = (best.metrics.objective - own.objective) * (1 if system.maximize else -1)
    assert found.gap == pytest.approx(gap)
    assert found.priced_gap == pytest.approx(gap + best.prices[name] * limit.cost(own.means))
    assert sum(found.by_state.values()) == pytest.approx(found.priced_gap)
    assert found.unexplained == pytest.approx(0, abs=1e-9)
    assert min(found.by_state.values()) > -1e-9


def test_the_costliest_state_is_where_the_rule_slips_in_the_systems_own_names():
    system = RiverSwim()
    found = rb.regret(system.policy(lambda s: "left" if s.place == 3 else "right"), system)
    ((state, part),) = found.worst(1)
    assert (state.place, part) == (3, pytest.approx(found.gap))
    assert "place=3" in str(found)


def test_the_share_of_a_minimised_measure_is_the_optimum_over_the_policys():
    system = Inventory(min_service=None)
    found = rb.regret(rb.make("top_up", system), system)
    assert found.share_of_optimum == found.optimum.metrics.objective / found.metrics.objective < 1


@dataclass(frozen=True)
class Pays(rg.System):
    actions: tuple
    maximize = "pay"

    def step(self, s, action, draw):
        return {"pay": action}


@pytest.mark.parametrize("pays", [(-1, 0), (-1, 2)])
def test_there_is_a_gap_and_no_share_where_the_optimum_is_0_or_the_signs_differ(pays):
    found = rb.regret(Pays(pays).policy(lambda s: -1), Pays(pays))
    assert (found.share_of_optimum, found.gap) == (None, pays[1] + 1)
    assert str(found).startswith(f"pay -1, a gap of {pays[1] + 1} to the optimum {pays[1]}\n")


def test_to_do_nothing_does_not_keep_a_ratio():
    idle = Harvesting().policy(lambda s: "wait")
    for found in (rb.evaluate(idle, Harvesting()), rg.simulate(idle, Harvesting(), 2000)):
        assert found.levels == {"delay": np.inf}
        assert not found.keeps_limits(Harvesting())
    found = rb.regret(idle, Harvesting())
    assert not found.feasible
    assert found.gap == found.priced_gap == pytest.approx(sum(found.by_state.values()))


def test_a_rule_serves_the_same_system_with_other_fields():
    rule, larger = Harvesting().policy(eager), Harvesting(packets=5, cells=4)
    assert rb.evaluate(rule, larger).means == rb.evaluate(larger.policy(eager), larger).means
    with pytest.raises(ValueError, match=r"s\.second is no field"):
        rb.evaluate(rule, Queue())
    with pytest.raises(ValueError, match="the policy was made for Harvesting"):
        rb.evaluate(rule, "RelayFixed-v0")


def test_a_rule_reads_the_fields_of_the_system_that_it_is_scored_on():
    @dataclass(frozen=True)
    class Offers(rg.System):
        offers: tuple
        actions, maximize = (False, True), "pay"

        def conditions(self):
            return {"offer": rg.Levels(dict.fromkeys(self.offers, 0.5))}

        def step(self, s, action, draw):
            return {"pay": action * (s.offer == "good")}

    # An observation has only the position of such a value.
    rule = Offers(("good", "bad")).policy(lambda s: s.offer == "good")
    assert rb.evaluate(rule, Offers(("bad", "good"))).objective == 0.5


def test_a_policy_with_memory_has_its_regret_sampled():
    system = Queue(room=6, max_power=1)
    coin = system.policy(lambda s: {0.5: 0.5, 0.9: 0.5})

    def tosses(observations):
        return np.random.randint(1, 3, len(observations))  # noqa: NPY002

    with pytest.raises(rb.NotExact):
        rb.regret(tosses, system)
    found = rb.regret(tosses, system, slots=50_000, seed=0)
    assert_within_its_interval(found.priced_gap_ci, rb.regret(coin, system).priced_gap)


def test_a_policy_behind_wrappers_is_scored_through_them():
    system = Queue(room=6)
    env = gym.wrappers.TransformObservation(rg.RelayEnv(system), lambda seen: seen / 6, None)
    found = rb.evaluate(lambda seen: 1 + (seen[:, 0] > 0.4), env, wrapped=True)
    assert found.means == pytest.approx(rb.evaluate(system.policy(RULES[system]), system).means)


def test_a_wrapper_that_overrules_actions_is_warned_of():
    class Overheats(gym.Wrapper):
        heat = 0

        def step(self, action):
            self.heat = (self.heat + 1) * (action == 2)
            return self.env.step(action if self.heat < 2 else 0)

    with pytest.warns(UserWarning, match="Overheats overrules actions, .* are the bare env's"):
        rb.RecordRegret(Overheats(rg.RelayEnv(Queue())))


@pytest.mark.parametrize("system", RULES, ids=repr)
def test_the_recorded_regret_has_the_priced_gap_as_its_mean(system):
    policy, slots = rb.make("random", system), 2000
    envs = rb.RecordVectorRegret(rg.RelayVectorEnv(system, num_envs=64, max_episode_steps=None))
    envs.reset(seed=0)
    envs.action_space.seed(0)
    regrets = [envs.step(envs.action_space.sample())[4]["regret"] for _ in range(slots)]
    assert envs.total_regret == pytest.approx(np.sum(regrets, axis=0))
    means = np.mean(regrets[slots // 4 :], axis=0)
    assert abs(means.mean() - rb.regret(policy, system).priced_gap) < 4 * means.std() / 8


@pytest.mark.parametrize("system", RULES, ids=repr)
def test_both_recorders_charge_the_optimum_nothing_and_sum_the_costs(system):
    best, ((name, _),) = rb.solve(system), system.limits().items()
    env = rb.RecordRegret(rg.RelayEnv(system))
    envs = rb.RecordVectorRegret(gym.vector.SyncVectorEnv([lambda: rg.RelayEnv(system)]))
    (seen, _), _, cost = env.reset(seed=0), envs.reset(seed=0), 0.0
    for slot in range(500):
        action = best.policy.predict(seen)[0] if slot < 300 else 0
        seen, *_, info = env.step(action)
        envs.step([action])
        cost += info[f"{name}_cost"]
        assert slot >= 300 or abs(info["regret"]) < 1e-7
    assert env.total_regret == pytest.approx(envs.total_regret[0])
    assert env.total_regret > 1
    assert env.violation == {name: pytest.approx(max(cost, 0))}
    assert env.constrained_regret == pytest.approx(env.total_regret + best.prices[name] * abs(cost))
    assert 0 < env.sampling_floor < env.constrained_regret


@dataclass(frozen=True)
class Server(rg.System):
    """Half of the slots must serve, so the optimum spends an energy of 1, and that price is 2."""

    actions = ("rest", "work", "waste")
    minimize = "energy"

    def limits(self):
        return {
            "service": rg.Limit("served", at_least=0.5),
            "load": rg.Limit("served", at_most=0.8),
        }

    def step(self, s, action, draw):
        return {"energy": {"rest": 0, "work": 2, "waste": 3}[action], "served": action != "rest"}


def regret_of(**probabilities):
    return rb.regret(Server().policy(lambda s: probabilities), Server())


def test_spending_more_is_a_positive_gap_and_a_share_below_one():
    found = regret_of(rest=0.5, waste=0.5)
    assert (found.gap, found.priced_gap, found.unexplained) == pytest.approx((0.5, 0.5, 0))
    assert found.feasible
    assert str(found).splitlines()[:4] == [
        "energy 1.5, 66.67% of the optimum 1",
        "service 0.5, at its limit",
        "load 0.5, 37.5% below its limit",
        "loses 0.5 at the only state",
    ]


def test_falling_below_a_lower_limit_is_charged_at_its_price():
    found = regret_of(rest=0.75, waste=0.25)
    assert (found.gap, found.priced_gap) == pytest.approx((-0.25, 0.25))
    assert not found.feasible
    assert "service 0.25, 50.0% below its limit" in str(found)
    assert "gains 0.5 by passing the limits" in str(found)


def test_staying_above_a_lower_limit_loses_what_no_choice_is_charged_for():
    found = regret_of(rest=0.25, work=0.75)
    assert (found.gap, found.priced_gap) == pytest.approx((0.5, 0))
    assert found.feasible
    assert "service 0.75, 50.0% above its limit" in str(found)
    assert "loses 0.5 by staying short of the limits" in str(found)
