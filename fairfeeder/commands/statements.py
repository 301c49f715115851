from pathlib import Path
from typing import Annotated

from typer import Option

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Set, SitePath


def command(
    site: SitePath,
    month: Annotated[str, Option("--month", metavar="YYYY-MM", help="The month, as 2024-05.")],
    close: Annotated[
        bool, Option("--close", help="Make them final. Later changes go on the next month.")
    ] = False,
    draft: Annotated[bool, Option("--draft", help="Allow days that are not settled.")] = False,
    skip_unplanned: Annotated[
        bool, Option("--skip-unplanned", help="Leave unbilled the days that have no plan.")
    ] = False,
    output: Annotated[
        Path | None,
        Option("--output", metavar="DIR", help="A folder. [default: SITE/statements/YYYY-MM]"),
    ] = None,
    overrides: Set = None,
) -> None:
    """Write a month's statements: a table, and a page for each member."""
    from fairfeeder import jobs

    asked = month, close, draft, skip_unplanned, output
    _, summary, _ = jobs.statements(site, parse_overrides(overrides), *asked)
    terminal.show(summary)
