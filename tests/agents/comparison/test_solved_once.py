"""A job solves each network in its own process, and no worker solves it again."""

import os
import pickle
from unittest.mock import Mock, patch

import pytest

from relay_agents import compare
from relay_agents.jobs import workers
from relay_baselines.exact.models.network import model, optimum
from relay_gym import Scenario
from relay_gym.channels.identity import per_scenario

pytestmark = pytest.mark.usefixtures("_no_pictures")

SMALL = Scenario(relays=2, buffer_size=4, observe_snr=False)
TINY = "ppo,n_envs=16,batch_size=128,checkpoints=1,steps=512"


@pytest.fixture
def solves(monkeypatch):
    """The scenarios that this process solves. No other test has them, so none is remembered."""
    search = Mock(wraps=optimum._Search)
    monkeypatch.setattr(optimum, "_Search", search)
    return lambda: [call.args[0].snr_db for call in search.call_args_list]


def test_local_workers_are_handed_the_optimum(solves, monkeypatch):
    job = os.getpid()

    def work(*arguments):
        from relay_agents.jobs.workers import _work

        assert os.getpid() != job
        with patch(
            "relay_baselines.exact.models.network.optimum._Search", side_effect=AssertionError
        ):
            return _work(*arguments)

    monkeypatch.setattr(workers, "_work", work)
    result = compare(SMALL, "exact", sweep={"snr_db": [4.0, 4.01]}, jobs=2)
    assert [run.error for run in result.runs] == [None] * 2
    assert solves() == [4.0, 4.01]


def test_ray_is_sent_each_optimum_once_for_the_runs_that_score_or_train(
    solves, monkeypatch, stand_in_for_ray
):
    def elsewhere(*sent):
        """A worker gets copies, and remembers none of this process's solves."""
        with patch.object(model, "optimum_of", per_scenario(optimum.optimum_of.__wrapped__)):
            return workers._work_on_ray(*pickle.loads(pickle.dumps(sent)))

    ray = stand_in_for_ray(elsewhere)
    monkeypatch.setattr("relay_agents.comparison.relays._loss_map", drawn := Mock(return_value={}))
    result = compare(SMALL, [TINY, "max_link"], sweep={"snr_db": [4.02, 4.03]}, ray="stand-in")
    assert [run.error for run in result.runs] == [None] * 4
    assert [call.args[0].gap > 0 for call in drawn.call_args_list] == [True] * 4
    assert solves() == [4.02, 4.03]
    assert ray.put.call_count == 2


def test_resuming_solves_only_for_the_runs_that_are_left(monkeypatch):
    def job(*policies):
        return compare(SMALL, policies, out="job", overwrite=True)

    first = job("exact")
    packed = Mock(return_value=None)
    monkeypatch.setattr("relay_agents.results.scoring.reference", pytest.fail)
    monkeypatch.setattr("relay_agents.comparison.api.packed_optimum", packed)
    assert (job("exact").rows, packed.call_count) == (first.rows, 0)
    assert (job("exact", "greedy").reused, packed.call_count) == (1, 1)
