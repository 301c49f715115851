"""Settlement in memory: from a day's plans and readings to its bills."""

from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.errors import InputError, PowerFlowError
from fairfeeder.core.settlement import Bills, Position, settle
from fairfeeder.flows.steps.inputs import Conditions
from fairfeeder.flows.steps.market import Market
from fairfeeder.flows.steps.plan import Plan
from fairfeeder.flows.steps.tabulate import Tables, household_keys, repeated, starts
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.tables import OPERATOR, SETTLEMENT

_NO_POWER_KW = 1e-6


@dataclass(frozen=True)
class Settlement:
    period: Period
    households: Position
    operator: Position
    bills: Bills
    missing: Bools
    """Intervals by households: where the plan in force stands in for a reading."""
    not_optimal: Bools
    """By interval: whether the day-ahead plan or the plan in force is not optimal."""
    warnings: tuple[str, ...]


def bill_day(market: Market, day_ahead: Plan, in_force: Plan, readings: Conditions) -> Settlement:
    period, owner = day_ahead.forecast.period, market.roster.aggregator
    planned = [interval.published for interval in day_ahead.intervals]
    ruling = [interval.published for interval in in_force.intervals]
    has_pv = in_force.forecast.pv_kw.any(axis=0) | (readings.pv_kw > 0).any(axis=0)
    if market.site.settings.measurements.pv:
        has_pv |= market.roster.pv_kwp > 0
    no_demand, no_pv = np.isnan(readings.demand_kw), np.isnan(readings.pv_kw)
    demand = np.where(no_demand, [each.consumption_kw for each in ruling], readings.demand_kw)
    power = demand - np.where(no_pv, [each.pv_kw for each in ruling], readings.pv_kw)
    planned_power = np.array([each.consumption_kw - each.pv_kw for each in planned])
    households = Position(
        day_ahead_kwh=planned_power * period.hours,
        day_ahead_price=np.array([each.dlmp for each in planned])[:, owner],
        actual_kwh=power * period.hours,
        real_time_price=np.array([each.dlmp for each in ruling])[:, owner],
    )

    taken_kw = _imports_kw(market, period, power, demand) - market.base_import_kw
    # Net of the plan's own base, since the feeder's model may have changed since.
    base_kw = np.nan_to_num([each.base_import_kw for each in planned], nan=market.base_import_kw)
    bought_kw = np.array([each.import_kw for each in planned]) - base_kw
    bought_kw = np.where(np.isnan(bought_kw), planned_power.sum(axis=1), bought_kw)
    wholesale = day_ahead.forecast.price
    operator = Position(
        day_ahead_kwh=bought_kw * period.hours,
        day_ahead_price=wholesale,
        actual_kwh=taken_kw * period.hours,
        real_time_price=np.where(np.isnan(readings.price), wholesale, readings.price),
    )

    missing = no_demand | (no_pv & has_pv)
    pairs = zip(planned, ruling, strict=True)
    failed = np.array([{first.status, last.status} != {"optimal"} for first, last in pairs])
    warnings = [*_not_optimal(period, failed), *_missing_readings(market, period, missing)]
    warnings += _silent_meters(market, in_force, readings)
    if market.site.settings.measurements.price and (count := np.isnan(readings.price).sum()):
        warnings.append(
            f"The measured wholesale price is missing in {count} of {len(period)} intervals, "
            "where the day-ahead price is used."
        )
    bills = settle(households, operator)
    return Settlement(period, households, operator, bills, missing, failed, tuple(warnings))


def _imports_kw(market: Market, period: Period, power: Floats, demand: Floats) -> Floats:
    imports = np.empty(len(period))
    for i in range(len(period)):
        try:
            imports[i] = market.flow(power[i], demand[i]).import_kw
        except PowerFlowError:
            message = (
                f"The feeder cannot carry the readings for {period.label(i)}, "
                f"{power[i].sum():,.0f} kW in all."
            )
            fix = "Check their unit, and look for a faulty meter."
            raise InputError(market.site.problem("measurements", message, fix)) from None
    return imports


def _not_optimal(period: Period, failed: Bools) -> list[str]:
    if not failed.any():
        return []
    return [
        f"{failed.sum()} of {len(period)} intervals, first {period.label(int(failed.argmax()))}, "
        "are billed at the prices of a plan that is not optimal, and marked `not_optimal`. Such "
        "prices can be extreme: mend the cause, plan again with --replace, and settle again."
    ]


def _missing_readings(market: Market, period: Period, missing: Bools) -> list[str]:
    if not missing.any():
        return []
    interval, household = np.unravel_index(missing.argmax(), missing.shape)
    return [
        f"{missing.sum():,} of {missing.size:,} readings are missing, first "
        f"{market.roster.households[household]} at {period.label(int(interval))}. They are billed "
        "as planned and marked `reading_missing`. Settle again when they arrive."
    ]


def _silent_meters(market: Market, in_force: Plan, readings: Conditions) -> list[str]:
    """Demand meters that read 0 all day, unless the plan itself shed all of that demand."""
    planned_kw = sum(interval.published.consumption_kw for interval in in_force.intervals)
    shed = in_force.forecast.demand_kw.any(axis=0) & (planned_kw < _NO_POWER_KW)
    silent = np.flatnonzero((readings.demand_kw == 0).all(axis=0) & ~shed)
    if not len(silent):
        return []
    return [
        f"Demand meters that read 0 all day may be dead, and are billed as read: {len(silent):,}, "
        f"first {market.roster.households[silent[0]]}."
    ]


def settlement_tables(market: Market, settlement: Settlement) -> Tables:
    period, homes, bills = settlement.period, settlement.households, settlement.bills
    matrices = {
        "day_ahead_amount": bills.day_ahead_amount,
        "real_time_amount": bills.real_time_amount,
        "rebate": bills.rebate,
        "total": bills.total,
        "day_ahead_kwh": homes.day_ahead_kwh,
        "day_ahead_dlmp": homes.day_ahead_price,
        "metered_kwh": np.where(settlement.missing, np.nan, homes.actual_kwh),
        "billed_kwh": homes.actual_kwh,
        "real_time_dlmp": homes.real_time_price,
        "reading_missing": settlement.missing,
        "not_optimal": np.repeat(settlement.not_optimal, len(market.roster.households)),
    }
    billed = {
        **household_keys(market, period),
        "aggregator": repeated(market.aggregators, period, market.roster.aggregator),
        **{name: matrix.ravel() for name, matrix in matrices.items()},
    }
    operator = {
        "interval_start": starts(period),
        "planned_import_kwh": settlement.operator.day_ahead_kwh,
        "day_ahead_price": settlement.operator.day_ahead_price,
        "actual_import_kwh": settlement.operator.actual_kwh,
        "real_time_price": settlement.operator.real_time_price,
        "cost": bills.operator_cost,
        "surplus": bills.operator_surplus,
        "missing_readings": settlement.missing.sum(axis=1),
    }
    return {"settlement": SETTLEMENT.build(billed), "operator": OPERATOR.build(operator)}
