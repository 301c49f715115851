"""From plans, inputs and the feeder to the store's tables."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.results import COMPONENTS, Allocation, Clearing, Limit
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.controls import controls_tables
from fairfeeder.flows.stored.device_tables import devices_table, scheduling_tables
from fairfeeder.flows.stored.plan import Interval, Plan
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage import tables
from fairfeeder.storage.columns import TableSpec, pick
from fairfeeder.storage.device_tables import ENVELOPES, MARGINS
from fairfeeder.storage.matrices import repeated, starts

Tables = dict[str, pa.Table]


def household_keys(market: Market, period: Period) -> dict[str, pa.Array]:
    households = market.roster.households
    return {
        "interval_start": starts(period, len(households)),
        "household": repeated(households, period),
    }


def plan_tables(market: Market, plan: Plan) -> Tables:
    """Everything that a stored plan says about its intervals, which this clears if need be."""
    return {
        **aggregator_tables(market, plan),
        "households": households_table(market, plan),
        "metrics": metrics_table(market, plan),
        "limits": limits_table(market, plan),
        "voltages": voltages_table(market, plan),
        "envelopes": envelopes_table(market, plan),
        **(
            {"margins": margins_table(market, plan)}
            if market.site.settings.margins.confidence
            else {}
        ),
        **_device_tables(market, plan),
        **controls_tables(market, plan.forecast.period, [i.clear() for i in plan.intervals]),
    }


def _device_tables(market: Market, plan: Plan) -> Tables:
    if not (market.fleet and plan.devices and plan.scheduling):
        return {}
    rows = devices_table(market.fleet, plan.forecast.period, plan.devices)
    return {"devices": rows, **scheduling_tables(market, plan.scheduling)}


def envelopes_table(market: Market, plan: Plan) -> pa.Table:
    envelopes = [interval.envelop() for interval in plan.intervals]
    names = "device_limit_kw", "import_limit_kw", "export_limit_kw"
    limits = {name: _flat(getattr(each, name) for each in envelopes) for name in names}
    return ENVELOPES.build({**household_keys(market, plan.forecast.period), **limits})


def margins_table(market: Market, plan: Plan) -> pa.Table:
    found = [near_margins(market, interval.clear()) for interval in plan.intervals]
    counts = np.array([len(rows) for rows in found], int)
    rows = [row for rows in found for row in rows]
    return _from_rows(MARGINS, starts(plan.forecast.period, counts), rows)


def _flat(rows: Iterable[Floats]) -> Floats:
    return np.concatenate(list(rows))


def aggregator_tables(market: Market, plan: Plan) -> Tables:
    period, clearings = plan.forecast.period, [interval.clear() for interval in plan.intervals]
    keys = {
        "interval_start": starts(period, len(market.aggregators)),
        "aggregator": repeated(market.aggregators, period),
    }
    allocations = {
        "bus": repeated(market.buses, period),
        "demand_forecast_kw": market.by_aggregator(plan.forecast.demand_kw).ravel(),
        "pv_forecast_kw": market.by_aggregator(plan.forecast.pv_kw).ravel(),
        "power_kw": _flat(clearing.chosen.power_kw for clearing in clearings),
        "consumption_kw": _flat(clearing.chosen.consumption_kw for clearing in clearings),
        "curtailed_kw": _flat(clearing.chosen.curtailed_kw for clearing in clearings),
        "efficient_power_kw": _flat(clearing.efficient.power_kw for clearing in clearings),
        "device_kw": _flat(market.by_aggregator(i.published.device_kw) for i in plan.intervals),
        "inverter_kvar": _flat(clearing.chosen.inverter_kvar for clearing in clearings),
    }
    prices = {
        "dlmp": _flat(clearing.chosen.dlmp for clearing in clearings),
        **{name: _flat(clearing.components[name] for clearing in clearings) for name in COMPONENTS},
        "efficient_dlmp": _flat(clearing.efficient.dlmp for clearing in clearings),
    }
    return {
        "allocations": tables.ALLOCATIONS.build(keys | allocations),
        "prices": tables.PRICES.build(keys | prices),
    }


def households_table(market: Market, plan: Plan) -> pa.Table:
    period = plan.forecast.period
    consumption = _flat(interval.publish().consumption_kw for interval in plan.intervals)
    pv = _flat(interval.publish().pv_kw for interval in plan.intervals)
    return tables.HOUSEHOLDS.build(
        {
            **household_keys(market, period),
            "aggregator": repeated(market.aggregators, period, market.roster.aggregator),
            "demand_forecast_kw": plan.forecast.demand_kw.ravel(),
            "pv_forecast_kw": plan.forecast.pv_kw.ravel(),
            "consumption_kw": consumption,
            "pv_kw": pv,
            "power_kw": _flat(interval.published.power_kw for interval in plan.intervals),
            "device_kw": _flat(interval.published.device_kw for interval in plan.intervals),
        }
    )


def _from_rows(spec: TableSpec, interval_starts: pa.Array, rows: list[dict[str, Any]]) -> pa.Table:
    columns = {name: [row[name] for row in rows] for name in spec.schema.names[1:]}
    return spec.build({"interval_start": interval_starts, **columns})


def metrics_table(market: Market, plan: Plan) -> pa.Table:
    period = plan.forecast.period
    rows = [_metrics(market, interval, period.hours) for interval in plan.intervals]
    return _from_rows(tables.METRICS, starts(period), rows)


def _metrics(market: Market, interval: Interval, hours: float) -> dict[str, Any]:
    clearing, ratings = interval.clear(), market.grid.network.max_current_a
    flow = clearing.chosen.flow
    is_rated = np.isfinite(ratings).any()
    floor_notes = interval.envelop().notes if market.site.settings.envelopes.min_device_kw else ()
    return {
        "status": clearing.status,
        "note": " ".join([*clearing.notes, *floor_notes]) or None,
        "wholesale_price": interval.wholesale_price,
        "import_kw": flow.import_kw if flow else None,
        "losses_kw": flow.losses_kw if flow else None,
        "min_voltage_pu": flow.voltage_pu.min() if flow else None,
        "max_voltage_pu": flow.voltage_pu.max() if flow else None,
        "max_loading_pct": 100 * (flow.current_a / ratings).max() if flow and is_rated else None,
        **_objectives("", clearing.chosen, hours),
        **_objectives("efficient_", clearing.efficient, hours),
        "operator_surplus": clearing.chosen.operator_surplus * hours,
        "rounds": clearing.rounds,
        "residual": _finite(clearing.residual),
        "started_from": interval.started_from,
        "solve_ms": interval.solve_ms,
        "background_kw": market.grid.background_kw,
        "base_import_kw": market.base_import_at(clearing.positions),
        "unrelieved_kw": clearing.unrelieved_kw,
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _objectives(prefix: str, allocation: Allocation, hours: float) -> dict[str, float | None]:
    return {
        f"{prefix}welfare": _finite(allocation.welfare * hours),
        f"{prefix}jain_need": allocation.jain_need,
        f"{prefix}jain_households": allocation.jain_households,
        f"{prefix}price_spread": float(np.ptp(allocation.dlmp)),
    }


def limits_table(market: Market, plan: Plan) -> pa.Table:
    period, limits = plan.forecast.period, [interval.clear().limits for interval in plan.intervals]
    rows = [_limit(market, limit, period.hours) for found in limits for limit in found]
    counts = np.array([len(found) for found in limits], int)
    return _from_rows(tables.LIMITS, starts(period, counts), rows)


def _limit(market: Market, limit: Limit, hours: float) -> dict[str, Any]:
    # The budget is itself money, so its size grows with the interval and its shadow price does not.
    size, worth = (hours, 1.0) if limit.kind == "budget" else (1.0, hours)
    is_voltage = limit.kind in ("min_voltage", "max_voltage")
    branch = market.feeder.branch_of_current.get(limit.element) if limit.kind == "current" else None
    return {
        "element": limit.element,
        "kind": limit.kind,
        "value": limit.value * size,
        "limit": limit.limit * size,
        "shadow_price": limit.shadow_price * worth,
        "broken": bool(limit.broken),
        "bus": market.feeder.bus_of_voltage.get(limit.element) if is_voltage else None,
        "branch": branch.name if branch else None,
        "margin": limit.margin,
    }


def voltages_table(market: Market, plan: Plan) -> pa.Table:
    period, names = plan.forecast.period, market.grid.network.voltages.names
    flows = (interval.clear().chosen.flow for interval in plan.intervals)
    unknown = np.full(len(names), np.nan)
    return tables.VOLTAGES.build(
        {
            "interval_start": starts(period, len(names)),
            "element": repeated(names, period),
            "bus": repeated([market.feeder.bus_of_voltage[name] for name in names], period),
            "voltage_pu": _flat(flow.voltage_pu if flow else unknown for flow in flows),
        }
    )


def conditions_table(spec: TableSpec, market: Market, conditions: Conditions) -> pa.Table:
    """The `forecasts` or the `readings` table."""
    columns = {
        **household_keys(market, conditions.period),
        "demand_kw": conditions.demand_kw.ravel(),
        "pv_kw": conditions.pv_kw.ravel(),
        "wholesale_price": np.repeat(conditions.price, len(market.roster.households)),
    }
    if spec is tables.READINGS:
        for name, absent in (("import_kw", np.nan), ("export_kw", np.nan), ("estimated", False)):
            given = getattr(conditions, name)
            columns[name] = (
                np.full(conditions.demand_kw.size, absent) if given is None else given.ravel()
            )
    return spec.build(columns)


def input_tables(market: Market, forecast: Conditions) -> Tables:
    """What a plan was made from, so that it can be replayed after the files are gone."""
    forecasts = conditions_table(tables.FORECASTS, market, forecast)
    return {"forecasts": forecasts, **site_tables(market)}


def site_tables(market: Market) -> Tables:
    """The households and the feeder's layout, so that a run can be read without the site."""
    roster, buses, branches = market.roster, market.feeder.buses.values(), market.feeder.branches
    phases: list[Any] = [aggregator.phase or None for aggregator in roster.aggregators]
    households = {
        "household": roster.households,
        "aggregator": pick(market.aggregators, roster.aggregator),
        "bus": pick(market.buses, roster.aggregator),
        "phase": pick(phases, roster.aggregator),
        **{name: getattr(roster, name) for name in tables.ROSTER_NUMBERS},
        "meter": roster.meter,
    }
    layout = {
        "bus": [bus.name for bus in buses],
        "is_source": [bool(bus.is_source) for bus in buses],
        "nominal_kv": [bus.nominal_kv for bus in buses],
        "distance_ohm": [_finite(bus.distance_ohm) for bus in buses],
        "x": [bus.position[0] if bus.position else None for bus in buses],
        "y": [bus.position[1] if bus.position else None for bus in buses],
    }
    links = {
        "branch": [branch.name for branch in branches],
        "kind": [branch.kind for branch in branches],
        "from_bus": [branch.from_bus for branch in branches],
        "to_bus": [branch.to_bus for branch in branches],
    }
    return {
        "roster": tables.ROSTER.build(households),
        "buses": tables.BUSES.build(layout),
        "branches": tables.BRANCHES.build(links),
    }


def near_margins(market: Market, clearing: Clearing) -> list[dict[str, Any]]:
    """Rows of the `margins` table: every limit that the plan comes within three margins of."""
    flow, margins, grid, bounds = clearing.chosen.flow, clearing.margins, market.grid, market.bounds
    if flow is None or margins is None:
        return []
    voltages, currents = grid.network.voltages.names, grid.network.currents.names
    limits: dict[str, tuple[Sequence[str], Any, Any, Any]] = {
        "min_voltage": (voltages, flow.voltage_pu, grid.min_voltage_pu, margins.min_voltage_pu),
        "max_voltage": (voltages, flow.voltage_pu, grid.max_voltage_pu, margins.max_voltage_pu),
        "current": (currents, flow.current_a, grid.network.max_current_a, margins.current_a),
    }
    if market.rules.supply.mode == "market":
        limits["import"] = (["substation"], flow.import_kw, bounds.max_import_kw, margins.import_kw)
        limits["export"] = (
            ["substation"],
            -flow.import_kw,
            -bounds.min_import_kw,
            margins.export_kw,
        )
    rows = []
    for kind, (names, *numbers) in limits.items():
        value, limit, margin = (np.broadcast_to(each, len(names)) for each in numbers)
        rows += [
            {
                "element": names[at],
                "kind": kind,
                "value": value[at],
                "limit": limit[at],
                "margin": margin[at],
            }
            for at in np.flatnonzero(np.abs(limit - value) < 3 * margin).tolist()
        ]
    return rows
