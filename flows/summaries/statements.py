"""What a month's statements come to, and what to look at before sending them."""

from datetime import date

import pandas as pd

from fairfeeder.core.messages import listed
from fairfeeder.core.statements import currency_decimals
from fairfeeder.flows.site.wording import count
from fairfeeder.flows.summaries.bills import FINDINGS
from fairfeeder.flows.summaries.layout import Summary
from fairfeeder.readers.days import listed_days
from fairfeeder.storage.records import RunRecord


def summarise_month(record: RunRecord, rows: pd.DataFrame) -> Summary:
    """`rows` is the table `statements`, stored or not."""
    sums, currency = rows.sum(numeric_only=True), record.currency

    def money(value: float, sign: str = "") -> str:
        return f"{value:{sign}z,.{currency_decimals(currency)}f}"

    unsettled = [date.fromisoformat(day) for day in record.details["unsettled"]]
    state = "open: bills may still change. --close makes them final" if record.draft else "closed"
    if unsettled:
        state = f"draft: it lacks {listed_days(unsettled)}"
    further = {
        "in standing charges": sums.standing_charge,
        "for batteries on call": -sums.reserve,
        "VAT": sums.vat,
    }
    others = "".join(f", {money(sum_, '+')} {label}" for label, sum_ in further.items() if sum_)
    lines = [
        ("Month", state),
        (
            "Energy",
            f"{sums.import_kwh:,.1f} kWh taken and {sums.export_kwh:,.1f} kWh fed in over "
            f"{count(len(record.based_on), 'day')}; {sums.estimated_kwh:,.1f} kWh is estimated",
        ),
        (
            "Billed",
            f"{money(sums.energy_amount)} for energy, {money(sums.tariff_amount, '+')} tariff, "
            f"{money(-sums.rebate, '+')} in rebates, {money(sums.correction, '+')} in "
            f"corrections{others}: {money(sums.total)} {currency}",
        ),
        (
            "Members",
            f"{len(rows):,} pay {money(rows.total.min())} to {money(rows.total.max())} "
            f"{currency}, median {money(rows.total.median())}",
        ),
    ]
    title = f"{record.site}: statements for {record.day:%B %Y}"
    return Summary(title, tuple(lines), (*record.warnings, *_to_check(record, rows)))


def _to_check(record: RunRecord, rows: pd.DataFrame) -> list[str]:
    warnings = []
    paid = rows[(rows.import_kwh > rows.export_kwh) & (rows.energy_amount < rows.rebate)]
    if len(paid) and all(terms["rule"] != "local" for terms in record.details["terms"]):
        warnings.append(
            "Net consumers who are paid over the month, before the tariff: "
            f"{listed(paid.household)}."
        )
    drafted = set(record.details["unsettled"])
    if (
        days := {day for own in record.details.get("unbilled", {}).values() for day in own}
        - drafted
    ):
        unbilled = listed_days(sorted(map(date.fromisoformat, days)))
        warnings.append(f"Some or all members have no bill for {unbilled}, and their pages say so.")
    labels = {kind: words[0] for kind, words in FINDINGS.items()}
    for kind, label in {"missing": "Missing readings, billed as estimates", **labels}.items():
        if cases := record.details["findings"].get(kind):
            shown = (f"{name} ({count(days, 'day')})" for name, days in cases.items())
            warnings.append(f"{label}: {listed(shown)}.")
    if record.not_optimal:
        warnings.append(f"Intervals whose plan was not optimal: {record.not_optimal:,}.")
    return warnings
