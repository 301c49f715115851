"""One member's statement for a month: its figures, and the page that shows them."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from markupsafe import Markup

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import quoted
from fairfeeder.core.statements import apportion, currency_decimals, nearest_units
from fairfeeder.flows.site.months import parse_month
from fairfeeder.flows.statements import MonthStatements
from fairfeeder.reports.language import ENGLISH, Words, phrase, words_in
from fairfeeder.reports.member_terms import terms_in_words
from fairfeeder.reports.page import static_text, templates
from fairfeeder.reports.wording import Units
from fairfeeder.storage.records import RunRecord

_SHOWN_KWH = 0.0005
_MEAN_PRICE_DIGITS = 3
"""Beyond a price's usual ones, so that a month's energy times its mean price gives the amount."""
_TARIFFS = {
    "import": phrase("Tariff on energy taken"),
    "consumption": phrase("Tariff on all consumption"),
}
_DAILY_LINES = {
    "energy_amount": phrase("Energy"),
    "tariff_amount": phrase("Tariff"),
    "standing_charge": phrase("Standing charge"),
    "reserve": phrase("Battery on call"),
    "rebate": phrase("Rebate"),
}


@dataclass(frozen=True)
class StatementLine:
    label: str
    amount: float
    """What it adds to the total, in whole minor units of the currency."""
    kwh: float | None = None
    price: float | None = None
    """The mean per kWh."""


@dataclass(frozen=True)
class MemberStatement:
    """Nothing here is of any other member. The lines add up to the total exactly."""

    household: str
    lines: tuple[StatementLine, ...]
    """What the month's own days come to."""
    further_lines: tuple[StatementLine, ...]
    """Corrections, and last any VAT."""
    total: float
    vat: float
    estimated_kwh: float
    market_amount: float
    """The energy less the rebate."""
    wholesale_amount: float
    """The same energy, interval by interval, at the day-ahead wholesale price."""
    days: pd.DataFrame
    """Its rows of `statement_days`, each with a `total`. Amounts are what they add to that, and
    are rounded so that they add up both across and down."""


def member_statement(
    statements: MonthStatements, household: str, words: Words = ENGLISH
) -> MemberStatement:
    record, say = statements.record, words.say
    scale = 10 ** currency_decimals(record.currency)
    own = {n: t.filter(pc.field("household") == household) for n, t in statements.tables.items()}
    if not len(own["statements"]):
        message = f"{quoted(household)} has no statement for {record.day:%Y-%m}."
        raise InputError(Problem("", "household", message, "Check the name and the month."))
    (row,), days = own["statements"].to_pylist(), own["statement_days"].to_pandas()
    further = []
    for correction in own["corrections"].to_pylist():
        month = words.date(parse_month(correction["corrected_month"]).first_day, "yMMMM")
        further.append(
            StatementLine(say("Correction to {month}", month=month), correction["amount"])
        )
    if vat_pct := record.details.get("vat_pct"):
        net = words.money(row["total"] - row["vat"], record.currency)
        further.append(
            StatementLine(say("VAT, {rate}% of {net}", rate=vat_pct, net=net), row["vat"])
        )
    return MemberStatement(
        household,
        tuple(_lines(record, row, days, words)) if len(days) else (),
        tuple(further),
        row["total"],
        row["vat"],
        row["estimated_kwh"],
        market_amount=round((row["energy_amount"] - row["rebate"]) * scale) / scale,
        wholesale_amount=int(nearest_units(np.array(days.wholesale_amount.sum() * scale))) / scale,
        days=_rounded_days(days, row, scale),
    )


def _parts_of(whole: float, exact: Any, scale: int) -> Floats:
    return apportion(np.asarray(exact, float) * scale, round(whole * scale)) / scale


def _rules(record: RunRecord) -> set[str]:
    return {terms["rule"] for terms in record.details["terms"]}


def _lines(
    record: RunRecord, row: dict[str, Any], days: pd.DataFrame, words: Words
) -> list[StatementLine]:
    say, sums, is_local = words.say, days.sum(numeric_only=True), _rules(record) == {"local"}

    def priced(label: str, amount: float, kwh: float, exact: float) -> StatementLine:
        return StatementLine(label, amount, kwh, exact / kwh if abs(kwh) >= _SHOWN_KWH else None)

    position = sums.energy_amount - sums.import_amount - sums.export_amount
    parts = [sums.import_amount, sums.export_amount, position]
    taken, fed, planned = _parts_of(
        row["energy_amount"], parts, 10 ** currency_decimals(record.currency)
    )
    label = say("Local part, on energy taken") if is_local else say("Energy taken")
    lines = [priced(label, taken, sums.import_kwh, sums.import_amount)]
    if fed or sums.export_kwh >= _SHOWN_KWH:
        label = say("Local part, on energy fed in") if is_local else say("Energy fed in")
        lines.append(priced(label, fed, -sums.export_kwh, sums.export_amount))
    if planned:
        lines.append(StatementLine(say("Planned energy, repriced at the day-ahead price"), planned))
    if not is_local:
        bases = {terms["tariff_on"] for terms in record.details["terms"]}
        label = words.of(_TARIFFS[bases.pop()]) if len(bases) == 1 else say("Tariff")
        lines.append(priced(label, row["tariff_amount"], sums.tariff_kwh, sums.tariff_amount))
    if charged := int((days.standing_charge > 0).sum()):
        label = words.plural(
            "Standing charge, {count} day", "Standing charge, {count} days", charged
        )
        lines.append(StatementLine(label, row["standing_charge"]))
    if on_call := int((days.reserve > 0).sum()):
        label = words.plural(
            "Battery kept on call, {count} day", "Battery kept on call, {count} days", on_call
        )
        lines.append(StatementLine(label, -row["reserve"]))
    label = say("Rebate") if row["rebate"] >= 0 else say("Share of the shortfall")
    return [*lines, StatementLine(label, -row["rebate"])]


def _rounded_days(days: pd.DataFrame, row: dict[str, Any], scale: int) -> pd.DataFrame:
    """As for the month, the rebate takes up the rounding."""
    if days.empty:
        return days.assign(total=0.0)
    signs = pd.Series({name: -1 if name in ("rebate", "reserve") else 1 for name in _DAILY_LINES})
    exact = days[signs.index] * signs
    total = _parts_of(row["total"] - row["correction"] - row["vat"], exact.sum(axis=1), scale)
    shown = {n: _parts_of(signs[n] * row[n], exact[n], scale) for n in signs.index.drop("rebate")}
    return days.assign(**shown, rebate=total - sum(shown.values()), total=total)


def statement_page(
    statements: MonthStatements, household: str, link: Callable[[date], str] | None = None
) -> str:
    """One HTML page with no script, which loads nothing and prints on one sheet.

    `link` gives the address at which a day is explained.
    """
    record, letters = statements.record, statements.letters
    words = words_in(letters.to(household).language)
    member = member_statement(statements, household, words)
    units, decimals, days = Units.of(record), currency_decimals(record.currency), member.days
    largest = max(days[["import_kwh", "export_kwh"]].to_numpy().max(initial=0), _SHOWN_KWH)
    dates = [date.fromisoformat(day) for day in days.day]
    unsettled = [date.fromisoformat(day) for day in record.details["unsettled"]]
    unbilled = map(date.fromisoformat, record.details.get("unbilled", {}).get(household, ()))
    return (
        templates()
        .get_template("statement.html")
        .render(
            **words.for_templates(),
            style=Markup(static_text("statement.css")),
            record=record,
            member=member,
            letters=letters,
            to=letters.to(household),
            number=letters.numbers.get(household),
            month=words.date(record.day, "yMMMM"),
            span=words.between(words.date(dates[0]), words.date(dates[-1])) if dates else "",
            meters=[meter for meter in days.meter.unique() if meter != household],
            issued=words.date(record.as_of.astimezone(ZoneInfo(record.timezone)).date()),
            unsettled=words.days(unsettled),
            unbilled=words.days(day for day in unbilled if day not in unsettled),
            days=[
                {**row, "date": day, "link": link(day) if link else ""}
                for day, row in zip(dates, days.to_dict("records"), strict=True)
            ],
            parts={
                name: words.of(label)
                for name, label in _DAILY_LINES.items()
                if name in ("energy_amount", "rebate") or days[name].any()
            },
            sums=days.sum(numeric_only=True),
            rules=sorted(_rules(record)),
            terms=_terms(record, units, words),
            money=lambda value: words.number(value, decimals),
            kwh=lambda value: words.number(value, 3),
            price=lambda value: words.number(value, units.price_digits),
            mean_price=lambda value: words.number(value, units.price_digits + _MEAN_PRICE_DIGITS),
            bar=lambda value: f"{100 * value / largest:.1f}%",
        )
    )


def _terms(record: RunRecord, units: Units, words: Words) -> list[str]:
    """A paragraph for each set of rules that applied."""
    paragraphs, several = [], len(record.details["terms"]) > 1
    for terms in record.details["terms"]:
        since = words.say("From {day}:", day=words.date(date.fromisoformat(terms["from"])))
        paragraphs.append(" ".join([since] * several + terms_in_words(terms, units, words)))
    return paragraphs
