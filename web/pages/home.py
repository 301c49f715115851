"""What goes on a home's page."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

from fairfeeder.core.errors import FairfeederError
from fairfeeder.core.statements import currency_decimals
from fairfeeder.flows.site.months import Month
from fairfeeder.flows.site.wording import clock
from fairfeeder.readers.tables.names import fold
from fairfeeder.reports.wording import amount, long_date, number
from fairfeeder.storage.device_reports import DeviceReport
from fairfeeder.web.access import Home
from fairfeeder.web.months import own_row
from fairfeeder.web.pages.devices import device_card
from fairfeeder.web.pages.prices import KW, LIMIT_LABELS, DayPrices, cheapest_ahead, why_dear
from fairfeeder.web.pages.times import edge, moment_in_words
from fairfeeder.web.refusals import log_fault

_MONTHS_SHOWN = 24


@dataclass(frozen=True)
class Now:
    price: str
    unit: str
    level: str
    until: str
    facts: list[tuple[str, str]]


async def home_page(
    home: Home, reports: Sequence[DeviceReport], typed: Mapping[str, str]
) -> dict[str, Any]:
    days = {}
    for ahead, title in enumerate(("Today", "Tomorrow")):
        day = await home.day(home.today + timedelta(ahead))
        days[title] = DayPrices(day, title, day.period.index(home.now)) if day else None
    planned = [day for day in days.values() if day]
    high = max([0.0, *(day.price.max() for day in planned)])
    low = min([0.0, *(day.price.min() for day in planned)])
    due = home.site.gate_closure(home.today + timedelta(1))
    return {
        "site": home.site.settings.name,
        "household": home.member.name,
        "form_key": home.form_key,
        "clock": clock(home.now, home.today, home.site.zone),
        "now": _now(days["Today"]) if days["Today"] else None,
        "advice": cheapest_ahead(planned),
        "days": days,
        "low": low,
        "high": high,
        "tomorrow_due": moment_in_words(due, home.today, home.site.zone) if home.now < due else "",
        "why": why_dear(planned),
        "terms": planned[0].day.terms if planned else None,
        "cards": [device_card(home, each, planned, reports, typed) for each in home.member.devices],
        "bills": await _bills(home),
    }


def _now(today: DayPrices) -> Now:
    day, at, units = today.day, today.now, today.units
    paid = round(day.price[at], units.price_digits)
    facts = [(f"Feeding in {'costs' if paid < 0 else 'earns'}", units.price(abs(paid)))]
    facts += [
        (label, amount(limit_kw) + KW)
        for name, label in LIMIT_LABELS.items()
        if not math.isnan(limit_kw := day.limits_kw[name][at])
    ]
    until = edge(day.period, at + 1)
    return Now(units.price(today.price[at]), units.per_kwh, today.level(at), until, facts)


def money(value: float, currency: str) -> str:
    return f"{number(value, currency_decimals(currency))}\N{NO-BREAK SPACE}{currency}"


async def _bills(home: Home) -> dict[str, Any] | None:
    """None if they cannot be read, which must not cost the home its prices."""
    this, key = Month.of(home.today), fold(home.member.name)
    try:
        months = [each for each in await home.live.months() if each.concerns(home.member)]
        is_begun = any(each.month == this for each in months)
        statements = await home.live.statements(this) if is_begun else None
    except FairfeederError as error:
        log_fault(error)
        return None
    so_far = None
    if statements and (row := own_row(statements, home.member.name)):
        days = statements.tables["statement_days"]["day"].unique().to_pylist()
        so_far = {
            "month": str(this),
            "total": money(abs(row["total"]), statements.record.currency),
            "is_credit": row["total"] < 0,
            "taken": amount(row["import_kwh"]),
            "fed": amount(row["export_kwh"]) if row["export_kwh"] else "",
            "estimated": amount(row["estimated_kwh"]) if row["estimated_kwh"] else "",
            "until": long_date(date.fromisoformat(max(days))).rpartition(" ")[0],
        }
    earlier = [
        (
            str(each.month),
            f"{each.month.first_day:%B %Y}",
            each.totals and money(each.totals[key], each.currency),
        )
        for each in months
        if each.month != this
    ]
    return {"name": f"{this.first_day:%B}", "so_far": so_far, "earlier": earlier[:_MONTHS_SHOWN]}
