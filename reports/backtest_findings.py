"""What a backtest comes to, in sentences and tables. `scores` has a row for each policy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairfeeder.flows.site.wording import LIMIT_KINDS, count
from fairfeeder.flows.summaries.backtest import comparison
from fairfeeder.reports.limits import limit_name, quantity
from fairfeeder.reports.page import PageTable, Tile, Verdict
from fairfeeder.reports.wording import UNKNOWN, Units, amount, capitalised, number, share, typeset
from fairfeeder.storage.backtest_tables import NO_MARKET
from fairfeeder.storage.store import StoredRun

_MOST_ELEMENTS = 10
_HALF_A_CENT = 0.005


@dataclass(frozen=True)
class Bars:
    label: str
    unit: str
    rows: list[tuple[str, float, str]]
    """A policy, its bar's share of the longest, and its figure."""


def policy_name(policy: str) -> str:
    return "No market" if policy == NO_MARKET else policy


def _hours(value: float) -> str:
    return f"{value:,.10g}"


def comparison_table(run: StoredRun) -> PageTable:
    header, *rows = comparison(run)
    indented = [
        (label.replace("  ", "\N{EM SPACE}"), *map(typeset, figures)) for label, *figures in rows
    ]
    return PageTable([policy_name(heading) for heading in header], indented)


def comparison_bars(scores: pd.DataFrame, units: Units) -> list[Bars]:
    def bars(column: str, label: str, unit: str, written: Callable[[float], str]) -> Bars:
        values = scores[column].astype(float)
        lengths = (values / (values.max() or 1)).fillna(0).clip(0)
        rows = zip(map(policy_name, scores.index), lengths, map(written, values), strict=True)
        return Bars(label, unit, list(rows))

    typical = ("price_spread", "Mean price spread")
    if scores.tight_hours.any():
        typical = ("tight_price_spread", "Price spread in stressed hours")
    return [
        bars("violation_hours", "Time past a limit", "hours", _hours),
        bars("past_margin_hours", "Time well past a limit", "hours", _hours),
        bars("curtailed_kwh", "PV curtailed", "kWh", amount),
        bars("shed_kwh", "Demand shed", "kWh", amount),
        bars(*typical, units.per_kwh, units.price),
        bars("max_price_spread", "Widest price spread", units.per_kwh, units.price),
    ]


def backtest_verdict(scores: pd.DataFrame, policy: str, units: Units) -> Verdict:
    own, baseline = scores.loc[policy], scores.loc[NO_MARKET]
    past, well_past = (
        count(baseline[f"{key}_hours"], "hour") for key in ("violation", "past_margin")
    )
    sentences = []
    if own.past_margin_hours:
        headline = (
            f"With the {policy} policy, the feeder is well past a limit for "
            f"{count(own.past_margin_hours, 'hour')}, against {well_past} with no market."
        )
    elif own.violation_hours:
        headline = (
            f"With the {policy} policy, the feeder is never well past a limit. With no market, "
            + (f"it is for {well_past}." if baseline.past_margin_hours else "it is not either.")
        )
    elif baseline.violation_hours:
        headline = (
            f"The {policy} policy keeps the feeder within its limits throughout. With no market, "
            f"it is past them for {past}."
        )
    else:
        headline = "The feeder stays within its limits throughout, with or without a market."
    if own.violation_hours:
        sentences.append(
            "Counting the slightest breach, it is past a limit for "
            f"{count(own.violation_hours, 'hour')}, against {past}."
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

    def compared(column: str, whole: float) -> str:
        return f"{share(own[column], whole)} of all; {amount(baseline[column])} kWh with no market"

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
            compared("curtailed_kwh", own.pv_kwh) if own.pv_kwh else "there is no PV",
        ),
        Tile(
            "Demand shed",
            amount(own.shed_kwh),
            "kWh",
            compared("shed_kwh", own.demand_kwh),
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


def elements_table(
    elements: pd.DataFrame, baseline: pd.DataFrame, units: Units
) -> PageTable | None:
    """One policy's limits, the most binding first, beside the same limits with no market."""
    unmanaged = baseline.set_index(["kind", "element"]).violation_hours
    # Limits that never bind and have the same figures, as along an idle spur, share a row.
    alike: dict[tuple[str, ...], list[str]] = {}
    for row in elements.itertuples():
        kind = LIMIT_KINDS[row.kind]
        worth = f"{units.money(row.step_value)} per {kind.relief}"
        figures = (
            _hours(row.binding_hours),
            worth if row.binding_hours and pd.notna(row.step_value) else UNKNOWN,
            _hours(row.violation_hours),
            quantity(kind, row.worst_excess) if row.violation_hours else "",
            _hours(unmanaged.get((row.kind, row.element), 0)),
        )
        apart = row.element if row.binding_hours else ""
        alike.setdefault((row.kind, apart, *figures), []).append(row.element)
    shown = list(alike.items())[:_MOST_ELEMENTS]
    rows = [[capitalised(limit_name(key[0], *names)), *key[2:]] for key, names in shown]
    header = (
        *("Limit", "Hours binding", "Worth of relief"),
        *("Hours broken", "At worst by", "Hours broken with no market"),
    )
    more = len(elements) - sum(len(names) for _, names in shown)
    note = f"The elements table in the store has {count(more, 'more limit')}." if more else ""
    return PageTable(header, rows, note=note) if rows else None


def groups_table(bills: pd.DataFrame, has_pv: pd.Series, units: Units) -> PageTable:
    """One policy's bills by group. Households at one distance always fall in the same group."""
    distance = bills.distance_ohm
    third = max(distance.count() // 3, 1)
    groups = {
        "All households": np.ones(len(bills), bool),
        "Nearest third": distance <= distance.nsmallest(third).max(),
        "Farthest third": distance >= distance.nlargest(third).min(),
        "With PV": has_pv,
        "Without PV": ~has_pv,
    }
    rows = [
        [
            label,
            f"{(members.bill_change >= _HALF_A_CENT).sum():,} of {len(members):,}",
            number(members.bill_change.mean(), 2, signed=True),
            number(members.benefit_change.mean(), 2, signed=True),
        ]
        for position, (label, chosen) in enumerate(groups.items())
        if len(members := bills[chosen]) and (position == 0 or len(members) < len(bills))
    ]
    money = (f"{label} ({units.currency})" for label in ("Change in bill", "Net gain"))
    note = (
        "Changes are means for a household, against no market. A bill can fall because the "
        "household uses less, so the net gain also counts what the energy is worth to it."
    )
    return PageTable(("Group", "Pay more", *money), rows, note=note)
