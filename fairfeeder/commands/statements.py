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
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.flows.site.months import parse_month
    from fairfeeder.reports.statement_files import issue_statements

    _, summary, _ = issue_statements(
        load_site(site, parse_overrides(overrides)),
        parse_month(month),
        close=close,
        draft=draft,
        skip_unplanned=skip_unplanned,
        output=output,
    )
    terminal.show(summary)
