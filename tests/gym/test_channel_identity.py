import copy
import importlib
import os
import pickle
import sys

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from relay_gym import Channel, RelayEnv, Scenario, SlotLaw
from relay_gym.channels.identity import channel_digest, channel_identity, per_scenario

MODULE = """
import numpy as np
import relay_gym

SNR = {snr}

class Steady(relay_gym.Channel):
    def sample(self, rng, slots, lanes, state):
        return np.full((slots, lanes), SNR), np.full((slots, lanes), SNR), {state}
"""


def steady(snr, *, independent=False, claimed=1.0):
    class Steady(Channel):
        independent_slots = independent

        def sample(self, rng, slots, lanes, state):
            return np.full((slots, lanes), snr), np.full((slots, lanes), snr), None

        def law(self):
            return SlotLaw.independent(stats.expon(), stats.expon(scale=claimed), 2)

    return Steady


def capacity(scenario):
    return RelayEnv(scenario).reset(seed=0)[0][2]


@pytest.fixture
def define(tmp_path, monkeypatch):
    """Write the module `edited`, and import it or import it again."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(snr, state=None):
        (tmp_path / "edited.py").write_text(MODULE.format(snr=snr, state=state))
        return importlib.reload(importlib.import_module("edited"))

    yield write
    del sys.modules["edited"]


COPIES = {
    "itself": lambda scenario: scenario,
    "replace": lambda scenario: scenario.replace(snr_db=3),
    "make": lambda scenario: gym.make("RelayFixed-v0", **scenario.to_dict()).unwrapped.scenario,
    "deepcopy": copy.deepcopy,
    "pickle": lambda scenario: pickle.loads(pickle.dumps(scenario)),
}


@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
def test_a_scenario_keeps_its_class_when_another_has_the_same_name(copied):
    weak, strong = Scenario(fading=steady(1.0)), Scenario(fading=steady(15.0))
    assert [capacity(copied(each)) for each in (weak, strong)] == [1, 4]
    assert len({weak, strong}) == 2
    assert weak.to_json() == strong.to_json() == Scenario(fading=str(weak.fading)).to_json()


def test_the_json_of_a_class_that_no_import_finds_opens_in_the_same_process():
    scenario = Scenario(fading=steady(7.0))
    assert Scenario.from_json(scenario.to_json()) == scenario
    assert capacity(Scenario.from_json(scenario.to_json())) == 3


def test_text_names_the_class_as_it_is_defined_now(define):
    Scenario(fading=define(1.0).Steady)
    named = Scenario(fading="edited:Steady")
    before = channel_identity(named)
    define(15.0)
    assert capacity(named) == 4
    assert channel_identity(named) != before


def test_a_result_is_remembered_until_a_global_of_the_channel_changes(define):
    asked = []

    @per_scenario
    def find(scenario, *, times):
        asked.append(times)
        return times * capacity(scenario)

    module = define(1.0)
    scenario = Scenario(fading=module.Steady)
    assert [find(scenario, times=times) for times in (1, 1, 2)] == [1, 1, 2]
    module.SNR = 15.0
    assert find(scenario, times=1) == 4
    assert asked == [1, 2, 1]


@pytest.mark.parametrize("rows", [2, 100_000])
def test_a_trace_that_changes_at_equal_size_and_time_is_another_channel(tmp_path, rows):
    path = tmp_path / "links.npy"
    scenario, keys = Scenario(trace=path), []
    for last in (0.0, 9.0, 0.0):
        np.save(path, np.vstack([np.zeros((rows, 2)), [last, last]]))
        os.utime(path, (0, 0))
        keys.append((channel_identity(scenario), channel_digest(scenario)))
    for first, changed, restored in zip(*keys, strict=True):
        assert first == restored != changed


def test_built_in_fading_needs_no_key():
    assert channel_identity(Scenario(fading="rician", fading_shape=2)) is None


def test_the_digest_follows_the_draws_the_flag_and_the_law():
    models = [steady(1.0), steady(2.0), steady(1.0, independent=True), steady(1.0, claimed=2.0)]
    digests = [channel_digest(Scenario(fading=model)) for model in models]
    assert len(set(digests)) == 4
    assert channel_digest(Scenario(fading=steady(1.0))) == digests[0]


def test_the_digest_follows_the_source_and_holds_in_another_process(define, tmp_path, run_python):
    unedited = channel_digest(Scenario(fading=define(1.0).Steady))
    scenario = Scenario(fading=define(1.0, state="'unused'").Steady)
    code = f"""
        import pickle, sys
        from relay_gym.channels.identity import channel_digest
        sys.path.append({str(tmp_path)!r})
        print(channel_digest(pickle.loads({pickle.dumps(scenario)!r})))
    """
    assert run_python(code).stdout.strip() == channel_digest(scenario) != unedited
