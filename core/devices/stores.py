"""Each kind of device as variables and rows, and its schedule from their values.

Costs are per hour. Levels are in kW times intervals, so every coefficient is near 1. `surcharge`,
intervals by households, is the tariff where it is sure to fall on a device's power.
"""

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.devices.model import Devices, Needs, Schedule
from fairfeeder.core.devices.program import Builder

# Less than this, in kW, is what the solver leaves of a 0.
_TRACE_KW = 1e-4


def starting_levels(devices: Devices, needs: Needs) -> Floats:
    """By device, in kWh; 0 for cars."""
    levels = np.clip(needs.initial_kwh, 0.0, devices.capacity_kwh)
    return np.where(devices.kind == "ev", 0.0, levels)


def battery_floors(devices: Devices, needs: Needs) -> Floats:
    """The least that each battery should hold at each interval's end: intervals by batteries.

    One that is found below its reserve refills at its full rate.
    """
    own = devices.of_kind("battery")
    initial = starting_levels(devices, needs)[own]
    gain = devices.efficiency[own] * devices.power_kw[own] * needs.interval_hours
    reachable = initial + gain * np.arange(1, len(needs) + 1)[:, None]
    floors = np.tile(devices.reserve_kwh[own].astype(float), (len(needs), 1))
    final = initial if needs.final_kwh is None else needs.final_kwh[own]
    floors[-1] = np.maximum(floors[-1], np.where(np.isnan(final), initial, final))
    return np.minimum(np.minimum(floors, reachable), devices.capacity_kwh[own])


def energy_due(needs: Needs) -> Floats:
    """By session, in kWh. A car that stays past the horizon is due the share of its stay in it."""
    sessions = needs.sessions
    arrival = np.maximum(sessions.arrival, 0.0)
    share = np.divide(
        np.maximum(len(needs) - arrival, 0.0),
        sessions.departure - arrival,
        out=(sessions.departure > 0) * (sessions.departure <= len(needs)) * 1.0,
        where=(sessions.departure > len(needs)) & (arrival < len(needs)),
    )
    return share * sessions.energy_kwh


def plugged_rating_kw(devices: Devices, needs: Needs) -> Floats:
    """The most that each device can draw: intervals by devices."""
    sessions, count = needs.sessions, len(needs)
    # Laid end to end, charger after charger, each stay counts from the last departure before it.
    offset = sessions.device * (count + 1.0)
    order = np.lexsort((sessions.arrival, sessions.device))
    arrival, departure = (
        (np.clip(time, 0, count) + offset)[order] for time in (sessions.arrival, sessions.departure)
    )
    arrival[1:] = np.maximum(arrival[1:], np.maximum.accumulate(departure)[:-1])
    starts = np.arange(count)[:, None] + offset[order]
    stays = np.maximum(np.minimum(departure, starts + 1) - np.maximum(arrival, starts), 0.0)
    share = np.zeros((len(devices), count))
    np.add.at(share, sessions.device[order], stays.T)
    return np.where(devices.kind == "ev", np.minimum(share.T, 1.0), 1.0) * devices.power_kw


def _spreading(spread_price: float, power_kw: Floats) -> Floats:
    return spread_price / np.maximum(power_kw, 1e-9)


class Batteries:
    """`level[t] = level[t-1] + efficiency * charge - discharge / efficiency + shortfall`.

    A shortfall stands in, at the price of unmet energy, for a rise in the floor that is not made.
    `charge + discharge <= rating` has a row only where `cycling`; elsewhere one of the two is 0.
    """

    def __init__(
        self,
        builder: Builder,
        devices: Devices,
        needs: Needs,
        surcharge: Floats,
        spread_price: float,
        unmet_price: float,
        cycling: Bools,
    ) -> None:
        own = self._own = devices.of_kind("battery")
        hours = self._hours = needs.interval_hours
        at = np.arange(len(needs))[:, None], devices.household[own]
        rating, efficiency = devices.power_kw[own], devices.efficiency[own]
        self._efficiency, self._capacity = efficiency, devices.capacity_kwh[own]
        self._initial = starting_levels(devices, needs)[own]
        floors = battery_floors(devices, needs) / hours
        rises = np.diff(np.maximum(floors, self._initial / hours), axis=0, prepend=0.0)
        rises[0] -= self._initial / hours

        spread, tariff = _spreading(spread_price, rating), surcharge[at]
        # Without the spreading terms, a trace of wear is what keeps a battery from idle cycling.
        wear = np.maximum(devices.wear[own], 0.0 if spread_price else 1e-6 * unmet_price)
        self._charge = builder.add(*at, rating, cost=tariff, curvature=spread, sign=1.0)
        self._discharge = builder.add(*at, rating, cost=wear - tariff, curvature=spread, sign=-1.0)
        level = builder.add(*at, self._capacity / hours, lower=floors)
        rows = builder.equations(*at, (at[0] == 0) * self._initial / hours)
        builder.term(rows, level)
        builder.term(rows[1:], level[:-1], -1.0)
        builder.term(rows, self._charge, -efficiency)
        builder.term(rows, self._discharge, 1.0 / efficiency)
        builder.term(rows, builder.add(*at, rises, cost=unmet_price), -1.0)

        interval, battery = both = np.nonzero(cycling[:, own])
        rows = builder.equations(interval, at[1][battery], rating[battery])
        idle = builder.add(interval, at[1][battery], 2 * rating[battery])
        builder.term(rows, np.array([self._charge[both], self._discharge[both], idle]))

    def fill(self, schedule: Schedule, values: Floats) -> None:
        charge, discharge, efficiency = (
            values[self._charge],
            values[self._discharge],
            self._efficiency,
        )
        gain = efficiency * charge - discharge / efficiency
        one_way = np.minimum(charge, discharge) < _TRACE_KW
        charge = np.where(one_way, np.maximum(gain, 0.0) / efficiency, charge)
        discharge = np.where(one_way, np.maximum(-gain, 0.0) * efficiency, discharge)
        schedule.charge_kw[:, self._own], schedule.discharge_kw[:, self._own] = charge, discharge
        levels = self._initial + self._hours * gain.cumsum(axis=0)
        schedule.stored_kwh[:, self._own] = np.clip(levels, 0.0, self._capacity)


class HeatStores:
    """`level[t] = (1 - standing_loss)**hours * level[t-1] + power - need + unmet`."""

    def __init__(
        self,
        builder: Builder,
        devices: Devices,
        needs: Needs,
        surcharge: Floats,
        spread_price: float,
        unmet_price: float,
    ) -> None:
        own = self._own = devices.of_kind("heat")
        hours = self._hours = needs.interval_hours
        at = np.arange(len(needs))[:, None], devices.household[own]
        rating, need = devices.power_kw[own], needs.heat_kw[:, own]
        kept = (1.0 - devices.standing_loss[own]) ** hours
        spread = _spreading(spread_price, rating)
        self._power = builder.add(*at, rating, cost=surcharge[at], curvature=spread, sign=1.0)
        self._level = builder.add(*at, devices.capacity_kwh[own] / hours)
        self._unmet = builder.add(*at, need, cost=unmet_price)
        carried = (at[0] == 0) * kept * starting_levels(devices, needs)[own] / hours
        rows = builder.equations(*at, carried - need)
        builder.term(rows, self._level)
        builder.term(rows[1:], self._level[:-1], -kept)
        builder.term(rows, np.array([self._power, self._unmet]), -1.0)

    def fill(self, schedule: Schedule, values: Floats) -> None:
        schedule.charge_kw[:, self._own] = values[self._power]
        schedule.stored_kwh[:, self._own] = self._hours * values[self._level]
        schedule.unmet_kwh[:, self._own] = self._hours * values[self._unmet]


class Cars:
    """For each session, `lacking[t] = lacking[t-1] - power`.

    What it lacks at the end is unmet, but for the part that is due after the horizon. Where
    sessions meet at one charger, their powers add up to a variable of the charger's own.
    """

    def __init__(
        self,
        builder: Builder,
        devices: Devices,
        needs: Needs,
        surcharge: Floats,
        spread_price: float,
        unmet_price: float,
        rating_kw: Floats,
    ) -> None:
        self._needs, sessions, hours = needs, needs.sessions, needs.interval_hours
        plugged = sessions.plugged(len(needs))
        self._present = plugged > 0
        session, interval = self._stays = np.nonzero(self._present.T)
        device, energy = sessions.device[session], sessions.energy_kwh[session] / hours
        at = interval, devices.household[device]
        first, last = np.diff(session, prepend=-1) != 0, np.diff(session, append=-1) != 0
        places, place, sharing = np.unique(
            interval * len(devices) + device, return_inverse=True, return_counts=True
        )
        alone = sharing[place] == 1
        spread = _spreading(spread_price, devices.power_kw)
        self._power = builder.add(
            *at,
            np.where(energy > 0, plugged[interval, session] * devices.power_kw[device], 0.0),
            cost=alone * surcharge[at],
            curvature=alone * spread[device],
            sign=1.0 * alone,
        )
        due = energy_due(needs)[session] / hours
        # Bounds that the powers imply are left loose, since repeating one slows the solver.
        loose = ~last * (energy > 0) * 1.0
        lacking = builder.add(*at, energy - last * due + loose, lower=-loose)
        rows = builder.equations(*at, first * energy)
        builder.term(rows, np.array([self._power, lacking]))
        builder.term(rows[~first], lacking[~last], -1.0)
        builder.term(rows, builder.add(*at, last * due, cost=unmet_price))

        interval, device = np.divmod(places[sharing > 1], len(devices))
        at = interval, devices.household[device]
        total = builder.add(
            *at, rating_kw[interval, device], cost=surcharge[at], curvature=spread[device], sign=1.0
        )
        rows = builder.equations(*at, 0.0)
        builder.term(rows, total, -1.0)
        builder.term(rows[((sharing > 1).cumsum() - 1)[place[~alone]]], self._power[~alone])

    def fill(self, schedule: Schedule, values: Floats) -> None:
        power_kw = np.zeros(self._present.shape)
        power_kw.T[self._stays] = values[self._power]
        record_sessions(schedule, self._needs, power_kw)


def record_sessions(schedule: Schedule, needs: Needs, power_kw: Floats) -> None:
    """Write the cars' part of a schedule from each session's power, intervals by sessions."""
    sessions, count = needs.sessions, len(power_kw)
    delivered = needs.interval_hours * power_kw.cumsum(axis=0)
    before = 0.0 if sessions.delivered_kwh is None else sessions.delivered_kwh
    stored = (before + np.minimum(delivered, sessions.energy_kwh)) * (sessions.plugged(count) > 0)
    np.add.at(schedule.charge_kw.T, sessions.device, power_kw.T)
    np.add.at(schedule.stored_kwh.T, sessions.device, stored.T)
    lacking = sessions.energy_kwh - delivered[-1]
    # Powers are rounded one by one, which may leave a full car a trace short.
    short = (sessions.departure > 0) & (sessions.departure <= count) & (lacking > _TRACE_KW / 10)
    at = np.ceil(sessions.departure[short]).astype(int) - 1, sessions.device[short]
    np.add.at(schedule.unmet_kwh, at, lacking[short])
