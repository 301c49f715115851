"""The operator's page, the reports and statements behind it, and the metrics."""

import io
from datetime import timedelta
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse

from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.site.wording import clock
from fairfeeder.reports.day_page import day_page
from fairfeeder.reports.wording import amount, capitalised
from fairfeeder.storage.csv import write_csv
from fairfeeder.storage.in_force import settlement_in_force, standing_plans
from fairfeeder.web.access import FromOperator, Operator
from fairfeeder.web.findings import findings, is_well
from fairfeeder.web.metrics import METRICS_TYPE, metrics_text
from fairfeeder.web.pages.home import money
from fairfeeder.web.pages.rendering import document, page
from fairfeeder.web.pages.times import day_in_words
from fairfeeder.web.refusals import RefusalError, log_fault
from fairfeeder.web.routes.home import day_from, statements_of
from fairfeeder.web.routes.residents import statement_document
from fairfeeder.web.sites import LiveSite, in_thread

_DAYS_SHOWN = 9
_MONTHS_SHOWN = 13

router = APIRouter(tags=["operator"], default_response_class=HTMLResponse)


@router.get("/operator")
async def overview(operator: FromOperator, request: Request) -> Response:
    """All the sites of this service, those that need attention first."""
    sites = [await _site_card(n, live) for n, live in enumerate(operator.service.sites, 1)]
    return page(request, "operator", sites=sorted(sites, key=lambda card: card["is_well"]))


async def _site_card(number: int, live: LiveSite) -> dict[str, Any]:
    status, today = await live.status(), live.today
    try:
        days, months = await live.days_in_force(), await live.months()
    except FairfeederError as error:
        log_fault(error)
        days, months = [], []
    recent = [day for day in days if day <= today + timedelta(1)] or days
    return {
        "name": status.site.settings.name,
        "path": f"/operator/sites/{number}",
        "homes": int(live.community.roster.members_on(today).sum()),
        "clock": clock(status.at, status.site.day_of(status.at), status.site.zone),
        "is_well": is_well(status),
        "findings": findings(status),
        "days": [
            (day, capitalised(day_in_words(day, today))) for day in recent[::-1][:_DAYS_SHOWN]
        ],
        "months": months[:_MONTHS_SHOWN],
    }


def _site(operator: Operator, number: int) -> LiveSite:
    if not 1 <= number <= len(operator.service.sites):
        raise RefusalError(404, "There is no such site.")
    return operator.service.sites[number - 1]


@router.get("/operator/sites/{number}/reports/{day}")
async def report(operator: FromOperator, number: int, day: str, request: Request) -> Response:
    """Of the day's bills, or else of its plans in force. Sites are numbered as they were given."""
    live = _site(operator, number)
    store, chosen = live.site.store, day_from(live, day)

    def made() -> Response:
        plans = standing_plans(store, chosen)
        if (run := settlement_in_force(store, chosen) or (plans[-1] if plans else None)) is None:
            raise RefusalError(404, f"No plan is in force on {chosen}.", "no_plan")
        return document(request, day_page(store, run, with_households=True))

    return await in_thread(operator.service.threads.operator, made)


@router.get("/operator/sites/{number}/statements/{month}.csv", response_class=Response)
async def statements_table(operator: FromOperator, number: int, month: str) -> Response:
    statements, text = await statements_of(_site(operator, number), month), io.StringIO()
    record = statements.record
    write_csv([statements.tables["statements"]], record.timezone, text)
    name = f"statements-{record.day:%Y-%m}{'-draft' if record.draft else ''}.csv"
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(text.getvalue(), headers=headers, media_type="text/csv")


@router.get("/operator/sites/{number}/statements/{month}")
async def statements(
    operator: FromOperator, number: int, month: str, request: Request, household: str | None = None
) -> Response:
    """A month's totals, or one household's statement."""
    live = _site(operator, number)
    if household is not None:
        return await statement_document(request, operator.service, live, month, household)
    stated = await statements_of(live, month)
    rows, currency = stated.tables["statements"].to_pylist(), stated.record.currency
    return await in_thread(
        operator.service.threads.pages,
        page,
        request,
        "statements",
        record=stated.record,
        rows=[(r["household"], amount(r["import_kwh"]), money(r["total"], currency)) for r in rows],
        total=money(sum(row["total"] for row in rows), currency),
    )


@router.get("/metrics", response_class=Response)
async def metrics(operator: FromOperator, request: Request) -> Response:
    """For Prometheus. They name no household."""
    statuses = [await live.status() for live in operator.service.sites]
    return Response(metrics_text(statuses, request.app.state.answered), media_type=METRICS_TYPE)
