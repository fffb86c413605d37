"""The arrays, the advantages and the rules, each held to a route that shares no code with them."""

import copy
import pickle
import re
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

import relay_baselines
import relay_gym as rg
from relay_baselines import NotExact
from relay_gym import Scenario
from relay_gym.challenges import Ferry, Pilot, RareOutage
from relay_gym.kinds import problem_of
from relay_gym.systems import Age, Arrivals, Battery, Noma, Rates, TwoWay


@dataclass(frozen=True)
class Fork(rg.System):
    """The worse road pays more at once, and there is no way back."""

    actions = ("left", "right")
    maximize = "pay"

    def state(self):
        return {"road": 2}

    def step(self, s, action, draw):
        pay = (100 * (action == "left"), 1, 2)[s.road]
        s.road = s.road or 1 + (action == "right")
        return {"pay": pay}


@dataclass(frozen=True)
class Fading(rg.System):
    """A link with memory, an objective to minimise, and a limit from below."""

    actions = ("wait", "send")
    minimize = "power"

    def state(self):
        return {"queue": 4}

    def conditions(self):
        return {"link": rg.Markov([[0.8, 0.2], [0.3, 0.7]]), "arrival": rg.Chance(0.3)}

    def limits(self):
        return {"served well": rg.Limit("sent", at_least=0.29)}

    def step(self, s, action, draw):
        sent = action == "send" and s.queue > 0 and draw(0.9 if s.link else 0.3)
        s.queue = min(s.queue - sent + s.arrival, 4)
        return {"power": action == "send", "sent": sent}


ONE_RELAY = [
    Scenario(buffer_size=16),
    Scenario.from_id("RelayFixedDelay-v0"),
    Scenario(source_rate=0.3, relay_rate=0.2, snr_db=-4, buffer_size=2.1, initial_queue=0.25),
    Scenario(buffer_size=12, retransmit=False, max_delay=2.2, relay_gain=0.6),
    Scenario(buffer_size=10, fading="nakagami", fading_shape=2, observe_source_snr=True),
    Scenario(buffer_size=10, initial_queue="uniform", observe_snr=False, arrival_credit=0.5),
    Scenario(deadline=4, buffer_size=None, snr_db=6),
]
NETWORKS = [
    Scenario(relays=2, buffer_size=6, snr_db=4, source_gain=(2, 0.5), initial_queue="uniform"),
    Scenario(relays=2, buffer_size=6, snr_db=5, max_delay=3),
    Scenario(relays=2, buffer_size=4, snr_db=5, deadline=3),
]
SYSTEMS = [Arrivals(), TwoWay(), Noma(), Age(), Battery(relays=1), Pilot(), Ferry(6), Fading()]
PROBLEMS = pytest.mark.parametrize("problem", [*ONE_RELAY, *NETWORKS, *SYSTEMS], ids=repr)


def priced(model, best):
    return model.rewards - sum(best.prices[name] * cost for name, cost in model.costs.items())


def value_iteration(model, rewards):
    """Each step is halved, so that it settles in a periodic chain too."""
    values = np.zeros(len(rewards))
    for _ in range(100_000):
        worth = rewards + (model.transitions @ values).reshape(rewards.shape)
        change = worth.max(axis=1) - values
        if np.ptp(change) < 1e-11:
            return change.mean(), worth
        values += (change - change[0]) / 2
    raise AssertionError("value iteration did not settle")


def long_run(model, probabilities):
    """The mean reward of a policy from the start, and its mean costs."""
    count, actions = probabilities.shape
    picks = sparse.kron(sparse.eye_array(count), np.ones((1, actions))) * probabilities.ravel()
    chain = (np.eye(count) + (picks @ model.transitions).toarray()) / 2
    for _ in range(25):
        chain = chain @ chain
        chain /= chain.sum(axis=1, keepdims=True)
    visits = (model.start @ chain)[:, None] * probabilities
    return (visits * model.rewards).sum(), [(visits * x).sum() for x in model.costs.values()]


def reward_of(problem, best):
    return problem_of(problem).objective.sign * best.metrics.objective


@PROBLEMS
def test_value_iteration_on_the_arrays_finds_the_optimum_and_its_advantages(problem):
    model, best = relay_baselines.mdp(problem), relay_baselines.solve(problem)
    assert model.transitions.sum(axis=1) == pytest.approx(1, abs=1e-12)
    gain, worth = value_iteration(model, priced(model, best))
    assert gain == pytest.approx(reward_of(problem, best), abs=1e-7)
    expected = worth - worth.max(axis=1, keepdims=True)
    assert best.advantages(model.observations) == pytest.approx(expected, abs=1e-6)


@PROBLEMS
def test_the_optimal_probabilities_earn_the_optimum_on_the_arrays(problem):
    model, best = relay_baselines.mdp(problem), relay_baselines.solve(problem)
    reward, costs = long_run(model, best.policy.action_probabilities(model.observations))
    assert reward == pytest.approx(reward_of(problem, best), abs=1e-8)
    assert all(cost < 1e-8 for cost in costs)


@PROBLEMS
def test_the_env_moves_only_as_the_arrays_allow(problem):
    model, shown = relay_baselines.mdp(problem), problem_of(problem).unpriced().scenario
    env = rg.RelayEnv(shown.replace(hidden=()) if isinstance(shown, Pilot) else shown)
    columns = ["capacity" not in name for name in model.observation_names]

    def state_of(observation):
        same = np.isclose(model.observations, observation, atol=1e-6)[:, columns].all(axis=1)
        [state] = np.flatnonzero(same)
        return state

    state, errors = state_of(env.reset(seed=0)[0]), []
    assert model.start[state] > 0
    for action in np.random.default_rng(0).integers(env.action_space.n, size=300):
        observation, reward, _, _, info = env.step(action)
        costs = [info[f"{name}_cost"] - x[state, action] for name, x in model.costs.items()]
        errors.append([reward - model.rewards[state, action], *costs])
        row, state = state * env.action_space.n + action, state_of(observation)
        assert model.transitions[row, state] > 0
    assert (np.abs(np.mean(errors, 0)) <= 4 * np.std(errors, 0) / 300**0.5 + 1e-12).all()
    assert all(each in env.observation_space for each in model.observations[::7])


def test_a_steps_regret_is_the_negative_of_its_advantage():
    env = relay_baselines.RecordRegret(gym.make("RelayFixedDelay-v0"))
    best, (observation, _) = relay_baselines.solve(env), env.reset(seed=0)
    for action in np.random.default_rng(0).integers(2, size=200):
        advantage = best.advantages(observation)[action]
        observation, *_, info = env.step(action)
        assert info["regret"] == pytest.approx(-advantage, abs=1e-9)


def test_an_action_that_loses_the_optimum_for_good_has_an_infinite_advantage():
    best = relay_baselines.solve(Fork())
    assert best.advantages([[0], [1], [2]]).tolist() == [[-np.inf, 0], [0, 0], [0, 0]]
    assert best.table().splitlines()[0] == "right if road = 0; else any action"


@pytest.mark.parametrize(
    ("problem", "observation"),
    [
        (Scenario(buffer_size=8), [1, 1, 3, 3]),
        (Scenario(buffer_size=8), [1, 1, 3, 10]),
        (Scenario(buffer_size=8), [1, 1, 3, np.nan]),
        (Scenario(buffer_size=8), [0.5, 1, 3, 2]),
        (Scenario(buffer_size=8), [1, 1, 3]),
        (Scenario(relays=2, buffer_size=4), [1, 1, 3, 6, 1, 1, 3, 0]),
        (Scenario(relays=2, buffer_size=4, deadline=2), [1, 1, 3, 2, 1, 0] * 2),
        (Arrivals(), [1, 1, 0, 99]),
        (Pilot(), [1, 1]),
    ],
)
def test_an_observation_that_cannot_occur_has_no_advantages(problem, observation):
    with pytest.raises(ValueError, match=r"never|numbers"):
        relay_baselines.solve(problem).advantages([observation])


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"mode": "mixed", "buffer_size": 8}, "continuous"),
        ({"buffer_size": None}, "unlimited"),
        ({"correlation": 0.5, "buffer_size": 4}, "not independent"),
        ({"outdated_csi": True, "buffer_size": 4}, "outdated_csi"),
    ],
)
def test_other_scenarios_are_refused_with_the_reason(fields, reason):
    scenario = Scenario(**fields)
    best = relay_baselines.solve(scenario)
    asks = (lambda: relay_baselines.mdp(scenario), best.table, lambda: best.advantages([[0] * 4]))
    for ask in asks:
        with pytest.raises(NotExact, match=reason):
            ask()


def test_a_power_or_a_schedule_has_no_probabilities():
    for name, mode, reason in (
        ("optimal", "power", "power"),
        ("conventional_2", "fixed", "schedule"),
    ):
        with pytest.raises(ValueError, match=reason):
            relay_baselines.make(name, Scenario(mode=mode)).action_probabilities([[1, 1, 3, 2]])


@pytest.mark.parametrize("problem", ["RelayNetworkLarge-v0", Battery(relays=4), Battery(relays=12)])
def test_arrays_past_the_cap_are_refused(problem):
    with pytest.raises(NotExact, match="the caps are 1,000,000 and 125,000,000"):
        relay_baselines.mdp(problem)


def test_the_cap_counts_only_the_states_that_a_small_system_reaches():
    class Roomy(Fork):
        def state(self):
            return {"road": 10**7}

    assert relay_baselines.mdp(Roomy()).observations.tolist() == [[0], [1], [2]]


def test_a_solution_keeps_its_answers_in_a_copy():
    best = relay_baselines.solve(Arrivals())
    assert pickle.loads(pickle.dumps(best)).table() == copy.deepcopy(best).table() == best.table()


def test_numpy_and_scipy_read_the_saved_arrays(tmp_path):
    model = relay_baselines.mdp(Fading())
    file = model.save(tmp_path / "model.NPZ")
    assert (sparse.load_npz(file) != model.transitions).nnz == 0
    with np.load(file) as stored:
        assert stored["version"] == 1
        assert tuple(stored["observation_names"]) == ("link", "arrival", "queue")
        assert np.array_equal(stored["served well_cost"], model.costs["served well"])
        for name in ("observations", "rewards", "start"):
            assert np.array_equal(stored[name], getattr(model, name))
    with pytest.raises(ValueError, match=r"\.npz or \.drn"):
        model.save(tmp_path / "model.txt")


def test_the_file_for_storm_holds_every_number(tmp_path):
    model = relay_baselines.mdp(Fading())
    head, body = model.save(tmp_path / "model.drn").read_text().split("@model\n")
    assert "@reward_models\nreward loss served_well_cost\n@nr_states\n21\n@nr_choices\n41\n" in head
    rows, figures = np.zeros((41, 20)), []
    for line in body.splitlines():
        if line.startswith("\taction"):
            figures.append([float(x) for x in line.split("[")[1].rstrip("]").split(",")])
        elif line.startswith("\t\t"):
            rows[len(figures) - 1, int(line.split(":")[0])] = float(line.split(":")[1])
    assert np.array_equal(rows, np.vstack([model.transitions.toarray(), model.start]))
    assert np.array_equal(
        np.transpose(figures[:-1]),
        [x.ravel() for x in (model.rewards, -model.rewards, *model.costs.values())],
    )
    assert re.findall("state (.*) init", body) == ["20 [0, 0, 0]"]


def holds(tests, named):
    """Reads "queue ≥ 4 and …" as Python does."""
    for name in sorted(named, key=len, reverse=True):
        tests = tests.replace(name, repr(float(f"{named[name]:.7g}")))
    for word, code in {" = ": " == ", "≥": ">=", "≤": "<=", "−": "-", ", or ": " or "}.items():
        tests = tests.replace(word, code)
    return eval(tests)


def stated(table, named, names, pick):
    """The probabilities that a reader takes from the table. `pick` takes one of equal actions."""
    if "source_up" in named:
        links = (
            "both links down",
            "only the relay's link up",
            "only the source's link up",
            "both links up",
        )
        up = named["source_up"], named["relay_up"]
        [rules] = [x.split(": ")[1] for x in table if links[int(2 * up[0] + up[1])] in x]
        names = [names[0] if up[0] else "wait", names[1] if up[1] else names[2]]
    else:
        [rules] = [x.split(": ")[1] for x in table if ": " in x and holds(x.split(": ")[0], named)]
    *tested, last = (each.split(" if ") for each in rules.split("; "))
    choice = next((x for x, tests in tested if holds(tests, named)), last[0].removeprefix("else "))
    if coin := re.fullmatch(r"(.*) with chance (.*) \(otherwise (.*)\)", choice):
        return [{coin[1]: float(coin[2]), coin[3]: 1 - float(coin[2])}.get(x, 0) for x in names]
    equal = [
        at for at, x in enumerate(names) if choice == "any action" or x in choice.split(" or ")
    ]
    return np.eye(len(names))[equal[pick]]


@pytest.mark.parametrize("pick", [0, -1])
@pytest.mark.parametrize("problem", [*ONE_RELAY[:6], Scenario(), Arrivals(), TwoWay()], ids=repr)
def test_whoever_follows_the_table_earns_the_optimum(problem, pick):
    model, best = relay_baselines.mdp(problem), relay_baselines.solve(problem)
    if isinstance(problem, Scenario):
        names = ["receive", "send", "wait" if problem.retransmit else "discard"]
    else:
        names = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in problem.actions]
    table = best.table().splitlines()
    rows = (dict(zip(model.observation_names, x, strict=True)) for x in model.observations)
    reward, costs = long_run(model, np.array([stated(table, x, names, pick) for x in rows]))
    # A coin is given to three digits.
    assert reward == pytest.approx(best.metrics.objective, abs=2e-4 if costs else 1e-8)
    assert all(cost < 2e-3 for cost in costs)
    assert len(table) <= 6


def test_the_table_under_a_delay_limit_names_its_coin():
    best = relay_baselines.solve("RelayFixedDelay-v0")
    chance = best.policy.action_probabilities([[1, 1, 3, 2]])[0, 1]
    assert best.table().splitlines()[0] == (
        f"both links up: send with chance {chance:.3f} (otherwise receive) if queue = 2; "
        "send if queue ≥ 4; else receive"
    )


@pytest.mark.parametrize(
    "problem",
    [
        Scenario(snr_db=70, buffer_size=20),
        RareOutage(relays=1, snr_db=70, source_gain=1, relay_gain=1),
    ],
)
def test_choices_that_differ_in_a_rare_outage_are_not_called_equal(problem):
    both_up = relay_baselines.solve(problem).table().splitlines()[0]
    assert "any action" not in both_up
    assert " or " not in both_up


def test_the_table_says_where_there_is_no_short_rule():
    assert relay_baselines.solve(Battery()).table().startswith("The optimum has no short rule")
    assert "% of the slots, the optimum has no short rule" in relay_baselines.solve(Rates()).table()


def test_end_components_that_tie_at_a_gain_of_0_bar_no_action():
    class Tied(Fork):
        def state(self):
            return {"road": 2, "stock": 1}

        def step(self, s, action, draw):
            pay = 0
            if s.road == 0:
                s.road, pay = (1, 0) if action == "left" else (2, 100)
            elif s.road == 1:
                stock = int(draw(0.5))
                pay, s.stock = stock - s.stock, stock
            return {"pay": pay}

    left, right = relay_baselines.solve(Tied()).advantages([0, 0])
    assert right == 0
    assert -101 < left < -99


def test_a_tiny_chance_of_an_outage_tells_two_actions_apart():
    class Rare(rg.System):
        actions, minimize = ("weak", "strong"), "outage"

        def state(self):
            return {"down": 1}

        def step(self, s, action, draw):
            outage, s.down = s.down, draw(5e-13 if action == "weak" else 1e-14)
            return {"outage": outage}

    assert relay_baselines.solve(Rare()).table().splitlines()[0] == "strong"


def test_a_system_that_solve_has_listed_counts_with_the_states_that_it_reaches():
    class Ring(Fork):
        def state(self):
            return {"road": 2 * 10**6}

        def step(self, s, action, draw):
            s.road = (s.road + 1) % 12_000
            return {"pay": action == "right"}

    with pytest.raises(NotExact, match=r"up to 2e.06 states.*after `solve`"):
        relay_baselines.mdp(Ring())
    assert relay_baselines.solve(Ring()).table() == "right"
    assert len(relay_baselines.mdp(Ring()).start) == 12_000


def test_a_solution_with_hidden_fields_describes_the_system_as_it_was_solved():
    chance = [0.9]

    class Gamble(Fork):
        hidden = ("road",)

        def step(self, s, action, draw):
            s.road = draw(0.5)
            return {"pay": 0.5 if action == "left" else draw(chance[0])}

    best = relay_baselines.solve(Gamble())
    chance[0] = 0.1
    assert relay_baselines.solve(Gamble()).table() == "left"
    assert (best.table(), best.advantages([0]).tolist()) == ("right", pytest.approx([-0.4, 0]))


def test_the_table_offers_no_masked_action():
    class Masked(Fork):
        def step(self, s, action, draw):
            pay, s.road = 1 + (s.road == 0 and action == "right"), 1
            return {"pay": pay}

        def allowed(self, s, action):
            return action == "left"

    assert relay_baselines.solve(Masked()).table() == "left"


def test_the_table_gives_small_values_whole_and_says_where_it_counts_positions():
    class Picking(Fork):
        def conditions(self):
            gains = rg.Levels({6e-6: 0.25, 1.2e-5: 0.25, 1.8e-5: 0.5})
            return {"gain": gains, "mode": rg.Levels({"off": 0.5, 5: 0.5})}

        def step(self, s, action, draw):
            return {"pay": (action == "left") == (s.gain > 1e-5 and s.mode == 5)}

    table = relay_baselines.solve(Picking()).table().splitlines()
    assert "gain ≥ 1.2e-05 and the position of mode = 1: left" in table
