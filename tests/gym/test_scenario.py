import dataclasses
import math
import re

import gymnasium as gym
import numpy as np
import pytest

from relay_gym import RelayEnv, Scenario
from relay_gym.scenario import as_scenario

FIELDS = [field.name for field in dataclasses.fields(Scenario)]


def test_a_scenario_is_frozen_and_hashable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Scenario().snr_db = 3
    assert len({Scenario(snr_db=10), Scenario(snr_db="10.0"), Scenario(snr_db=11)}) == 2


def test_decibel_fields_follow_snr_db_until_they_are_set():
    scenario = Scenario(mode="power", relay_snr_db=0).replace(snr_db=20)
    linear = (scenario.source_snr, scenario.relay_snr, scenario.power_budget, scenario.peak_power)
    assert linear == pytest.approx((100, 1, 100, 1600))


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("source_gain", "1e-3", 0.001),
        ("snr_db", " \N{MINUS SIGN}5 ", -5.0),
        ("snr_db", np.float32(2.5), 2.5),
        ("retransmit", "False", False),
        ("observe_snr", np.False_, False),
        ("buffer_size", "None", None),
        ("buffer_size", "null", None),
        ("mode", "Mixed", "mixed"),
        ("initial_queue", "Uniform", "uniform"),
    ],
)
def test_text_and_numpy_values_are_converted(name, given, expected):
    found = getattr(gym.make("RelayFixed-v0", **{name: given}).unwrapped.scenario, name)
    assert (found, type(found)) == (expected, type(expected))


@pytest.mark.parametrize("part", ["0,0.8", "[0, 0.8]", "(0, 0.8)", [0, "0.8"], np.array([0, 0.8])])
def test_a_pair_may_be_text_or_any_sequence(part):
    assert Scenario(trace="links.csv", trace_part=part).trace_part == (0, 0.8)


@pytest.mark.parametrize("value", [math.nan, math.inf, {}, ""])
@pytest.mark.parametrize("name", FIELDS)
def test_no_field_takes_a_value_that_is_not_one(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        Scenario(**{name: value})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"source_rate": -1}, "source_rate must be a number from 1e-06 to 60"),
        ({"snr_db": True}, "snr_db must be a number"),
        ({"retransmit": "maybe"}, "retransmit must be True or False"),
        ({"buffer_size": 1}, "buffer_size must hold one packet (source_rate = 2 bits)"),
        ({"mode": "turbo"}, "mode must be 'fixed' or 'mixed' or 'power', not 'turbo'"),
        ({"max_delay": 0.5}, "max_delay must be at least 1 slot"),
        ({"initial_queue": 121}, "initial_queue must be from 0 to buffer_size"),
        ({"initial_queue": "uniform", "buffer_size": None}, "needs a finite buffer_size"),
        ({"arrival_credit": 0.5, "buffer_size": None}, "give a finite buffer_size"),
        ({"power_levels": 4}, "power_levels=4 means nothing here"),
        ({"mode": "power", "power_levels": 2.5}, "power_levels must be a whole number"),
        ({"mode": "power", "peak_power_db": 10}, "peak_power_db must be above"),
        ({"mode": "mixed", "retransmit": False}, "give mode='fixed'"),
        ({"delay_price": 7}, "give a max_delay"),
        ({"fading": "nakagami"}, "fading_shape must be Nakagami's m"),
        ({"fading": "rician"}, "fading_shape must be the linear Rician K"),
        ({"fading": "nakagami", "fading_shape": 2, "correlation": 0.5}, "correlation=0.5 means"),
        ({"correlation": 1}, "correlation must be a number from 0 to below 1"),
        ({"trace": "links.csv", "relay_gain": 2}, "relay_gain=2.0 means nothing"),
        ({"trace": "links.csv", "trace_part": (0.5, 0.5)}, "trace_part must be"),
        ({"trace_part": (0, 0.5)}, "give a trace"),
        ({"render_mode": "3d"}, "render_mode must be"),
    ],
)
def test_a_mistake_names_the_field_and_what_it_allows(fields, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        RelayEnv(**fields)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec, Scenario.from_id])
def test_an_unknown_keyword_is_an_ordinary_type_error(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'from_pixels'"):
        make("RelayFixed-v0", from_pixels=False)


def test_an_unknown_id_lists_the_known_ones():
    with pytest.raises(ValueError, match="choose from RelayFixed-v0"):
        Scenario.from_id("CartPole-v1")


class Subclass(RelayEnv):
    pass


class Lookalike(gym.Env):
    scenario = property(lambda self: Scenario())


def register(monkeypatch, entry_point):
    spec = gym.envs.registration.EnvSpec("Mine-v0", entry_point, kwargs={"snr_db": 3})
    monkeypatch.setitem(gym.registry, spec.id, spec)
    return spec.id


@pytest.mark.parametrize("entry_point", [RelayEnv, Subclass, f"{RelayEnv.__module__}:RelayEnv"])
def test_a_users_id_for_the_env_stands_for_its_scenario(entry_point, monkeypatch):
    assert Scenario.from_id(register(monkeypatch, entry_point)) == Scenario(snr_db=3)


def test_the_id_of_another_env_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="unknown environment ID"):
        Scenario.from_id(register(monkeypatch, Lookalike))


def test_an_id_a_mapping_and_any_env_stand_for_their_scenario(env_id):
    scenario = Scenario.from_id(env_id)
    envs = [gym.make(env_id), gym.make_vec(env_id, 2), gym.make_vec(env_id, 2, "sync")]
    for form in [env_id, f"relay_gym:{env_id}", scenario.to_dict(), *envs]:
        assert as_scenario(form) == scenario
    with pytest.raises(TypeError, match="expected a Scenario"):
        as_scenario(gym.make("CartPole-v1"))
