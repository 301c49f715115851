from typing import Annotated

from typer import Option

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Local, Set, SitePath


def command(
    site: SitePath,
    first_day: Annotated[str, Option("--from", metavar="DAY", help="The first local day.")],
    last_day: Annotated[str, Option("--to", metavar="DAY", help="The last, which is included.")],
    policies: Annotated[
        list[str] | None,
        Option("--policy", metavar="NAME", help="Compare this policy, not the site's. Repeatable."),
    ] = None,
    workers: Annotated[
        int | None, Option("--workers", metavar="N", help="Start N Dask workers on this machine.")
    ] = None,
    dask: Annotated[
        str | None, Option("--dask", metavar="ADDRESS", help="Use a running Dask scheduler.")
    ] = None,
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
