import copy
import os
import pickle
import shutil
import subprocess
import sys

import gymnasium as gym
import matplotlib
import numpy as np
import pytest

from relay_gym import RelayEnv


def played(render_mode, actions, **fields):
    env = RelayEnv(render_mode=render_mode, **{"snr_db": 80} | fields)
    env.reset(seed=0)
    for action in actions:
        env.step(action)
    return env


def test_text_tells_the_slot_that_was_just_played():
    text = played("ansi", [1, 0, 0, 0, 1], buffer_size=4).render()
    assert text.isascii()
    assert "(Source) ------- up ------ (Relay) ====== up ======> (Destination)" in text
    assert "[##########          ] 2 of 4 bits" in text
    assert "sender       .SSxR\n" in text
    assert "slot 5   throughput 0.400" in text


def test_text_shows_the_links_that_the_policy_saw():
    env = RelayEnv(render_mode="ansi")
    seen = [env.reset(seed=0)[0]] + [env.step(0)[0] for _ in range(100)]
    for index, name in enumerate(["source link  ", "relay link   "]):
        marks = "".join("^" if each[index] else "_" for each in seen[40:100])
        assert f"{name}{marks}\n" in env.render()
    env.reset()
    assert "sender\n" in env.render()


@pytest.mark.parametrize(
    ("fields", "action"),
    [({}, 0), ({"mode": "mixed", "buffer_size": None}, 0), ({"mode": "power"}, [-1, 0])],
)
def test_a_picture_shows_the_buffer_filling_and_never_changes_later(fields, action):
    env = played("rgb_array", [action], **fields)
    first = env.render()
    kept = first.copy()
    for _ in range(40):
        env.step(action)
    second = env.render()
    assert (second.shape, second.dtype) == ((400, 640, 3), np.uint8)
    assert np.array_equal(first, kept)
    filled = [(frame[170, 230:410, 0] < 128).sum() for frame in (first, second)]
    assert 0 < filled[0] < filled[1] < 180


@pytest.mark.parametrize("mode", ["ansi", "rgb_array"])
def test_an_env_that_has_rendered_still_copies(mode):
    env = played(mode, [0, 0, 1])
    env.render()
    envs = [env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    for each in envs:
        each.step(1)
    assert all(np.array_equal(each.render(), env.render()) for each in envs[1:])


def test_a_users_matplotlib_style_does_not_change_the_picture():
    plain = played("rgb_array", [0]).render()
    with matplotlib.rc_context({"figure.facecolor": "black", "font.family": "serif"}):
        assert np.array_equal(played("rgb_array", [0]).render(), plain)


def test_record_video_writes_a_film(tmp_path):
    pytest.importorskip("moviepy")
    env = gym.make("RelayFixed-v0", render_mode="rgb_array")
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "films"), lambda episode: True)
    env.reset(seed=0)
    for action in [0, 1] * 3:
        env.step(action)
    env.close()
    [film] = (tmp_path / "films").glob("*.mp4")
    assert film.stat().st_size > 1000


HUMAN = """
import pickle, gymnasium as gym
env = gym.make("relay_gym:RelayFixed-v0", render_mode="human")
env.reset(seed=0)
env.step(0)
assert env.render() is None
pickle.dumps(env)
print(type(env.unwrapped._renderer._surface).__name__)
env.close()
"""
HEADLESS = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
HEADLESS.pop("MPLBACKEND", None)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display_human_mode_quietly_uses_the_terminal(run_python):
    done = run_python(HUMAN, env=HEADLESS | {"MPLBACKEND": "tkagg"})
    assert done.stdout.count("(Relay)") == 2
    assert done.stderr == ""


@pytest.mark.skipif(shutil.which("xvfb-run") is None, reason="needs a virtual display")
def test_with_a_display_human_mode_opens_a_window():
    pytest.importorskip("tkinter")
    command = ["xvfb-run", "-a", sys.executable, "-c", HUMAN]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=HEADLESS)
    assert (done.returncode, done.stdout) == (0, "Window\n")
