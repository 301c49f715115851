"""What a backtest comes to, in sentences and tables. `scores` has a row for each policy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from fairfeeder.report.limits import KINDS, limit_name
from fairfeeder.report.page import Table, Tile, Verdict
from fairfeeder.report.wording import UNKNOWN, Units, amount, capitalised, count, number, share
from storage.backtest_tables import NO_MARKET

_MOST_ELEMENTS = 10
_CENT = 0.005


@dataclass(frozen=True)
class Measure:
    column: str
    label: str
    unit: str
    format: Callable[[float], str]
    has_bars: bool = False


@dataclass(frozen=True)
class Bars:
    measure: Measure
    rows: list[tuple[str, float, str]]
    """A policy, its bar's share of the longest, and its figure."""


def policy_name(policy: str) -> str:
    return "No market" if policy == NO_MARKET else policy


def _hours(value: float) -> str:
    return f"{value:,.10g}"


def _measures(units: Units) -> list[Measure]:
    currency, per_kwh = units.currency, units.per_kwh
    fine, money = partial(number, digits=4), partial(number, digits=2)
    change = partial(number, digits=2, signed=True)
    return [
        Measure("violation_hours", "Time past a limit", "hours", _hours, True),
        Measure("past_margin_hours", "Time well past a limit", "hours", _hours, True),
        Measure("worst_voltage_excess_pu", "Worst voltage breach", "pu", fine),
        Measure("worst_overload_pct", "Worst overload", "% over rating", partial(number, digits=1)),
        Measure("worst_supply_excess_kw", "Worst breach of supply", "kW", amount),
        Measure("collapsed_hours", "Time with no steady state", "hours", _hours),
        Measure("binding_hours", "Time with a limit binding", "hours", _hours),
        Measure("curtailed_kwh", "PV curtailed", "kWh", amount, True),
        Measure("shed_kwh", "Demand shed", "kWh", amount, True),
        Measure("welfare_change", "Welfare, against no market", currency, change),
        Measure("mean_price", "Mean price", per_kwh, units.price),
        Measure("tight_mean_price", "Mean price when tight", per_kwh, units.price),
        Measure("tight_price_spread", "Mean price gap when tight", per_kwh, units.price, True),
        Measure("max_price_spread", "Widest price gap", per_kwh, units.price, True),
        Measure("jain_need", "Fairness index, by need", "", fine),
        Measure("tight_jain_need", "Fairness index when tight, by need", "", fine),
        Measure("jain_households", "Fairness index, by households", "", fine),
        Measure("bills", "All bills, after rebates", currency, money),
        Measure("rebates", "Rebates", currency, money),
        Measure("homes_paying_more", "Households that pay more", "", number),
        Measure("homes_paying_less", "Households that pay less", "", number),
        Measure("day_ahead_demand_error_kw", "Demand forecast error, day ahead", "kW", amount),
        Measure("demand_error_kw", "Demand forecast error, in force", "kW", amount),
        Measure("day_ahead_pv_error_kw", "PV forecast error, day ahead", "kW", amount),
        Measure("pv_error_kw", "PV forecast error, in force", "kW", amount),
        Measure("reoptimisations", "Real-time amendments", "", number),
        Measure("not_optimal", "Intervals not cleared", "", number),
    ]


def comparison_table(scores: pd.DataFrame, units: Units) -> Table:
    rows = [
        [
            measure.label + (f" ({measure.unit})" if measure.unit else ""),
            *map(measure.format, scores[measure.column].astype(float)),
        ]
        for measure in _measures(units)
        if scores[measure.column].fillna(0).any()
    ]
    note = "A measure that is zero or unknown under every policy is left out."
    return Table(("", *map(policy_name, scores.index)), rows, note=note)


def comparison_bars(scores: pd.DataFrame, units: Units) -> list[Bars]:
    found = []
    for measure in (measure for measure in _measures(units) if measure.has_bars):
        values = scores[measure.column].astype(float)
        lengths = (values / (values.max() or 1)).fillna(0).clip(0)
        rows = zip(
            map(policy_name, scores.index), lengths, map(measure.format, values), strict=True
        )
        found.append(Bars(measure, list(rows)))
    return found


def backtest_verdict(scores: pd.DataFrame, policy: str, units: Units) -> Verdict:
    own, baseline = scores.loc[policy], scores.loc[NO_MARKET]
    without = count(baseline.violation_hours, "hour")
    if own.violation_hours:
        headline = (
            f"With the {policy} policy, the feeder is past a limit for "
            f"{count(own.violation_hours, 'hour')}, against {without} with no market."
        )
    elif baseline.violation_hours:
        headline = (
            f"The {policy} policy keeps the feeder within its limits throughout. With no market, "
            f"it is past them for {without}."
        )
    else:
        headline = "The feeder stays within its limits throughout, with or without a market."
    sentences = []
    if own.violation_hours:
        sentences.append(
            f"It is well past one for {count(own.past_margin_hours, 'hour')}, against "
            f"{_hours(baseline.past_margin_hours)}."
        )
    if own.not_optimal:
        sentences.append(f"{count(own.not_optimal, 'interval')} could not be cleared.")
    welfare = "less" if own.welfare_change < 0 else "more"
    sentences += [
        f"Welfare is {units.money(abs(own.welfare_change))} {welfare} than with no market, which "
        "bears no cost for breaking a limit.",
        f"After rebates, {count(own.homes_paying_less, 'household')} would pay less and "
        f"{own.homes_paying_more:,} more.",
    ]
    is_sound = not (own.past_margin_hours or own.not_optimal)
    return Verdict("good" if is_sound else "caution", headline, sentences)


def backtest_tiles(scores: pd.DataFrame, policy: str, units: Units) -> list[Tile]:
    own, baseline = scores.loc[policy], scores.loc[NO_MARKET]
    return [
        Tile(
            "Past a limit",
            _hours(own.violation_hours),
            f"of {count(own.hours, 'hour')}",
            f"{_hours(baseline.violation_hours)} with no market",
        ),
        Tile(
            "PV curtailed",
            amount(own.curtailed_kwh),
            "kWh",
            f"{share(own.curtailed_kwh, own.pv_kwh)} of PV" if own.pv_kwh else "there is no PV",
        ),
        Tile(
            "Demand shed",
            amount(own.shed_kwh),
            "kWh",
            f"{share(own.shed_kwh, own.demand_kwh)} of demand",
        ),
        Tile(
            "Mean price",
            units.price(own.mean_price),
            units.per_kwh,
            f"{units.price(baseline.mean_price)} with no market",
        ),
        Tile(
            "All bills",
            amount(own.bills),
            units.currency,
            f"{amount(baseline.bills)} with no market",
        ),
    ]


def elements_table(elements: pd.DataFrame, baseline: pd.DataFrame, units: Units) -> Table | None:
    """One policy's limits, the most binding first, beside the same limits with no market."""
    unmanaged = baseline.set_index(["kind", "element"]).violation_hours
    rows = []
    for row in elements.head(_MOST_ELEMENTS).itertuples():
        kind = KINDS[row.kind]
        worth = f"{units.money(row.relief_value * kind.step)} per {kind.relief}"
        rows.append(
            [
                capitalised(limit_name(row.kind, row.element)),
                _hours(row.binding_hours),
                worth if row.binding_hours and pd.notna(row.relief_value) else UNKNOWN,
                _hours(row.violation_hours),
                kind.quantity(row.worst_excess) if row.violation_hours else "",
                _hours(unmanaged.get((row.kind, row.element), 0)),
            ]
        )
    header = (
        *("Limit", "Hours binding", "Worth of relief"),
        *("Hours broken", "At worst by", "Hours broken with no market"),
    )
    more = len(elements) - len(rows)
    note = f"The elements table in the store has {count(more, 'more limit')}." if more else ""
    return Table(header, rows, note=note) if rows else None


def groups_table(bills: pd.DataFrame, has_pv: pd.Series, units: Units) -> Table:
    """One policy's bills by group. Households at one distance always fall in the same group."""
    place = bills.distance_ohm.rank(pct=True, method="average") - 0.5 / len(bills)
    groups = {
        "All households": np.ones(len(bills), bool),
        "Nearest the substation": place < 1 / 3,
        "In between": place.between(1 / 3, 2 / 3),
        "Furthest out": place > 2 / 3,
        "With PV": has_pv,
        "Without PV": ~has_pv,
    }
    rows = [
        [
            label,
            number(len(members)),
            number((members.bill_change > _CENT).sum()),
            number(members.total.mean(), 2),
            number(members.bill_change.mean(), 2, signed=True),
            number(members.benefit_change.mean(), 2, signed=True),
        ]
        for position, (label, chosen) in enumerate(groups.items())
        if len(members := bills[chosen]) and (position == 0 or len(members) < len(bills))
    ]
    money = (f"{label} ({units.currency})" for label in ("Mean bill", "Change in bill", "Net gain"))
    note = (
        "Changes are means for a household, against no market. A bill can fall because the "
        "household uses less, so the net gain also counts what the energy is worth to it."
    )
    return Table(("Group", "Households", "Pay more", *money), rows, note=note)
