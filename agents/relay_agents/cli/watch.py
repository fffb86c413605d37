"""relay-gym watch"""

import contextlib
import sys
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from relay_agents.cli import options, output

if TYPE_CHECKING:
    from relay_gym.policies.forms import UserPolicy
    from relay_gym.problem import Problem
    from relay_gym.rendering.canvas import Pixels

_MOST_FRAMES = 2000  # a GIF is built in memory
_GIF_COLOURS = 64


@click.command("watch")
@options.scenario
@click.argument("name", metavar="[POLICY]", required=False)
@options.changes
@click.option("--slots", default=100, show_default=True, type=click.IntRange(1))
@click.option("--seed", default=0, show_default=True, type=click.IntRange(0))
@click.option("--fps", default=4.0, show_default=True, help="Slots shown in a second.")
@click.option("--window", is_flag=True, help="Draw in a window, not in the terminal.")
@click.option("--gif", metavar="FILE", help="Save a GIF instead of playing.")
@options.overwrite
@options.as_json
def command(
    source: str,
    name: str | None,
    changes: tuple[str, ...],
    slots: int,
    seed: int,
    fps: float,
    window: bool,
    gif: str | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Watch a policy slot by slot, or save a GIF of it.

    POLICY is as in 'evaluate'. The default is the exact optimum. Where there is none it is greedy,
    or buffer_state for several relays without a deadline or a delay limit. A system is shown as
    text, by default with its first baseline where it has no optimum.
    """
    import numpy as np

    from relay_agents import files
    from relay_agents.report import wording
    from relay_agents.results import scoring
    from relay_baselines.catalogue import best_known
    from relay_gym import System
    from relay_gym.kinds import problem_of
    from relay_gym.policies.generators import seeded_generators
    from relay_gym.support import checks
    from relay_gym.support.progress import told_to

    fps = checks.between(0.1, 50)("--fps", fps)
    if window + (gif is not None) > 1 or (window and as_json):
        raise click.UsageError("--window goes with neither --gif nor --json")
    if gif is not None:
        checks.whole(1, _MOST_FRAMES)("--slots of a GIF", slots)
        if Path(gif).suffix.lower() != ".gif":
            raise ValueError(f"--gif must end in .gif, not {gif!r}")
        files.check_file(gif, overwrite)

    with options.opened(source, changes) as scenario:
        if isinstance(scenario, System) and (window or gif is not None):
            raise ValueError("a system is shown as text alone: leave out --gif and --window")
        if name is None and options.is_agent(source):
            name = str(Path(source).absolute())
        elif name is None:
            with output.solving("solving"):
                name = best_known(scenario)
        with options.contender(name, scenario) as who:
            if any(who.wrappers):
                raise ValueError(f"watch cannot play {who.spec} through wrappers: use evaluate")
            with output.working("loading") as tell, told_to(tell):
                policy = who.load(scenario, seed)
                scenario, needs = scoring.as_needed(policy, scenario)
                problem = problem_of(scenario)
            if needs:
                output.note(f"{who.title(policy)}. {wording.runs_with(needs)}")
            mode = "human" if window else "ansi" if gif is None else "rgb_array"
            played: list[object] = []
            frames = _play(policy, problem, mode, slots, seed, fps, played)
            with seeded_generators(policy, np.random.default_rng(seed)):
                if gif is not None:
                    _save(frames, gif, slots, fps, overwrite)
                elif window or as_json:
                    list(frames)
                else:
                    _show(frames, fps)
    if as_json:
        output.print_json({"scenario": problem, "gif": gif, "slots": played})
    elif gif is not None:
        output.say(f"Saved {slots} slots of {who.title(policy)} as {gif}")


def _play(
    policy: "UserPolicy",
    problem: "Problem",
    mode: str,
    slots: int,
    seed: int,
    fps: float,
    played: list[object],
) -> Iterator[Any]:
    """Yield the frame after each slot, and add what happened in it to `played`."""
    from relay_gym import RelayEnv, System
    from relay_gym.policies.actor import Actor
    from relay_gym.policies.belongings import borrowed
    from relay_gym.simulation.reading import reading_of

    class Paced(RelayEnv):
        metadata = RelayEnv.metadata | {"render_fps": fps}

    if "torch" in sys.modules:  # a sampled network plays as after the user's own manual_seed
        sys.modules["torch"].manual_seed(seed)
    with output.stdout_to_stderr():
        actor = Actor(policy, problem, way=reading_of(policy, problem, None).way)
        env = Paced(problem.scenario, render_mode=mode)
    with borrowed(policy), env:
        seen, _ = env.reset(seed=seed)
        for _ in range(slots):
            with output.stdout_to_stderr():
                action = actor(seen[None])
            before = seen
            # A window without a display draws on standard output.
            with contextlib.nullcontext() if mode == "human" else output.stdout_to_stderr():
                seen, reward, _, _, info = env.step(action)
            slot = {"observation": before, "action": action[0], "reward": reward}
            # A system's measure may have one of those names.
            played.append(slot | ({"info": info} if isinstance(problem.scenario, System) else info))
            yield env.render()


def _show(frames: Iterable[str], fps: float) -> None:
    """Redraw in place on a terminal; elsewhere print the frames one after another."""
    if not sys.stdout.isatty():
        for frame in frames:
            output.write(f"{click.unstyle(frame)}\n\n")
        return
    from rich.live import Live
    from rich.text import Text

    with Live(console=output.console(), auto_refresh=False) as screen:
        for frame in frames:
            screen.update(Text.from_ansi(frame), refresh=True)
            time.sleep(1 / fps)


def _save(frames: Iterable["Pixels"], path: str, slots: int, fps: float, overwrite: bool) -> None:
    from PIL import Image  # matplotlib brings Pillow

    from relay_agents import files

    def unpacked(data: bytes) -> Image.Image:
        return Image.frombytes("RGB", (width, height), zlib.decompress(data))

    packed = []  # as they are, the frames of a large network would take several gigabytes
    with output.working("drawing") as tell:
        for frame in frames:
            height, width, _ = frame.shape
            packed.append(zlib.compress(frame.data, 1))
            tell(len(packed) / slots)
        # One palette for all frames lets each be stored as its change from the last.
        some = packed[:: -(-slots // 16)]
        sheet = Image.new("RGB", (width, height * len(some)))
        for at, each in enumerate(some):
            sheet.paste(unpacked(each), (0, at * height))
        palette = sheet.quantize(_GIF_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1)
        rest = (
            unpacked(each).quantize(palette=palette, dither=Image.Dither.NONE) for each in packed
        )
        first = next(rest)
        with files.atomic_file(path, overwrite) as draft:
            first.save(draft, "GIF", save_all=True, append_images=rest, duration=1000 / fps, loop=0)
