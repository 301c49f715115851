import shlex
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

from typer import Argument

from fairfeeder import terminal
from fairfeeder.commands.listening import how_to_open_pages
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Date, Local, Set


def command(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to write the site.")] = Path(
        "fairfeeder-demo"
    ),
    date: Date = None,
    local: Local = False,
    overrides: Set = None,
) -> None:
    """Write an example site, plan a day on it and write the day's report.

    The site has synthetic homes on the IEEE 37-bus feeder. The day is tomorrow by default.
    """
    from fairfeeder.example.demo import TIMEZONE, write_demo_site
    from fairfeeder.flows import jobs
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.flows.site.times import day_in_zone
    from fairfeeder.flows.summaries.results import summarise
    from fairfeeder.reports.writing import write_report

    terminal.quiet_prefect()
    day = day_in_zone(ZoneInfo(TIMEZONE), "tomorrow" if date is None else date)
    site_file = write_demo_site(folder, day)
    result = jobs.day_ahead(site_file, parse_overrides(overrides), day, False, True, local)
    terminal.show(summarise(result))
    assert result.run is not None
    report = write_report(load_site(site_file, parse_overrides(overrides)), result.run)
    terminal.say()
    terminal.say(f"Open the report in a browser: {report}")
    terminal.say(f"Next, try: fairfeeder export {shlex.quote(str(folder))} prices")
    terminal.say()
    for line in how_to_open_pages(folder, result.run):
        terminal.say(line)
    terminal.exit_for(result)
