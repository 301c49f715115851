import io
import sys
from typing import Annotated

from typer import Argument, Option

from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Date, Kind, Run, Set, SitePath

_HELD_BYTES = 2**24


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
    first_day: Annotated[
        str | None, Option("--from", metavar="DAY", help="The first day of a range.")
    ] = None,
    last_day: Annotated[str | None, Option("--to", metavar="DAY", help="Its last day.")] = None,
    household: Annotated[
        str | None, Option("--household", metavar="NAME", help="Only this household's rows.")
    ] = None,
    overrides: Set = None,
) -> None:
    """Write a stored table to standard output as CSV.

    The table is that of the newest run that fits the options, draft or not. A range of days is
    taken from what is in force.
    """
    import shutil
    import tempfile

    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.listing import table_rows
    from fairfeeder.storage.csv import write_csv

    opened = load_site(site, parse_overrides(overrides))
    rows = table_rows(opened, table, kind, date, run, in_force, first_day, last_day, household)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    # Half a table would pass for a whole one, so nothing goes out until all has been read.
    with tempfile.SpooledTemporaryFile(_HELD_BYTES, "w+", encoding="utf-8", newline="") as whole:
        write_csv(rows, opened.settings.timezone, whole)
        whole.seek(0)
        shutil.copyfileobj(whole, sys.stdout)
