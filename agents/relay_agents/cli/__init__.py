"""The `relay-gym` command. Each subcommand imports what it needs, so that --help is instant."""

import codecs
import contextlib
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from relay_agents.cli import (
    check,
    compare,
    evaluate,
    export,
    figures,
    listing,
    options,
    output,
    solve,
    suite,
    trace,
    train,
    watch,
)
from relay_agents.files import OVERWRITE_HINT

__all__ = ["main"]

MISTAKE, INTERRUPTED = 2, 130
_SUBCOMMANDS = [listing, check, evaluate, solve, train, compare, suite]
_SUBCOMMANDS += [export, trace, figures, watch]


class _Commands(click.Group):
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None:
            options.warn_of_repeats(command, rest)
        return name, command, rest

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except EOFError as error:  # click would take it for an interrupt
            raise ValueError(f"a file or a pipe ended too early: {error}") from error
        except (click.ClickException, click.exceptions.Exit):
            raise
        except Exception as error:
            from relay_agents.jobs.user_code import describe
            from relay_gym.declared.names import line_at_fault

            if not (place := line_at_fault(error)) or place in str(error):
                raise
            raise ValueError(place + describe(error)) from error


@click.group(
    cls=_Commands,
    commands=[module.command for module in _SUBCOMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    invoke_without_command=True,
)
@click.version_option(package_name="relay-gym")
@click.pass_context
def cli(context: click.Context) -> None:
    """Buffer-aided relaying: train an agent, and see exactly how far it is from the optimum.

    \b
    Start with:  relay-gym compare RelayFixedDelay-v0
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line, and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        codecs.register_error("relay-gym", _stand_in)
        sys.stdout.reconfigure(errors="relay-gym")
    try:
        with output.plain_warnings():
            status = cli.main(arguments, "relay-gym", standalone_mode=False)
    except click.Abort:
        _stop("interrupted", INTERRUPTED)
    except click.ClickException as error:
        _stop(f"error: {error.format_message()}", MISTAKE)
    except (ValueError, OSError, ImportError) as error:
        if os.environ.get("RELAY_GYM_TRACEBACK"):
            raise
        cause = str(error)
        if isinstance(error, OSError) and error.filename is not None:
            cause = f"{error.filename}: {error.strerror}"
        cause = "; ".join([cause, *getattr(error, "__notes__", ())])
        _stop(f"error: {cause.replace(OVERWRITE_HINT, 'or add --overwrite')}", MISTAKE)
    sys.exit(status or 0)


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    from relay_gym.support.encoding import stand_in

    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(stand_in, error.object[error.start : error.end])), error.end


def _stop(message: str, status: int) -> NoReturn:
    with contextlib.suppress(OSError):
        click.echo(f"relay-gym: {' '.join(message.split())}", err=True)
    sys.exit(status)
