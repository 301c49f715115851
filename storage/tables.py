"""Every table that the store holds. Columns may be added, as nullable; none may be removed."""

from typing import get_args

import pyarrow as pa

from fairfeeder.core.market.results import COMPONENTS, LimitKind, Status
from fairfeeder.storage.backtest_tables import BACKTEST_TABLES
from fairfeeder.storage.columns import INTERVAL_START, Column, TableSpec
from fairfeeder.storage.control_tables import CONTROLS
from fairfeeder.storage.device_tables import DEVICE_TABLES
from fairfeeder.storage.live_tables import GUARD_ACTS
from fairfeeder.storage.statement_tables import STATEMENT_TABLES
from fairfeeder.storage.study_tables import STUDY_TABLES

_HOUSEHOLD = Column("household", "text")
_AGGREGATOR = Column("aggregator", "text")
_BUS = Column("bus", "text")
_ESTIMATED = Column("estimated", "flag", nullable=True)
_BY_INTERVAL = ("interval_start",)
_BY_HOUSEHOLD = ("interval_start", "household")
_BY_AGGREGATOR = ("interval_start", "aggregator")
_ROUND_OFF = 1e-6


def _numbers(*names: str, nullable: bool = False) -> tuple[Column, ...]:
    return tuple(Column(name, nullable=nullable) for name in names)


def _amounts(*names: str, nullable: bool = False) -> tuple[Column, ...]:
    return tuple(Column(name, nullable=nullable, minimum=-_ROUND_OFF) for name in names)


def _objectives(prefix: str) -> tuple[Column, ...]:
    indices = (f"{prefix}jain_need", f"{prefix}jain_households")
    return (
        Column(f"{prefix}welfare", nullable=True),
        *(Column(name, nullable=True, minimum=0, maximum=1 + _ROUND_OFF) for name in indices),
        *_amounts(f"{prefix}price_spread"),
    )


ALLOCATIONS = TableSpec(
    "allocations",
    _BY_AGGREGATOR,
    (
        *(INTERVAL_START, _AGGREGATOR, _BUS),
        *_amounts("demand_forecast_kw", "pv_forecast_kw"),
        Column("power_kw"),
        *_amounts("consumption_kw", "curtailed_kw"),
        Column("efficient_power_kw"),
        *_numbers("device_kw", "inverter_kvar", nullable=True),
    ),
)
PRICES = TableSpec(
    "prices",
    _BY_AGGREGATOR,
    (
        *(INTERVAL_START, _AGGREGATOR, Column("dlmp")),
        *_numbers(*COMPONENTS, nullable=True),
        Column("efficient_dlmp"),
    ),
)
HOUSEHOLDS = TableSpec(
    "households",
    _BY_HOUSEHOLD,
    (
        *(INTERVAL_START, _HOUSEHOLD, _AGGREGATOR),
        *_amounts("demand_forecast_kw", "pv_forecast_kw", "consumption_kw", "pv_kw"),
        Column("power_kw"),
        Column("device_kw", nullable=True),
    ),
)
METRICS = TableSpec(
    "metrics",
    _BY_INTERVAL,
    (
        INTERVAL_START,
        Column("status", "text", choices=get_args(Status)),
        Column("note", "text", nullable=True),
        Column("wholesale_price"),
        *_numbers("import_kw", "losses_kw", nullable=True),
        *_amounts("min_voltage_pu", "max_voltage_pu", "max_loading_pct", nullable=True),
        *_objectives(""),
        *_objectives("efficient_"),
        Column("operator_surplus", nullable=True),
        Column("rounds", "count", minimum=0),
        *_amounts("residual", nullable=True),
        Column("started_from", "text"),
        *_amounts("solve_ms"),
        Column("background_kw"),
        Column("base_import_kw", nullable=True),
        *_amounts("unrelieved_kw", nullable=True),
    ),
)
LIMITS = TableSpec(
    "limits",
    (),
    (
        *(INTERVAL_START, Column("element", "text")),
        Column("kind", "text", choices=get_args(LimitKind)),
        *_numbers("value", "limit", "shadow_price", nullable=True),
        Column("broken", "flag"),
        Column("bus", "text", nullable=True),
        Column("branch", "text", nullable=True),
        *_amounts("margin", nullable=True),
    ),
)
VOLTAGES = TableSpec(
    "voltages",
    ("interval_start", "element"),
    (INTERVAL_START, Column("element", "text"), _BUS, *_amounts("voltage_pu", nullable=True)),
)
FORECASTS = TableSpec(
    "forecasts",
    _BY_HOUSEHOLD,
    (INTERVAL_START, _HOUSEHOLD, *_amounts("demand_kw", "pv_kw"), Column("wholesale_price")),
)
READINGS = TableSpec(
    "readings",
    _BY_HOUSEHOLD,
    (
        *(INTERVAL_START, _HOUSEHOLD),
        *_numbers("demand_kw", "pv_kw", "wholesale_price", "import_kw", "export_kw", nullable=True),
        _ESTIMATED,
    ),
)
ROSTER_NUMBERS = (
    *("elasticity", "pv_kwp", "pv_tilt", "pv_azimuth", "utility_a", "utility_b"),
    *("inverter_kva", "controlled", "highest_pv_kw"),
)
ROSTER = TableSpec(
    "roster",
    ("household",),
    (
        *(_HOUSEHOLD, _AGGREGATOR, _BUS, Column("phase", "text", nullable=True)),
        *_numbers(*ROSTER_NUMBERS, nullable=True),
        Column("meter", "text", nullable=True),
    ),
)
BUSES = TableSpec(
    "buses",
    ("bus",),
    (
        *(_BUS, Column("is_source", "flag")),
        *_numbers("nominal_kv", "distance_ohm", "x", "y", nullable=True),
    ),
)
BRANCHES = TableSpec(
    "branches", (), tuple(Column(name, "text") for name in ("branch", "kind", "from_bus", "to_bus"))
)
SETTLEMENT = TableSpec(
    "settlement",
    _BY_HOUSEHOLD,
    (
        *(INTERVAL_START, _HOUSEHOLD),
        *_numbers("day_ahead_amount", "real_time_amount", "rebate", "total"),
        _AGGREGATOR,
        *_numbers("day_ahead_kwh", "day_ahead_dlmp"),
        Column("metered_kwh", nullable=True),
        *_numbers("billed_kwh", "real_time_dlmp"),
        Column("reading_missing", "flag"),
        Column("not_optimal", "flag"),
        *_amounts("import_kwh", "export_kwh", nullable=True),
        _ESTIMATED,
        *_numbers("billed_price", "billed_day_ahead_price", "tariff_kwh", nullable=True),
        *_amounts("reserve", nullable=True),
    ),
)
OPERATOR = TableSpec(
    "operator",
    _BY_INTERVAL,
    (
        INTERVAL_START,
        *_numbers("planned_import_kwh", "day_ahead_price", "actual_import_kwh", "real_time_price"),
        *_numbers("cost", "surplus"),
        Column("missing_readings", "count", minimum=0),
        *_numbers("import_kw", "min_voltage_pu", "max_voltage_pu", nullable=True),
        *_amounts("max_loading_pct", nullable=True),
        *(Column(name, "flag", nullable=True) for name in ("violated", "past_margin")),
    ),
)
CHECKS = TableSpec(
    "checks",
    ("as_of",),
    (
        Column("as_of", "time"),
        Column("outcome", "text", choices=("unchanged", "triggered", "amended", "rescheduled")),
        *_amounts("deviation", nullable=True),
        *(Column(name, "text", nullable=True) for name in ("triggers", "warnings", "plan", "run")),
    ),
)

TABLES = {
    spec.name: spec
    for spec in (
        *(ALLOCATIONS, PRICES, HOUSEHOLDS, METRICS, LIMITS, VOLTAGES, CONTROLS),
        *(SETTLEMENT, OPERATOR, CHECKS),
        *(FORECASTS, READINGS, ROSTER, BUSES, BRANCHES),
        *STATEMENT_TABLES,
        *DEVICE_TABLES,
        GUARD_ACTS,
        *BACKTEST_TABLES,
        *STUDY_TABLES,
    )
}


def conform(name: str, table: pa.Table) -> pa.Table:
    """A stored table with today's columns: those added since it was written are null."""
    if name not in TABLES:
        return table
    schema = TABLES[name].schema
    for field in schema:
        if field.name not in table.column_names:
            table = table.append_column(field, pa.nulls(table.num_rows, field.type))
    return table.select([*schema.names, *(n for n in table.column_names if n not in schema.names)])
