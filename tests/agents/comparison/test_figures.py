"""The numbers that a comparison draws, against closed forms and the solver."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

import relay_baselines
import relay_gym as rg
from relay_agents import Comparison, compare
from relay_agents.comparison import figures, page
from relay_agents.comparison.planning import SweepWarning
from relay_agents.comparison.records import Step
from relay_agents.report.plots import as_png
from relay_baselines.plot_style import new_figure
from relay_gym import Scenario

pytestmark = pytest.mark.usefixtures("_no_pictures")

SMALL = Scenario(buffer_size=6)
GREEDY = "Forward whenever possible"


@dataclass(frozen=True)
class Sender(rg.System):
    """To send in a share w of the slots delivers w (1 − loss), and spends 2w."""

    loss: float = 0.1
    budget: float = 2.0

    actions = ("wait", "send")
    maximize = "delivered"

    def state(self):
        return {"busy": 1}

    def limits(self):
        return {"drain": rg.Limit("energy", at_most=self.budget)}

    def step(self, s, action, draw):
        s.busy = int(action == "send")
        lost = s.busy and draw(self.loss)
        return {"delivered": s.busy - lost, "$lost^$": lost, "energy": 2 * s.busy, "debt": -lost}

    def baselines(self):
        return {"idle": lambda s: "wait", "eager": lambda s: "send"}


class Lagging:
    """It has a memory, and so is simulated."""

    def predict(self, seen, state=None, episode_start=None, deterministic=False):
        source_up, relay_up, _, queue = seen.T
        sends = (relay_up > 0) & (queue > 0) & ((source_up == 0) | (queue >= 4))
        return sends.astype(int), queue.copy()


def sweep(problem, policies, **values):
    return compare(problem, policies, sweep=values, jobs=1, baselines=False, slots=20_000)


def names(result):
    return [panel.name for panel in figures.panels(result)]


def test_a_sweep_draws_each_measure_of_the_optimum_and_of_a_policy(drawn, curves):
    result = sweep(SMALL, "greedy", snr_db=[30, 0, 10])
    assert names(result) == ["outage", "throughput", "delay", "power", "share"]
    scenarios = [SMALL.replace(snr_db=each) for each in (0, 10, 30)]
    scores = {
        "optimum": [relay_baselines.solve(each).metrics for each in scenarios],
        GREEDY: [relay_baselines.evaluate(relay_baselines.make("greedy", x), x) for x in scenarios],
    }
    for measure in names(result)[:4]:
        assert curves(result, measure) == {
            label: ([0, 10, 30], pytest.approx([getattr(x, measure) for x in own], rel=1e-9, abs=0))
            for label, own in scores.items()
        }
    assert [drawn(result, x).get_yscale() for x in ("outage", "throughput")] == ["log", "linear"]


def test_a_system_has_a_panel_for_each_mean_and_level_with_a_log_axis_over_decades(drawn, curves):
    losses = [1e-6, 1e-3, 0.5]
    result = sweep(Sender(), "eager", loss=losses)
    assert sorted(names(result)) == ["debt", "delivered", "drain", "energy", "lost", "share"]
    assert curves(result, "lost")["eager"] == (losses, pytest.approx(losses))
    assert curves(result, "drain")["optimum"] == (losses, pytest.approx([2, 2, 2]))
    assert [x for x in names(result) if drawn(result, x).get_yscale() == "log"] == ["lost"]
    as_png(page.headline(result), dpi=20)  # as mathematics, the measure's name would not parse


def test_a_level_is_drawn_and_listed_though_no_limit_bounds_it(curves):
    result = sweep(Sender(), "eager", loss=[0.1, 0.2])
    for metrics in [run.score.metrics for run in result.runs]:
        metrics.levels["price"] = metrics.means["energy"] / metrics.objective
    result = replace(result)
    assert curves(result, "price") == {"eager": ([0.1, 0.2], pytest.approx([2 / 0.9, 2 / 0.8]))}
    assert "price" in str(result)


def test_an_exact_zero_on_a_log_axis_is_an_upper_bound_below_all_other_values(curves):
    drawn = curves(sweep(Sender(), ["idle", "eager"], loss=[1e-4, 0.5]), "lost")
    assert "idle" not in drawn
    places, heights = drawn["idle, upper bound: 0 or too small to resolve"]
    assert places == [1e-4, 0.5]
    assert all(0 < height < 1e-4 for height in heights)


@pytest.mark.parametrize(
    ("scenario", "policy"), [(SMALL, Lagging()), (SMALL.replace(relays=2), "max_max,label=Lagging")]
)
def test_an_outage_that_was_never_seen_is_an_upper_bound(curves, scenario, policy):
    result = sweep(scenario, policy, snr_db=[5, 90])
    drawn = curves(result, "outage")
    assert drawn["Lagging" + " *" * (scenario.relays > 1)][1] == pytest.approx(
        [result.rows[0].outage, math.nan], nan_ok=True
    )
    [bound] = (data for label, data in drawn.items() if "never seen in 20,000 slots" in label)
    assert bound == ([5, 90], pytest.approx([math.nan, 3 / 20_000], nan_ok=True))


def test_a_bound_is_drawn_for_the_objective_alone_and_never_as_the_optimum(curves):
    scenario = SMALL.replace(relays=2, buffer_size=2)
    result = sweep(scenario, "random", correlation=[0, 0.5])
    best = relay_baselines.solve(scenario).metrics
    bound = relay_baselines.upper_bound(scenario.replace(correlation=0.5)).value
    throughputs, delays = curves(result, "throughput"), curves(result, "delay")
    assert throughputs["optimum"][1] == pytest.approx([best.throughput, math.nan], nan_ok=True)
    assert throughputs["bound"][1] == pytest.approx([math.nan, bound], nan_ok=True)
    assert delays["optimum"][1] == pytest.approx([best.delay, math.nan], nan_ok=True)
    assert "bound" not in delays


def test_without_its_curve_the_optimum_is_a_point_at_its_own_delay(curves):
    best = relay_baselines.solve(SMALL).metrics
    point = curves(compare(SMALL, "greedy"), "tradeoff")["optimum at its own delay"]
    assert point == ([pytest.approx(best.delay)], [pytest.approx(best.throughput)])


def test_a_sweep_over_a_limit_draws_the_objective_against_the_level_that_is_reached(curves):
    drawn = curves(sweep(Sender(), "eager", budget=[0.5, 1, 3]), "tradeoff-drain")
    assert drawn["optimum"] == (pytest.approx([0.5, 1, 2]), pytest.approx([0.225, 0.45, 0.9]))
    assert drawn["eager"] == (pytest.approx([2] * 3), pytest.approx([0.9] * 3))


def test_a_limit_that_is_the_second_field_has_a_trade_off_for_each_value_of_the_first(curves):
    result = sweep(SMALL, "greedy", snr_db=[10, 15], max_delay=[1.5, 2, None])
    best = [relay_baselines.solve(SMALL.replace(snr_db=15, max_delay=x)) for x in (1.5, 2, None)]
    delays, throughputs = curves(result, "tradeoff-delay-at-snr_db-15")["optimum"]
    assert delays == pytest.approx([1.5, 2, best[-1].metrics.delay])
    assert throughputs == pytest.approx([each.metrics.throughput for each in best])


def test_values_that_are_no_numbers_are_drawn_as_themselves(curves):
    result = sweep(SMALL, "exact", max_delay=[2, None])
    assert curves(result, "outage")["optimum"][0] == ["2", "None"]


@pytest.mark.parametrize(
    ("problem", "field", "values"),
    [(SMALL.replace(max_delay=3), "snr_db", [0, 10]), (Sender(), "budget", [-1, 1])],
)
def test_a_point_at_which_no_policy_meets_a_limit_is_left_out_and_named(problem, field, values):
    words = f"leaves out its point at {field}={values[0]}: .*no policy can meet"
    with pytest.warns(SweepWarning, match=words):
        result = sweep(problem, "exact", **{field: values})
    assert [point.value for point in result.points] == values[1:]
    assert f"Warning: the sweep leaves out its point at {field}={values[0]}" in str(result)


def test_the_share_is_drawn_only_where_the_table_has_one(curves):
    result = sweep(SMALL, "random", max_delay=[2, 100])
    seeds = [replace(run, seed=seed) for run in result.runs for seed in (0, 1)]
    over, within = (result := replace(result, runs=seeds)).rows
    assert over.share is None
    shares = curves(result, "share")["Fair coin"][1]
    assert shares == pytest.approx([math.nan, within.share], nan_ok=True)


@pytest.mark.parametrize("algorithm", ["ppo,n_envs=16,batch_size=128", "dqn"])
def test_a_learning_curve_starts_with_the_untrained_policy(curves, algorithm):
    result = compare(SMALL, f"{algorithm},checkpoints=1,label=A", steps=256, baselines=False)
    assert curves(result, "learning")["A"][0][0] == 0


def test_no_checkpoint_is_off_the_axis(drawn):
    result = compare(SMALL, "greedy")
    best = result.points[0].reference.throughput
    shares = [0.05, 0.3, 0.999, 1.3] + [0.999] * 20
    history = [Step(at, 0.0, best * x, True, at == 1) for at, x in enumerate(shares)]
    axes = drawn(replace(result, runs=[replace(result.runs[0], history=history)]), "learning")
    assert list(axes.lines[0].get_ydata()) == pytest.approx(shares)
    assert axes.get_ylim()[0] < 0.05 < 1.3 < axes.get_ylim()[1]


def test_curves_differ_without_colour_and_the_legend_names_each_once():
    own = {f"_own {at}": lambda seen: (seen[:, -1] > 0).astype(int) for at in range(7)}
    rules = {x: x for x in ("conventional_2", "max_max", "relay_first", "conventional_1")}
    result = sweep(SMALL, own | rules, snr_db=[5, 10])
    figure = page.headline(result)
    lines = [x for x in figure.axes[1].lines if len(x.get_xdata()) and x.get_label()[0] != "_"]
    assert len({(line.get_marker(), line.get_linestyle()) for line in lines}) == len(lines) == 12
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert sum("own 3" in text for text in legend) == 1


@pytest.mark.usefixtures("_early_jobs")
def test_a_panel_draws_into_its_axes_alone(sample):
    for result in map(Comparison.load, [sample, "fixed"]):
        for panel in figures.panels(result):
            figure, axes = new_figure()
            panel.draw(axes)
            assert (figure.texts, figure.legends, axes.get_legend()) == ([], [], None)
            assert np.isfinite(axes.viewLim.extents).all()
