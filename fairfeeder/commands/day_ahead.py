from typing import Annotated

from typer import Option

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Draft, Local, Set, SitePath


def command(
    site: SitePath,
    date: Annotated[
        str, Option("--date", metavar="DAY", help="A local day, as 2024-05-23.")
    ] = "tomorrow",
    draft: Draft = False,
    replace: Annotated[
        bool, Option("--replace", help="Replace the plan of a day that has begun.")
    ] = False,
    local: Local = False,
    overrides: Set = None,
) -> None:
    """Plan a day and store the plan."""
    with terminal.prefect_starting(local):
        from fairfeeder.flows import jobs

        result = jobs.day_ahead(site, parse_overrides(overrides), date, draft, replace, local)
    terminal.finish(result)
