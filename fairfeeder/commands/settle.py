from typing import Annotated

from typer import Option

from fairfeeder.commands.days import run_days
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Date, Draft, FirstDay, LastDay, Local, Set, SitePath


def command(
    site: SitePath,
    date: Date = None,
    first_day: FirstDay = None,
    last_day: LastDay = None,
    wholesale: Annotated[
        bool,
        Option(
            "--wholesale", help="Bill hours that had no published price at the wholesale price."
        ),
    ] = False,
    draft: Draft = False,
    replace: Annotated[
        bool,
        Option("--replace", help="Bill the readings as they are now, even if fewer than before."),
    ] = False,
    local: Local = False,
    overrides: Set = None,
) -> None:
    """Bill a day from its plans and meter readings."""
    keys = parse_overrides([*(overrides or ()), *["billing.unpublished=wholesale"] * wholesale])
    run_days("settle", site, keys, (date, first_day, last_day), (draft, replace, local))
