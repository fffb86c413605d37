"""Training on a declared system, and its saved agents."""

import json
import shutil
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from harvesting import Harvesting
from textbook import Inventory, Queue, RiverSwim

import relay_agents
import relay_gym as rg
from relay_agents.training.judge import SystemJudge
from relay_agents.training.learner import Learner, own_torch_state
from relay_agents.training.settings import settings_for
from relay_agents.training.systems import CostMultipliers
from relay_baselines import evaluate, solve
from relay_gym.declared import problem as declared
from relay_gym.kinds import problem_of

pytestmark = pytest.mark.filterwarnings("ignore:no checkpoint kept", "ignore:the agent has learned")

TINY = {"steps": 2048, "checkpoints": 1, "net_arch": [8], "price_interval": 256}
COIN = """
import relay_gym as rg

class Coin(rg.System):
    actions, maximize = (0, 1), "won"

    def conditions(self):
        return {"side": rg.Chance(0.5)}

    def step(self, s, action, draw):
        return {"won": action == s.side}
"""


@dataclass(frozen=True)
class Offers(rg.System):
    """Half of the offers, which are worth 1 to 3, may be taken: all of the best, and some more."""

    unit: float = 1.0
    worth: object = (1, 2, 3)

    actions = (0, 1)
    minimize = "loss"

    def conditions(self):
        return {"offer": rg.Levels([0.25, 0.5, 0.25])}

    def limits(self):
        return {"rest": rg.Limit("spare", at_least=0)}

    def step(self, s, action, draw):
        return {"loss": -self.unit * action * self.worth[s.offer], "spare": 0.5 - action}


@pytest.fixture(scope="module")
def harvester():
    return relay_agents.train(Harvesting(cells=2), **TINY)


def saved(agent, tmp_path):
    return relay_agents.load(agent.save(tmp_path / "agent"))


def test_ppo_finds_the_randomised_optimum_under_a_bound_of_0_from_below():
    agent = relay_agents.train(Offers(unit=1e6), steps=60_000)
    assert agent.best.feasible
    assert not agent.deterministic
    # The best policy without a coin makes 0.75, and the optimum 0.75 + 0.25 · 2.
    assert -1.25e6 <= agent.best.metrics.objective < -1.15e6
    assert agent.best.metrics == evaluate(agent, Offers(unit=1e6))
    assert agent.best.prices == {"rest": pytest.approx(2e6, rel=0.5)}


def test_dqn_swims_up_the_river():
    agent = relay_agents.train(RiverSwim(4), "dqn", steps=15_000, checkpoints=2)
    assert agent.best.metrics.objective == pytest.approx(solve(RiverSwim(4)).metrics.objective)


def test_the_unit_of_the_rewards_changes_the_prices_alone(weights):
    small, large = (relay_agents.train(Offers(unit), **TINY) for unit in (2.0**-20, 2.0**20))
    assert weights(small.last_model) == weights(large.last_model)
    assert large.last.prices["rest"] == 2.0**40 * small.last.prices["rest"]


def test_nothing_of_the_solver_runs_while_the_learner_does():
    problem, called = problem_of(Inventory()), set()
    settings = settings_for(problem, "ppo", changes=TINY)
    sys.setprofile(lambda frame, event, _: called.add(frame.f_globals.get("__name__", "")))
    try:
        with own_torch_state():
            Learner(problem, "ppo", 0, settings).learn()
    finally:
        sys.setprofile(None)
    assert "relay_agents.training.systems" in called
    assert not [name for name in called if name.startswith("relay_baselines")]


def test_each_price_settles_where_its_mean_cost_is_0_and_that_of_a_slack_limit_vanishes():
    limits = dict.fromkeys(("tight", "slack", "never"), rg.Limit("any", at_most=0))
    changes = {"price_interval": 1, "limit_margin": 0, "steps": 2000}
    settings = settings_for(Queue(), "ppo", changes=changes)
    multipliers = CostMultipliers(limits, dict.fromkeys(limits, 1.0), settings)
    for _ in range(1000):
        # A made-up learner, which meets the first limit at the price 7.
        tight = np.array([-1.0, (7 / multipliers.prices["tight"]) ** 0.2])
        costs = {"tight_cost": tight, "slack_cost": np.array([-3.0, 1]), "never_cost": np.zeros(2)}
        multipliers.observe(costs, 2)
    assert multipliers.prices == pytest.approx({"tight": 7, "slack": 0, "never": 0}, abs=1e-3)


def test_a_price_does_not_run_away_while_the_policy_is_still_too_poor_for_its_limit():
    settings = settings_for(Queue(), "ppo")
    multipliers = CostMultipliers({"any": rg.Limit("any", at_most=0)}, {"any": 1.0}, settings)
    for _ in range(settings["steps"] // 10 // settings["price_interval"]):
        multipliers.observe({"any_cost": np.ones(8192)}, 8192)
    assert 2 < multipliers.prices["any"] < 10


@pytest.mark.parametrize("chance", [0, 1e-9])
def test_a_policy_that_keeps_a_ratio_by_doing_nothing_loses_to_one_that_breaks_it(chance):
    system = Harvesting()
    judge = SystemJudge(problem_of(system), (False,), 1000, 0)
    hoards = judge(system.policy(lambda s: "send" if s.queue == 3 else "receive"))
    seldom = {"receive": chance, "wait": 1 - chance}
    idles = judge(system.policy(lambda s: "send" if s.queue else seldom))
    assert idles.metrics.means["held"] <= 3 * idles.metrics.means["delivered"]
    assert not hoards.metrics.keeps_limits(system)
    assert not idles.feasible
    assert judge.rank(idles) < judge.rank(hoards)


def test_the_nearest_to_a_bound_of_0_wins_among_those_that_break_it():
    judge = SystemJudge(problem_of(Offers()), (False,), 1000, 0)
    every, most = (judge(Offers().policy(x)) for x in (lambda s: 1, lambda s: int(s.offer > 0)))
    assert (every.excess, most.excess) == pytest.approx((0.5, 0.25))
    assert judge.rank(every) < judge.rank(most)


def test_a_system_that_is_too_large_to_list_and_hides_a_field_trains(monkeypatch, tmp_path):
    def too_large(layout):
        raise declared.TooLarge("for this test")

    monkeypatch.setattr(declared, "listed", too_large)
    system = Harvesting(snr_db=11.5).replace(hidden=("battery",))
    agent = saved(relay_agents.train(system, simulation_slots=1000, **TINY), tmp_path)
    assert agent.best.metrics.objective_ci is not None
    assert agent.scenario.observation_names == ("first", "second", "queue")


def test_a_saved_agent_keeps_its_system_its_history_and_its_score(harvester, tmp_path):
    loaded = saved(harvester, tmp_path)
    assert (loaded.scenario, loaded.history) == (Harvesting(cells=2), harvester.history)
    assert loaded.best.prices == {"delay": loaded.best.delay_price}
    assert evaluate(loaded, loaded.scenario) == harvester.best.metrics
    zipped = relay_agents.load_zip(tmp_path / "agent" / "model.zip")
    assert evaluate(zipped, loaded.scenario, loaded.deterministic) == harvester.best.metrics


def test_an_agent_acts_and_is_saved_again_without_its_class(tmp_path):
    @dataclass(frozen=True)
    class Local(Offers):
        pass

    system = Local(worth=np.array([1, 2, 4]))
    agent = relay_agents.train(system, **TINY)
    loaded = saved(saved(agent, tmp_path), tmp_path / "again")
    assert "Local(" in repr(loaded)
    assert evaluate(loaded, system) == agent.best.metrics
    with pytest.raises(ValueError, match=r"Local.* is not at hand.*evaluate\(agent, system\)"):
        loaded.scenario  # noqa: B018


def test_an_edited_step_is_told(tmp_path):
    (file := tmp_path / "coin.py").write_text(COIN)
    agent = saved(relay_agents.train(f"{file}:Coin", **TINY), tmp_path)
    assert agent.channel_digest == problem_of(f"{file}:Coin").identity()
    file.write_text(COIN.replace("==", "!="))
    with pytest.warns(UserWarning, match="Coin has changed since the agent was trained"):
        agent.scenario  # noqa: B018


@pytest.mark.parametrize("reference", ["agent/beside.py:Coin", "agent.beside:Coin"])
def test_a_class_in_the_agents_folder_is_not_run(harvester, tmp_path, monkeypatch, reference):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    record = harvester.save("agent") / "agent.json"
    (tmp_path / "agent" / "beside.py").write_text("open('ran', 'w').close()")
    record.write_text(record.read_text().replace("harvesting:Harvesting", reference))
    with pytest.raises(ValueError, match="in the agent's folder"):
        relay_agents.load("agent").scenario  # noqa: B018
    assert not (tmp_path / "ran").exists()


def test_a_damaged_or_newer_record_is_refused(harvester, tmp_path):
    harvester.save(tmp_path / "whole")
    for part, change, message in [
        ("inputs", {"knots": [[0, 0]] * 4}, "rising knots"),
        ("scenario", {"actions": ["only"]}, "do not fit the network"),
        ("scenario", {"version": 2}, "version 2.*upgrade relay-gym"),
    ]:
        folder = shutil.copytree(tmp_path / "whole", tmp_path / "agent", dirs_exist_ok=True)
        record = json.loads((folder / "agent.json").read_text())
        record[part] |= change
        (folder / "agent.json").write_text(json.dumps(record))
        with pytest.raises(ValueError, match=message):
            relay_agents.load(folder)


def test_an_agent_fits_other_values_but_no_other_meanings(harvester, agent):
    class Reordered(Harvesting):
        actions = ("send", "receive", "wait")

    harvester.check_fits(Harvesting(snr_db=3, cells=9))
    for other, message in [
        (Reordered(), r"actions \('receive', 'send', 'wait'\), and Reordered has \('send'"),
        (Harvesting().replace(hidden=("queue",)), r"has \(first, second, battery\)"),
        (rg.Scenario(), "not on a Scenario"),
    ]:
        with pytest.raises(ValueError, match=message):
            evaluate(harvester, other)
    with pytest.raises(ValueError, match="trained on a Scenario, not on the system Harvesting"):
        evaluate(agent, Harvesting())


@pytest.mark.parametrize(
    ("system", "given", "message"),
    [
        (Queue(), {"algo": "sac"}, "sac needs continuous actions"),
        (Queue(), {"learn_potential": True}, "learn_potential is for a Scenario"),
        (Offers().replace(hidden=("offer",)), {}, "Offers shows no field"),
    ],
)
def test_what_cannot_be_trained_is_refused(system, given, message):
    with pytest.raises(ValueError, match=message):
        relay_agents.train(system, **given)


def test_the_vec_env_of_a_system_has_its_measures_masks_and_prices():
    env = relay_agents.make_vec_env(Inventory(), 3, seed=0, shelf=2)
    assert problem_of(env).scenario == Inventory(shelf=2)
    env.reset()
    env.set_attr("service_price", 10.0)
    seen, rewards, _, infos = env.step(np.array([0, 1, 2]))
    assert rewards == pytest.approx([-x["cost"] - 10 * x["service_cost"] for x in infos])
    assert env.action_masks().tolist() == (seen + np.arange(3) <= 2).tolist()
