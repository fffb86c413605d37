"""With `train_part`, no score of the training rows is set against the held-out bound."""

from pathlib import Path

import pytest

import relay_agents
from relay_agents import compare, load
from relay_agents.comparison import figures, page
from relay_agents.training.checkpoints import Checkpointer
from relay_gym import Scenario, simulate

pytestmark = pytest.mark.usefixtures("_no_pictures")

TINY = "ppo,n_envs=16,n_steps=16,batch_size=128,checkpoints=1,simulation_slots=1000"
SCENARIO = Scenario(trace="links.csv", buffer_size=6)
LAST = "last checkpoint"


def write_trace(good_rows=70):
    """Both links are up at first. After that the relay's is up in one slot of ten."""
    rows = ["20,20" if at < good_rows or at % 10 == 0 else "20,-20" for at in range(100)]
    Path("links.csv").write_text("\n".join(["source_snr_db,relay_snr_db", *rows]))


@pytest.fixture
def agents(monkeypatch):
    """Each agent that is trained. Its untrained checkpoint counts as the best, unlike the last."""
    take, train, trained = Checkpointer._take, relay_agents.train, []

    def keep_the_first(self):
        first = self.best
        take(self)
        self.best = first or self.best

    def record(*arguments, **keywords):
        trained.append(train(*arguments, **keywords))
        return trained[-1]

    monkeypatch.setattr(Checkpointer, "_take", keep_the_first)
    monkeypatch.setattr("relay_agents.training.run.train", record)
    write_trace()
    return trained


def job(policy, **more):
    return compare(SCENARIO, policy, baselines=False, steps=1024, slots=320, **more)


def test_the_last_checkpoint_is_scored_on_the_held_out_rows_and_the_curve_is_in_bits(agents):
    result = job(TINY, train_part=(0, 0.7))
    [agent], [run], [point], how = agents, result.runs, result.points, result.simulation
    folder = result.folder / run.folder / "agent"
    assert (load(folder).scenario.trace_part, point.scenario.trace_part) == ((0, 0.7), (0.7, 1))
    assert agent.last.metrics.throughput > 2 * point.reference.throughput

    def held_out(model):
        mode = agent.last.deterministic
        return simulate(
            model, point.scenario, how.slots, how.seed, lanes=how.lanes, deterministic=mode
        )

    assert run.details[LAST].metrics == held_out(agent.last_model) != held_out(agent.sb3_model)
    assert all(row.interval[0] <= point.reference.throughput for row in result.rows)

    [axes] = page.grid(result, figures.learning_curves(result)).axes
    assert "training rows" in axes.get_ylabel()
    assert list(axes.lines[0].get_ydata()) == [each.metrics.throughput for each in agent.history]

    saved = job(folder, train_part=(0, 0.7))
    assert [row.variant for row in saved.rows] == [None, "deterministic", "sampled"]
    assert "weights were not saved" in str(saved)


def test_a_saved_agents_record_is_shown_only_while_its_trace_is_the_same():
    write_trace()
    settings = {"n_envs": 16, "checkpoints": 1, "simulation_slots": 1000}
    agent = relay_agents.train(SCENARIO, "dqn", steps=16, **settings)
    folder = agent.save("agent")
    [same] = job(folder).runs
    assert same.details[LAST].metrics == agent.last.metrics
    write_trace(good_rows=0)
    [edited] = job(folder).runs
    assert (set(edited.details), edited.history) == ({"deterministic", "sampled"}, [])


def test_a_factory_gets_the_training_rows_and_never_the_scored_ones():
    parts = set()

    @relay_agents.PolicyFactory
    def spy(scenario):
        parts.add(scenario.trace_part)
        return lambda seen: (seen[:, 3] > 0).astype(int)

    write_trace()
    result = compare(SCENARIO, spy, train_part=(0, 0.5), baselines=False, slots=1000)
    assert (parts, result.rows[0].label) == ({(0, 0.5)}, "spy")
