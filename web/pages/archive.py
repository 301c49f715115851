"""The operator's way to what is past: every stored report, and a month's statements."""

from collections.abc import Sequence
from datetime import date
from typing import Any

from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.months import Month
from fairfeeder.flows.statements import MonthStatements
from fairfeeder.flows.summaries.statements import summarise_month
from fairfeeder.flows.summaries.study_verdict import verdict_of
from fairfeeder.readers.days import listed_days
from fairfeeder.reports.language import ENGLISH
from fairfeeder.storage.store import StoredRun
from fairfeeder.web.months import StatedMonth


def archive_page(site: Site, days: Sequence[date], stated: Sequence[StatedMonth]) -> dict[str, Any]:
    states = {each.month: "draft" if each.totals is None else "closed" for each in stated}
    by_month: dict[Month, list[date]] = {month: [] for month in states}
    for day in days:
        by_month.setdefault(Month.of(day), []).append(day)
    return {
        "site": site.settings.name,
        "spanning": {
            "Studies": [_listed(site, run) for run in site.store.runs(["study"])],
            "Backtests": [_listed(site, run) for run in site.store.runs(["backtest"])],
        },
        "months": [
            {
                "key": str(month),
                "name": ENGLISH.date(month.first_day, "yMMMM"),
                "state": states.get(month),
                "days": by_month[month],
            }
            for month in sorted(by_month, reverse=True)
        ],
    }


def _listed(site: Site, run: StoredRun) -> dict[str, str]:
    record = run.record
    is_study = record.kind == "study"
    return {
        "id": record.id,
        "span": ENGLISH.between(ENGLISH.date(record.day), ENGLISH.date(record.last_day)),
        "made": f"{record.as_of.astimezone(site.zone):%Y-%m-%d at %H:%M}",
        "says": verdict_of(run).headline if is_study else ", ".join(record.details["policies"]),
    }


def month_page(stated: MonthStatements, today: date) -> dict[str, Any]:
    """It says all that `fairfeeder statements` says."""
    record, rows = stated.record, stated.tables["statements"].to_pandas()
    unsettled = map(date.fromisoformat, record.details["unsettled"])
    return {
        "record": record,
        "summary": summarise_month(record, rows),
        "lacking": listed_days(day for day in unsettled if day < today),
        "rows": [
            (
                row.household,
                stated.letters.to(row.household).name,
                "* " * (row.estimated_kwh > 0) + ENGLISH.amount(row.import_kwh),
                ENGLISH.money(row.total, record.currency),
            )
            for row in rows.itertuples()
        ],
        "has_estimates": (rows.estimated_kwh > 0).any(),
        "total": ENGLISH.money(rows.total.sum(), record.currency),
    }
