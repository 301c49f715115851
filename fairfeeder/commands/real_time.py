from typing import Annotated

from typer import Option

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Draft, Local, Set, SitePath


def command(
    site: SitePath,
    at: Annotated[
        str | None,
        Option("--at", metavar="TIME", help="As 2024-05-23T18:00, local unless it has an offset."),
    ] = None,
    draft: Draft = False,
    replace: Annotated[
        bool, Option("--replace", help="Amend a day that is settled, or already amended by then.")
    ] = False,
    local: Local = False,
    overrides: Set = None,
) -> None:
    """Check the plan against the meters, and amend it if need be.

    The check is made as of now, unless --at is given.
    """
    with terminal.prefect_starting(local):
        from fairfeeder.flows import jobs

        result = jobs.real_time(site, parse_overrides(overrides), at, draft, replace, local)
    terminal.finish(result)
