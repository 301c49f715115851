import io
import sys
from typing import Annotated

from typer import Argument, Option

from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Date, Kind, Run, Set, SitePath


def command(
    site: SitePath,
    table: Annotated[
        str,
        Argument(
            metavar="TABLE",
            help="allocations, prices, households, metrics, limits, settlement, or another.",
        ),
    ],
    kind: Kind = None,
    date: Date = None,
    run: Run = None,
    in_force: Annotated[
        bool, Option("--in-force", help="Each interval from the run that rules it.")
    ] = False,
    overrides: Set = None,
) -> None:
    """Write a stored table to standard output as CSV.

    The table is that of the newest run that fits the options, draft or not.
    """
    from fairfeeder.export import write_csv
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.flows.site.times import parse_day
    from fairfeeder.storage.query import Selection, select_rows

    opened = load_site(site, parse_overrides(overrides))
    selection = Selection(kind, None if date is None else parse_day(opened, date), run, in_force)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_csv(select_rows(opened.store, table, selection), opened.settings.timezone, sys.stdout)
