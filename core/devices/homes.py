"""What each home does with its devices at given prices, and what a schedule costs it.

Prices, demand, PV and limits are intervals by households. Prices are without the tariff.
"""

from dataclasses import fields, replace

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, sums
from fairfeeder.core.devices.home_program import HomeProgram, Homes
from fairfeeder.core.devices.interior import solve
from fairfeeder.core.devices.model import (
    SHORTAGE_RISE,
    SPREAD_PRICE,
    Devices,
    Needs,
    Schedule,
    Sessions,
    unmet_price,
)
from fairfeeder.core.devices.stores import battery_floors, energy_due
from fairfeeder.core.devices.worth import worth_of_levels
from fairfeeder.core.errors import FairfeederError
from fairfeeder.core.market.curtailment import import_tariff, pv_share
from fairfeeder.core.market.terms import BACK_OFF_PRICE, Rules


def best_answer(
    devices: Devices, needs: Needs, prices: Floats, demand_kw: Floats, pv_kw: Floats, rules: Rules
) -> Schedule:
    """The one schedule that costs each home least."""
    return _cheapest(Homes(devices, needs, demand_kw, pv_kw, rules), prices, SPREAD_PRICE)


def own_controller(
    devices: Devices,
    needs: Needs,
    prices: Floats,
    demand_kw: Floats,
    pv_kw: Floats,
    rules: Rules,
    device_limit_kw: Floats | None = None,
    export_limit_kw: Floats | None = None,
) -> Schedule:
    """What a real controller does: a linear program, which puts all it can in the cheapest hour.

    A limit of NaN is none. Between intervals of exactly equal cost, the power is shared.
    """
    homes = Homes(devices, needs, demand_kw, pv_kw, rules)
    return _cheapest(homes, prices, 0.0, device_limit_kw, export_limit_kw)


def regret(
    devices: Devices,
    needs: Needs,
    schedule: Schedule,
    prices: Floats,
    demand_kw: Floats,
    pv_kw: Floats,
    rules: Rules,
    among: Bools | None = None,
) -> Floats:
    """The money that each home would save by rescheduling; 0 for those not `among` the asked."""
    if among is not None:
        chosen = among[devices.household]
        devices, needs = _only(devices, needs, chosen)
        schedule = Schedule(*(getattr(schedule, f.name)[:, chosen] for f in fields(Schedule)))
    homes = Homes(devices, needs, demand_kw, pv_kw, rules)
    best = _cheapest(homes, prices, SPREAD_PRICE)
    return np.maximum(cost_of(homes, schedule, prices) - cost_of(homes, best, prices), 0.0)


def cost_of(homes: Homes, schedule: Schedule, prices: Floats) -> Floats:
    """By household, over the horizon, with its PV run at its best beside the schedule."""
    devices, rules, pv_kw, count = homes.devices, homes.rules, homes.pv_kw, prices.shape[1]
    tariff, is_battery = import_tariff(rules), devices.kind == "battery"
    own_kw = homes.demand_kw + devices.by_household(schedule.power_kw, count)
    output_kw = np.clip(own_kw, pv_kw * pv_share(prices), pv_kw * pv_share(prices + tariff))
    hourly = prices * (own_kw - output_kw) + tariff * np.maximum(own_kw - output_kw, 0.0)
    hourly += BACK_OFF_PRICE * (pv_kw - output_kw) ** 2 / (2 * np.maximum(pv_kw, 1e-9))
    squares = schedule.charge_kw**2 + schedule.discharge_kw**2
    running = SPREAD_PRICE * squares / (2 * np.maximum(devices.power_kw, 1e-9))
    running += np.where(
        is_battery,
        devices.wear * schedule.discharge_kw,
        (rules.tariff - tariff) * schedule.charge_kw,
    )
    hours = homes.needs.interval_hours
    by_device = hours * running.sum(axis=0) + unmet_price(rules) * _lack(
        devices, homes.needs, schedule
    )
    by_device -= worth_of_levels(devices, homes.needs, schedule.stored_kwh)
    return hours * hourly.sum(axis=0) + devices.by_household(by_device, count)


def _lack(devices: Devices, needs: Needs, schedule: Schedule) -> Floats:
    """By device, in kWh at the price of the first: `lack * (1 + rise * lack / need / 2)`."""
    sessions, count = needs.sessions, len(needs)
    lack_kwh = np.vstack([schedule.unmet_kwh, shortfall_kwh(devices, needs, schedule)])
    need_kwh = np.zeros(lack_kwh.shape)
    need_kwh[:count] = np.where(devices.kind == "heat", needs.interval_hours * needs.heat_kw, 0.0)
    leaves = np.clip(np.ceil(sessions.departure).astype(int) - 1, 0, count)
    np.add.at(need_kwh, (leaves, sessions.device), energy_due(needs))
    share = np.divide(lack_kwh, need_kwh, out=np.zeros(lack_kwh.shape), where=need_kwh > 0)
    return (lack_kwh * (1 + SHORTAGE_RISE * share / 2)).sum(axis=0)


def shortfall_kwh(devices: Devices, needs: Needs, schedule: Schedule) -> Floats:
    """By device: how far a battery is left below its floor, or a car that stays behind its due."""
    due = sums(needs.sessions.device, energy_due(needs), len(devices))
    settled = needs.interval_hours * schedule.charge_kw.sum(axis=0) + schedule.unmet_kwh.sum(axis=0)
    short, batteries = due - settled, devices.of_kind("battery")
    short[batteries] = (battery_floors(devices, needs) - schedule.stored_kwh[:, batteries]).max(0)
    return np.maximum(short, 0.0)


def _cheapest(
    homes: Homes,
    prices: Floats,
    spread_price: float,
    device_limit_kw: Floats | None = None,
    export_limit_kw: Floats | None = None,
) -> Schedule:
    count, limits = prices.shape[1], (device_limit_kw, export_limit_kw)
    charging_only = wasting_pays(homes, prices)
    while True:
        stated = HomeProgram(
            homes, np.arange(count), count, prices < 0, charging_only, spread_price, *limits
        )
        solution = solve(stated.program, prices, homes.rules.retail_price + np.abs(prices).mean())
        if not solution.converged:
            raise FairfeederError("The devices' schedules could not be solved for at these prices.")
        schedule, is_both = stated.schedule(solution.x)
        if not is_both.any():
            return schedule
        charging_only = charging_only | is_both


def wasting_pays(homes: Homes, prices: Floats) -> Bools:
    """Intervals by devices: where the energy that a battery can waste earns more than its wear."""
    devices, own = homes.devices, homes.devices.of_kind("battery")
    round_trip = devices.efficiency[own] ** 2
    pays = np.zeros((len(prices), len(devices)), bool)
    price = prices[:, devices.household[own]] + import_tariff(homes.rules)
    pays[:, own] = price * (1 - round_trip) + devices.wear[own] * round_trip < 0
    return pays


def _only(devices: Devices, needs: Needs, chosen: Bools) -> tuple[Devices, Needs]:
    old = needs.sessions
    kept = chosen[old.device]
    sessions = Sessions(
        (chosen.cumsum() - 1)[old.device[kept]],
        old.arrival[kept],
        old.departure[kept],
        old.energy_kwh[kept],
    )
    return devices.only(chosen), replace(
        needs,
        initial_kwh=needs.initial_kwh[chosen],
        heat_kw=needs.heat_kw[:, chosen],
        sessions=sessions,
        final_kwh=None if needs.final_kwh is None else needs.final_kwh[chosen],
        worth=None if needs.worth is None else needs.worth[:, chosen],
        most_kw=None if needs.most_kw is None else needs.most_kw[:, chosen],
    )
