"""The optima of declared systems, each against another route."""

import itertools
import re
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from harvesting import Harvesting
from textbook import Inventory, Queue, Relays, RiverSwim

import relay_baselines as rb
import relay_gym as rg

NETWORK = {"snr_db": 5, "source_gain": (2, 1, 0.5), "relay_gain": (0.5, 1, 2), "packets": 5}


@pytest.mark.parametrize(
    ("system", "scenario"),
    [
        (
            Relays(10, (1,), (1,), packets=6, max_delay=3.1),
            rg.Scenario.from_id("RelayFixedDelay-v0", buffer_size=12),
        ),
        (Relays(**NETWORK), "RelayNetwork-v0"),
        (Relays(**NETWORK, max_delay=5), "RelayNetworkDelay-v0"),
    ],
    ids=["one relay", "network", "network with a delay limit"],
)
def test_a_released_scenario_has_the_same_optimum_when_it_is_declared(system, scenario):
    declared, released = rb.solve(system), rb.solve(scenario)
    assert declared.metrics.objective == pytest.approx(released.metrics.objective, abs=1e-8)
    assert declared.bound == pytest.approx(released.bound, abs=1e-8)
    assert declared.prices.get("delay", 0) == pytest.approx(released.delay_price, abs=1e-6)


class Unlimited(Harvesting):
    def limits(self):
        return {}


@pytest.mark.parametrize(
    ("system", "optimum"),
    [(Harvesting(), 0.374801272), (Unlimited(), 0.374946675), (Relays(cells=3), 0.749657911)],
    ids=repr,
)
def test_the_optima_of_a_separate_enumeration_are_met(system, optimum):
    best = rb.solve(system)
    assert best.metrics.objective == pytest.approx(optimum, abs=1e-9)
    assert best.metrics.objective <= best.bound < optimum + 1e-8
    assert best.upper_bound == best.bound
    assert best.proved
    assert not best.sees_more


@pytest.mark.parametrize("length", [2, 6, 60, 3000])
def test_river_swim_earns_the_time_that_a_birth_and_death_chain_spends_at_its_end(length):
    expected = (1 - 1 / 7) / (1 - 7.0**-length)
    assert rb.solve(RiverSwim(length)).metrics.objective == pytest.approx(expected, abs=1e-9)


def test_an_inventory_is_best_run_by_a_reorder_point_and_a_level():
    system = Inventory(min_service=None)
    rules = [
        system.policy(lambda s, low=low, high=high: high - s.stock if s.stock <= low else 0)
        for low, high in itertools.combinations(range(9), 2)
    ]
    best = rb.solve(system)
    least = min(rb.evaluate(rule, system).objective for rule in rules)
    assert best.bound <= best.metrics.objective == pytest.approx(least, abs=1e-9)
    with pytest.raises(AttributeError, match="bound"):
        best.upper_bound  # noqa: B018


@pytest.mark.parametrize("room", [60, 20_000])
def test_a_queue_with_power_to_spare_has_the_length_of_the_textbook(room):
    best, arrival, speed = rb.solve(Queue(room, max_power=2)), 0.4, 0.9
    length = arrival * (1 - arrival) / (speed - arrival)
    assert best.metrics.objective == pytest.approx(length, abs=1e-8)
    assert best.prices == {"power": 0}


@pytest.mark.parametrize(
    ("system", "field", "limit", "slope"),
    [
        (Queue(), "max_power", "power", lambda means: -1),
        (Inventory(min_service=0.97), "min_service", "service", lambda means: means["asked"]),
    ],
    ids=["from above", "a ratio from below"],
)
def test_a_price_is_the_slope_of_the_optimum_in_its_bound(system, field, limit, slope):
    best, bound = rb.solve(system), getattr(system, field)
    other = rb.solve(system.replace(**{field: bound + 1e-5})).metrics.objective
    assert best.metrics.levels[limit] == pytest.approx(bound, abs=1e-9)
    expected = best.prices[limit] * slope(best.metrics.means)
    assert (other - best.metrics.objective) / 1e-5 == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("system", "field", "beyond"),
    [
        (Relays(10, (1,), (1,), max_delay=1), "max_delay", 1 - 1e-4),
        (Inventory(shelf=2, min_service=0.99), "min_service", 1 + 1e-4),
    ],
    ids=["from above", "from below"],
)
def test_a_limit_that_no_policy_meets_is_refused_with_the_best_that_can_be(system, field, beyond):
    with pytest.raises(ValueError, match="no policy can meet the limit") as refusal:
        rb.solve(system)
    best = float(re.search(r"the best that one can meet is (\S+)", str(refusal.value))[1])
    assert rb.solve(system.replace(**{field: best})).metrics.objective > 0
    with pytest.raises(ValueError, match="no policy can meet the limit"):
        rb.solve(system.replace(**{field: best * beyond}))


@dataclass(frozen=True)
class Fined(Harvesting):
    """An action that moves nothing is fined, and acts as waiting does."""

    fine: float = 0

    maximize = "net"

    def step(self, s, action, draw):
        queue, measures = s.queue, super().step(s, action, draw)
        fined = action != "wait" and s.queue == queue
        return measures | {"net": -self.fine if fined else measures["delivered"]}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fine", [1, 1e9, 1e15])
def test_a_huge_fine_that_the_optimum_never_pays_costs_no_accuracy(fine):
    best = rb.solve(Fined(fine=fine))
    assert (best.metrics.objective, best.bound) == pytest.approx([0.374801272] * 2, abs=1e-9)


@dataclass(frozen=True)
class Lossless(Queue):
    """The least power at which hardly any job is lost."""

    max_loss: float = 1e-9
    max_waiting: float | None = None

    minimize = "power"

    def limits(self):
        loss = {"loss": rg.Limit("lost", at_most=self.max_loss)}
        if self.max_waiting is None:
            return loss
        return loss | {"waiting": rg.Limit("waiting", at_most=self.max_waiting)}

    def step(self, s, action, draw):
        return {"lost": s.jobs == self.room} | super().step(s, action, draw)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("room", "max_loss"), [(12, 1e-9), (20, 1e-9), (12, 1e-12)])
def test_a_limit_that_cannot_bind_changes_nothing_beside_one_on_a_rare_event(room, max_loss):
    alone, beside = (rb.solve(Lossless(room, max_loss=max_loss, max_waiting=x)) for x in (None, 99))
    assert beside.metrics.objective == pytest.approx(alone.metrics.objective, abs=1e-9)
    assert beside.prices == pytest.approx(alone.prices | {"waiting": 0}, rel=1e-5)
    assert beside.metrics.levels["loss"] == pytest.approx(max_loss, rel=1e-6, abs=0)


def test_a_bound_that_rounding_has_loosened_draws_the_warning():
    class Rarest(Lossless):
        minimize, limits = "lost", Queue.limits

    loosened = 0
    for room in range(14, 23):  # the processor decides at which of these the rounding shows
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                best = rb.solve(Rarest(room=room))
            except rb.NotExact:
                continue
        assert best.bound <= best.metrics.objective < 1e-13
        is_loose = best.metrics.objective - best.bound > 1e-6 * abs(best.bound)
        assert any("not pinned down" in str(each.message) for each in caught) == is_loose
        loosened += is_loose
    assert loosened


@dataclass(frozen=True)
class ForGood(rg.System):
    """The first choice is for good: 0.6 in each slot, or a coin between 0 and 1."""

    max_safe: float | None = None

    actions = ("safe", "gamble")
    maximize = "pay"

    def state(self):
        return {"place": 3}

    def limits(self):
        return {} if self.max_safe is None else {"safe": rg.Limit("safe", at_most=self.max_safe)}

    def step(self, s, action, draw):
        if s.place == 0:
            s.place = 1 if action == "safe" else 2 + draw(0.5)
        return {"pay": (0, 0.6, 0, 1)[s.place], "safe": s.place == 1}


def test_the_optimum_is_that_from_the_start_and_a_choice_for_good_is_charged_to_its_state():
    assert rb.solve(ForGood()).metrics.objective == pytest.approx(0.6)
    found = rb.regret(ForGood().policy(lambda s: "gamble"), ForGood())
    ((state, part),) = found.worst(1)
    assert (found.gap, state.place, part) == pytest.approx((0.1, 0, 0.1))


def test_limits_that_only_separate_runs_can_share_are_refused():
    with pytest.raises(rb.NotExact, match="only on average over separate runs"):
        rb.solve(ForGood(0.5))
    assert rb.upper_bound(ForGood(0.5)).value == pytest.approx(0.55)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("arrival", [0.1, 0.3, 0.6])
def test_an_optimum_of_0_beside_a_worse_choice_for_good_draws_no_warning(arrival):
    class PickALink(rg.System):
        actions, minimize = (0, 1), "lost"

        def state(self):
            return {"queue": 3, "link": 2}

        def step(self, s, action, draw):
            if not s.link:
                s.link = 1 + action
            elif action and s.queue:
                s.queue -= s.link == 1 or draw(0.5)
            jobs = s.queue + draw(arrival)
            s.queue = min(jobs, 3)
            return {"lost": jobs - s.queue}

    assert rb.solve(PickALink()).metrics.objective == 0


def test_something_per_nothing_meets_a_ratio_from_below():
    class Green(rg.System):
        actions, maximize = ("sun", "grid"), "profit"

        def limits(self):
            return {"green": rg.Limit("sent", at_least=5, per="bought")}

        def step(self, s, action, draw):
            sent = action == "grid" or draw(0.3)
            return {"sent": sent, "bought": action == "grid", "profit": sent - (action == "grid")}

    best = rb.solve(Green()).metrics
    assert (best.objective, best.levels) == (pytest.approx(0.3), {"green": np.inf})


@dataclass(frozen=True)
class TwoRooms(rg.System):
    """To change rooms costs much, so the best way to share the time changes ever more seldom."""

    actions = ("stay", "move")
    maximize = "pay"

    def state(self):
        return {"room": 1}

    def limits(self):
        return {"time": rg.Limit("inside", at_most=0.25)}

    def step(self, s, action, draw):
        s.room ^= action == "move"
        return {"pay": s.room - 5 * (action == "move"), "inside": s.room}


def test_an_optimum_that_no_run_of_a_usual_length_shows_comes_with_a_warning():
    with pytest.warns(UserWarning, match="a run of any usual length shows only one"):
        assert rb.solve(TwoRooms()).metrics.objective == pytest.approx(0.25, abs=1e-9)


@dataclass(frozen=True)
class Guess(rg.System):
    """Guess the next level of a chain from its last one."""

    transitions: tuple

    actions = (0, 1, 2)
    maximize = "right"

    def state(self):
        return {"guess": 2}

    def conditions(self):
        return {"level": rg.Markov(self.transitions)}

    def step(self, s, action, draw):
        right, s.guess = s.guess == s.level, action
        return {"right": right}


def test_a_condition_with_memory_is_foreseen_as_far_as_its_chain_allows():
    transitions = np.random.default_rng(0).dirichlet([1, 1, 1], 3)
    expected = np.linalg.matrix_power(transitions, 200)[0] @ transitions.max(axis=1)
    assert rb.solve(Guess(transitions)).metrics.objective == pytest.approx(expected, abs=1e-9)


def test_with_hidden_fields_the_optimum_sees_them_and_says_so():
    blind = Harvesting().replace(hidden=("battery",))
    best = rb.solve(blind)
    assert best.sees_more
    assert best.bound == rb.solve(Harvesting()).bound
    with pytest.raises(ValueError, match=r"hidden=\(\)"):
        best.policy.predict(rg.RelayEnv(blind).reset(seed=0)[0])


@dataclass(frozen=True)
class Gate(rg.System):
    """The masked action is a better one in each slot, seldom, once for good, or not at all."""

    helps: str

    actions = ("masked", "plain")
    maximize = "pay"

    def state(self):
        return {"through": 1}

    def allowed(self, s, action):
        return action == "plain"

    def step(self, s, action, draw):
        if self.helps == "seldom":
            return {"pay": -draw(1e-9) * (1 + (action == "plain"))}
        s.through |= action == "masked" and self.helps in ("once", "sooner")
        s.through |= self.helps == "sooner" and draw(0.1)
        return {"pay": 1 + s.through + (action == "masked" and self.helps == "always")}


@pytest.mark.parametrize(("helps", "optimum"), [("always", 2), ("once", 2), ("seldom", -1e-9)])
def test_an_optimum_that_needs_a_masked_action_comes_with_a_warning(helps, optimum):
    with pytest.warns(UserWarning, match="takes 'masked' at through=0, which `allowed` masks"):
        assert rb.solve(Gate(helps)).metrics.objective == pytest.approx(optimum, abs=0)


@pytest.mark.parametrize("helps", ["never", "sooner"])
def test_the_optimum_keeps_to_the_masks_if_that_costs_nothing_in_the_long_run(helps):
    with warnings.catch_warnings(action="error"):
        assert rb.solve(Gate(helps)).policy.action_probabilities([0]).tolist() == [[0, 1]]


def test_a_limit_of_none_binds_nothing_and_reports_its_figure():
    class Watched(Harvesting):
        def limits(self):
            return {"delay": rg.Limit("held", at_most=None, per="delivered")}

    best, free = rb.solve(Watched()), rb.solve(Unlimited()).metrics
    assert best.metrics.objective == free.objective
    assert best.prices == {}
    assert best.metrics.levels == {"delay": free.means["held"] / free.means["delivered"]}
    low, high = rg.simulate(best.policy, Watched(), 20_000, seed=0).levels_ci["delay"]
    assert best.metrics.levels["delay"] == pytest.approx((low + high) / 2, abs=high - low)
