"""The operator's page, the reports and statements behind it, and the metrics."""

from datetime import timedelta
from typing import Any
from urllib.parse import urlencode

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse

from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.site.months import Month
from fairfeeder.flows.site.wording import clock
from fairfeeder.reports.language import ENGLISH
from fairfeeder.reports.statement_files import statements_csv
from fairfeeder.reports.wording import capitalised
from fairfeeder.reports.writing import report_page
from fairfeeder.storage.in_force import settlement_in_force, standing_plans
from fairfeeder.web.access import FromOperator, Operator
from fairfeeder.web.findings import findings, is_well
from fairfeeder.web.metrics import METRICS_TYPE, metrics_text
from fairfeeder.web.pages.archive import archive_page, month_page
from fairfeeder.web.pages.rendering import Freshness, document, page
from fairfeeder.web.pages.times import day_in_words
from fairfeeder.web.refusals import RefusalError, log_fault
from fairfeeder.web.routes.home import day_from, statements_of
from fairfeeder.web.routes.residents import day_text, statement_text
from fairfeeder.web.sites import LiveSite, in_thread

_DAYS_SHOWN = 9
_MONTHS_SHOWN = 13
_REFRESH_SECONDS = 30
_ALL_REPORTS = "All reports"

router = APIRouter(tags=["operator"], default_response_class=HTMLResponse)


@router.get("/operator")
async def overview(operator: FromOperator, request: Request) -> Response:
    """All the sites of this service, those that need attention first."""
    sites = [await _site_card(n, live) for n, live in enumerate(operator.service.sites, 1)]
    now, zone = operator.service.now(), operator.service.sites[0].site.zone
    return page(
        request,
        "operator",
        sites=sorted(sites, key=lambda card: card["is_well"]),
        fresh=Freshness.of("/operator", now, zone, ENGLISH, _REFRESH_SECONDS),
    )


def _path(number: int) -> str:
    return f"/operator/sites/{number}"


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
        "path": _path(number),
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


@router.get("/operator/sites/{number}")
async def archive(operator: FromOperator, number: int, request: Request) -> Response:
    """Every day, month, backtest and study in a site's store. Sites are numbered as given."""
    live, threads = _site(operator, number), operator.service.threads.operator
    listed = await in_thread(
        threads, archive_page, live.site, await live.days_in_force(), await live.months()
    )
    return page(request, "archive", path=_path(number), **listed)


@router.get("/operator/sites/{number}/reports/{day}")
async def report(operator: FromOperator, number: int, day: str, request: Request) -> Response:
    """Of the day's bills, or else of its plans in force."""
    live = _site(operator, number)
    store, chosen = live.site.store, day_from(live, day)

    def made() -> Response:
        plans = standing_plans(store, chosen)
        if (run := settlement_in_force(store, chosen) or (plans[-1] if plans else None)) is None:
            raise RefusalError(404, f"No plan is in force on {chosen}.", "no_plan")
        return document(request, report_page(store, run), _path(number), _ALL_REPORTS)

    return await in_thread(operator.service.threads.operator, made)


@router.get("/operator/sites/{number}/runs/{id}")
async def run_report(operator: FromOperator, number: int, id: str, request: Request) -> Response:
    """Of any run that has a report, such as a backtest or a study."""
    store = _site(operator, number).site.store

    def made() -> Response:
        if (run := store.run(id)) is None or run.record.kind == "statements":
            raise RefusalError(404, "There is no such report.")
        return document(request, report_page(store, run), _path(number), _ALL_REPORTS)

    return await in_thread(operator.service.threads.operator, made)


@router.get("/operator/sites/{number}/days/{day}")
async def home_day(
    operator: FromOperator, number: int, day: str, household: str, request: Request
) -> Response:
    """Why one household paid what it did, as its member sees it."""
    live = _site(operator, number)
    chosen = day_from(live, day)
    text = await day_text(operator.service, live, household, chosen)
    back = f"{_path(number)}/statements/{Month.of(chosen)}?{urlencode({'household': household})}"
    return document(request, text, back, "The statement")


@router.get("/operator/sites/{number}/statements/{month}.csv", response_class=Response)
async def statements_table(operator: FromOperator, number: int, month: str) -> Response:
    statements = await statements_of(_site(operator, number), month)
    record = statements.record
    name = f"statements-{record.day:%Y-%m}{'-draft' if record.draft else ''}.csv"
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(statements_csv(statements), headers=headers, media_type="text/csv")


@router.get("/operator/sites/{number}/statements/{month}")
async def statements(
    operator: FromOperator, number: int, month: str, request: Request, household: str | None = None
) -> Response:
    """A month's totals and warnings, or one household's statement."""
    live, path = _site(operator, number), _path(number)
    stated = await statements_of(live, month)
    if household is not None:
        query = urlencode({"household": household})
        text = await statement_text(
            operator.service, stated, household, lambda day: f"{path}/days/{day}?{query}"
        )
        back = f"{path}/statements/{Month.of(stated.record.day)}"
        return document(request, text, back, "All statements of the month")

    def made() -> Response:
        return page(request, "statements", path=path, **month_page(stated, live.today))

    return await in_thread(operator.service.threads.pages, made)


@router.get("/metrics", response_class=Response)
async def metrics(operator: FromOperator, request: Request) -> Response:
    """For Prometheus. They name no household."""
    statuses = [await live.status() for live in operator.service.sites]
    return Response(metrics_text(statuses, request.app.state.answered), media_type=METRICS_TYPE)
