"""The command line. Each command has a module in `fairfeeder.commands`."""

import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from fairfeeder import terminal
from fairfeeder.core.errors import FairfeederError, InputError
from fairfeeder.flows.site.wording import count

_COMMANDS = (
    *("demo", "init", "check", "day_ahead", "real_time", "settle", "statements", "serve"),
    *("web", "token", "status"),
    *(
        "study",
        "backtest",
        "front",
        "paper",
        "runs",
        "export",
        "report",
        "explain",
        "verify",
        "compact",
    ),
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fairfeeder {version('fairfeeder')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Share a constrained feeder fairly among homes with rooftop PV.

    Start with `fairfeeder demo`. Exit codes: 0 done, 2 bad input, 3 stored but some interval is
    not optimal, 1 anything else.
    """


def build_app() -> typer.Typer:
    # Plain help, since Rich takes as long to import as all the rest.
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for name in _COMMANDS:
        app.command(name.replace("_", "-"))(import_module(f"fairfeeder.commands.{name}").command)
    return app


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with terminal.logging_to_stderr():
            build_app()(arguments, prog_name="fairfeeder")
    except InputError as error:
        terminal.complain(f"{count(len(error.problems), 'problem')} in the input:")
        for problem in error.problems:
            terminal.complain(f"  {problem}")
        sys.exit(2)
    except (FairfeederError, OSError) as error:
        if isinstance(error, BrokenPipeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        else:
            for line in f"Error: {error}".split("\n"):
                terminal.complain(line)
        sys.exit(1)
