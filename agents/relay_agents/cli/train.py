"""relay-gym train"""

import contextlib
import itertools
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from relay_agents.cli import options, output

if TYPE_CHECKING:
    from relay_agents import Agent, Checkpoint
    from relay_agents.results.scoring import Reference
    from relay_gym.problem import Problem


@click.command("train")
@options.scenario
@options.changes
@click.option("--algo", default="ppo", show_default=True, help="ppo, dqn or sac.")
@click.option("--seed", default=0, show_default=True, type=click.IntRange(0, 2**32 - 1))
@options.steps
@click.option(
    "--setting", "settings", multiple=True, metavar="KEY=VALUE", help="Change a training setting."
)
@click.option("--untuned", is_flag=True, help="Start from SB3's defaults, not the tuned settings.")
@click.option("--tensorboard", metavar="FOLDER", help="Write TensorBoard logs there.")
@click.option("--out", metavar="FOLDER", help="The agent's folder.  [default: a new one in runs/]")
@options.overwrite
@options.as_json
def command(
    source: str,
    changes: tuple[str, ...],
    algo: str,
    seed: int,
    steps: str | None,
    settings: tuple[str, ...],
    untuned: bool,
    tensorboard: str | None,
    out: str | None,
    overwrite: bool,
    as_json: bool,
) -> int:
    """Train an agent, and save it. Ctrl-C saves the best one so far.

    The room for the agent is reserved before training. If saving fails all the same, the agent goes
    to rescued-NAME in the current or the temporary folder. If those fail too, a terminal is asked
    for a folder; without one the agent is lost. TensorBoard logs that fill their disk end with a
    warning.
    """
    import relay_agents
    from relay_agents import files, storage
    from relay_agents.cli import scores
    from relay_agents.jobs import contenders
    from relay_agents.jobs.task import slug
    from relay_agents.results import scoring
    from relay_agents.training.settings import check_algorithm, settings_for
    from relay_gym.kinds import problem_of
    from relay_gym.metrics import share_text, worse_outage
    from relay_gym.support.progress import told_to

    with options.opened(source, changes) as scenario, output.working("checking") as tell:
        algo = check_algorithm(algo, scenario)
        asked = options.pairs(settings if steps is None else [*settings, f"steps={steps}"])
        chosen = settings_for(scenario, algo, not untuned, asked)
        contenders.require_training()
        stem = f"{slug(Path(source).name)}-{algo}-seed{seed}"
        folder = Path(out or _unused(Path("runs", stem)))
        storage.check_target(folder, overwrite)
        if tensorboard is not None:
            files.check_writable(tensorboard)
            if Path(tensorboard).resolve().is_relative_to(folder.resolve()):
                raise ValueError("--tensorboard must lie outside the agent's folder")
        # Solving first finds a limit that nothing can meet. The learner never sees the result.
        with told_to(tell), scoring.caveat_unspoken():  # which is said at the end
            problem, reference = problem_of(scenario), scoring.reference(scenario)

        def report(share: float, checkpoint: "Checkpoint | None") -> None:
            own = checkpoint and checkpoint.metrics
            level = own and scores.share(own.objective, problem, reference)
            text = level and share_text(level, worse_outage(own, reference.optimum), decimals=1)
            tell(share, f"training, at {text} of the {reference.name}" if text else None)

        from relay_agents.training.run import saved_size  # loads PyTorch

        with files.reserved(folder, saved_size(scenario, algo, chosen)):
            tell(0.0, "training")
            try:
                with _warnings_held_back() as warned, _full_disk_said_once():
                    warnings.filterwarnings("ignore", "no checkpoint kept")  # said below
                    chosen |= {"tuned": not untuned, "tensorboard": tensorboard, "progress": report}
                    agent = relay_agents.train(scenario, algo, seed, **chosen)
            except relay_agents.TrainingInterrupted as interruption:
                agent = interruption.agent

    folder = _saved(agent, folder, overwrite)
    if not agent.best.feasible:
        output.note("No checkpoint kept the limits. The nearest was saved: train for more --steps.")
    for warning in warned:
        output.note(f"Warning: {warning}")
    _print(agent, problem, reference, folder, as_json)
    return 130 if agent.interrupted else 0


def _saved(agent: "Agent", folder: Path, overwrite: bool) -> Path:
    """If the folder takes no agent, save it elsewhere and raise. If no place does, ask for one."""
    try:
        try:
            return agent.save(folder, overwrite)
        except FileExistsError:  # another run took the folder meanwhile
            return agent.save(_unused(folder))
    except OSError as error:
        for place in (Path.cwd(), Path(tempfile.gettempdir())):
            with contextlib.suppress(OSError):
                rescued = agent.save(_unused(place / f"rescued-{folder.name}"))
                error.add_note(f"the agent is saved in {rescued} instead")
                break
        else:
            if sys.stdin.isatty():
                chosen = Path(click.prompt(f"{error}.\nSave the agent in", str(folder), err=True))
                return _saved(agent, chosen, overwrite and chosen == folder)
        raise


@contextlib.contextmanager
def _warnings_held_back() -> Iterator[list[str]]:
    """Yield the list that the warnings of a poor agent, and of logs cut short, go into."""
    from relay_agents.training.judge import POOR
    from relay_agents.training.run import LOGS_END

    held: list[str] = []

    def take(warning: Warning) -> bool:
        if ours := str(warning).startswith(POOR) or str(warning).endswith(LOGS_END):
            held.append(str(warning))
        return ours

    with output.warnings_taken(take):
        warnings.filterwarnings("always", POOR)
        yield held


@contextlib.contextmanager
def _full_disk_said_once() -> Iterator[None]:
    """TensorBoard's thread prints a traceback of the error that it also hands to the training."""
    from relay_agents.files import no_room

    usual = threading.excepthook
    threading.excepthook = lambda failure: no_room(failure.exc_value) or usual(failure)
    try:
        yield
    finally:
        threading.excepthook = usual


def _unused(folder: Path) -> Path:
    numbered = (folder.with_name(f"{folder.name}-{count}") for count in itertools.count(2))
    return next(each for each in itertools.chain([folder], numbered) if not each.exists())


def _print(
    agent: "Agent", problem: "Problem", reference: "Reference", folder: Path, as_json: bool
) -> None:
    from relay_agents.cli import relays, scores
    from relay_agents.report.wording import OVER
    from relay_agents.results.scoring import Score

    slots = agent.settings["simulation_slots"]
    both = {"best": agent.best, "last": agent.last}
    if as_json:
        result = {name: getattr(agent, name) for name in ("algo", "seed", "seconds", "interrupted")}
        result |= {"folder": folder, "scenario": problem, "reference": reference}
        for name, each in both.items():
            ratio = relays.outage_ratio(Score(each.metrics), reference, slots)
            result[name] = vars(each) | {"error": each.metrics.error, "outage_ratio": ratio}
        output.print_json(result)
        return
    ended = "was interrupted after" if agent.interrupted else "trained for"
    output.say(scores.titled(f"{agent.algo.upper()} {ended} {agent.seconds:.0f} s", problem) + "\n")
    more = [
        ["steps", *(f"{each.steps:,}" for each in both.values())],
        ["mode", *("deterministic" if each.deterministic else "sampled" for each in both.values())],
    ]
    if problem.limits:
        more.append(["limits", *("kept" if each.feasible else OVER for each in both.values())])
    columns = {f"{name} checkpoint": Score(each.metrics) for name, each in both.items()}
    scores.print_against(columns, problem, reference, slots, more)
    output.say(f"\nSaved the best checkpoint in {folder}")
