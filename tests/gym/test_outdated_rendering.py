"""Frames under outdated knowledge, whose true links are those of the next observation."""

import re

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from relay_gym import RelayEnv
from relay_gym.rendering.canvas import OUTCOMES

STATES = ("down", "up")


def slots(mode, count, **fields):
    """Each slot's env, link, info, and the rows that were observed before and after it."""
    env = RelayEnv(render_mode=mode, outdated_csi=True, snr_db=6, buffer_size=4, **fields)
    after, _ = env.reset(seed=0)
    env.render()
    for link in np.random.default_rng(0).integers(env.action_space.n, size=count):
        before = after
        after, *_, info = env.step(link)
        yield env, link, info, *(each.reshape(env.scenario.relays, -1) for each in (before, after))


@pytest.mark.parametrize("fields", [{}, {"deadline": 3}, {"relays": 3, "deadline": 4}])
def test_text_shows_the_true_links_what_was_seen_and_each_send_into_an_outage(fields):
    failures = 0
    for env, link, info, seen, true in slots("ansi", 80, **fields):
        text, (relay, onward) = env.render(), divmod(link, 2)
        drawn = re.findall(r"[=.-] (up|down) [=.-]", text)
        assert drawn == [STATES[int(up)] for up in true[:, :2].ravel()]
        assert true[relay, onward] or not info["delivered"] + info["arrived"]
        if len(seen) == 1:
            source, second = (STATES[int(up)] for up in seen[0, :2])
            assert f"the slot before: source link {source}, relay link {second}\n" in text
        else:
            assert f"chosen link was {STATES[int(seen[relay, onward])]}\n" in text
            assert f"onward     {''.join('_^'[int(up)] for up in seen[:, 1])} " in text
        failed = not true[relay, onward] and (not onward or seen[relay, 3] > 0)
        assert ("power spent, nothing moved" in text, "=!" in text) == (failed, failed)
        assert "link is down" not in text
        assert max(map(len, text.splitlines())) <= 80
        failures += failed
    assert failures > 10


@pytest.mark.parametrize("fields", [{}, {"relays": 2}])
def test_a_picture_colours_the_source_when_it_sends_into_an_outage(fields):
    colour, shown = np.round(255 * np.array(to_rgb(OUTCOMES["failed"]))), set()
    for env, link, _, _, true in slots("rgb_array", 12, **fields):
        corner = env.render()[:170, :80]
        failed = link % 2 == 0 and not true[link // 2, 0]
        assert ((corner == colour).all(axis=2).sum() > 500) == failed
        shown.add(failed)
    assert shown == {False, True}


@pytest.mark.parametrize("outdated", [False, True])
def test_the_snrs_of_the_slot_stand_beside_its_links(outdated):
    env = RelayEnv(render_mode="ansi", observe_source_snr=True, outdated_csi=outdated)
    true = (env.reset(seed=0)[0], env.step(0)[0])[outdated]
    drawn = [float(each) for each in re.findall(r"(\S+) dB", env.render())]
    assert drawn == pytest.approx(10 * np.log10(2 ** true[[4, 2]] - 1), abs=0.051)
