"""A synthetic street, minute by minute: passing clouds, kettles, cars and batteries."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

import fairfeeder
from fairfeeder.core.arrays import Floats
from fairfeeder.flows.live.outlook import read_outlook
from fairfeeder.flows.site.excess import excess_of, past_tolerance
from fairfeeder.flows.site.loading import load_site

DAY = date(2024, 5, 23)
MINUTES = 1440
_PAST_DAYS = 30
_CAR_KW, _BATTERY_KW, _BATTERY_KWH, _EFFICIENCY = 11.0, 5.0, 10.0, 0.95
_SITE = """\
name = "cloudy"
timezone = "UTC"
currency = "EUR"
households = "households.csv"
devices = "devices.csv"
feeder = {path = "feeder.csv", nominal_kv = 0.4, min_voltage_pu = 0.96, max_voltage_pu = 1.04}
market = {retail_price = 0.30, tariff = 0.20, tariff_on = "import", elasticity = 0.04}
margins.confidence = 0.95
guard.enabled = true
forecasts.demand = {path = "demand.csv", unit = "kW"}
forecasts.pv = {path = "pv.csv", unit = "kW"}
forecasts.price = {path = "price.csv", unit = "EUR/MWh"}
forecasts.sessions.path = "sessions.csv"
measurements.demand = {path = "metered_demand.csv", unit = "kW"}
measurements.pv = {path = "metered_pv.csv", unit = "kW"}
"""

type Limits = Floats
"""Households by the limit on devices, that on export, the call and the refill. NaN is no limit."""
type Controller = Callable[[int, dict[int, dict]], dict[int, Limits]]
"""From a minute and each home's reading of it, to the live limits that hold in the next."""


@dataclass(frozen=True)
class Played:
    """Arrays have a row for each minute."""

    past: Floats
    well_past: Floats
    clipped_kw: Floats
    undelivered_kwh: float
    limits: Floats
    """Minutes by households by the two limits, where they are live and hold the home back."""
    live: Floats
    """The number of homes on live limits."""


class Street:
    """Two homes at each pole of one cable. Every fifth is silent, and half of the others send their
    net power alone. Cars charge as soon as they may, and batteries store their home's surplus."""

    def __init__(self, folder: Path, homes: int = 30, seed: int = 0) -> None:
        random, self.count = np.random.default_rng(seed), homes
        self.names = [f"home-{at:03}" for at in range(homes)]
        self.kwp = random.choice([0, 5, 8, 12], homes, p=[0.3, 0.2, 0.3, 0.2])
        self.has_car = random.random(homes) < 0.4
        self.has_battery = (self.kwp > 0) & (random.random(homes) < 0.4)
        self.is_silent = random.permutation(homes) % 5 == 0
        self.tells_all = random.random(homes) < 0.5
        self.arrival = random.normal(18.5 * 60, 75, homes)
        self.car_kwh = random.uniform(8, 25, homes) * self.has_car
        past = [self._day(random, random.uniform(0.2, 0.9)) for _ in range(_PAST_DAYS)]
        self.use_kw, self.pv_kw = self._day(random, 0.65)
        self._write(folder, np.array(past))
        fairfeeder.day_ahead(folder, DAY)
        self.site = load_site(folder)
        self.outlook = read_outlook(self.site, DAY)

    def _day(self, random: np.random.Generator, sunny_share: float) -> tuple[Floats, Floats]:
        hour, shape = np.arange(MINUTES)[:, None] / 60, (MINUTES, self.count)
        usual_kw = (
            0.3 + 0.4 * np.exp(-((hour - 7.5) ** 2) / 2) + 1.3 * np.exp(-((hour - 19) ** 2) / 5)
        )
        use_kw = usual_kw * random.lognormal(0, 0.15) * random.lognormal(0, 0.3, self.count)
        for minute, home in np.argwhere(random.random(shape) < 0.01 * usual_kw):
            use_kw[minute : minute + random.integers(2, 15), home] += 2.0
        # A cloud lasts 7 minutes on average, and takes one to cross the street.
        leaving, is_sunny, sky = (1 / 7, (1 - sunny_share) / sunny_share / 7), True, []
        for _ in range(MINUTES + 1):
            is_sunny ^= random.random() < leaving[is_sunny]
            sky.append(1.0 if is_sunny else 0.25)
        later = np.arange(MINUTES)[:, None] + (np.arange(self.count) < self.count / 2)
        clear = 0.9 * np.maximum(np.cos((hour - 12) / 15 * np.pi), 0) ** 1.5
        return use_kw, np.array(sky)[later] * clear * self.kwp

    def _write(self, folder: Path, past_kw: Floats) -> None:
        """The forecast is the mean of the past days."""
        starts = pd.date_range(
            DAY - timedelta(_PAST_DAYS), periods=24 * (_PAST_DAYS + 2), freq="h", tz="UTC"
        )
        hourly_kw = past_kw.reshape(_PAST_DAYS, 2, 24, 60, self.count).mean(axis=3)
        for at, name in enumerate(("demand", "pv")):
            metered = pd.DataFrame(np.vstack(hourly_kw[:, at]), starts[:-48], self.names)
            forecast_kw = np.tile(hourly_kw[:, at].mean(axis=0), (_PAST_DAYS + 2, 1))
            metered.round(3).to_csv(folder / f"metered_{name}.csv")
            pd.DataFrame(forecast_kw, starts, self.names).round(3).to_csv(folder / f"{name}.csv")
        pd.DataFrame({"price": 80.0}, starts).to_csv(folder / "price.csv")
        ohms = 0.45 / (self.count / 2) * 30 / self.count * np.array([0.4, 0.15])
        names = np.array(self.names)
        tables = {
            "feeder": ["from_bus,to_bus,r_ohm,x_ohm"]
            + [f"p{at},p{at + 1},{ohms[0]},{ohms[1]}" for at in range((self.count + 1) // 2)],
            "households": ["household,bus,pv_kwp"]
            + [f"{name},p{at // 2 + 1},{self.kwp[at]}" for at, name in enumerate(names)],
            "devices": ["device,household,kind,power_kw,capacity_kwh,callable_kwh"]
            + [f"{name}-car,{name},ev,{_CAR_KW},," for name in names[self.has_car]]
            + [f"{name}-battery,{name},battery,5.0,10.0,5.0" for name in names[self.has_battery]],
            "sessions": ["device,arrival,departure,energy_kwh"]
            + [f"{n}-car,{DAY} 18:30,{DAY + timedelta(1)} 07:00,16" for n in names[self.has_car]],
        }
        for name, lines in tables.items():
            (folder / f"{name}.csv").write_text("\n".join([*lines, ""]))
        (folder / "site.toml").write_text(_SITE)

    def play(self, controller: Controller | None = None, with_plan: bool = True) -> Played:
        assert self.outlook is not None
        market, live = self.outlook.market, dict[int, Limits]()
        level_kwh, due_kwh = np.full(self.count, _BATTERY_KWH / 2), self.car_kwh.copy()
        rows, held = np.zeros((MINUTES, 4)), np.full((MINUTES, self.count, 2), np.nan)
        for minute, (use_kw, sun_kw) in enumerate(zip(self.use_kw, self.pv_kw, strict=True)):
            plan, limits = self.outlook.offer(minute // 60), np.zeros((self.count, 4))
            limits[:, :2] = (
                np.c_[plan.device_limit_kw, plan.export_limit_kw] if with_plan else np.nan
            )
            for home, own in live.items():
                limits[home] = own
            device_limit_kw, export_limit_kw, call_kw, refill_kw = limits.T
            wanted_kw = np.minimum(_CAR_KW, 60 * due_kwh) * (minute >= self.arrival)
            car_kw = np.fmin(wanted_kw, device_limit_kw)
            floor_kwh = np.where(call_kw > 0, 0.0, _BATTERY_KWH / 2)
            battery_kw = np.select(
                [call_kw > 0, refill_kw > 0],
                [np.minimum(sun_kw - use_kw, -call_kw), np.maximum(sun_kw - use_kw, refill_kw)],
                sun_kw - use_kw,
            )
            battery_kw = self.has_battery * np.clip(
                np.fmin(battery_kw, device_limit_kw - car_kw),
                -np.clip(60 * (level_kwh - floor_kwh) * _EFFICIENCY, 0, _BATTERY_KW),
                np.clip(60 * (_BATTERY_KWH - level_kwh) / _EFFICIENCY, 0, _BATTERY_KW),
            )
            pv_kw = np.fmin(sun_kw, np.maximum(use_kw + car_kw + battery_kw + export_limit_kw, 0))
            power_kw = use_kw + car_kw + battery_kw - pv_kw
            level_kwh += battery_kw * _EFFICIENCY ** np.sign(battery_kw) / 60
            due_kwh -= car_kw / 60

            flow = market.flow(power_kw, market.agents(use_kw[None], pv_kw[None])[0])
            excess = excess_of(market, flow)
            is_well_past = past_tolerance(market, flow, excess, 0.0) is not None
            rows[minute] = excess.voltage_pu.any(), is_well_past, (sun_kw - pv_kw).sum(), len(live)
            binds = np.c_[car_kw < wanted_kw - 1e-6, pv_kw < sun_kw - 1e-6]
            held[minute, list(live)] = np.where(binds, limits[:, :2], np.nan)[list(live)]
            if controller:
                live = controller(minute, self._readings(power_kw, pv_kw, car_kw, battery_kw))
        return Played(*rows.T[:3], float(due_kwh.sum()), held, rows[:, 3])

    def _readings(
        self, power_kw: Floats, pv_kw: Floats, car_kw: Floats, battery_kw: Floats
    ) -> dict[int, dict]:
        readings = {}
        for at in np.flatnonzero(~self.is_silent).tolist():
            readings[at], name = {"power_kw": power_kw[at]}, self.names[at]
            if self.tells_all[at]:
                devices = {f"{name}-car": car_kw[at]} if self.has_car[at] else {}
                devices |= {f"{name}-battery": battery_kw[at]} if self.has_battery[at] else {}
                readings[at] |= {"pv_kw": pv_kw[at], "devices": devices}
        return readings


def swings(played: Played, within: int = 5, least_kw: float = 0.5) -> tuple[int, float]:
    """How often a limit that binds moves one way, back and the first way again within so many
    minutes; and the hours, summed over homes, in which one binds."""
    count = 0
    for series in played.limits.reshape(MINUTES, -1).T:
        steps = np.nan_to_num(np.diff(series))
        moves = np.flatnonzero(np.abs(steps) >= least_kw)
        turns = moves[np.diff(np.sign(steps[moves]), prepend=0) != 0]
        count += int((turns[2:] - turns[:-2] <= within).sum())
    return count, float(np.isfinite(played.limits).sum() / 60)
