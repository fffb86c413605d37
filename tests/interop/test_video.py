import gymnasium as gym
import numpy as np
from moviepy import VideoFileClip

SLOTS = 12


def test_record_video_saves_the_rendered_frames_without_a_display(tmp_path, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    env = gym.make("relay_gym:RelayMixed-v0", render_mode="rgb_array", max_episode_steps=SLOTS)
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    rendered = [env.render()]
    for slot in range(SLOTS):
        env.step(slot % 3 == 2)
        rendered.append(env.render())
    env.close()

    (video,) = (tmp_path / "videos").glob("*.mp4")
    with VideoFileClip(video) as clip:
        assert clip.fps == env.metadata["render_fps"]
        decoded = list(clip.iter_frames())
    # The codec is lossy, so each frame is matched with the rendered one that it is nearest to.
    stack = np.array(rendered, np.float32)
    nearest = [np.square(stack - frame).mean(axis=(1, 2, 3)).argmin() for frame in decoded]
    assert nearest == list(range(SLOTS + 1))
