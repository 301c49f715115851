"""Adding days up: each household's bill, each limit's record and each policy's scores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fairfeeder.storage.backtest_tables import BILLS, ELEMENTS, FIXED_LIMITS, NO_MARKET, SCORES
from fairfeeder.storage.columns import TableSpec

SUMMED = ("bills", "elements", "fixed_limits")
"""The tables whose parts are added up, where the others' are put one after another."""

_LEAST_CHANGE = 0.005
"""A bill that moves by less than half a cent has not changed."""


def combine(name: str, parts: Sequence[pa.Table]) -> pa.Table:
    """One table for several spans of days, from one for each."""
    if name == "bills":
        return _add_rows(BILLS, parts, "distance_ohm")
    if name == "fixed_limits":
        # A ladder ends where nothing more is clipped, so its last rung stands for the rest.
        longest_first = sorted(parts, key=len, reverse=True)
        rungs = np.arange(len(longest_first[0]))
        parts = [part.take(np.minimum(rungs, len(part) - 1)) for part in longest_first]
        return _add_rows(FIXED_LIMITS, parts, "limit_kw", "device_limit_kw")
    whole = pa.concat_tables(parts)
    return _add_elements(whole) if name == "elements" else whole


def _add_rows(spec: TableSpec, parts: Sequence[pa.Table], *unsummed: str) -> pa.Table:
    """Every part has the same rows in the same order."""
    columns = {name: parts[0][name] for name in spec.schema.names}
    for column in spec.columns:
        if column.type == "number" and column.name not in unsummed:
            columns[column.name] = sum(part[column.name].to_numpy() for part in parts)
    return spec.build(columns)


def _add_elements(rows: pa.Table) -> pa.Table:
    keys = [column.name for column in ELEMENTS.columns if column.type == "text"]
    how = dict.fromkeys(
        (
            "binding_hours",
            "violation_hours",
            "relief_value",
            "step_value",
            "margin_hours",
            "margin_exceeded_hours",
        ),
        "sum",
    )
    how["worst_excess"] = "max"
    sums = rows.group_by(keys, use_threads=False).aggregate(list(how.items()))
    columns = {key: sums[key] for key in keys} | {n: sums[f"{n}_{way}"] for n, way in how.items()}
    order = [("binding_hours", "descending"), ("violation_hours", "descending")]
    return ELEMENTS.build(columns).sort_by([*order, *((key, "ascending") for key in keys)])


def scores_table(
    outcomes: pa.Table, bills: pa.Table, fixed_limits: pa.Table | None, hours: float
) -> pa.Table:
    """`hours` is the length of an interval."""
    intervals, homes = outcomes.to_pandas(), bills.to_pandas()
    unhindered = intervals.welfare[intervals.policy == NO_MARKET].sum()
    rows = [
        {
            "policy": policy,
            "stage": own.stage.iloc[0],
            "welfare_change": own.welfare.sum() - unhindered,
            **_interval_scores(own, hours),
            **_household_scores(homes[homes.policy == policy]),
            **_equally_safe(fixed_limits if policy != NO_MARKET else None, own, hours),
        }
        for policy, own in intervals.groupby("policy", sort=False)
    ]
    return SCORES.build({name: [row[name] for row in rows] for name in SCORES.schema.names})


def _interval_scores(rows: pd.DataFrame, hours: float) -> dict[str, Any]:
    flags = {
        "tight": rows.tight,
        "binding": rows.binding,
        "violation": rows.violated,
        "past_margin": rows.past_margin,
        "voltage": rows.voltage_excess_pu > 0,
        "overload": rows.overload_pct > 0,
        "supply": rows.supply_excess_kw > 0,
        "collapsed": rows.collapsed,
    }
    sizes = "voltage_excess_pu", "overload_pct", "supply_excess_kw"
    energies = "demand", "pv", "curtailed", "shed", "clipped"
    means = "mean_price", "price_spread", "jain_need", "jain_households"
    return {
        "hours": len(rows) * hours,
        **{f"{name}_hours": flag.sum() * hours for name, flag in flags.items()},
        **{f"worst_{name}": rows[name].max() for name in sizes},
        "voltage_excess_pu_hours": rows.voltage_excess_pu.sum() * hours,
        **{f"{name}_kwh": rows[f"{name}_kw"].sum() * hours for name in energies},
        "welfare": rows.welfare.sum(),
        **{name: rows[name].mean() for name in means},
        **{f"tight_{name}": rows[name][rows.tight].mean() for name in means},
        "max_price_spread": rows.price_spread.max(),
        **{name: rows[name].mean() for name in rows if name.endswith("_error_kw")},
        "reoptimisations": rows.reoptimised.sum(),
        "not_optimal": rows.not_optimal.sum(),
        **{
            name: rows[name].sum()
            for name in ("car_possible_kwh", "car_undelivered_kwh", "heat_unmet_kwh")
        },
        "margin_exceeded_pct": 100
        * rows.margins_exceeded.sum()
        / (rows.margins_kept.sum() or np.nan),
    }


def _equally_safe(
    fixed_limits: pa.Table | None, rows: pd.DataFrame, hours: float
) -> dict[str, Any]:
    """The highest fixed limits with no more hours well past a limit than these rows have.

    The limit on devices answers for the hours of too much draw, and that on export for the others.
    """
    ladder = fixed_limits.to_pylist() if fixed_limits else []

    def highest(side: str, allowed: pd.Series[bool]) -> dict[str, float]:
        safe = [step for step in ladder if step[f"{side}_hours"] <= allowed.sum() * hours]
        return max(safe, key=lambda step: step["limit_kw"], default={})

    exporting = rows.past_margin_exporting
    drawing, feeding = (
        highest("importing", rows.past_margin & ~exporting),
        highest("exporting", exporting),
    )
    return {
        "fixed_device_limit_kw": drawing.get("device_limit_kw"),
        "fixed_car_undelivered_kwh": drawing.get("car_undelivered_kwh"),
        "fixed_export_limit_kw": feeding.get("limit_kw"),
        "fixed_clipped_kwh": feeding.get("clipped_kwh"),
        "fixed_curtailed_kwh": feeding.get("curtailed_kwh"),
    }


def _household_scores(homes: pd.DataFrame) -> dict[str, Any]:
    placed = homes.dropna(subset="distance_ohm")
    distance, change = placed.distance_ohm, placed.bill_change
    near = far = slope = np.nan
    if distance.nunique() > 1:
        # Homes at one distance go together, so a third may hold more than its share.
        ranked, third = np.sort(distance), max(len(distance) // 3, 1)
        near = change[distance <= ranked[third - 1]].mean()
        far = change[distance >= ranked[-third]].mean()
        slope = change.cov(distance) / distance.var()
    return {
        "bills": homes.total.sum(),
        "rebates": homes.rebate.sum(),
        "homes_paying_more": (homes.bill_change >= _LEAST_CHANGE).sum(),
        "homes_paying_less": (homes.bill_change <= -_LEAST_CHANGE).sum(),
        "near_bill_change": near,
        "far_bill_change": far,
        "bill_change_per_ohm": slope,
    }
