"""A plan's devices to the store's tables, and back."""

from dataclasses import fields

import numpy as np
import pyarrow as pa

from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.schedules import DeviceRows, LookAhead, Scheduling
from fairfeeder.forecasts.devices import FLEET_NUMBERS, Fleet, make_fleet
from fairfeeder.forecasts.sessions import SessionLog
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.columns import pick
from fairfeeder.storage.device_tables import DEVICES, FLEET, LOOK_AHEAD, REGRET, SESSIONS
from fairfeeder.storage.in_force import Overlay
from fairfeeder.storage.matrices import matrices, positions, repeated, starts
from fairfeeder.storage.store import StoredRun

_COLUMNS = tuple(field.name for field in fields(DeviceRows))
_MICRO = 1_000_000


def devices_table(fleet: Fleet, period: Period, rows: DeviceRows) -> pa.Table:
    return DEVICES.build(
        {
            "interval_start": starts(period, len(fleet)),
            "device": repeated(fleet.names, period),
            "household": repeated(fleet.households, period),
            "kind": repeated(fleet.devices.kind.tolist(), period),
            **{name: getattr(rows, name).ravel() for name in ("power_kw", *_COLUMNS)},
        }
    )


def fleet_table(fleet: Fleet) -> pa.Table:
    return FLEET.build(
        {
            "device": fleet.names,
            "household": fleet.households,
            "kind": fleet.devices.kind.tolist(),
            **fleet.numbers,
            "final_kwh": fleet.devices.reserve_kwh,
            "phase": pa.array([phase or None for phase in fleet.phases], pa.string()),
        }
    )


def regret_table(market: Market, scheduling: Scheduling) -> pa.Table:
    """A row for each home with devices, at the plan's first interval."""
    assert market.fleet is not None and scheduling.regret is not None
    period, regret, cost = scheduling.period, scheduling.regret, scheduling.rounding_cost
    homes = np.unique(market.fleet.devices.household)
    return REGRET.build(
        {
            "interval_start": starts(period[:1], len(homes)),
            "household": pick(market.roster.households, homes),
            "regret": np.maximum(regret[homes], 0),
            "rounding_cost": np.zeros(len(homes)) if cost is None else cost[homes],
        }
    )


def scheduling_tables(market: Market, scheduling: Scheduling) -> dict[str, pa.Table]:
    assert market.fleet is not None and scheduling.regret is not None
    fleet, log, later = market.fleet, scheduling.sessions, scheduling.look_ahead
    sessions = {
        "device": pick(fleet.names, log.device),
        "arrival": pa.array(np.round(log.arrival * _MICRO).astype(np.int64)),
        "departure": pa.array(np.round(log.departure * _MICRO).astype(np.int64)),
        "energy_kwh": log.energy_kwh,
        "due_kwh": scheduling.due_kwh,
        "expected": log.is_expected,
    }
    look_ahead = {
        "start": starts(later.period, len(fleet)),
        "device": repeated(fleet.names, later.period),
        "power_kw": later.power_kw.ravel(),
        "stored_kwh": later.stored_kwh.ravel(),
        "unmet_kwh": later.unmet_kwh.ravel(),
        "dlmp": later.dlmp[:, market.roster.aggregator[fleet.devices.household]].ravel(),
        "wholesale_price": np.repeat(later.wholesale_price, len(fleet)),
    }
    return {
        "fleet": fleet_table(fleet),
        "sessions": SESSIONS.build(sessions),
        "look_ahead": LOOK_AHEAD.build(look_ahead),
        "regret": regret_table(market, scheduling),
    }


def last_scheduled(plans: Overlay) -> StoredRun | None:
    return next((run for run in reversed(plans.plans) if DEVICES.name in run.record.tables), None)


def recall_fleet(plans: Overlay) -> Fleet | None:
    """That of the newest schedule. Call `among` on it to number its homes."""
    if (run := last_scheduled(plans)) is None:
        return None
    table = run.read(FLEET.name)
    texts = (
        table[name].fill_null("").to_pylist() for name in ("device", "household", "kind", "phase")
    )
    names, homes, kinds, phases = texts
    return make_fleet(
        names, homes, kinds, {name: table[name].to_numpy() for name in FLEET_NUMBERS}, phases
    )


def recall_devices(
    market: Market, plans: Overlay, day: Period
) -> tuple[DeviceRows | None, Scheduling | None]:
    """The schedules in force, and what the newest of them assumed."""
    fleet, run = market.fleet, last_scheduled(plans)
    if fleet is None or run is None:
        return None, None
    rows = DeviceRows(*matrices(plans.read(DEVICES.name), day, "device", fleet.names, *_COLUMNS))
    period = day[len(day) - run.read("metrics").num_rows :]
    table = run.read(SESSIONS.name)
    device = positions(table["device"], fleet.names)
    times = (table[name].cast(pa.int64()).to_numpy() / _MICRO for name in ("arrival", "departure"))
    known_at = np.full(len(table), run.record.as_of.timestamp())
    expected = table["expected"].to_numpy()
    log = SessionLog(
        device, next(times), next(times), table["energy_kwh"].to_numpy(), known_at, expected
    )
    due_kwh = table["due_kwh"].to_numpy()[device >= 0]
    return rows, Scheduling(period, log[device >= 0], due_kwh, _look_ahead(market, run, period))


def _look_ahead(market: Market, run: StoredRun, day: Period) -> LookAhead:
    assert market.fleet is not None
    table = run.read(LOOK_AHEAD.name).rename_columns({"start": "interval_start"})
    period = day.shifted(len(day), len(table["interval_start"].unique()))
    columns = "power_kw", "stored_kwh", "dlmp", "wholesale_price", "unmet_kwh"
    power_kw, stored_kwh, prices, wholesale, unmet_kwh = matrices(
        table, period, "device", market.fleet.names, *columns
    )
    dlmp = np.full((len(period), len(market.aggregators)), np.nan)
    dlmp[:, market.roster.aggregator[market.fleet.devices.household]] = prices
    return LookAhead(
        period,
        np.nan_to_num(power_kw),
        stored_kwh,
        dlmp,
        np.fmax.reduce(wholesale, axis=1),
        unmet_kwh,
    )
