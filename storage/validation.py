"""pandera's verdict on a run's tables: each by itself, then each against the others."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fairfeeder.core.errors import FairfeederError
from fairfeeder.core.market.results import COMPONENTS
from fairfeeder.storage.backtest_tables import BACKTEST_COLUMNS
from fairfeeder.storage.columns import Column, TableSpec
from fairfeeder.storage.device_checks import device_rules, envelope_rules, session_rules
from fairfeeder.storage.tables import TABLES

if TYPE_CHECKING:
    from pandera.pandas import DataFrameSchema

_TOLERANCE = 1e-5
"""For sums, as a share of the larger of 1 and the size of the terms; for voltages, in pu."""
_RATING_TOLERANCE = 1e-4
_NO_MONEY = 1e-6
_COARSEST_UNIT = 1.0
"""That of a currency with no cents."""

_TEXT = pd.StringDtype("pyarrow")
_DTYPES = {
    "time": pd.DatetimeTZDtype("us", "UTC"),
    "text": _TEXT,
    "number": "float64",
    "count": "int64",
    "flag": "bool",
}


class InvalidRunError(FairfeederError):
    """The results contradict themselves, and so were not published."""


@dataclass(frozen=True)
class Bounds:
    """The limits that every optimal interval must keep."""

    min_voltage_pu: float = 0.0
    max_voltage_pu: float = math.inf
    min_import_kw: float = -math.inf
    max_import_kw: float = math.inf
    interval_hours: float = 1.0


@dataclass(frozen=True)
class Validated:
    """Tables that passed. The store accepts nothing else."""

    tables: Mapping[str, pa.Table]


Frames = Mapping[str, pd.DataFrame]
Finding = tuple[str, str, "pd.Series[bool]"]
"""A table, a rule in words, and whether each of its rows or groups of rows keeps the rule."""


def validate(tables: Mapping[str, pa.Table], bounds: Bounds | None = None) -> Validated:
    frames = {
        name: table.to_pandas(types_mapper={pa.string(): _TEXT}.get)
        for name, table in tables.items()
    }
    faults = []
    for name, frame in frames.items():
        try:
            _schema(_spec_of(name, frame)).validate(frame, lazy=True, inplace=True)
        except _pandera().errors.SchemaErrors as errors:
            faults += [f"{name}: {str(error)[:300]}" for error in errors.schema_errors]
    if not faults:
        for name, rule, kept in _across_tables(frames, bounds or Bounds()):
            if not kept.all():
                broken = kept[~kept]
                faults.append(f"{name}: not true in {len(broken)} rows, {_first(broken)}: {rule}")
    if faults:
        lines = ["The results failed validation, so nothing was published.", *faults]
        raise InvalidRunError("\n".join(lines))
    return Validated(dict(tables))


def _first(rows: pd.Series) -> str:
    label = rows.index[0]
    return "first at " + ", ".join(map(str, label if isinstance(label, tuple) else [label]))


def _spec_of(name: str, frame: pd.DataFrame) -> TableSpec:
    spec = TABLES[name]
    added = [c for c in BACKTEST_COLUMNS if c.name in frame and c.name not in spec.schema.names]
    return spec.extended(tuple(added))


@cache
def _pandera() -> ModuleType:
    """pandera takes half a second to import, which commands that only read should not pay."""
    return import_module("pandera.pandas")


@cache
def _schema(spec: TableSpec) -> DataFrameSchema:
    pandera = _pandera()
    numbers = [column.name for column in spec.columns if column.type == "number"]

    def all_finite(frame: pd.DataFrame) -> bool:
        return not any(np.isinf(frame[name].to_numpy()).any() for name in numbers)

    def checks(column: Column) -> Iterator[Any]:
        if column.minimum is not None:
            yield pandera.Check.ge(column.minimum)
        if column.maximum is not None:
            yield pandera.Check.le(column.maximum)
        if column.choices:
            yield pandera.Check.isin(column.choices)

    columns = {
        column.name: pandera.Column(
            _DTYPES[column.type], list(checks(column)), nullable=column.nullable
        )
        for column in spec.columns
    }
    finite = pandera.Check(all_finite, error="every number is finite", ignore_na=False)
    return pandera.DataFrameSchema(columns, finite, strict=True, unique=list(spec.key) or None)


def _across_tables(frames: Frames, bounds: Bounds) -> Iterator[Finding]:
    rules: list[tuple[set[str], Callable[[Frames], Iterator[Finding]]]] = [
        ({"households", "allocations"}, _households_make_aggregators),
        ({"allocations", "prices", "metrics"}, _prices_add_up),
        ({"allocations", "metrics"}, _power_balances),
        ({"limits", "metrics"}, lambda frames: _limits_hold(frames, bounds)),
        ({"settlement", "operator"}, _money_balances),
        ({"statements", "statement_days", "corrections"}, _statements_add_up),
        ({"devices", "fleet"}, lambda frames: _devices_hold(frames, bounds.interval_hours)),
        (
            {"device_readings", "fleet"},
            lambda frames: _devices_hold(frames, bounds.interval_hours, "device_readings"),
        ),
        ({"devices", "households"}, _devices_make_households),
        ({"envelopes", "households"}, _envelopes_admit_the_plan),
    ]
    for needs, rule in rules:
        if needs <= frames.keys():
            yield from rule(frames)


def _interval(frame: pd.DataFrame) -> list[str]:
    """The columns that name an interval, which in a backtest takes more than its start."""
    return ["interval_start", *(c.name for c in BACKTEST_COLUMNS if c.name in frame)]


def _indexed(frame: pd.DataFrame, *more: str) -> pd.DataFrame:
    return frame.set_index([*_interval(frame), *more])


def _sums(frame: pd.DataFrame, columns: list[str], *more: str) -> pd.DataFrame:
    return frame.groupby([*_interval(frame), *more], sort=False)[columns].sum()


def _close(left: pd.Series, right: pd.Series) -> pd.Series[bool]:
    """Row by row; a row that only one side has is not close."""
    if left.index is not right.index:
        left, right = left.align(right)
    gap, size = np.abs(left.to_numpy() - right.to_numpy()), np.abs(right.to_numpy())
    return pd.Series(gap <= _TOLERANCE * np.maximum(size, 1.0), right.index)


def _households_make_aggregators(frames: Frames) -> Iterator[Finding]:
    households, allocations = frames["households"], _indexed(frames["allocations"], "aggregator")
    net = households.consumption_kw - households.pv_kw + households.device_kw.fillna(0)
    yield (
        "households",
        "power is consumption less PV plus devices",
        _close(households.power_kw, net),
    )
    shared = ["demand_forecast_kw", "pv_forecast_kw", "power_kw", "consumption_kw", "device_kw"]
    sums = _sums(households, [*shared, "pv_kw"], "aggregator")
    sums["curtailed_kw"] = sums.pv_forecast_kw - sums.pv_kw
    sums, allocations = sums.align(allocations.fillna({"device_kw": 0}), axis=0)
    for column in (*shared, "curtailed_kw"):
        rule = f"{column} is the sum over the aggregator's households"
        yield "allocations", rule, _close(sums[column], allocations[column])


def _prices_add_up(frames: Frames) -> Iterator[Finding]:
    prices = _indexed(frames["prices"], "aggregator")
    priced, allocated = prices.dlmp.align(_indexed(frames["allocations"], "aggregator").power_kw)
    yield "prices", "every allocation has one price", priced.notna() & allocated.notna()
    status = _indexed(frames["metrics"]).status.reindex(prices.index.droplevel("aggregator"))
    optimal = prices[status.isin(["optimal"]).to_numpy(bool)]
    total = optimal[list(COMPONENTS)].sum(axis="columns", skipna=False)
    yield "prices", "the components add up to the DLMP", _close(total, optimal.dlmp)


def _power_balances(frames: Frames) -> Iterator[Finding]:
    metrics = _indexed(frames["metrics"])
    metrics, power = metrics.align(_sums(frames["allocations"], ["power_kw"]).power_kw, axis=0)
    yield "metrics", "every interval has allocations", metrics.status.notna() & power.notna()
    drawn = power + metrics.background_kw + metrics.losses_kw
    no_flow = metrics.import_kw.isna() & ~metrics.status.isin(["optimal"])
    rule = "power, background load and losses add up to the import"
    yield "metrics", rule, no_flow | _close(drawn, metrics.import_kw)


def _limits_hold(frames: Frames, bounds: Bounds) -> Iterator[Finding]:
    metrics = _indexed(frames["metrics"])
    optimal = metrics[metrics.status.isin(["optimal"]) & ~(metrics.unrelieved_kw > 0)]
    room_kw = _RATING_TOLERANCE * optimal.import_kw.abs().clip(lower=10.0)
    broken = {
        "voltage stays in its band": (optimal.min_voltage_pu < bounds.min_voltage_pu - _TOLERANCE)
        | (optimal.max_voltage_pu > bounds.max_voltage_pu + _TOLERANCE),
        "no branch is overloaded": optimal.max_loading_pct > 100 * (1 + _RATING_TOLERANCE),
        "the import stays in its limits": (optimal.import_kw < bounds.min_import_kw - room_kw)
        | (optimal.import_kw > bounds.max_import_kw + room_kw),
    }
    for rule, rows in broken.items():
        yield "metrics", f"{rule} in an optimal interval", ~rows
    limits = _indexed(frames["limits"])
    physical = limits[limits.index.isin(optimal.index) & ~limits.kind.isin(["budget"])]
    yield "limits", "an optimal interval breaks no limit", ~physical.broken
    unrelieved = metrics[metrics.unrelieved_kw > 0]
    is_named = unrelieved.index.isin(limits.index[limits.broken])
    rule = "load that is unrelieved breaks a limit"
    yield "metrics", rule, pd.Series(is_named, unrelieved.index)


def _devices_hold(frames: Frames, hours: float, name: str = "devices") -> Iterator[Finding]:
    rows = frames[name]
    for rule, kept in device_rules(_indexed(rows, "device"), frames["fleet"], hours):
        yield name, rule, kept
    for rule, kept in (
        session_rules(rows, frames["sessions"], hours) if "sessions" in frames else ()
    ):
        yield name, rule, kept


def _devices_make_households(frames: Frames) -> Iterator[Finding]:
    planned = _indexed(frames["households"], "household").device_kw
    summed = _sums(frames["devices"], ["power_kw"], "household").power_kw
    rule = "device_kw is the sum over the home's devices"
    yield "households", rule, _close(summed.reindex(planned.index, fill_value=0.0), planned)


def _envelopes_admit_the_plan(frames: Frames) -> Iterator[Finding]:
    limits, homes = (_indexed(frames[name], "household") for name in ("envelopes", "households"))
    for rule, kept in envelope_rules(limits, homes.reindex(limits.index)):
        yield "envelopes", rule, kept


def _money_balances(frames: Frames) -> Iterator[Finding]:
    bills = frames["settlement"]
    parts = bills.day_ahead_amount + bills.real_time_amount - bills.rebate - bills.reserve.fillna(0)
    yield (
        "settlement",
        "the total is the amounts less the rebate and the reserve",
        _close(parts, bills.total),
    )
    paid, cost = _sums(bills, ["total"]).total, _indexed(frames["operator"]).cost
    yield "settlement", "the households pay the operator's cost", _close(paid, cost)


def _owed(rows: pd.DataFrame) -> pd.Series:
    return (
        rows.energy_amount + rows.tariff_amount + rows.standing_charge - rows.rebate - rows.reserve
    )


def _statements_add_up(frames: Frames) -> Iterator[Finding]:
    rows = frames["statements"].set_index("household")
    lines = _owed(rows) + rows.correction + rows.vat
    yield "statements", "the lines add up to the total", (lines - rows.total).abs() < _NO_MONEY
    carried = frames["corrections"].groupby("household").amount.sum()
    gap = rows.correction.sub(carried, fill_value=0).abs()
    yield "statements", "the correction is the sum of those to each month", gap < _NO_MONEY
    days = frames["statement_days"]
    exact = _owed(days).groupby(days.household).sum()
    gap = (rows.total - rows.correction - rows.vat).sub(exact, fill_value=0)
    yield "statements", "the total is the month's bills, rounded", gap.abs() < _COARSEST_UNIT
