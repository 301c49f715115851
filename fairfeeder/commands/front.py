from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Set, SitePath


def command(
    site: SitePath,
    at: Annotated[
        str,
        Option("--at", metavar="TIME", help="As 2024-05-23T18:00, local unless it has an offset."),
    ],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            metavar="FILE",
            help="The picture: .png, .svg or .pdf. By default front-TIME.png, in this folder.",
        ),
    ] = None,
    overrides: Set = None,
) -> None:
    """Show what fairness costs in one interval: its Pareto front, as a table and a picture.

    The interval is the one that holds TIME, on the day-ahead forecast. Nothing is stored.
    """
    from fairfeeder import front

    front.check_output(output)
    traced = front.trace(site, parse_overrides(overrides), at)
    for line in traced.lines():
        terminal.say(line)
    if traced.has_front:
        terminal.say()
        terminal.say(f"Picture: {front.draw(traced, output)}")
    if not traced.optimal:
        raise Exit(terminal.NOT_OPTIMAL)
