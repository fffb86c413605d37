import pytest

from relay_agents.training.judge import Judge
from relay_baselines import make
from relay_gym import Scenario


@pytest.mark.parametrize(("share", "feasible"), [(1.001, True), (0.999, False)])
def test_a_simulated_checkpoint_must_keep_the_limit_with_its_whole_interval(share, feasible):
    def verdict(limit):
        scenario = Scenario(mode="mixed", correlation=0.99, max_delay=limit)
        return Judge(scenario, (False,), 8000, 0)(make("greedy", scenario))

    found = verdict(share * verdict(3).metrics.delay_ci[1])
    assert found.feasible is feasible
    assert found.excess == pytest.approx(1 / share - 1)
