from typing import Annotated

from typer import Option

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Date, Kind, Output, Run, Set, SitePath


def command(
    site: SitePath,
    kind: Kind = None,
    date: Date = None,
    run: Run = None,
    output: Output = None,
    no_households: Annotated[
        bool, Option("--no-households", help="Leave out households' names, energy and bills.")
    ] = False,
    overrides: Set = None,
) -> None:
    """Write a run's report as one HTML file that works offline, and print its path.

    The run is the newest that fits the options, draft or not.
    """
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.flows.site.times import parse_day
    from fairfeeder.reports.writing import write_report
    from fairfeeder.storage.query import RunSelection, select_run

    opened = load_site(site, parse_overrides(overrides))
    chosen = select_run(
        opened.store, RunSelection(kind, None if date is None else parse_day(opened, date), run)
    )
    terminal.say(str(write_report(opened, chosen, output, with_households=not no_households)))
