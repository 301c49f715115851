"""Each household's part of a day: what it is planned to pay, or what it was billed."""

from typing import Any

import numpy as np
import pandas as pd

from fairfeeder.core.arrays import Floats
from fairfeeder.core.settlement import Position
from fairfeeder.flows.summaries.wording import count
from fairfeeder.reports.day import Day
from fairfeeder.reports.page import Tile, Verdict, rounded
from fairfeeder.reports.wording import amount, number
from fairfeeder.storage.store import StoredRun

MOST_HOUSEHOLD_INTERVALS = 1_000_000
"""Past this many households times intervals, a report keeps only each household's totals."""

_AMOUNTS = ("day_ahead_amount", "real_time_amount", "rebate", "total")


def planned_households(day: Day, planned: Day) -> dict[str, Any]:
    """What homes that follow the plan in force are billed: amended prices apply to changes only."""
    first = planned.read("households")
    names, owner = _members(day, first)
    ahead, kwh = (
        day.spread(rows, "power_kw", "household", names) * day.units.interval_hours
        for rows in (first, day.read("households"))
    )
    kwh = np.where(np.isnan(kwh), ahead, kwh)
    ahead_prices = planned.matrix("dlmp")[:, _members(planned, first)[1]]
    amounts = Position(ahead, ahead_prices, kwh, day.matrix("dlmp")[:, owner])
    total = amounts.day_ahead_amount + amounts.real_time_amount
    totals = {"kwh": kwh.sum(axis=0), "total": total.sum(axis=0)}
    return _household_data(names, owner, totals, {"planned": kwh})


def billed_households(day: Day, bills: pd.DataFrame) -> dict[str, Any]:
    names, owner = _members(day, bills)
    sums = bills.groupby("household")[[*_AMOUNTS, "billed_kwh", "day_ahead_kwh"]].sum().loc[names]
    totals = {name: sums[name].to_numpy() for name in (*_AMOUNTS, "day_ahead_kwh")}
    totals["kwh"] = sums.billed_kwh.to_numpy()
    totals["missing"] = bills.groupby("household").reading_missing.sum().loc[names].to_numpy()
    series = {
        name: day.spread(bills, column, "household", names)
        for name, column in (("planned", "day_ahead_kwh"), ("metered", "metered_kwh"))
    }
    series["total"] = day.spread(bills, "total", "household", names)
    day_ahead = bills.drop_duplicates(["interval_start", "aggregator"])
    prices = day.spread(day_ahead, "day_ahead_dlmp", "aggregator", day.aggregators.index)
    return {
        **_household_data(names, owner, totals, series),
        "dayAheadDlmp": rounded(prices, day.units.price_digits + 3),
        "rebates": rounded(bills.groupby("interval_start").rebate.first(), 5),
    }


def _members(day: Day, rows: pd.DataFrame) -> tuple[pd.Index, Any]:
    members = rows.drop_duplicates("household")
    return pd.Index(members.household), day.aggregators.index.get_indexer(members.aggregator)


def _household_data(
    names: pd.Index, owner: Any, totals: dict[str, Floats], series: dict[str, Floats]
) -> dict[str, Any]:
    """The series are by household first."""
    fits = series["planned"].size <= MOST_HOUSEHOLD_INTERVALS
    return {
        "names": names.tolist(),
        "aggregator": owner.tolist(),
        "totals": {name: rounded(values, 6) for name, values in totals.items()},
        "series": {name: rounded(each.T, 4) for name, each in series.items()} if fits else None,
    }


def settlement_verdict(
    day: Day, planned: Day, bills: pd.DataFrame, operator: pd.DataFrame
) -> Verdict:
    units, totals = day.units, bills.groupby("household").total.sum()
    total, rebate = totals.sum(), bills.rebate.sum()
    headline = (
        f"{count(len(totals), 'household')} {'paid' if total >= 0 else 'earned'} "
        f"{units.money(abs(total))} for the day, before the tariff."
    )
    each = units.money(abs(rebate) / len(totals))
    sentences = [
        f"The operator's cost at the substation was {units.money(operator.cost.sum())}.",
        f"Its surplus of {units.money(rebate)} went back in equal shares of {each}."
        if rebate >= 0
        else f"Its shortfall of {units.money(-rebate)} was charged in equal shares of {each}.",
    ]
    if missing := bills.reading_missing.sum():
        sentences.append(
            f"Readings are missing for {missing:,} of {count(len(bills), 'household interval')}. "
            "They are billed as planned until the day is settled again."
        )
    if (failed := day.failed | planned.failed).any():
        prices = bills[failed[day.starts.get_indexer(bills.interval_start)]]
        prices = prices[["day_ahead_dlmp", "real_time_dlmp"]].to_numpy()
        doubt = (
            f"During {day.when(failed)} they rest on prices from {units.price(prices.min())} to "
            f"{units.price(prices.max())} {units.per_kwh}, of a plan that was not cleared."
        )
        alarm = f"Check these bills: the market did not clear for {units.duration(failed.sum())}."
        return Verdict("bad", alarm, [doubt, headline, *sentences])
    return Verdict("caution" if missing else "good", headline, sentences)


def settlement_tiles(day: Day, bills: pd.DataFrame, operator: pd.DataFrame) -> list[Tile]:
    currency, totals = day.units.currency, bills.groupby("household").total.sum()
    spread = f"from {number(totals.min(), 2)} to {number(totals.max(), 2)}"
    planned = f"{amount(operator.planned_import_kwh.sum())} kWh planned"
    missing = bills.reading_missing.sum()
    sums = bills[list(_AMOUNTS)].sum()
    return [
        Tile("Median bill", number(totals.median(), 2), currency, spread),
        Tile("Day-ahead energy", number(sums.day_ahead_amount, 2), currency, "as planned"),
        Tile(
            "Deviations",
            number(sums.real_time_amount, 2, signed=True),
            currency,
            f"{count(missing, 'reading')} missing" if missing else "from the plan, as metered",
        ),
        Tile("Rebates", number(-sums.rebate, 2, signed=True), currency, "in equal shares"),
        Tile("Net import", amount(operator.actual_import_kwh.sum()), "kWh", planned),
    ]


def metered_import_kw(day: Day, settlement: StoredRun) -> Floats:
    """Like the plans' import, this includes what the feeder draws with no households."""
    kwh = settlement.read("operator")["actual_import_kwh"].to_numpy()
    return kwh / day.units.interval_hours + day.metrics.base_import_kw.to_numpy(float)
