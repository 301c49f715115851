"""What goes on a home's page, and on a leaver's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.site.months import Month
from fairfeeder.readers.tables.names import fold
from fairfeeder.reports.guard_acts import acts_on_a_home
from fairfeeder.reports.language import Words, words_in
from fairfeeder.reports.member_terms import LIMIT_LABELS, LIMIT_MEANINGS
from fairfeeder.storage.device_reports import DeviceReport
from fairfeeder.web.access import Home, Leaver
from fairfeeder.web.live.limits import LimitsNow, limits_now
from fairfeeder.web.members import Member
from fairfeeder.web.months import StatedMonth, own_row
from fairfeeder.web.pages.devices import device_card
from fairfeeder.web.pages.prices import LEVELS, DayPrices, cheapest_ahead, why_dear
from fairfeeder.web.pages.rendering import Freshness
from fairfeeder.web.pages.times import day_in_words, edge, moment_in_words
from fairfeeder.web.refusals import log_fault

_MONTHS_SHOWN = 24
_REFRESH_SECONDS = 120


@dataclass(frozen=True)
class Now:
    price: str
    unit: str
    level: str
    label: str
    until: str
    facts: list[tuple[str, str]]
    notes: list[str]
    """What the limits among the facts mean, and how long they hold."""


async def home_page(
    home: Home, reports: Sequence[DeviceReport], typed: Mapping[str, str]
) -> dict[str, Any]:
    words, zone, days = home.words, home.site.zone, {}
    for ahead, key in enumerate(("today", "tomorrow")):
        day = await home.day(on := home.today + timedelta(ahead))
        name = day_in_words(on, home.today, words)
        days[key] = DayPrices(day, name, day.period.index(home.now), words) if day else None
    planned = [day for day in days.values() if day]
    high = max([0.0, *(day.price.max() for day in planned)])
    low = min([0.0, *(day.price.min() for day in planned)])
    due = home.site.gate_closure(home.today + timedelta(1))
    period = days["today"].day.period if days["today"] else home.site.period(home.today)
    left = min(period.edges[period.index(home.now) + 1] - home.now.timestamp(), _REFRESH_SECONDS)
    is_overnight = any(each.arrival and each.arrival < period.start for each in reports)
    yesterday = await home.day(home.today - timedelta(1)) if is_overnight else None
    now = None
    if (today := days["today"]) and (limits := await limits_now(home, False, today.day)):
        now = _now(today, limits)
        left = min(left, max(home.site.settings.guard.period_seconds, 10)) if limits.live else left
    return {
        "site": home.site.settings.name,
        "household": home.member.name,
        "form_key": home.form_key,
        "fresh": Freshness.of("/", home.now, zone, words, left),
        "now": now,
        "acts": await _acts(home),
        "advice": cheapest_ahead(planned),
        "days": days,
        "low": low,
        "high": high,
        "tomorrow_due": moment_in_words(due, home.today, zone, words) if home.now < due else "",
        "why": why_dear(planned),
        "terms": planned[0].day.terms if planned else None,
        "cards": [
            device_card(home, each, planned, reports, typed, yesterday)
            for each in home.member.devices
        ],
        "bills": await _bills(home),
    }


async def _acts(home: Home) -> list[str]:
    """Acts that cannot be read must not cost the home its prices."""
    try:
        own = (await home.live.acts()).get(fold(home.member.name))
    except FairfeederError as error:
        log_fault(error)
        return []
    return [] if own is None else acts_on_a_home(own, home.today, home.site.zone, home.words)


def _now(today: DayPrices, limits: LimitsNow) -> Now:
    day, at, words = today.day, today.now, today.words
    paid = round(day.price[at], today.units.price_digits)
    label = words.say("Feeding in costs") if paid < 0 else words.say("Feeding in earns")
    limits_kw = {name: kw for name in LIMIT_LABELS if (kw := getattr(limits, name)) is not None}
    facts = [(words.of(LIMIT_LABELS[name]), words.kw(kw)) for name, kw in limits_kw.items()]
    notes = [words.of(LIMIT_MEANINGS[name]) for name in limits_kw]
    if limits.discharge_kw:
        facts.append((words.say("Your battery is asked to give"), words.kw(limits.discharge_kw)))
    if limits.refill_kw:
        facts.append((words.say("Your battery is asked to take"), words.kw(limits.refill_kw)))
    if limits.live:
        notes.append(
            words.say("Your limits now follow live readings of the local lines, and not the plan.")
            if facts
            else words.say("By live readings of the local lines, nothing is limited just now.")
        )
    return Now(
        today.figure(today.price[at]),
        today.units.per_kwh,
        today.level(at),
        words.of(LEVELS[today.level(at)]),
        edge(day.period, at + 1),
        [(label, today.figure(abs(paid))), *facts],
        notes,
    )


async def _bills(home: Home) -> dict[str, Any] | None:
    """None if they cannot be read, which must not cost the home its prices."""
    this, words = Month.of(home.today), home.words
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
            "total": words.money(abs(row["total"]), statements.record.currency),
            "is_credit": row["total"] < 0,
            "taken": words.amount(row["import_kwh"]),
            "fed": words.amount(row["export_kwh"]) if row["export_kwh"] else "",
            "estimated": words.amount(row["estimated_kwh"]) if row["estimated_kwh"] else "",
            "until": words.date(date.fromisoformat(max(days)), "MMMMd"),
        }
    earlier = _statement_rows([each for each in months if each.month != this], home.member, words)
    return {"name": words.month_name(this.first_day), "so_far": so_far, "earlier": earlier}


def _statement_rows(
    months: Sequence[StatedMonth], member: Member, words: Words
) -> list[tuple[str, str, str]]:
    """The month, its name, and its total unless it is a draft."""
    return [
        (
            str(each.month),
            words.date(each.month.first_day, "yMMMM"),
            words.money(each.totals[fold(member.name)], each.currency) if each.totals else "",
        )
        for each in months[:_MONTHS_SHOWN]
    ]


async def leaver_page(leaver: Leaver) -> dict[str, Any]:
    member, words = leaver.member, words_in(leaver.member.language)
    months = [
        m for m in await leaver.live.months() if m.concerns(member) and leaver.may_see(m.month)
    ]
    return {
        "site": leaver.live.site.settings.name,
        "household": member.name,
        "left": words.date(leaver.spell[1]),
        "until": words.date(leaver.until),
        "statements": _statement_rows(months, member, words),
    }
