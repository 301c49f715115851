"""A study in words: its verdict, the options side by side, and the choice in each future."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fairfeeder.flows.site.wording import count
from fairfeeder.flows.summaries.backtest import Comparison, imagined
from fairfeeder.flows.summaries.layout import Summary
from fairfeeder.flows.summaries.study_findings import Findings, Row
from fairfeeder.flows.summaries.study_verdict import advice, cautions, hosted, verdict_of
from fairfeeder.storage.store import StoredRun
from fairfeeder.storage.study_tables import AS_GIVEN, STRONG, WEAK

_SHOWN = 5


@dataclass(frozen=True)
class _Line:
    label: str
    pick: str | Callable[[Row], Any]
    form: str = "z,.0f"
    is_always_shown: bool = False


def side_by_side(found: Findings) -> list[tuple[str, ...]]:
    """Rows of text, headings first, with a column for each option on the street as it is."""
    rows, money = found.options(), found.run.record.currency
    today = "today" if found.details["options"]["nothing"]["keeps_contracts"] else "no market"

    def change(way: str) -> Callable[[Row], float | None]:
        return lambda row: row["bills"] and found.bills(row["option"]).change.agg(way)

    lines = [
        _Line("Safe", safety, "", True),
        _Line("Hours well past a limit", "past_margin_hours", ",g", True),
        _Line(f"Cost to the street, {money}", "cost", "z,.2f", True),
        _Line("PV lost, kWh", "curtailed_kwh", is_always_shown=True),
        _Line("  anyway, at prices below 0", "curtailed_anyway_kwh"),
        _Line("Use given up, kWh", "shed_kwh"),
        _Line("Cars' energy undelivered, kWh", "car_undelivered_kwh"),
        _Line("Heat not delivered, kWh", "heat_unmet_kwh"),
        _Line(f"Own cost for these days, {money}", "outlay", ",.2f"),
        _Line("Limit on export, kW", "export_limit_kw", "g"),
        _Line("Limit on devices, kW", "device_limit_kw", "g"),
        _Line(f"All bills, {money}", "bills", "z,.2f", True),
        _Line(f"  against {today}", change("sum"), "+z,.2f"),
        _Line("  of the home that fares worst", change("max"), "+z,.2f"),
        _Line("  of the home that fares best", change("min"), "+z,.2f"),
        _Line("Intervals not optimal", "not_optimal"),
        _Line("Days that failed", "failed_days"),
    ]
    if found.hosting is not None:
        lines.append(_Line("PV hosted, kWp", lambda row: hosted(found, row), "", True))
    table = [("", *(row["option"] for row in rows))]
    for line in lines:
        values = [line.pick(row) if callable(line.pick) else row[line.pick] for row in rows]
        cells = ["-" if value is None else format(value, line.form) for value in values]
        is_a_limit = line.form == "g" and any(value is not None for value in values)
        if line.is_always_shown or is_a_limit or any(cell.strip("+-0.") for cell in cells):
            table.append((line.label, *(c if c.strip("+0.") else c.lstrip("+") for c in cells)))
    return table


def safety(row: Row) -> str:
    return "failed" if row["failed_days"] else "yes" if row["safe"] else "no"


def future_in_words(found: Findings, future: str) -> str:
    return imagined(found.details["futures"][future]) or "the street as it is"


def failures(found: Findings) -> list[str]:
    failed = [row for row in found.rows if row["failed_days"]]
    lines = [
        f"“{row['option']}” ({row['future']}) failed on {count(row['failed_days'], 'day')}, which "
        f"its figures leave out. {textwrap.shorten(row['problem'], 400, placeholder=' ...')}"
        for row in failed[:_SHOWN]
    ]
    more = (
        f"{len(failed) - _SHOWN} more rows of `fairfeeder export SITE study` have days that failed."
    )
    return lines + [more] * (len(failed) > _SHOWN)


def summarise_study(run: StoredRun) -> Summary:
    found, verdict, record = Findings(run), verdict_of(run), run.record
    rows = [("Verdict", verdict.headline), *verdict.points]
    for future in found.futures[1:]:
        changes = future_in_words(found, future)
        text = f"In “{future}”, with {changes}, {advice(found, future, AS_GIVEN)}."
        for feeder in (WEAK, STRONG):
            if feeder in found.disagreeing(future):
                text += f" If the feeder is {feeder}, {advice(found, future, feeder)}."
        rows.append(("Futures", text))
    rows += [("Bear in mind", note) for note in cautions(found)]
    rows.append(("Each bill", f"fairfeeder export SITE study_bills --run {record.id}"))
    title = f"Study of {record.site}, {record.day} to {record.last_day}"
    warnings = (*failures(found), *record.warnings)
    return Comparison(title, tuple(rows), warnings, str(run.path), tuple(side_by_side(found)))
