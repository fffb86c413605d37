"""relay-gym figures"""

from pathlib import Path

import click

from relay_agents.cli import options, output

_NUMBERS = range(2, 8)


@click.command("figures")
@click.argument("numbers", metavar="[NUMBER]...", nargs=-1, type=click.IntRange(2, 7))
@click.option("--out", default="figures", show_default=True, metavar="FOLDER")
@click.option("--slots", default="1e7", show_default=True, metavar="N", help="For each marker.")
@click.option("--seed", default=0, show_default=True, type=click.IntRange(0))
@options.overwrite
@options.as_json
def command(
    numbers: tuple[int, ...], out: str, slots: str, seed: int, overwrite: bool, as_json: bool
) -> None:
    """Draw the paper's Figures 2 to 7 as PNG, PDF and CSV.

    With NUMBERs, draw only those.
    """
    import relay_baselines
    from relay_agents import files
    from relay_gym.simulation.run import SEGMENTS
    from relay_gym.support import checks

    count = checks.whole(SEGMENTS)("--slots", slots)
    chosen = sorted(set(numbers or _NUMBERS))
    for number in chosen:
        for suffix in ("png", "pdf", "csv"):
            files.check_file(Path(out, f"figure{number}.{suffix}"), overwrite)
    with files.scratch_folder() as scratch, output.working("drawing") as tell:
        drawn = relay_baselines.draw_figures(scratch, chosen, count, seed, tell)
        contents = {file.name: file.read_bytes() for file in drawn}
    saved = files.write_files({Path(out, name): each for name, each in contents.items()}, overwrite)
    if as_json:
        output.print_json({"files": saved})
    else:
        output.say("\n".join(map(str, saved)))
