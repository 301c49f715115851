"""Each kind of device as variables and rows, and its schedule from their values.

Costs are per hour. Levels are in kW times intervals, so every coefficient is near 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.devices.model import SHORTAGE_RISE, Devices, Needs, Schedule
from fairfeeder.core.devices.program import Builder
from fairfeeder.core.devices.worth import WAITING_PRICE

# Less than this, in kW, is what the solver leaves of a 0.
_TRACE_KW = 1e-4


def starting_levels(devices: Devices, needs: Needs) -> Floats:
    """By device, in kWh; 0 for cars."""
    levels = np.clip(needs.initial_kwh, 0.0, devices.capacity_kwh)
    return np.where(devices.keeps_level, levels, 0.0)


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
    rating_kw = np.where(devices.keeps_level, 1.0, np.minimum(share.T, 1.0)) * devices.power_kw
    return rating_kw if needs.most_kw is None else np.minimum(rating_kw, needs.most_kw[:count])


@dataclass(frozen=True)
class Costs:
    """Per kWh. The tariffs are intervals by households, where they are sure to fall on a device."""

    tariff_on_batteries: Floats
    tariff_on_use: Floats
    spread: float
    unmet: float

    def lack_of(self, need: Floats) -> dict[str, Any]:
        """The terms of a variable for what is not delivered of this need."""
        return {
            "cost": self.unmet,
            "curvature": SHORTAGE_RISE * self.unmet / np.maximum(need, 1e-3),
        }


def _spreading(spread_price: float, power_kw: Floats) -> Floats:
    return spread_price / np.maximum(power_kw, 1e-9)


class Stores:
    """Batteries and heat stores:

        level[t] = kept * level[t-1] + efficiency * charge - discharge / efficiency - need + lack

    A battery's lack stands in for a rise in its floor that is not made. It does not discharge where
    `charging_only`: there it would be paid to waste energy, by doing both at once.
    """

    def __init__(
        self,
        builder: Builder,
        devices: Devices,
        needs: Needs,
        costs: Costs,
        rating_kw: Floats,
        charging_only: Bools,
    ) -> None:
        own = self._own = np.flatnonzero(devices.keeps_level)
        self._needs = needs
        stores = self._stores = devices.only(own)
        hours, gives_back = needs.interval_hours, stores.gives_back
        at = np.arange(len(needs))[:, None], stores.household
        self._initial = starting_levels(devices, needs)[own]
        initial, floors = self._initial / hours, np.zeros((len(needs), len(own)))
        floors[:, gives_back] = battery_floors(devices, needs) / hours
        rises = np.diff(np.maximum(floors, initial), axis=0, prepend=initial[None])
        need = self._need_kw = np.where(gives_back, 0.0, needs.heat_kw[:, own])

        spread, efficiency = _spreading(costs.spread, stores.power_kw), stores.one_way_efficiency
        tariff = np.where(gives_back, costs.tariff_on_batteries[at], costs.tariff_on_use[at])
        # Without the spreading terms, a trace of wear is what keeps a battery from idle cycling.
        wear = np.fmax(stores.wear, 0.0 if costs.spread else 1e-6 * costs.unmet)
        giving_kw = stores.power_kw * (gives_back & ~charging_only[:, own])
        self._charge = builder.add(*at, rating_kw[:, own], cost=tariff, curvature=spread, sign=1.0)
        self._discharge = builder.add(
            *at, giving_kw, cost=wear - tariff, curvature=spread, sign=-1.0
        )
        waiting = WAITING_PRICE * hours * gives_back * (needs.worth is not None)
        level = builder.add(*at, stores.capacity_kwh / hours, lower=floors, cost=waiting)
        self._lack = builder.add(*at, need, **costs.lack_of(need))
        kept = stores.share_kept(hours)
        rows = builder.equations(*at, (at[0] == 0) * kept * initial - need)
        builder.term(rows, level)
        builder.term(rows[1:], level[:-1], -kept)
        builder.term(rows, self._charge, -efficiency)
        builder.term(rows, self._discharge, 1.0 / efficiency)
        builder.term(rows, np.array([self._lack, builder.add(*at, rises, cost=costs.unmet)]), -1.0)
        if needs.worth is not None and gives_back.any():
            # final level = floor + the slices that are filled, each at its worth
            last, homes = at[0][-1], stores.household[gives_back]
            usable = (stores.capacity_kwh - stores.reserve_kwh)[gives_back] / hours
            worth = needs.worth[:, own[gives_back]]
            floor = np.minimum(floors[-1], stores.reserve_kwh / hours)[gives_back]
            rows = builder.equations(last, homes, floor)
            builder.term(rows, level[-1, gives_back])
            builder.term(rows, builder.add(last, homes, usable / len(worth), cost=-worth), -1.0)

    def fill(self, schedule: Schedule, values: Floats) -> Bools:
        """Gives where a battery was asked to do both at once: intervals by devices."""
        stores, hours, own = self._stores, self._needs.interval_hours, self._own
        charge, discharge = values[self._charge], values[self._discharge]
        is_both = np.zeros(schedule.charge_kw.shape, bool)
        is_both[:, own] = np.minimum(charge, discharge) > _TRACE_KW
        efficiency = stores.one_way_efficiency
        gain = efficiency * charge - discharge / efficiency
        charge, discharge = np.maximum(gain, 0.0) / efficiency, np.maximum(-gain, 0.0) * efficiency
        schedule.charge_kw[:, own], schedule.discharge_kw[:, own] = charge, discharge
        schedule.unmet_kwh[:, own] = hours * values[self._lack]
        level, kept = self._initial, stores.share_kept(hours)
        for at, change in enumerate(hours * (gain - self._need_kw + values[self._lack])):
            level = kept * level + change
            schedule.stored_kwh[at, own] = level
        schedule.stored_kwh[:, own] = np.clip(schedule.stored_kwh[:, own], 0.0, stores.capacity_kwh)
        return is_both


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
        costs: Costs,
        rating_kw: Floats,
    ) -> None:
        surcharge = costs.tariff_on_use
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
        spread = _spreading(costs.spread, devices.power_kw)
        most_kw = plugged[interval, session] * devices.power_kw[device]
        self._power = builder.add(
            *at,
            np.where(energy > 0, np.minimum(most_kw, rating_kw[interval, device]), 0.0),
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
        builder.term(rows, builder.add(*at, last * due, **costs.lack_of(due)))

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
