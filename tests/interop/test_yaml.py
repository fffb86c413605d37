from pathlib import Path

import gymnasium as gym
import pytest
import yaml

from relay_gym import ENV_IDS, Scenario

makers = pytest.mark.parametrize("make", [gym.make, gym.make_vec])


@makers
def test_values_that_yaml_leaves_as_text_are_converted(make):
    fields = yaml.safe_load("{delay_price: 1e-3, buffer_size: None, retransmit: 'False'}")
    assert all(isinstance(value, str) for value in fields.values())
    assert make("RelayFixedDelay-v0", **fields).unwrapped.scenario == Scenario.from_id(
        "RelayFixedDelay-v0", delay_price=0.001, buffer_size=None, retransmit=False
    )


@makers
@pytest.mark.parametrize(
    "line", ["snr_db: 10 dB", "snr_db: off", "snr_db: .nan", "snr_db:", "retransmit: None"]
)
def test_other_values_are_refused_by_name(make, line):
    with pytest.raises(ValueError, match=f"^{line.partition(':')[0]} must be"):
        make("RelayFixed-v0", **yaml.safe_load(line))


def test_the_zoo_config_has_settings_for_every_id():
    config = Path(__file__).parents[2] / "examples/zoo_ppo.yml"
    assert set(yaml.safe_load(config.read_text())) == set(ENV_IDS)
