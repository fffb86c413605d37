import re
from pathlib import Path

import pytest

from relay_gym import RelayEnv, Scenario

DATA = Path(__file__).parent / "data"
CLEAN = '# Zürich\nid = "RelayMixed-v0"\nsnr_db = -2.5\ntrace = "data/café.csv"\n'


def test_every_id_survives_json(env_id):
    trace = {} if "Network" in env_id else {"trace": "é.csv", "trace_part": (0.1, 1)}
    scenario = Scenario.from_id(env_id, snr_db=1 / 3, correlation=0, **trace)
    assert Scenario.from_json(scenario.to_json()) == scenario


def test_stored_json_of_version_1_opens():
    channel = {"fading": "rician", "fading_shape": 3, "correlation": 0.9}
    limits = {"buffer_size": None, "max_delay": 5, "power_levels": 8, "power_price": 0.25}
    expected = Scenario(mode="power", snr_db=15, **channel, **limits)
    path = DATA / "scenario_v1.json"
    assert Scenario.from_json(path.read_bytes()) == Scenario.from_file(path) == expected


def test_stored_toml_of_version_1_opens_and_finds_its_trace_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    env = RelayEnv(DATA / "scenario_v1.toml")
    assert env.scenario.changes() == {
        "mode": "mixed",
        "snr_db": 15,
        "buffer_size": None,
        "max_delay": 5,
        "delay_price": 0.02,
        "trace": str(DATA / "synthetic_links.csv"),
        "trace_columns": ("uplink", "downlink"),
        "trace_part": (0, 0.5),
    }
    assert env.reset(seed=0)[0].tolist() == pytest.approx([1, 1, 6.658211, 0])


@pytest.mark.parametrize(
    "content",
    [
        *[CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")],
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("snr_db", "SNR-dB").encode(),
        CLEAN.replace(" = ", "\N{NO-BREAK SPACE}= ").encode(),
        CLEAN.replace('"data/café.csv"', "'data\\café.csv'").encode(),
    ],
    ids=range(10),
)
def test_toml_as_people_save_it_reads_like_a_clean_file(content, tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_bytes(content)
    expected = Scenario(mode="mixed", snr_db=-2.5, relay_rate=1, trace=tmp_path / "data/café.csv")
    assert Scenario.from_file(path, relay_rate=1) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bufer_size = 4", "unknown key 'bufer_size': did you mean 'buffer_size'?"),
        ("xyzzy = 4", "choose from version, id, mode"),
        ("[scenario]\nsnr_db = 4", "not in a table such as [scenario]"),
        ("snr_db = 1\nSNR_DB = 2", "snr_db is given twice"),
        ("version = 2\nnew_field = 1", "upgrade relay-gym"),
        ("mode = 'mixed'\nsnr_db = 2,5\n", "'snr_db = 2,5'"),
        ("snr_db = nan", "snr_db must be a number"),
        ("id = 'RelayFixd-v0'", "unknown environment ID"),
        ("id = 3", "id must be"),
        ("\n", "the file is empty"),
        pytest.param("#" * (10**6 + 1), "the limit is 1,000,000", id="too large"),
    ],
)
def test_a_mistake_names_the_file_and_the_cause(text, message, tmp_path):
    path = tmp_path / "bad.toml"
    path.write_text(text)
    with pytest.raises(ValueError, match=rf"bad\.toml: .*{re.escape(message)}"):
        Scenario.from_file(path)


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"cannot read .*absent\.toml"):
        Scenario.from_file(tmp_path / "absent.toml")
    with pytest.raises(ValueError, match="not a regular file"):
        Scenario.from_file(tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [("[]", "must be an object"), ('{"version": 2}', "upgrade"), ('{"snr": 1}', "'snr_db'")],
)
def test_bad_json_is_a_value_error(text, message):
    with pytest.raises(ValueError, match=message):
        Scenario.from_json(text)
