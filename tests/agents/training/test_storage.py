import io
import json
import math
import os
import pickle
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import stable_baselines3
import torch

import relay_agents
import relay_baselines
from relay_gym import Scenario, simulate

pytestmark = pytest.mark.filterwarnings("ignore:no checkpoint kept")

DATA = Path(__file__).parent / "data"


@pytest.fixture
def folder(agent, tmp_path):
    return agent.save(tmp_path / "agent")


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def edit_record(folder, change):
    record = json.loads((folder / "agent.json").read_text())
    change(record)
    (folder / "agent.json").write_text(json.dumps(record))


def replace_member(folder, name, content):
    with zipfile.ZipFile(folder / "model.zip") as archive:
        members = {each: archive.read(each) for each in archive.namelist()} | {name: content}
    with zipfile.ZipFile(folder / "model.zip", "w") as archive:
        for each, kept in members.items():
            archive.writestr(each, kept)


def torch_bytes(value):
    stream = io.BytesIO()
    torch.save(value, stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("env_id", "algo"),
    [("RelayFixedDelay-v0", "ppo"), ("RelayMixed-v0", "dqn"), ("RelayPower-v0", "sac")],
)
def test_a_saved_agent_acts_alike_through_load_and_through_sb3(
    train_tiny, tmp_path, observations, weights, env_id, algo
):
    agent = train_tiny(env_id, algo)
    folder = agent.save(tmp_path / "new" / "agent")
    loaded = relay_agents.load(folder)
    for name in ("scenario", "algo", "seed", "settings", "history", "best", "seconds", "versions"):
        assert getattr(loaded, name) == getattr(agent, name)

    plain = getattr(stable_baselines3, algo.upper()).load(folder / "model.zip")
    # A network this young may take one action everywhere, which other weights would too.
    assert weights(loaded.sb3_model) == weights(plain) == weights(agent.sb3_model)
    for policy in (loaded, plain, relay_agents.load_zip(folder / "model.zip")):
        actions, _ = policy.predict(observations, deterministic=True)
        assert np.array_equal(actions, agent.predict(observations, deterministic=True)[0])


def test_an_agent_of_format_version_1_opens_and_makes_the_score_on_its_record():
    agent = relay_agents.load(DATA / "agent_v1")
    assert agent.scenario == Scenario.from_id("RelayFixedDelay-v0", buffer_size=20, delay_price=0.0)
    assert not agent.deterministic  # so that the score depends on every weight and input scale
    metrics = relay_baselines.evaluate(agent, agent.scenario)
    assert metrics.throughput == pytest.approx(agent.best.metrics.throughput, rel=1e-4)
    assert metrics.delay == pytest.approx(agent.best.metrics.delay, rel=1e-4)
    assert {checkpoint.metrics.error for checkpoint in agent.history} == {0}


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"outage": None}, math.inf),  # on a grid
        ({"throughput": 0.5, "throughput_ci": [0.49, 0.51]}, pytest.approx(0.02)),
        ({"outage": None, "error": 2e-4}, 2e-4),
    ],
)
def test_a_score_that_was_saved_without_its_error_is_not_taken_for_exact(tmp_path, changes, error):
    folder = shutil.copytree(DATA / "agent_v1", tmp_path / "agent")
    edit_record(folder, lambda record: record["best"]["metrics"].update(changes))
    agent = relay_agents.load(folder)
    assert agent.best.metrics.error == error
    assert relay_agents.load(agent.save(tmp_path / "again")).best == agent.best


def test_an_infinite_delay_survives_in_strict_json(agent, tmp_path):
    stuck = replace(agent.last.metrics, delay=math.inf, delay_ci=(9.0, math.inf))
    agent = replace(agent, history=[replace(agent.last, metrics=stuck)])
    folder = agent.save(tmp_path / "agent")
    json.loads((folder / "agent.json").read_text(), parse_constant=pytest.fail)
    assert relay_agents.load(folder).history == agent.history


def test_an_agent_outlives_its_trace(train_tiny, tmp_path, weights):
    trace = tmp_path / "links.npy"
    np.save(trace, np.random.default_rng(0).uniform(0, 20, (5000, 2)))
    agent = train_tiny("RelayFixed-v0", "dqn", fields={"trace": trace}, simulation_slots=1000)
    folder = agent.save(tmp_path / "agent")
    trace.unlink()
    assert weights(relay_agents.load(folder).sb3_model) == weights(agent.sb3_model)


def test_load_unpickles_nothing(folder, agent, weights, monkeypatch):
    replace_member(folder, "data", b"SB3 keeps its pickles here")
    for module in (pickle, cloudpickle):
        monkeypatch.setattr(module, "load", pytest.fail)
        monkeypatch.setattr(module, "loads", pytest.fail)
    assert weights(relay_agents.load(folder).sb3_model) == weights(agent.sb3_model)


def test_an_object_among_the_weights_is_refused_and_never_built(folder, tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "built"),)

    replace_member(folder, "policy.pth", torch_bytes({"weight": MakesFolder()}))
    with pytest.raises(ValueError, match="does not hold plain weights"):
        relay_agents.load(folder)
    assert not (tmp_path / "built").exists()


def with_record(**changes):
    return lambda folder: edit_record(folder, lambda record: record.update(changes))


def with_entry(part, **changes):
    return lambda folder: edit_record(folder, lambda record: record[part].update(changes))


def cut(name):
    return lambda folder: (folder / name).write_bytes((folder / name).read_bytes()[:500])


DAMAGE = {
    "lacks agent.json": lambda folder: (folder / "agent.json").unlink(),
    "lacks model.zip": lambda folder: (folder / "model.zip").unlink(),
    "agent.json is damaged": cut("agent.json"),
    "model.zip is damaged": cut("model.zip"),
    "does not describe a relay-gym agent": lambda folder: (folder / "agent.json").write_text("[]"),
    "version 2.*upgrade relay-gym": with_record(version=2),
    "its format version is None": with_record(version=None),
    "lacks 'settings'": lambda folder: edit_record(folder, lambda record: record.pop("settings")),
    "history is empty": with_record(history=[]),
    "algo must be": with_record(algo="os:system"),
    "snr_db must be": with_entry("scenario", snr_db="loud"),
    "queue_range must be": with_entry("inputs", queue_range=0),
    "do not fit the network": with_entry("settings", net_arch=[9]),
    "is not the one that": lambda folder: shutil.copy(DATA / "agent_v1" / "model.zip", folder),
    "not finite": lambda f: replace_member(f, "policy.pth", torch_bytes({"w": torch.ones(1) / 0})),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_damaged_folder_is_refused_with_the_cause(folder, message):
    DAMAGE[message](folder)
    with pytest.raises(ValueError, match=message):
        relay_agents.load(folder)


def test_a_wrong_path_says_what_is_there(folder):
    with pytest.raises(FileNotFoundError, match="no saved agent"):
        relay_agents.load(folder / "missing")
    with pytest.raises(ValueError, match="use load_zip"):
        relay_agents.load(folder / "model.zip")
    with pytest.raises(ValueError, match="damaged"):
        relay_agents.load_zip(folder / "agent.json")


def test_saving_replaces_only_an_agent_and_only_when_asked(agent, folder, tmp_path):
    edit_record(folder, lambda record: record.update(seed=99))
    with pytest.raises(FileExistsError, match="already exists"):
        agent.save(folder)
    assert relay_agents.load(folder).seed == 99
    assert relay_agents.load(agent.save(folder, overwrite=True)).seed == agent.seed

    (folder / "thesis.tex").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match=r"thesis\.tex"):
        agent.save(folder, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("failure", [OSError("disk full"), KeyboardInterrupt()])
def test_a_save_that_fails_halfway_changes_nothing(agent, folder, tmp_path, monkeypatch, failure):
    def save(stream):
        stream.write(b"half")
        raise failure

    before = contents(tmp_path)
    monkeypatch.setattr(agent.sb3_model, "save", save)
    with pytest.raises(type(failure)):
        agent.save(folder, overwrite=True)
    assert contents(tmp_path) == before
    assert list(tmp_path.iterdir()) == [folder]


def test_an_agent_fits_other_channels_but_not_other_meanings(agent):
    agent.check_fits(Scenario(snr_db=20, correlation=0.5, max_delay=4))
    with pytest.raises(ValueError, match=r"trained with mode='fixed'.*mode='mixed'"):
        agent.check_fits("RelayMixed-v0")
    for score in (relay_baselines.evaluate, simulate):
        with pytest.raises(ValueError, match="observe_snr"):
            score(agent, Scenario(observe_snr=False))


@pytest.mark.parametrize("name", ["A2C", "TD3"])
def test_load_zip_finds_the_algorithm(tmp_path, name):
    algorithm = getattr(stable_baselines3, name)
    env = relay_agents.make_vec_env("RelayPower-v0", 1)
    algorithm("MlpPolicy", env, policy_kwargs={"net_arch": [4]}).save(tmp_path / "model.zip")
    assert type(relay_agents.load_zip(tmp_path / "model.zip")) is algorithm


@pytest.mark.parametrize(
    "name",
    [
        "FallingRate",
        "ScaledInputs",
        "ScaledRows",
        "ScaledUpToLongest",
        "ScaledWithRoom",
        "ScaledWithSourceSnr",
    ],
)
def test_each_class_that_a_saved_zip_may_name_stays_where_it_is(name):
    kind = pickle.loads(f"crelay_agents.training.network\n{name}\n.".encode())
    assert (kind.__module__, kind.__name__) == ("relay_agents.training.network", name)
