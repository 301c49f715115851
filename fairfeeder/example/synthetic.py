"""Synthetic homes, weather and prices for a sunny place at 37 degrees north.

Each day is drawn from the seed and its date alone, so it is the same in any span of days.
"""

from dataclasses import dataclass
from datetime import date

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.readers.timegrid import Period, delivery_day

TIMEZONE = "Europe/Madrid"
_LATITUDE = np.radians(37.4)
_LONGITUDE_DEGREES = -4.0
_HOMES, _DAYS = 0, 1


@dataclass(frozen=True)
class SyntheticHomes:
    """One entry in each array for each household."""

    size: Floats
    """1 is an all-electric home that uses about 9,500 kWh a year."""
    lateness_hours: Floats
    daytime: Floats
    heating: Floats
    cooling: Floats
    elasticity: Floats
    pv_kwp: Floats
    pv_tilt: Floats
    pv_azimuth: Floats


@dataclass(frozen=True)
class SyntheticSeries:
    """Intervals by households in kW, and the wholesale price per MWh."""

    demand_kw: Floats
    pv_kw: Floats
    price: Floats


@dataclass(frozen=True)
class SyntheticDay:
    period: Period
    forecast: SyntheticSeries
    measured: SyntheticSeries


def draw_homes(pv_share: Floats, seed: int) -> SyntheticHomes:
    """Households, each with the given chance of having PV."""
    random, count = np.random.default_rng([seed, _HOMES]), len(pv_share)
    # Evenly spread draws give even a small group of homes its share of PV.
    has_pv = (np.arange(count) * 0.6180339887 + random.random()) % 1 < pv_share
    return SyntheticHomes(
        size=random.lognormal(-0.045, 0.3, count),
        lateness_hours=random.normal(0, 0.7, count),
        daytime=random.uniform(0.1, 0.6, count),
        heating=random.uniform(0.2, 1.8, count),
        cooling=random.uniform(0.2, 1.8, count),
        elasticity=random.uniform(0.15, 0.35, count).round(2),
        pv_kwp=(has_pv * random.uniform(7, 14, count)).round(1),
        pv_tilt=random.uniform(30, 45, count).round(),
        pv_azimuth=np.clip(random.normal(180, 20, count), 120, 240).round(),
    )


def draw_day(homes: SyntheticHomes, day: date, minutes: int, seed: int) -> SyntheticDay:
    """A day's forecasts and what the meters then read, averaged from quarter hours."""
    random = np.random.default_rng([seed, _DAYS, day.toordinal()])
    starts = delivery_day(day, TIMEZONE, 15).starts
    local = starts.tz_convert(TIMEZONE)
    clock = np.asarray(local.hour + local.minute / 60) + 0.125
    solar = np.asarray(starts.hour + starts.minute / 60) + 0.125 + _LONGITUDE_DEGREES / 15
    year_angle = 2 * np.pi * day.timetuple().tm_yday / 365.25
    weekend = day.weekday() >= 5

    # 1 in the depth of winter and -1 at the height of summer, give or take the day's weather.
    cold = float(np.cos(year_angle - 0.35) + random.normal(0, 0.08))
    clearness = random.uniform(0.92, 1.0)
    demand = _demand_kw(homes, clock[:, None], cold, weekend)
    clear_sky = _clear_sky_kw(homes, solar[:, None], year_angle)
    price = _price(clock, solar, year_angle, clearness, weekend, random)
    forecast = SyntheticSeries(demand, clear_sky * clearness, price)

    # Most days go roughly as forecast; about one in six brings a surprise worth re-clearing.
    surprise = 1.0 if random.random() < 1 / 6 else 0.25
    common = 1 + surprise * 0.1 * _drift(clock, random)
    hourly = random.lognormal(-0.02, 0.2, (25, len(homes.size))).repeat(4, axis=0)[: len(clock)]
    sun = np.clip(clearness + surprise * 0.15 * (_drift(clock, random) - 0.3), 0.3, 1.03)
    measured = SyntheticSeries(
        demand * common[:, None] * hourly,
        clear_sky * sun[:, None] * random.uniform(0.97, 1.03, len(homes.size)),
        price + 6 * _drift(clock, random),
    )
    period = delivery_day(day, TIMEZONE, minutes)
    return SyntheticDay(period, _averaged(forecast, len(period)), _averaged(measured, len(period)))


def _averaged(series: SyntheticSeries, intervals: int) -> SyntheticSeries:
    def mean(values: Floats, digits: int) -> Floats:
        return values.reshape(intervals, -1, *values.shape[1:]).mean(axis=1).round(digits)

    return SyntheticSeries(mean(series.demand_kw, 3), mean(series.pv_kw, 3), mean(series.price, 2))


def _bump(clock: Floats, centre: float | Floats, width: float) -> Floats:
    return np.exp(-0.5 * (((clock - centre + 12) % 24 - 12) / width) ** 2)


def _drift(clock: Floats, random: np.random.Generator) -> Floats:
    """Noise of size 1 that changes over some hours."""
    return np.interp(clock, np.linspace(0, 24, 5), random.normal(0, 1, 5))


def _demand_kw(homes: SyntheticHomes, clock: Floats, cold: float, weekend: bool) -> Floats:
    own_clock = clock - homes.lateness_hours
    morning = _bump(own_clock, 9.5 if weekend else 7.5, 1.3)
    midday = _bump(own_clock, 14, 2.2)
    evening = _bump(own_clock, 21, 1.5)
    everyday = 0.32 + 0.7 * morning + homes.daytime * (1.4 if weekend else 1) * midday
    heating = max(cold, 0) * homes.heating * (0.25 + 0.6 * morning + 0.15 * evening)
    cooling = max(-cold, 0) * homes.cooling * (0.1 + 0.6 * _bump(own_clock, 18, 2.6))
    return homes.size * (everyday + 2.45 * evening + heating + cooling)


def _sun(solar_hour: Floats, year_angle: float) -> tuple[Floats, Floats, Floats]:
    """The direction of the sun: its upward, southward and westward parts."""
    declination = -np.radians(23.44) * np.cos(year_angle + 0.17)
    hour_angle = np.radians(15 * (solar_hour - 12))
    equatorial = np.cos(declination) * np.cos(hour_angle)
    return (
        np.sin(_LATITUDE) * np.sin(declination) + np.cos(_LATITUDE) * equatorial,
        np.sin(_LATITUDE) * equatorial - np.cos(_LATITUDE) * np.sin(declination),
        np.cos(declination) * np.sin(hour_angle),
    )


def _clear_sky_kw(homes: SyntheticHomes, solar_hour: Floats, year_angle: float) -> Floats:
    up, south, west = _sun(solar_hour, year_angle)
    tilt, turn = np.radians(homes.pv_tilt), np.radians(homes.pv_azimuth - 180)
    facing = up * np.cos(tilt) + np.sin(tilt) * (south * np.cos(turn) + west * np.sin(turn))
    beam = np.where(up > 0, 1.353 * 0.7 ** (np.maximum(up, 0.01) ** -0.678), 0)
    efficiency = 0.85 + 0.04 * np.cos(year_angle - 0.35)  # panels run better cold
    return homes.pv_kwp * efficiency * beam * (np.maximum(facing, 0) + 0.1)


def _price(
    clock: Floats,
    solar_hour: Floats,
    year_angle: float,
    clearness: float,
    weekend: bool,
    random: np.random.Generator,
) -> Floats:
    level = 78 + 10 * np.cos(year_angle) - 14 * weekend + random.normal(0, 9)
    sunshine = np.maximum(_sun(solar_hour, year_angle)[0], 0) * clearness
    peaks = 22 * _bump(clock, 8, 1.3) + 48 * _bump(clock, 20.8, 1.6)
    return level + peaks - 62 * sunshine + 4 * _drift(clock, random)
