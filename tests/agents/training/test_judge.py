import pytest

from relay_agents.training.judge import Judge
from relay_baselines import make
from relay_gym import Scenario
from relay_gym.kinds import ScenarioProblem, problem_of
from relay_gym.problem import Limit, Objective


@pytest.mark.parametrize(("share", "feasible"), [(1.001, True), (0.999, False)])
def test_a_simulated_checkpoint_must_keep_the_limit_with_its_whole_interval(share, feasible):
    def verdict(limit):
        scenario = Scenario(mode="mixed", correlation=0.99, max_delay=limit)
        return Judge(problem_of(scenario), (False,), 8000, 0)(make("greedy", scenario))

    found = verdict(share * verdict(3).metrics.delay_ci[1])
    assert found.feasible is feasible
    assert found.excess == pytest.approx(1 / share - 1)


def test_the_least_of_a_minimised_objective_wins_among_those_within_a_limit_from_below():
    class Idling(ScenarioProblem):
        objective = Objective("throughput", "delivered", maximized=False)
        limits = property(lambda _: {"power": Limit("power", at_least=1.0)})

    def sending_from(bits):
        return lambda seen: (seen[:, 3] >= bits).astype(int)

    judge = Judge(Idling(Scenario(buffer_size=6)), (True,), 1000, 0)
    greedy = judge(make("greedy", Scenario(buffer_size=6)))
    blind, silent = judge(sending_from(2)), judge(sending_from(0))
    assert silent.metrics.objective < blind.metrics.objective < greedy.metrics.objective
    assert [each.feasible for each in (greedy, blind, silent)] == [True, True, False]
    assert sorted([greedy, blind, silent], key=judge.rank) == [silent, greedy, blind]
