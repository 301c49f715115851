from typing import Annotated

from typer import Option

from fairfeeder.commands.days import run_days
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Draft, FirstDay, LastDay, Local, Set, SitePath


def command(
    site: SitePath,
    date: Annotated[
        str | None, Option("--date", metavar="DAY", help="A local day; tomorrow by default.")
    ] = None,
    first_day: FirstDay = None,
    last_day: LastDay = None,
    draft: Draft = False,
    replace: Annotated[
        bool, Option("--replace", help="Replace the plan of a day that has begun.")
    ] = False,
    local: Local = False,
    overrides: Set = None,
) -> None:
    """Plan a day and store the plan."""
    date = date if date is not None or first_day or last_day else "tomorrow"
    days = date, first_day, last_day
    run_days("day_ahead", site, parse_overrides(overrides), days, (draft, replace, local))
