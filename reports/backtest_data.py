"""A backtest's numbers, as the scripts take them."""

from datetime import timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from fairfeeder.flows.site.wording import clock
from fairfeeder.reports.page import rounded
from fairfeeder.reports.wording import Units
from fairfeeder.storage.records import RunRecord

_BINS = 24
_MOST_MARKED = 5


def calendar_days(record: RunRecord, starts: pd.DatetimeIndex) -> list[dict[str, Any]]:
    """Each day's place among the intervals, and its clock times. A skipped day has none."""
    zone, length = ZoneInfo(record.timezone), timedelta(minutes=record.interval_minutes)
    dates = starts.tz_convert(zone).tz_localize(None).normalize()
    moments, days = starts.to_pydatetime(), []
    for midnight in pd.date_range(record.day, record.last_day):
        first, end = dates.searchsorted(midnight), dates.searchsorted(midnight, "right")
        edges = [*moments[first:end], moments[end - 1] + length] if end > first else []
        labels = [clock(edge, midnight.date(), zone) for edge in edges]
        days.append({"date": str(midnight.date()), "first": int(first), "edges": labels})
    return days


def outcome_series(outcomes: pd.DataFrame, units: Units) -> dict[str, Any]:
    """One policy's intervals. `state` runs from 0, room to spare, to 3, well past a limit."""
    flags = [outcomes.past_margin | outcomes.collapsed, outcomes.violated, outcomes.binding]
    digits = {
        **dict.fromkeys(("import_kw", "curtailed_kw", "shed_kw", "max_loading_pct"), 1),
        **dict.fromkeys(("min_voltage_pu", "max_voltage_pu"), 4),
        **dict.fromkeys(("mean_price", "price_spread"), units.price_digits + 1),
    }
    series = {column: rounded(outcomes[column], places) for column, places in digits.items()}
    return {"state": np.select(flags, [3, 2, 1], 0).tolist(), **series}


def bill_changes(bills: pd.DataFrame, buses: pd.Index) -> dict[str, Any]:
    """One policy's changes from no market, in forms that single out no household."""
    # One edge is at zero, so that no bar mixes those who pay more with those who pay less.
    low, high = min(bills.bill_change.min(), 0), max(bills.bill_change.max(), 0)
    width = max((high - low) / _BINS, 0.01)
    edges = np.arange(np.floor(low / width) - 1, np.floor(high / width) + 2) * width
    counts = np.histogram(bills.bill_change, edges)[0]
    by_bus = bills.groupby("bus", sort=False).agg(
        change=("bill_change", "mean"), size=("bill_change", "size"), ohm=("distance_ohm", "first")
    )
    return {
        "counts": counts.tolist(),
        "edges": rounded(edges, 6),
        "buses": buses.get_indexer(by_bus.index).tolist(),
        "mean": rounded(by_bus.change, 4),
        "households": by_bus["size"].tolist(),
        "distance": rounded(by_bus.ohm, 6),
    }


def most_binding(elements: pd.DataFrame) -> dict[str, list[str]]:
    first = elements[elements.binding_hours > 0].head(_MOST_MARKED)
    return {"buses": first.bus.dropna().tolist(), "branches": first.branch.dropna().tolist()}


def household_bills(bills: dict[str, pd.DataFrame], has_pv: pd.Series) -> dict[str, Any]:
    """`bills` are by policy, with the households in one order."""
    columns = ["total", "rebate", "bill_change", "benefit_change"]
    columns += ["consumption_kwh", "curtailed_kwh", "shed_kwh"]
    members = next(iter(bills.values()))
    return {
        "names": members.index.tolist(),
        "aggregator": members.aggregator.tolist(),
        "bus": members.bus.tolist(),
        "distance": rounded(members.distance_ohm, 6),
        "hasPv": has_pv.tolist(),
        "bills": [{name: rounded(rows[name], 4) for name in columns} for rows in bills.values()],
    }
