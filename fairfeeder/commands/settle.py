from typing import Annotated

from typer import Option

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Draft, Local, Set, SitePath


def command(
    site: SitePath,
    date: Annotated[str, Option("--date", metavar="DAY", help="A local day, as 2024-05-23.")],
    draft: Draft = False,
    replace: Annotated[
        bool,
        Option("--replace", help="Bill the readings as they are now, even if fewer than before."),
    ] = False,
    local: Local = False,
    overrides: Set = None,
) -> None:
    """Bill a day from its plans and meter readings."""
    with terminal.prefect_starting(local):
        from fairfeeder.flows import jobs

        result = jobs.settle(site, parse_overrides(overrides), date, draft, replace, local)
    terminal.finish(result)
