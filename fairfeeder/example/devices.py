"""Synthetic batteries, cars and heat pumps, and what they do while they follow no plan."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.example.synthetic import TIMEZONE, SyntheticDay, SyntheticHomes
from fairfeeder.readers.timegrid import HOUR, delivery_day

BATTERY_KW, BATTERY_KWH = 5.0, 10.0
CHARGER_KW = 7.4
HEAT_KW, HEAT_KWH = 3.0, 4.0
_EFFICIENCY = 0.95
_CARS = 2


@dataclass(frozen=True)
class DeviceOwners:
    """The households that have each kind of device."""

    battery: Ints
    ev: Ints
    heat: Ints

    @property
    def homes(self) -> Ints:
        """For every device, in the order of the kinds."""
        return np.concatenate([self.battery, self.ev, self.heat])

    @property
    def kinds(self) -> list[str]:
        return [kind for kind, homes in vars(self).items() for _ in homes]


def choose_owners(homes: SyntheticHomes) -> DeviceOwners:
    """Few enough that a feeder that carries the homes can carry their devices too."""
    everyone = np.arange(len(homes.size))
    return DeviceOwners(np.flatnonzero(homes.pv_kwp)[::8], everyone[::16], everyone[::40])


def draw_sessions(
    owners: DeviceOwners, day: date, seed: int
) -> tuple[Ints, Floats, Floats, Floats]:
    """The cars that come home on a day, with their arrivals, departures (seconds) and kWh."""
    random, count = np.random.default_rng([seed, _CARS, day.toordinal()]), len(owners.ev)
    midnight = delivery_day(day, TIMEZONE, 15).first_second
    arrival = midnight + 60 * np.round(60 * np.clip(random.normal(18.5, 1.5, count), 15, 23))
    departure = midnight + 60 * np.round(60 * np.clip(random.normal(31.5, 0.7, count), 30, 34))
    energy_kwh = np.clip(random.lognormal(2.2, 0.4, count), 3, 30).round(1)
    cars = np.flatnonzero(random.random(count) < 0.6)
    return cars, arrival[cars], departure[cars], energy_kwh[cars]


def heat_need_kw(homes: SyntheticHomes, owners: DeviceOwners, day: SyntheticDay) -> Floats:
    """Hot water morning and evening, and heating by the season: intervals by heat pumps."""
    local = day.period.starts.tz_convert(TIMEZONE)
    clock, cold = np.asarray(local.hour), np.cos(2 * np.pi * local[0].dayofyear / 365.25 - 0.35)
    need_kw = 0.1 + 0.5 * np.isin(clock, (7, 8, 20, 21)) + 0.4 * max(cold, 0)
    return np.outer(need_kw, homes.heating[owners.heat]).round(3)


def unplanned_kw(
    homes: SyntheticHomes, owners: DeviceOwners, day: SyntheticDay, seed: int
) -> Floats:
    """Intervals by devices. Batteries store the home's surplus, and cars charge on arrival."""
    period, hours = day.period, day.period.hours
    surplus_kw = (day.measured.pv_kw - day.measured.demand_kw)[:, owners.battery]
    battery_kw, level = np.zeros(surplus_kw.shape), np.zeros(len(owners.battery))
    for at, offered_kw in enumerate(surplus_kw):
        most_kw = np.minimum((BATTERY_KWH - level) / (_EFFICIENCY * hours), BATTERY_KW)
        battery_kw[at] = np.clip(
            offered_kw, -np.minimum(level * _EFFICIENCY / hours, BATTERY_KW), most_kw
        )
        level += hours * np.minimum(battery_kw[at] * _EFFICIENCY, battery_kw[at] / _EFFICIENCY)
    car_kw, today = (
        np.zeros((len(period), len(owners.ev))),
        period.starts[0].tz_convert(TIMEZONE).date(),
    )
    for arrived in (today - timedelta(1), today):
        cars, arrival, _, energy_kwh = draw_sessions(owners, arrived, seed)
        charging = np.clip(period.edges[:, None], arrival, arrival + HOUR * energy_kwh / CHARGER_KW)
        car_kw[:, cars] += CHARGER_KW * np.diff(charging, axis=0) / period.seconds
    return np.hstack([battery_kw, car_kw, heat_need_kw(homes, owners, day)]).round(3)
