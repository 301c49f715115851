"""What a plan or a settlement came to, in an operator's terms."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

import pandas as pd

from fairfeeder.core.messages import listed
from fairfeeder.flows.site.billing import BillingSettings
from fairfeeder.flows.site.wording import LIMIT_KINDS, clock, count
from fairfeeder.flows.summaries.devices import device_rows
from fairfeeder.flows.summaries.layout import Rows, Summary
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.store import StoredRun

_MOST_LINES = 6
_PRICE_RESOLUTION = 1e-4


def summarise_plan(run: StoredRun) -> Summary:
    record = run.record
    metrics, allocations, prices, limits = (
        run.read(table).to_pandas() for table in ("metrics", "allocations", "prices", "limits")
    )
    priced = allocations.merge(prices, on=["interval_start", "aggregator"])
    rows = [
        *(("Triggered", trigger) for trigger in record.triggers),
        *([("Amends", record.amends)] if record.amends else []),
        *_cleared(record, metrics, prices),
        *_unrelieved(record, metrics),
        *_broken(record, limits),
        *_tight(record, limits),
        *_controls(run),
        *_energy(record, metrics, allocations),
        *device_rows(run, partial(_hours, record)),
        *_prices(record, metrics, priced),
        *_capped(record, metrics, prices),
        *_fairness(record, metrics, priced),
        *_notes(record, metrics),
    ]
    what = "day-ahead plan"
    if record.kind == "real-time":
        change = "rescheduling" if record.keeps_prices else "amendment"
        what = f"real-time {change} from {_clock(record, metrics.interval_start.iloc[0])}"
    return Summary(_title(record, what), tuple(rows), record.warnings, str(run.path))


def summarise_settlement(run: StoredRun) -> Summary:
    record, money = run.record, run.record.currency
    bills, operator = run.read("settlement").to_pandas(), run.read("operator").to_pandas()
    totals = bills.groupby("household").total.sum()
    missing = int(operator.missing_readings.sum())
    rows = (
        *_billed_not_optimal(record, bills),
        ("Plans", f"{record.based_on[0]} and {count(len(record.based_on) - 1, 'amendment')}"),
        ("Billing", str(BillingSettings.recorded(record.settings))),
        ("Readings", f"{missing:,} of {len(bills):,} missing" if missing else "complete"),
        (
            "Import",
            f"{operator.actual_import_kwh.sum():,.1f} kWh, against "
            f"{operator.planned_import_kwh.sum():,.1f} kWh planned",
        ),
        (
            "Billed",
            f"{bills.day_ahead_amount.sum():,.2f} day-ahead, "
            f"{bills.real_time_amount.sum():+,.2f} in real time, "
            f"{-bills.rebate.sum():+,.2f} in rebates: {totals.sum():,.2f} {money}",
        ),
        ("Cost", f"{operator.cost.sum():,.2f} {money} to the operator"),
        (
            "Households",
            f"{len(totals):,} pay {totals.min():,.2f} to {totals.max():,.2f} {money} before the "
            f"tariff, median {totals.median():,.2f}",
        ),
    )
    return Summary(_title(record, "settlement"), rows, record.warnings, str(run.path))


def _billed_not_optimal(record: RunRecord, bills: pd.DataFrame) -> Rows:
    if not record.not_optimal:
        return []
    failed = bills[bills.not_optimal]
    prices = failed.billed_price.fillna(failed.real_time_dlmp)
    totals = failed.groupby("household").total.sum()
    lines = (
        f"{_hours(record, failed.interval_start)}: the plan is NOT optimal",
        f"billed at wholesale in place of its prices: {prices.min():.3f} to "
        f"{prices.max():.3f} {record.currency}/kWh",
        f"a household pays {totals.min():,.2f} to {totals.max():,.2f} {record.currency} for it",
    )
    return [("Check", line) for line in lines]


def _title(record: RunRecord, what: str) -> str:
    return f"{record.site}: {what} for {record.day:%a %Y-%m-%d}{' (draft)' if record.draft else ''}"


def _clock(record: RunRecord, moment: datetime) -> str:
    return clock(moment, record.day, ZoneInfo(record.timezone))


def _hours(record: RunRecord, starts: Iterable[pd.Timestamp]) -> str:
    """Intervals as stretches of local time: `07:00-09:00, 18:00-19:00`."""
    length = timedelta(minutes=record.interval_minutes)
    spans: list[list[pd.Timestamp]] = []
    for start in sorted(set(starts)):
        if spans and spans[-1][1] == start:
            spans[-1][1] = start + length
        else:
            spans.append([start, start + length])
    return ", ".join(f"{_clock(record, start)}-{_clock(record, end)}" for start, end in spans)


def _first_few(label: str, lines: list[str], table: str) -> Rows:
    if len(lines) > _MOST_LINES + 1:
        lines = [*lines[:_MOST_LINES], f"and {len(lines) - _MOST_LINES} more in the {table} table"]
    return [(label, line) for line in lines]


def _cleared(record: RunRecord, metrics: pd.DataFrame, prices: pd.DataFrame) -> Rows:
    failed = metrics[metrics.status != "optimal"]
    if failed.empty:
        if record.keeps_prices:
            return [("Cleared", "not again: the prices stay, with new schedules and limits")]
        return [("Cleared", f"all {len(metrics)} intervals are optimal")]
    rows = [("Cleared", f"{len(failed)} of {len(metrics)} intervals are NOT optimal")]
    for status, group in failed.groupby("status"):
        rows.append(("Cleared", f"{_hours(record, group.interval_start)}: {status}"))
    dlmp = prices.dlmp[prices.interval_start.isin(failed.interval_start)]
    span = f"{dlmp.min():.3f} to {dlmp.max():.3f} {record.currency}/kWh"
    billed = "" if record.draft else "; the wholesale price is billed in their place"
    return [*rows, ("Cleared", f"their prices run from {span}{billed}")]


def _unrelieved(record: RunRecord, metrics: pd.DataFrame) -> Rows:
    short = metrics[metrics.unrelieved_kw > 0]
    if short.empty:
        return []
    lines = (
        f"{_hours(record, short.interval_start)}: a limit is NOT held, though prices are at "
        "market.max_premium",
        f"up to {short.unrelieved_kw.max():,.1f} kW more would have to go; the prices are billed",
    )
    return [("Check", line) for line in lines]


def _broken(record: RunRecord, limits: pd.DataFrame) -> Rows:
    lines = []
    broken = limits[limits.broken & (limits.kind != "budget")]
    broken = broken.assign(gap=(broken.value - broken.limit).abs())
    for kind, group in broken.groupby("kind"):
        worst = group.loc[group.gap.fillna(0).idxmax()]
        words = LIMIT_KINDS[kind]
        others = group.element.nunique() - 1
        lines.append(
            f"{_hours(record, group.interval_start)}: {words.name.format(worst.element)}, at "
            f"worst {worst.value:.4g} {words.unit} against {worst.limit:.4g}"
            + (f", and {others} more like it" if others else "")
        )
    return _first_few("Broken", lines, "limits")


def _tight(record: RunRecord, limits: pd.DataFrame) -> Rows:
    binding = limits[~limits.broken & ~limits.kind.isin(["budget", "supply"])]
    groups = sorted(binding.groupby(["kind", "element"]), key=lambda item: -len(item[1]))
    lines = [
        f"{_hours(record, group.interval_start)}: {LIMIT_KINDS[kind].name.format(element)}"
        for (kind, element), group in groups
    ]
    if not lines and not limits.broken.any():
        lines = ["no voltage, current, import or export limit binds"]
    rows = _first_few("Tight", lines, "limits")
    budget = limits[~limits.broken & (limits.kind == "budget")].interval_start
    if len(budget):
        rows.append(("Tight", f"{_hours(record, budget)}: {LIMIT_KINDS['budget'].name}"))
    return rows


def _controls(run: StoredRun) -> Rows:
    if "controls" not in run.record.tables:
        return []
    positions = run.read("controls").to_pandas().groupby("control", sort=False).position
    spans = zip(positions.groups, positions.min(), positions.max(), strict=True)
    moved = [f"{name} from {low:g} to {high:g}" for name, low, high in spans if low < high]
    line = f"{len(moved)} of {len(positions)} move" + (f": {listed(moved, 4)}" if moved else "")
    return [("Controls", line)]


def _energy(record: RunRecord, metrics: pd.DataFrame, allocations: pd.DataFrame) -> Rows:
    hours = record.interval_minutes / 60
    kwh = allocations.sum(numeric_only=True) * hours
    return [
        (
            "Energy",
            f"{kwh.consumption_kw:,.0f} kWh used of {kwh.demand_forecast_kw:,.0f} forecast; "
            f"{kwh.pv_forecast_kw:,.0f} kWh of PV, {max(kwh.curtailed_kw, 0):,.0f} curtailed; "
            f"net import {round(metrics.import_kw.sum() * hours):,} kWh",
        )
    ]


def _mean_price(priced: pd.DataFrame, column: str) -> float:
    weights = priced.demand_forecast_kw
    total = weights.sum()
    return (priced[column] * weights).sum() / total if total > 0 else priced[column].mean()


def _prices(record: RunRecord, metrics: pd.DataFrame, priced: pd.DataFrame) -> Rows:
    low, high = (
        f"{row.dlmp:.3f} ({row.aggregator}, {_clock(record, row.interval_start)})"
        for row in (priced.loc[priced.dlmp.idxmin()], priced.loc[priced.dlmp.idxmax()])
    )
    wholesale = metrics.wholesale_price
    return [
        ("Prices", f"{low} to {high} {record.currency}/kWh"),
        (
            "Prices",
            f"mean {_mean_price(priced, 'dlmp'):.3f}, weighted by demand; wholesale "
            f"{wholesale.min():.3f} to {wholesale.max():.3f}",
        ),
    ]


def _capped(record: RunRecord, metrics: pd.DataFrame, prices: pd.DataFrame) -> Rows:
    cleared = prices[
        prices.interval_start.isin(metrics.interval_start[metrics.status == "optimal"])
    ]
    billed = BillingSettings.recorded(record.settings).capped(cleared.dlmp.to_numpy())
    beyond = cleared.interval_start[billed != cleared.dlmp]
    if beyond.empty:
        return []
    effect = "homes see the cap or the floor, and may respond too little to keep the limits"
    return [("Capped", f"{_hours(record, beyond)}: {effect}")]


def _fairness(record: RunRecord, metrics: pd.DataFrame, priced: pd.DataFrame) -> Rows:
    policy, basis = (record.settings["fairness"][key] for key in ("policy", "basis"))
    moved = priced.interval_start[(priced.dlmp - priced.efficient_dlmp).abs() > _PRICE_RESOLUTION]
    acted, index = metrics[metrics.interval_start.isin(moved)], f"jain_{basis}"
    if acted.empty:
        lowest = metrics[index].min()
        level = "is undefined" if pd.isna(lowest) else f"is at least {lowest:.4f}"
        return [("Fairness", f"{policy} changed no price; the {basis} index {level}")]
    mean, during = acted.mean(numeric_only=True), priced[priced.interval_start.isin(moved)]
    cost = (acted.efficient_welfare - acted.welfare).sum()
    demand_kwh = priced.demand_forecast_kw.sum() * record.interval_minutes / 60
    bill = record.settings["market"]["retail_price"] * demand_kwh
    lines = (
        f"{policy} acted in {_hours(record, acted.interval_start)}",
        f"there, the {basis} index went from {mean[f'efficient_{index}']:.4f} to {mean[index]:.4f} "
        f"and the price spread from {mean.efficient_price_spread:.3f} to {mean.price_spread:.3f}",
        f"the mean price there went from {_mean_price(during, 'efficient_dlmp'):.3f} to "
        f"{_mean_price(during, 'dlmp'):.3f}; settlement returns the operator's surplus",
        f"it cost {cost:,.2f} {record.currency} of welfare"
        + (f", {cost / bill:.2%} of the bill" if bill > 0 else ""),
    )
    return [("Fairness", line) for line in lines]


def _notes(record: RunRecord, metrics: pd.DataFrame) -> Rows:
    groups = metrics.groupby("note", sort=False).interval_start
    lines = [f"{_hours(record, starts)}: {note}" for note, starts in groups]
    return _first_few("Notes", lines, "metrics")
