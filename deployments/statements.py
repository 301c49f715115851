"""Drafting last month's statements, after the runs that settle its days."""

from datetime import UTC, datetime

from prefect import Flow
from prefect.client.schemas.objects import FlowRun
from prefect.states import State

from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.orchestration.alerts import Alert, raise_alert
from fairfeeder.flows.orchestration.parameters import open_site
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.months import Month
from fairfeeder.flows.statements import month_so_far, month_to_draft, state_month
from fairfeeder.reports.statement_files import statements_folder, write_statements


def draft_last_month(flow: Flow, flow_run: FlowRun, state: State) -> None:
    """A flow's hook, so that this takes no deployment of its own."""
    given = flow_run.parameters
    try:
        site = open_site(given["site"], given.get("overrides"))
        month = month_to_draft(site, datetime.now(UTC))
        ending = ("Drafted", _draft(site, month)) if month else None
    except (FairfeederError, OSError) as error:
        ending = "Failed", " ".join(str(error).splitlines())
    if ending:
        raise_alert(Alert(str(given["site"]), "statements", *ending))


def _draft(site: Site, month: Month) -> str:
    folder = statements_folder(site, month)
    # The pages come first: once the draft is stored, a run that was killed is not repeated.
    write_statements(month_so_far(site, month), folder)
    state_month(site, month)
    return (
        f"The statements for {month} are in {folder}. Check them, then close the month with "
        f"`fairfeeder statements SITE --month {month} --close`."
    )
