from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Set, SitePath


def command(
    site: SitePath,
    household: Annotated[str, Argument(metavar="HOUSEHOLD", help="As in the households file.")],
    date: Annotated[str, Option("--date", metavar="DAY", help="A local day, as 2024-05-23.")],
    output: Annotated[
        Path | None,
        Option(
            "--output", metavar="FILE", help="An .html file or a folder. [default: SITE/reports]"
        ),
    ] = None,
    overrides: Set = None,
) -> None:
    """Write one page on why a home paid what it did on a day, and print its path."""
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.flows.site.times import parse_day
    from fairfeeder.reports.explanation import write_explanation

    opened = load_site(site, parse_overrides(overrides))
    terminal.say(str(write_explanation(opened, household, parse_day(opened, date), output)))
