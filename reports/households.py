"""Each household's part of a day: what it is planned to pay, or what it was billed."""

from typing import Any

import numpy as np
import pandas as pd

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.settlement import Position, amounts
from fairfeeder.flows.site.billing import BillingSettings
from fairfeeder.flows.site.wording import count
from fairfeeder.reports.day import ReportDay
from fairfeeder.reports.page import Tile, Verdict, rounded
from fairfeeder.reports.wording import amount, number
from fairfeeder.storage.store import StoredRun

MOST_HOUSEHOLD_INTERVALS = 1_000_000
"""Past this many households times intervals, a report keeps only each household's totals."""

_AMOUNTS = ("day_ahead_amount", "real_time_amount", "rebate", "total")
_PRICES = ("billed_price", "billed_day_ahead_price")
_SHARED = {"equal": "in equal shares", "energy": "by each home's import plus export"}


def planned_households(
    day: ReportDay, planned: ReportDay, billing: BillingSettings
) -> dict[str, Any]:
    """What homes that follow the plan in force are billed, before the rebate."""
    first = planned.read("households")
    names, groups, group = _members(first)
    ahead, kwh = (
        day.spread(rows, "power_kw", "household", names) * day.units.interval_hours
        for rows in (first, day.read("households"))
    )
    kwh = np.where(np.isnan(kwh), ahead, kwh)
    ahead_prices, prices = (
        each.billed_prices(billing)[:, each.aggregators.index.get_indexer(groups)]
        for each in (planned, day)
    )
    position = Position(ahead, ahead_prices[:, group], kwh, prices[:, group])
    owed = amounts(position, billing.rule, day.metrics.wholesale_price.to_numpy())
    totals = {"kwh": kwh.sum(axis=0), "total": np.sum(owed, axis=(0, 1))}
    return _household_data(day, first, prices, totals, {"planned": kwh}) | {"rule": billing.rule}


def billed_households(
    day: ReportDay, bills: pd.DataFrame, billing: BillingSettings
) -> dict[str, Any]:
    names, groups, _ = _members(bills)
    sums = bills.groupby("household")[[*_AMOUNTS, "billed_kwh", "day_ahead_kwh"]].sum().loc[names]
    totals = {name: sums[name].to_numpy() for name in (*_AMOUNTS, "day_ahead_kwh")}
    totals["kwh"] = sums.billed_kwh.to_numpy()
    totals["reserve"] = bills.groupby("household").reserve.sum().loc[names].to_numpy()
    totals["missing"] = bills.groupby("household").reading_missing.sum().loc[names].to_numpy()
    columns = {"planned": "day_ahead_kwh", "metered": "metered_kwh", "total": "total"}
    series = {name: day.spread(bills, of, "household", names) for name, of in columns.items()}
    priced = bills.drop_duplicates(["interval_start", "aggregator"])
    prices, day_ahead = (day.spread(priced, name, "aggregator", groups) for name in _PRICES)
    # A household has the same share of the surplus in every interval.
    sizes = bills.rebate.abs().groupby(bills.household).sum().loc[names].to_numpy()
    totals["share"] = sizes / (sizes.sum() or 1.0)
    return {
        **_household_data(day, bills, prices, totals, series),
        "dayAheadPrices": rounded(day_ahead.T, day.units.price_digits + 3),
        "surplus": rounded(bills.groupby("interval_start").rebate.sum(), 5),
        "rule": billing.rule,
    }


def _members(rows: pd.DataFrame) -> tuple[pd.Index, pd.Index, Ints]:
    """The households, their aggregators, and each household's place among those."""
    members = rows.drop_duplicates("household")
    groups = pd.Index(members.aggregator.unique())
    return pd.Index(members.household), groups, groups.get_indexer(members.aggregator)


def _household_data(
    day: ReportDay,
    rows: pd.DataFrame,
    prices: Floats,
    totals: dict[str, Floats],
    series: dict[str, Floats],
) -> dict[str, Any]:
    """On the page, prices are by aggregator first, and the series by household."""
    names, groups, group = _members(rows)
    fits = series["planned"].size <= MOST_HOUSEHOLD_INTERVALS
    return {
        "names": names.tolist(),
        "group": group.tolist(),
        # -1 for a member who joined after the plan, at an aggregator of its own.
        "aggregator": day.aggregators.index.get_indexer(groups)[group].tolist(),
        "prices": rounded(prices.T, day.units.price_digits + 3),
        "totals": {name: rounded(values, 8) for name, values in totals.items()},
        "series": {name: rounded(each.T, 4) for name, each in series.items()} if fits else None,
    }


def settlement_verdict(
    day: ReportDay,
    planned: ReportDay,
    bills: pd.DataFrame,
    operator: pd.DataFrame,
    billing: BillingSettings,
) -> Verdict:
    units, totals = day.units, bills.groupby("household").total.sum()
    total, rebate = totals.sum(), bills.rebate.sum()
    headline = (
        f"{count(len(totals), 'household')} {'paid' if total >= 0 else 'earned'} "
        f"{units.money(abs(total))} for the day, before the tariff."
    )
    shared = _SHARED[billing.rebate]
    if billing.rebate == "equal":
        shared += f" of {units.money(bills.groupby('household').rebate.sum().abs().max())}"
    sentences = [
        f"The operator's cost at the substation was {units.money(operator.cost.sum())}.",
        f"Its surplus of {units.money(rebate)} went back {shared}."
        if rebate >= 0
        else f"Its shortfall of {units.money(-rebate)} was charged {shared}.",
    ]
    if billing.is_local:
        moved = units.money(totals.clip(lower=0).sum())
        headline = f"{moved} passed between {count(len(totals), 'household')} on this day."
        sentences[0] = "Only the local part of each price is billed: suppliers bill the rest."
        sentences[1] = sentences[1].replace("Its", "The")
    if reserve := bills.reserve.sum():
        sentences.append(f"Before that, {units.money(reserve)} was paid for batteries on call.")
    if missing := bills.reading_missing.sum():
        sentences.append(
            f"Readings are missing for {missing:,} of {count(len(bills), 'household interval')}. "
            "They are estimated until the day is settled again."
        )
    capped = bills.interval_start[~bills.not_optimal & (bills.billed_price != bills.real_time_dlmp)]
    if len(capped):
        during = day.when(day.starts.isin(capped))
        sentences.append(f"During {during} the price cap or floor held what homes were billed.")
    if (failed := day.failed | planned.failed).any():
        prices = bills[failed[day.starts.get_indexer(bills.interval_start)]][list(_PRICES)]
        doubt = (
            f"During {day.when(failed)} a plan was not cleared, and homes were billed "
            f"{units.price(prices.min(axis=None))} to {units.price(prices.max(axis=None))} "
            f"{units.per_kwh}."
        )
        alarm = f"Check these bills: the market did not clear for {units.duration(failed.sum())}."
        return Verdict("bad", alarm, [doubt, headline, *sentences])
    return Verdict("caution" if missing else "good", headline, sentences)


def settlement_tiles(
    day: ReportDay, bills: pd.DataFrame, operator: pd.DataFrame, billing: BillingSettings
) -> list[Tile]:
    currency, totals = day.units.currency, bills.groupby("household").total.sum()
    spread = f"from {number(totals.min(), 2)} to {number(totals.max(), 2)}"
    planned = f"{amount(operator.planned_import_kwh.sum())} kWh planned"
    missing = bills.reading_missing.sum()
    sums = bills[list(_AMOUNTS)].sum()
    is_metered = billing.rule != "two-settlement"
    deviations = "from the day-ahead price" if is_metered else "from the plan, as metered"
    return [
        Tile("Median bill", number(totals.median(), 2), currency, spread),
        Tile(
            "Local part, a day ahead" if billing.is_local else "Day-ahead energy",
            number(sums.day_ahead_amount, 2),
            currency,
            "as metered" if is_metered else "as planned",
        ),
        Tile(
            "Price changes" if is_metered else "Deviations",
            number(sums.real_time_amount, 2, signed=True),
            currency,
            f"{count(missing, 'reading')} missing" if missing else deviations,
        ),
        Tile("Rebates", number(-sums.rebate, 2, signed=True), currency, _SHARED[billing.rebate]),
        Tile("Net import", amount(operator.actual_import_kwh.sum()), "kWh", planned),
    ]


def metered_import_kw(day: ReportDay, settlement: StoredRun) -> Floats:
    """Like the plans' import, this includes what the feeder draws with no households."""
    kwh = settlement.read("operator")["actual_import_kwh"].to_numpy()
    return kwh / day.units.interval_hours + day.metrics.base_import_kw.to_numpy(float)
