"""Synthetic cars and batteries, added to homes that a fixed seed picks."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, time, timedelta

import numpy as np

from fairfeeder.core.arrays import Bools, Ints
from fairfeeder.core.errors import FairfeederError, InputError
from fairfeeder.flows.homes.device_sources import DeviceSources
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.site.study import WhatIfSettings
from fairfeeder.forecasts.devices import FLEET_NUMBERS, Fleet, make_fleet
from fairfeeder.forecasts.sessions import SessionFiles, SessionLog
from fairfeeder.readers.timegrid import HOUR, Period

_CHARGER = {"power_kw": 11.0, "min_power_kw": 0.0}
_HOME_BATTERY = {
    "power_kw": 5.0,
    "capacity_kwh": 10.0,
    "initial_kwh": 5.0,
    "reserve_kwh": 0.0,
    "efficiency": 0.95,
}
_WEAR_SHARE = 0.1
"""Of the retail price, so that it fits any currency."""
_CAR, _BATTERY = "synthetic car ", "synthetic battery "
_SEED = 1
_PLUGGED_IN = 0.6
"""The share of nights."""
_ARRIVAL_HOURS, _DEPARTURE_HOURS, _ENERGY_KWH = (16.0, 21.0), (30.0, 32.5), (6.0, 18.0)
"""Each is drawn evenly from its range, which makes about 2,600 kWh a year."""
_LOOKBACK_DAYS = 28
_SUNNY_DAYS = 7


def with_synthetic_devices(market: Market, first_day: date) -> Fleet | None:
    """Each goes to a home that has none of its kind, and a battery to one with PV, while any is
    left. Asking for more keeps the homes that fewer would get."""
    keys, homes, fleet = market.site.settings.backtest, market.roster.households, market.fleet
    if not (keys.cars or keys.batteries):
        return fleet
    for key, wanted in (("cars", keys.cars), ("batteries", keys.batteries)):
        if wanted > len(homes):
            message = f"That is {wanted:,} {key} for {len(homes):,} homes."
            fix = "Add at most one for each home."
            raise InputError(market.site.problem(f"backtest.{key}", message, fix))

    def owns(kind: str) -> Bools:
        owners = fleet.devices.household[fleet.devices.kind == kind] if fleet else []
        return np.isin(np.arange(len(homes)), owners)

    cars = _picked(keys.cars, 0, [owns("ev")])
    has_pv = _has_pv(market, first_day) if keys.batteries else owns("battery")
    batteries = _picked(keys.batteries, 1, [~has_pv, owns("battery")])
    names = [f"{_CAR}{number + 1}" for number in range(keys.cars)]
    names += [f"{_BATTERY}{number + 1}" for number in range(keys.batteries)]
    kinds = ["ev"] * keys.cars + ["battery"] * keys.batteries
    wear = _WEAR_SHARE * market.rules.retail_price
    typical = {"ev": _CHARGER, "battery": _HOME_BATTERY | {"wear": wear}}
    numbers = {
        name: np.array([typical[kind].get(name, np.nan) for kind in kinds])
        for name in FLEET_NUMBERS
    }
    owners = [homes[at] for at in (*cars, *batteries)]
    added = make_fleet(names, owners, kinds, numbers, [""] * len(names))
    if fleet is None:
        return added.among(homes)
    return replace(added.joined_by(fleet), warnings=fleet.warnings).among(homes)


def added_kw(keys: WhatIfSettings) -> float:
    """The most that they add to a home's draw."""
    return _CHARGER["power_kw"] * bool(keys.cars) + _HOME_BATTERY["power_kw"] * bool(keys.batteries)


def _picked(count: int, stream: int, put_last: Sequence[Bools]) -> Ints:
    """The last of `put_last` weighs most."""
    chance = np.random.default_rng([_SEED, stream]).random(len(put_last[0]))
    return np.lexsort((chance, *put_last))[:count]


def _has_pv(market: Market, first_day: date) -> Bools:
    """By the households file, or else by the first days' readings or forecasts."""
    site, has_pv = market.site, market.roster.pv_kwp > 0
    sources = open_sources(site, market.roster)
    if (source := sources.measurements.get("pv") or sources.forecasts.get("pv")) is None:
        return has_pv
    for offset in range(_SUNNY_DAYS):
        period = site.period(first_day + timedelta(offset))
        # The replay says what is wrong with a day.
        with suppress(FairfeederError):
            has_pv = has_pv | (source.read(period, period.end).values > 0).any(axis=0)
    return has_pv


def with_synthetic_sessions(site: Site, sources: DeviceSources, day: Period) -> DeviceSources:
    """The added cars are known as the site's own are. Where it has none, a car is known once it
    has arrived, and is expected from its last weeks."""
    has_log = sources.logged is not None or sources.announced is None
    lookback_days = sources.lookback_days
    if sources.announced is None:
        lookback_days = lookback_days or _LOOKBACK_DAYS
    log = _sessions(site, sources.fleet, site.day_of(day.start), lookback_days or _LOOKBACK_DAYS)
    announced = replace(log, known_at=np.full(len(log), -np.inf))
    return replace(
        sources,
        announced=sources.announced and _WithMore(sources.announced, announced),
        logged=_WithMore(sources.logged, log) if has_log else None,
        lookback_days=lookback_days,
    )


def _sessions(site: Site, fleet: Fleet, day: date, days_back: int) -> SessionLog:
    """A car's night depends on its number and the date alone."""
    cars = np.array([at for at, name in enumerate(fleet.names) if name.startswith(_CAR)], np.intp)
    numbers = np.array([int(fleet.names[at].removeprefix(_CAR)) - 1 for at in cars], np.intp)
    log = SessionLog.empty()
    for offset in range(-days_back - 3, 3):
        evening = day + timedelta(offset)
        random = np.random.default_rng([_SEED, evening.toordinal()])
        plugs_in, *draws = random.random((numbers.max(initial=0) + 1, 4))[numbers].T
        arrival, departure, energy_kwh = (
            low + (high - low) * draw
            for (low, high), draw in zip(
                (_ARRIVAL_HOURS, _DEPARTURE_HOURS, _ENERGY_KWH), draws, strict=True
            )
        )
        noon = datetime.combine(evening, time(12), site.zone).timestamp()
        arrival, departure = (np.round(noon + (at - 12) * HOUR) for at in (arrival, departure))
        night = SessionLog(cars, arrival, departure, energy_kwh, arrival, np.zeros(len(cars), bool))
        log += night[plugs_in < _PLUGGED_IN]
    return log


class _WithMore(SessionFiles):
    def __init__(self, files: SessionFiles | None, more: SessionLog) -> None:
        self._files = files
        self.log = files.log + more if files else more

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._files.warnings if self._files else ()
