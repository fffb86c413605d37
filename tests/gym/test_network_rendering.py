"""What a network's frames say, against the env's own info and a queue of packets kept here."""

import copy
import pickle
import re

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from relay_gym import RelayEnv
from relay_gym.rendering.canvas import EXPIRED, OUTCOMES
from relay_gym.rendering.picture import top_of
from relay_gym.rendering.renderers import Terminal

NETWORKS = [
    {"deadline": 4, "buffer_size": 4},
    {"relays": 2, "deadline": 1, "buffer_size": None},
    {"relays": 3, "deadline": 6, "buffer_size": 2, "observe_source_snr": True},
    {"relays": 3, "deadline": 5, "buffer_size": 0.7, "source_rate": 0.3, "relay_rate": 0.3},
    {"relays": 8, "buffer_size": 4},
    {"relays": 32, "deadline": 32, "buffer_size": None, "max_delay": 12.5},
]
networks = pytest.mark.parametrize("fields", NETWORKS, ids=lambda each: str(list(each.values())))


def slots(mode, fields, count):
    """Random play: the env, the action, the links that were up, and the info."""
    env = RelayEnv(render_mode=mode, snr_db=7, **fields)
    seen, _ = env.reset(seed=0)
    for action in np.random.default_rng(0).integers(env.action_space.n, size=count):
        up = seen.reshape(env.scenario.relays, -1)[:, :2].ravel() > 0
        seen, _, _, _, info = env.step(action)
        yield env, action, up, info


def labelled(text, label):
    return [line[13:] for line in text.splitlines() if line[:13].strip() == label]


def relays_in(text):
    """For each relay in order: the link to it, its bits, and the link from it."""
    row = r"(.{10}) \(Relay (\d)\) .{12} +(\S+) bits (.{10})"
    cell = r"([-.=>]{3}) +(\d+) \[ *(\S+)\] ([-.=>]{3})"
    found = sorted(re.findall(row, text) or re.findall(cell, text), key=lambda each: int(each[1]))
    return [(into, float(bits), onward) for into, _, bits, onward in found]


@networks
def test_text_agrees_with_the_env_in_every_slot(fields):
    born = [[] for _ in range(fields.get("relays", 1))]
    deadline, heights, with_an_expiry = fields.get("deadline"), set(), set()
    for now, (env, action, up, info) in enumerate(slots("ansi", fields, 600)):
        text, rate = env.render(), env.scenario.source_rate
        relay, onward = divmod(action, 2)
        full = bool(not onward and up[action] and not info["arrived"])
        born[relay] = born[relay][info["delivered"] > 0 :] + [now] * (info["arrived"] > 0)
        late = [at for at, each in enumerate(born) if each and now - each[0] == deadline]
        for at in late:
            born[at].pop(0)
        assert info["dropped"] == pytest.approx(rate * (full + len(late)))

        (event,) = labelled(text, "this slot")
        mark = "S" if info["arrived"] else "R" if info["delivered"] else "x" if full else "."
        expected = {
            "S": f"the source sends {rate:g} bits to relay {relay}",
            "R": f"relay {relay} delivers {rate:g} bits",
            "x": f"the buffer of relay {relay} is full: {rate:g} bits are lost",
            ".": "it is empty" if up[action] else "is down",
        }
        assert event.endswith(expected[mark])
        assert re.findall(r"relay (\d+)", event) == [str(relay)]
        assert labelled(text, "sender")[0][-1] == mark
        assert re.findall(r"expires at relay (\d+)", text) == [str(at) for at in late]

        into, bits, out = zip(*relays_in(text), strict=True)
        links = [link for pair in zip(into, out, strict=True) for link in pair]
        assert bits == pytest.approx([rate * len(each) for each in born])
        assert sum(bits) == pytest.approx(info["queue"])
        assert ["." not in link for link in links] == up.tolist()
        assert [at for at, link in enumerate(links) if ">" in link] == [action] * (mark != ".")
        holders = {now - slot: str(at) for at, each in enumerate(born) for slot in each}
        shown = " ".join(labelled(text, "at relay")).split()
        assert shown == [holders.get(age, ".") for age in range(deadline or 0)]

        assert text.isascii()
        assert max(map(len, text.splitlines())) <= 80
        heights.add(text.count("\n"))
        with_an_expiry |= {mark} if late else set()
    assert len(heights) == 1
    if len(born) == 3:
        assert with_an_expiry == set("SRx.")


def test_the_history_names_the_relays_with_their_digits_one_above_the_other():
    env = RelayEnv(render_mode="ansi", relays=12, deadline=2, snr_db=80)
    env.reset(seed=0)
    for action in (22, 6, 7, 1):
        env.step(action)
    history = "sender       SSR.\nwhich relay  1000\n             1330\n"
    assert history + "expired at     1\n               1\n" in env.render()


@networks
def test_a_picture_has_the_colours_of_what_happened_and_no_others(fields):
    def shows(pixels, colour):
        return (pixels == np.round(255 * np.array(to_rgb(colour)))).all(axis=-1).any()

    met = set()
    for env, action, up, info in slots("rgb_array", fields, 300):
        full = action % 2 == 0 and up[action] and not info["arrived"]
        expired = info["dropped"] > (full + 0.5) * env.scenario.source_rate
        facts = (info["arrived"] > 0, info["delivered"] > 0, full, expired)
        history = env._renderer.history
        if facts not in met and history.count >= 60:
            met.add(facts)
            frame = env.render()
            colours = [OUTCOMES["arrived"], OUTCOMES["delivered"], OUTCOMES["lost"], EXPIRED]
            nodes, last_slot = frame[: -top_of(history)], frame[-top_of(history) : -30, 764]
            for part in (nodes, last_slot):
                assert tuple(shows(part, colour) for colour in colours) == facts
    assert len(met) >= 3


@pytest.mark.parametrize("relays", [2, 5, 9, 13, 17, 26, 32])
def test_a_picture_suits_video_codecs_from_the_first_frame(relays):
    env = RelayEnv(render_mode="rgb_array", relays=relays, deadline=relays, initial_queue="uniform")
    env.reset(seed=0)
    height, width, _ = env.render().shape
    assert (height % 16, width) == (0, 800)


def test_a_network_that_has_rendered_still_copies():
    *_, (env, *_) = slots("rgb_array", NETWORKS[2], 20)
    frame = env.render()
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert np.array_equal(twin.render(), frame)


def test_a_short_terminal_gets_the_top_of_each_frame_in_place(monkeypatch, capsys):
    monkeypatch.setattr("relay_gym.rendering.renderers.open_screen", lambda history: Terminal())
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("LINES", "20")
    list(slots("human", NETWORKS[-1], 1))
    first, second = capsys.readouterr().out.split("\x1b[19F")
    assert first.count("\n") == second.count("\n") == 19
