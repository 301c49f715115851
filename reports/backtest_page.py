"""The report of a backtest, made from its summary tables alone so that a year is quick."""

from typing import Any

import pandas as pd

from fairfeeder.flows.site.wording import count
from fairfeeder.flows.summaries.backtest import featured_policy
from fairfeeder.reports import backtest_data, backtest_findings
from fairfeeder.reports.backtest_findings import policy_name
from fairfeeder.reports.feeder import feeder_data
from fairfeeder.reports.page import PageTable, render
from fairfeeder.reports.wording import POLICIES, Units, long_date
from fairfeeder.storage.backtest_tables import NO_MARKET
from fairfeeder.storage.store import StoredRun

_SCRIPTS = ("feeder", "timeline", "calendar", "bills", "backtest")


def backtest_page(run: StoredRun, with_households: bool) -> str:
    record, units = run.record, Units.of(run.record)
    markets = [policy for policy in record.details["policies"] if policy != NO_MARKET]
    policies = [NO_MARKET, *markets]
    featured = featured_policy(record)

    def by_policy(table: str) -> dict[str, pd.DataFrame]:
        rows = run.read(table).to_pandas()
        return {policy: rows[rows.policy == policy] for policy in policies}

    scores = run.read("scores").to_pandas().set_index("policy").loc[policies]
    outcomes = {
        key: rows.sort_values("interval_start") for key, rows in by_policy("outcomes").items()
    }
    elements, bills = by_policy("elements"), by_policy("bills")
    households = bills[NO_MARKET].household
    bills = {policy: rows.set_index("household").loc[households] for policy, rows in bills.items()}
    has_pv = bills[NO_MARKET].pv_kwh + bills[NO_MARKET].curtailed_kwh > 0
    feeder = feeder_data(run)
    starts = pd.DatetimeIndex(outcomes[NO_MARKET].interval_start)
    data: dict[str, Any] = {
        "intervalHours": units.interval_hours,
        "days": backtest_data.calendar_days(record, starts),
        "feeder": feeder,
        "voltageBand": [record.settings["feeder"][f"{end}_voltage_pu"] for end in ("min", "max")],
        "policies": [
            {
                "name": policy_name(policy),
                "series": backtest_data.outcome_series(outcomes[policy], units),
                "changes": backtest_data.bill_changes(bills[policy], pd.Index(feeder["buses"])),
                "mostBinding": backtest_data.most_binding(elements[policy]),
            }
            for policy in policies
        ],
        "featured": policies.index(featured),
    }
    if with_households:
        data["households"] = backtest_data.household_bills(bills, has_pv)
    skipped = _skipped_days(run, with_households)
    return render(
        "backtest",
        _SCRIPTS,
        record,
        data,
        title="Backtest",
        period=" to ".join(map(long_date, sorted({record.day, record.last_day}))),
        notices=[f"The figures leave out {count(len(skipped.rows), 'day')}, listed at the end."]
        if skipped
        else [],
        warnings=record.warnings,
        verdict=backtest_findings.backtest_verdict(scores, featured, units),
        tiles=backtest_findings.backtest_tiles(scores, featured, units),
        settings=record.settings,
        on_readings=record.details["stage"] == "real-time",
        policies={policy: POLICIES[policy] for policy in markets},
        policy_choices=list(enumerate(markets, 1)),
        bars=backtest_findings.comparison_bars(scores, units),
        comparison=backtest_findings.comparison_table(run),
        elements=[
            backtest_findings.elements_table(elements[policy], elements[NO_MARKET], units)
            for policy in markets
        ],
        groups=[backtest_findings.groups_table(bills[policy], has_pv, units) for policy in markets],
        skipped=skipped,
        with_households=with_households,
    )


def _skipped_days(run: StoredRun, with_problems: bool) -> PageTable | None:
    days = run.read("days").to_pylist()
    # A problem may name a household.
    rows = [
        (day["day"], day["problem"] if with_problems else "See the full report.")
        for day in days
        if not day["replayed"]
    ]
    return PageTable(("Day", "Problem"), rows, 2) if rows else None
