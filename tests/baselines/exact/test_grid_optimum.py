"""Mixed and power modes, and what holds in every mode."""

import pytest

import relay_baselines
from relay_agents import SUITE_TASKS
from relay_agents.suites.records import optimal_costs
from relay_baselines.exact import NotExact, evaluate, limit_tolerance, reprice, solve
from relay_gym import ENV_IDS, Scenario, simulate


@pytest.mark.parametrize(
    "scenario",
    [
        *(Scenario.from_id(each) for each in ENV_IDS if "Mixed" in each or "Power" in each),
        Scenario(mode="mixed", buffer_size=2),
        Scenario(mode="power", buffer_size=10, power_budget_db=5),
        Scenario(mode="power", buffer_size=10, power_levels=5, max_delay=3),
        # A budget so tight that the optimum mostly idles.
        Scenario(
            mode="power",
            source_gain=4,
            relay_gain=4,
            power_budget_db=4,
            buffer_size=6,
            power_levels=2,
        ),
    ],
)
def test_in_the_env_the_policy_keeps_its_limits_and_nears_the_bound(scenario, within_interval):
    best = solve(scenario)
    assert not best.proved
    assert best.metrics.keeps_limits(scenario)
    assert 0.999 * best.upper_bound <= best.metrics.throughput <= best.upper_bound
    run = simulate(best.policy, scenario, 10**6)
    accuracy = limit_tolerance(scenario)
    assert within_interval(best.metrics.throughput, run.throughput_ci, accuracy / 5)
    assert within_interval(best.metrics.delay, run.delay_ci, accuracy)
    assert within_interval(best.metrics.power, run.power_ci, accuracy)


def test_the_mixed_optimum_under_a_delay_limit_is_that_of_another_grid():
    assert solve("RelayMixedDelay-v0").metrics.throughput == pytest.approx(1.2148, abs=1e-3)


@pytest.mark.parametrize(("mode", "theorem"), [("mixed", 1.269475332), ("power", 1.276240645)])
def test_the_bound_rises_to_the_papers_theorem_as_the_limits_loosen(mode, theorem):
    loosening = [{"max_delay": 5}, {}, {"buffer_size": None}]
    bounds = [solve(Scenario(mode=mode, **fields)).upper_bound for fields in loosening]
    assert bounds[0] < 0.999 * theorem < bounds[1] < theorem
    assert bounds[2] == pytest.approx(theorem, rel=1e-6)


@pytest.mark.parametrize("fields", [{"power_levels": 4}, {"peak_power_db": 10.2}])
def test_an_unlimited_buffer_is_solved_where_theorem_8_is_out_of_reach(fields, within_interval):
    scenario = Scenario(mode="power", buffer_size=None, initial_queue=1e5, **fields)
    best = solve(scenario)
    assert 0.999 * best.upper_bound <= best.metrics.throughput <= best.upper_bound < 1.27624
    run = simulate(best.policy, scenario, 10**6)
    assert within_interval(best.metrics.throughput, run.throughput_ci, 1e-3)
    assert within_interval(scenario.power_budget, run.power_ci, 1e-3)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_the_registered_prices_are_the_solvers(env_id):
    registered = Scenario.from_id(env_id)
    optimal = reprice(registered.replace(delay_price=0, power_price=0))
    digits = 1e-5 if registered.mode == "fixed" and not registered.correlation else 1e-2
    assert registered.delay_price == pytest.approx(optimal.delay_price, rel=digits)
    assert registered.power_price == pytest.approx(optimal.power_price, rel=digits)


def test_the_delay_price_is_the_slope_of_the_optimum():
    """Raising the limit by one slot loosens E[Q] − T·E[delivered] ≤ 0 by τ."""
    low, best, high = relay_baselines.exact.delay_tradeoff(Scenario(), [3.099, 3.1, 3.101])
    slope = (high.metrics.throughput - low.metrics.throughput) / 0.002
    assert slope == pytest.approx(best.delay_price * best.metrics.throughput, rel=1e-5)


@pytest.mark.parametrize(
    ("mode", "seed"),
    [
        (mode, seed)
        for mode, count in [("fixed", 15), ("mixed", 4), ("power", 2)]
        for seed in range(count)
    ],
)
def test_no_baseline_beats_the_bound_and_evaluate_agrees_with_simulate(
    mode, seed, random_scenario, within_interval
):
    scenario = random_scenario(mode, seed)
    bound, accuracy = solve(scenario).upper_bound, limit_tolerance(scenario)
    for name in relay_baselines.available(scenario):
        policy = relay_baselines.make(name, scenario)
        run = simulate(policy, scenario, 300_000, seed)
        if policy.scheduled:
            with pytest.raises(NotExact, match="simulate"):
                evaluate(policy, scenario)
            beats = run.throughput > bound and not within_interval(bound, run.throughput_ci)
            assert not (run.keeps_limits(scenario) and beats), name
            continue
        exact = evaluate(policy, scenario)
        assert not exact.keeps_limits(scenario) or exact.throughput <= bound, name
        assert within_interval(exact.throughput, run.throughput_ci, accuracy), name
        assert within_interval(exact.delay, run.delay_ci, 2 * accuracy), name


@pytest.mark.parametrize("task", SUITE_TASKS)
def test_the_suites_stored_prices_are_those_of_each_tasks_optimum(task):
    stored = {name: cost.price for name, cost in optimal_costs(task).items()}
    solved = {x.name: getattr(solve(SUITE_TASKS[task]), x.price) for x in SUITE_TASKS[task].limits}
    assert stored == pytest.approx(solved, rel=0.02)  # to which a grid finds them
