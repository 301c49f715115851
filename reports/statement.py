"""One member's statement for a month: its figures, and the page that shows them."""

from dataclasses import dataclass
from datetime import date
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from markupsafe import Markup

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import quoted
from fairfeeder.core.statements import apportion, currency_decimals, nearest_units
from fairfeeder.flows.site.months import parse_month
from fairfeeder.flows.statements import MonthStatements
from fairfeeder.readers.days import listed_days
from fairfeeder.reports.page import static_text, templates
from fairfeeder.reports.wording import Units, long_date, number
from fairfeeder.storage.records import RunRecord

_SHOWN_KWH = 0.0005
_MEAN_PRICE_DIGITS = 3
"""Beyond a price's usual ones, so that a month's energy times its mean price gives the amount."""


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
    total: float
    estimated_kwh: float
    market_amount: float
    """The energy less the rebate."""
    wholesale_amount: float
    """The same energy, interval by interval, at the day-ahead wholesale price."""
    days: pd.DataFrame
    """Its rows of `statement_days`, with the amounts rounded so that they add up to the lines."""


def member_statement(statements: MonthStatements, household: str) -> MemberStatement:
    record = statements.record
    scale = 10 ** currency_decimals(record.currency)
    own = {n: t.filter(pc.field("household") == household) for n, t in statements.tables.items()}
    if not len(own["statements"]):
        message = f"{quoted(household)} has no statement for {record.day:%Y-%m}."
        raise InputError(Problem("", "household", message, "Check the name and the month."))
    (row,), days = own["statements"].to_pylist(), own["statement_days"].to_pandas()
    sums = days.sum(numeric_only=True)

    def parts_of(line: str, exact: Any) -> Any:
        return apportion(np.asarray(exact, float) * scale, round(row[line] * scale)) / scale

    def priced(label: str, amount: float, kwh: float, exact: float) -> StatementLine:
        return StatementLine(label, amount, kwh, exact / kwh if abs(kwh) >= _SHOWN_KWH else None)

    position = sums.energy_amount - sums.import_amount - sums.export_amount
    taken, fed, planned = parts_of(
        "energy_amount", [sums.import_amount, sums.export_amount, position]
    )
    lines = [priced("Energy taken", taken, sums.import_kwh, sums.import_amount)]
    if fed or sums.export_kwh >= _SHOWN_KWH:
        lines.append(priced("Energy fed in", fed, -sums.export_kwh, sums.export_amount))
    if planned:
        lines.append(StatementLine("Planned energy, repriced at the day-ahead price", planned))
    bases = {terms["tariff_on"] for terms in record.details["terms"]}
    base = {"import": " on energy taken", "consumption": " on all consumption"}
    label = "Tariff" + (base[bases.pop()] if len(bases) == 1 else "")
    lines.append(priced(label, row["tariff_amount"], sums.tariff_kwh, sums.tariff_amount))
    lines.append(
        StatementLine("Rebate" if row["rebate"] >= 0 else "Share of the shortfall", -row["rebate"])
    )
    lines = lines if len(days) else []
    for correction in own["corrections"].to_pylist():
        month = parse_month(correction["corrected_month"]).first_day
        lines.append(StatementLine(f"Correction to {month:%B %Y}", correction["amount"]))
    rounded = {name: parts_of(name, days[name]) for name in ("energy_amount", "rebate")}
    return MemberStatement(
        household,
        tuple(lines),
        row["total"],
        row["estimated_kwh"],
        market_amount=round((row["energy_amount"] - row["rebate"]) * scale) / scale,
        wholesale_amount=int(nearest_units(np.array(sums.wholesale_amount * scale))) / scale,
        days=days.assign(**rounded),
    )


def statement_page(statements: MonthStatements, household: str) -> str:
    """One HTML page with no script, which loads nothing and prints on one sheet."""
    record, member = statements.record, member_statement(statements, household)
    units, decimals, days = Units.of(record), currency_decimals(record.currency), member.days
    largest = max(days[["import_kwh", "export_kwh"]].to_numpy().max(initial=0), _SHOWN_KWH)
    dates = [date.fromisoformat(day) for day in days.day]
    unsettled = [date.fromisoformat(day) for day in record.details["unsettled"]]
    unbilled = map(date.fromisoformat, record.details.get("unbilled", {}).get(household, ()))
    return (
        templates()
        .get_template("statement.html")
        .render(
            style=Markup(static_text("statement.css")),
            record=record,
            member=member,
            month=f"{record.day:%B %Y}",
            span=f"{long_date(dates[0])} to {long_date(dates[-1])}" if dates else "",
            meters=[meter for meter in days.meter.unique() if meter != household],
            issued=long_date(record.as_of.astimezone(ZoneInfo(record.timezone)).date()),
            unsettled=listed_days(unsettled),
            unbilled=listed_days([day for day in unbilled if day not in unsettled]),
            days=[
                {**row, "label": f"{day:%a} {day.day}", "is_weekend": day.weekday() >= 5}
                for day, row in zip(dates, days.to_dict("records"), strict=True)
            ],
            sums=days.sum(numeric_only=True),
            terms=_terms(record, units),
            money=lambda value: number(value, decimals),
            kwh=lambda value: number(value, 3),
            price=units.price,
            mean_price=lambda value: number(value, units.price_digits + _MEAN_PRICE_DIGITS),
            bar=lambda value: f"{100 * value / largest:.1f}%",
        )
    )


def _terms(record: RunRecord, units: Units) -> list[str]:
    """The rules in words; a paragraph for each set that applied."""
    paragraphs, several = [], len(record.details["terms"]) > 1
    for terms in record.details["terms"]:
        sentences = [f"From {long_date(date.fromisoformat(terms['from']))}:"] if several else []
        sentences.append(
            "The energy of each interval is billed at your price for that interval."
            if terms["rule"] == "metered"
            else "The energy that was planned for you is billed at the day-ahead price, and any "
            "difference at the last price published for that interval."
        )
        for key, side in (("price_floor", "below"), ("price_cap", "above")):
            if terms[key] is not None:
                sentences.append(f"No price is {side} {units.price(terms[key])} {units.per_kwh}.")
        shared = "equally" if terms["rebate"] == "equal" else "by the energy taken plus fed in"
        sentences.append(
            f"The tariff of {terms['tariff']:g} {units.per_kwh} is for fees and taxes. Whatever "
            f"members pay above or below the community's cost is shared {shared}, day by day, as "
            "the rebate."
        )
        paragraphs.append(" ".join(sentences))
    return paragraphs
