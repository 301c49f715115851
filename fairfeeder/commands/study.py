from typing import Annotated

from typer import Option

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import (
    Dask,
    FirstReplayed,
    LastReplayed,
    Local,
    Output,
    Set,
    SitePath,
    Workers,
)


def command(
    site: SitePath,
    first_day: FirstReplayed,
    last_day: LastReplayed,
    options: Annotated[
        list[str] | None,
        Option("--option", metavar="NAME", help="Only this option, beside `nothing`. Repeatable."),
    ] = None,
    hosting: Annotated[
        bool, Option("--hosting", help="Also find how much PV each option hosts.")
    ] = False,
    workers: Workers = None,
    dask: Dask = None,
    output: Output = None,
    local: Local = False,
    overrides: Set = None,
) -> None:
    """Find whether a street is in trouble, and the cheapest cure. Writes a two-page handout."""
    from fairfeeder.flows.site.loading import load_site

    given = parse_overrides(overrides)
    with terminal.prefect_starting(local):
        from fairfeeder.flows import jobs
        from fairfeeder.flows.summaries.results import summarise
        from fairfeeder.reports.saving import check_output
        from fairfeeder.reports.writing import write_report

        opened = load_site(site, given)
        check_output(output)
        span = first_day, last_day
        result = jobs.study(site, given, span, options or (), hosting, workers, dask, local)
    assert result.run is not None
    terminal.show(summarise(result))
    terminal.say()
    terminal.say(f"The report is {write_report(opened, result.run, output)}")
    terminal.exit_for(result)
