from typing import Annotated

from typer import Option

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Dask, FirstReplayed, LastReplayed, Local, Set, SitePath, Workers


def command(
    site: SitePath,
    first_day: FirstReplayed,
    last_day: LastReplayed,
    policies: Annotated[
        list[str] | None,
        Option("--policy", metavar="NAME", help="Compare this policy, not the site's. Repeatable."),
    ] = None,
    workers: Workers = None,
    dask: Dask = None,
    stored: Annotated[
        bool, Option("--stored", help="Take inputs only from what earlier runs stored.")
    ] = False,
    local: Local = False,
    overrides: Set = None,
) -> None:
    """Replay past days, and compare policies with having no market."""
    with terminal.prefect_starting(local):
        from fairfeeder.flows import jobs

        asked = first_day, last_day, policies or (), stored, workers, dask
        result = jobs.backtest(site, parse_overrides(overrides), *asked, local)
    terminal.finish(result)
