from datetime import UTC, datetime

import typer

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Set, SitePaths

NEEDS_ATTENTION = 3


def command(sites: SitePaths, overrides: Set = None) -> None:
    """Say whether each site is planned, checked, metered and billed, and what is tight.

    The exit code is 0 if all is well, and otherwise 3.
    """
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.web.findings import is_well, status_summary
    from fairfeeder.web.status import site_status

    opened = [load_site(site, parse_overrides(overrides)) for site in sites]
    statuses = [site_status(site, datetime.now(UTC)) for site in opened]
    for status in statuses:
        if status is not statuses[0]:
            terminal.say()
        terminal.show(status_summary(status))
    if not all(map(is_well, statuses)):
        raise typer.Exit(NEEDS_ATTENTION)
