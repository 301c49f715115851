"""The tables that only a backtest has, and the columns that it adds to the others."""

from dataclasses import replace
from typing import get_args

from fairfeeder.core.market.results import LimitKind
from fairfeeder.storage.columns import INTERVAL_START, Column, TableSpec
from fairfeeder.storage.device_tables import DEVICES

NO_MARKET = "no-market"
"""In `policy`: every home at the wholesale price, and nothing coordinated."""

_POLICY = Column("policy", "text")
_STAGE = Column("stage", "text", choices=("day-ahead", "real-time"))
BACKTEST_COLUMNS = (_POLICY, _STAGE)

_ROUND_OFF = 1e-6


def _signed(names: str, nullable: bool = False) -> list[Column]:
    return [Column(name, nullable=nullable) for name in names.split()]


def _sizes(names: str, nullable: bool = False) -> list[Column]:
    return [Column(name, nullable=nullable, minimum=-_ROUND_OFF) for name in names.split()]


def _indices(names: str) -> list[Column]:
    return [Column(name, "number", True, 0, 1 + _ROUND_OFF) for name in names.split()]


_ERRORS = "day_ahead_demand_error_kw day_ahead_pv_error_kw demand_error_kw pv_error_kw"
_UNDELIVERED = "car_possible_kwh car_undelivered_kwh heat_unmet_kwh"

OUTCOMES = TableSpec(
    "outcomes",
    ("interval_start", "policy"),
    (
        INTERVAL_START,
        *(Column(name, "flag") for name in ("violated", "past_margin", "collapsed")),
        *(Column(name, "flag") for name in ("tight", "binding", "reoptimised", "not_optimal")),
        *_sizes("voltage_excess_pu overload_pct supply_excess_kw", nullable=True),
        *_sizes("min_voltage_pu max_voltage_pu max_loading_pct", nullable=True),
        *_signed("import_kw losses_kw", nullable=True),
        *_sizes("demand_kw pv_kw consumption_kw curtailed_kw shed_kw"),
        *_signed("welfare wholesale_price mean_price"),
        *_sizes("price_spread"),
        *_indices("jain_need jain_households"),
        *_sizes(_ERRORS, nullable=True),
        Column("missing_readings", "count", minimum=0),
        *BACKTEST_COLUMNS,
        Column("past_margin_exporting", "flag", nullable=True),
        *_signed("device_kw", nullable=True),
        *_sizes(f"clipped_kw {_UNDELIVERED} margins_kept margins_exceeded", nullable=True),
    ),
)
SCORES = TableSpec(
    "scores",
    ("policy",),
    (
        *BACKTEST_COLUMNS,
        *_sizes("hours tight_hours binding_hours violation_hours past_margin_hours"),
        *_sizes("voltage_hours overload_hours supply_hours collapsed_hours"),
        *_sizes("worst_voltage_excess_pu worst_overload_pct worst_supply_excess_kw", True),
        *_sizes("voltage_excess_pu_hours demand_kwh pv_kwh curtailed_kwh shed_kwh"),
        *_signed("welfare welfare_change mean_price"),
        *_sizes("price_spread max_price_spread"),
        *_indices("jain_need jain_households tight_jain_need tight_jain_households"),
        *_signed("tight_mean_price tight_price_spread", nullable=True),
        *_signed("bills rebates"),
        *(Column(name, "count", minimum=0) for name in ("homes_paying_more", "homes_paying_less")),
        *_signed("near_bill_change far_bill_change bill_change_per_ohm", nullable=True),
        *_sizes(_ERRORS, nullable=True),
        *(Column(name, "count", minimum=0) for name in ("reoptimisations", "not_optimal")),
        *_sizes(f"clipped_kwh {_UNDELIVERED} margin_exceeded_pct", nullable=True),
        *_sizes("fixed_device_limit_kw fixed_car_undelivered_kwh", nullable=True),
        *_sizes("fixed_export_limit_kw fixed_clipped_kwh fixed_curtailed_kwh", nullable=True),
    ),
)
BILLS = TableSpec(
    "bills",
    ("household", "policy"),
    (
        *(Column(name, "text") for name in ("household", "aggregator", "bus")),
        *_sizes("distance_ohm", nullable=True),
        *_sizes("consumption_kwh pv_kwh curtailed_kwh shed_kwh"),
        *_signed("rebate total bill_change benefit benefit_change"),
        *BACKTEST_COLUMNS,
    ),
)
ELEMENTS = TableSpec(
    "elements",
    ("element", "kind", "policy"),
    (
        Column("element", "text"),
        Column("kind", "text", choices=get_args(LimitKind)),
        *(Column(name, "text", nullable=True) for name in ("bus", "branch")),
        Column("unit", "text", choices=("pu", "A", "kW")),
        *_sizes("binding_hours violation_hours worst_excess"),
        *_signed("relief_value", nullable=True),
        *BACKTEST_COLUMNS,
        *_sizes("margin_hours margin_exceeded_hours", nullable=True),
        *_signed("step_value", nullable=True),
    ),
)
DAYS = TableSpec(
    "days",
    ("day",),
    (
        Column("day", "text"),
        Column("replayed", "flag"),
        *(Column(name, "text", nullable=True) for name in ("problem", "warnings", "stored_runs")),
    ),
)
BASELINE = TableSpec(
    "baseline",
    ("interval_start", "household"),
    (
        *(INTERVAL_START, Column("household", "text")),
        *_signed("demand_kw pv_kw wholesale_price", nullable=True),
    ),
)
DEVICE_READINGS = replace(DEVICES, name="device_readings")
FIXED_LIMITS = TableSpec(
    "fixed_limits",
    ("limit_kw",),
    (
        *_sizes("limit_kw importing_hours exporting_hours"),
        *_sizes("car_undelivered_kwh heat_unmet_kwh clipped_kwh"),
        *_sizes("curtailed_kwh device_limit_kw", nullable=True),
    ),
)

BACKTEST_TABLES = (SCORES, OUTCOMES, BILLS, ELEMENTS, DAYS, BASELINE, DEVICE_READINGS, FIXED_LIMITS)
