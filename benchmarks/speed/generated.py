"""Synthetic congested markets of any size, in memory and as sites on disk."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Literal

import numpy as np

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.controls.settling import settle, settled_base_case
from fairfeeder.core.errors import InputError, PowerFlowError, Problem
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.terms import Households, Rules
from fairfeeder.example import ieee37
from fairfeeder.example.demo import FEEDER, demo_homes
from fairfeeder.example.files import FileFormat, write_households, write_lines, write_series
from fairfeeder.example.site_text import site_text
from fairfeeder.example.synthetic import SyntheticHomes, draw_day, draw_homes
from fairfeeder.feeders.csv import Line, feeder_from_lines
from fairfeeder.feeders.read import read_feeder
from fairfeeder.feeders.settings import FeederSettings

DAY = date(2025, 5, 21)
RULES = Rules(retail_price=0.3, tariff=0.2)

_SEED = 0
NOMINAL_KV = 20.0
_PEAK_DROP_PU = 0.05
_PV_SHARE = 0.5
# Voltage limits allow this share of the fall, and of the rise, that the day's forecasts cause.
_ALLOWED = 0.85


@dataclass(frozen=True)
class Hour:
    households: Households
    price: float


@dataclass(frozen=True)
class Generated:
    lines: list[Line]
    buses: list[str]
    """Each aggregator's."""
    homes: SyntheticHomes
    owner: Ints
    grid: Grid
    hours: list[Hour]


def generate(bus_count: int, aggregator_count: int, home_count: int) -> Generated:
    """A day on a random radial feeder that meets both voltage limits and some line ratings."""
    random = np.random.default_rng([_SEED, bus_count, aggregator_count])
    # Most buses lengthen a lateral; the rest start a new one.
    ends = np.arange(1, bus_count)
    parents = np.where(random.random(len(ends)) < 0.7, ends - 1, random.integers(0, ends))
    at = np.sort(random.choice(ends, aggregator_count, replace=False))
    owner = np.arange(home_count) * aggregator_count // home_count
    homes = draw_homes(np.full(home_count, _PV_SHARE), _SEED)
    hours = day_of(homes, owner)

    def carried(by_household: Floats) -> Floats:
        below = np.bincount(at[owner], by_household, bus_count)
        for bus in ends[::-1]:
            below[parents[bus - 1]] += below[bus]
        return below[1:]

    peak_kw = carried(max((hour.households.demand_kw for hour in hours), key=np.sum)) + 1.0
    pv_kw = carried(max((hour.households.pv_kw for hour in hours), key=np.sum))
    resistance = random.lognormal(0, 0.4, len(ends)) / np.sqrt(peak_kw + np.median(peak_kw))
    drop = np.zeros(bus_count)
    for bus in ends:
        drop[bus] = drop[parents[bus - 1]] + resistance[bus - 1] * peak_kw[bus - 1]
    resistance *= _PEAK_DROP_PU * 1000 * NOMINAL_KV**2 / drop.max()
    rated_kva = np.where(random.random(len(ends)) < 0.03, peak_kw, 1.5 * np.maximum(peak_kw, pv_kw))
    columns = resistance, 0.6 * resistance, rated_kva / (math.sqrt(3) * NOMINAL_KV)
    lines = [
        Line(f"n{parent}", f"n{bus}", *values)
        for parent, bus, values in zip(parents, ends, np.transpose(columns).tolist(), strict=True)
    ]
    feeder, buses = feeder_from_lines(lines, NOMINAL_KV), [f"n{bus}" for bus in at]
    grid = Grid(feeder.network, [feeder.connect(bus) for bus in buses])
    grid = Grid(grid.network, grid.connections, *tight_band(grid, hours))
    return Generated(lines, buses, homes, owner, grid, hours)


def day_of(homes: SyntheticHomes, owner: Ints) -> list[Hour]:
    day = draw_day(homes, DAY, 60, _SEED).forecast
    return [
        Hour(Households(owner, demand_kw, pv_kw, homes.elasticity), price / 1000)
        for demand_kw, pv_kw, price in zip(day.demand_kw, day.pv_kw, day.price, strict=True)
    ]


def tight_band(grid: Grid, hours: Sequence[Hour]) -> tuple[float, float]:
    """Voltage limits that the empty feeder meets and the day's forecasts break."""
    voltages, empty = [], settled_base_case(grid)
    for hour in hours:
        homes, count = hour.households, len(grid.connections)
        demand_kw = np.bincount(homes.aggregator, homes.demand_kw, count)
        power_kw = demand_kw - np.bincount(homes.aggregator, homes.pv_kw, count)
        flow = settle(grid, power_kw, RULES.reactive_kvar(demand_kw)).flow
        voltages.append(flow.voltage_pu)
        grid = grid.at(flow.positions)
    lowest, highest = empty.voltage_pu.min(), empty.voltage_pu.max()
    fall, rise = lowest - np.min(voltages), np.max(voltages) - highest
    return (
        round(float(lowest - max(_ALLOWED * fall, 0.002)), 4),
        round(float(highest + max(_ALLOWED * rise, 0.002)), 4),
    )


def write_crowded_site(folder: Path, home_count: int, file_format: FileFormat = "csv") -> Path:
    """The demo's market with this many homes: its lines are uprated so that it is as congested."""
    scale = math.sqrt(home_count / 500)
    homes, owner = demo_homes(home_count, _SEED)
    lines = [line._replace(max_current_a=scale * line.max_current_a) for line in ieee37.LINES]
    settings = FEEDER.model_copy(update={"nominal_kv": scale * ieee37.NOMINAL_KV})
    buses = [ieee37.AGGREGATOR_BUSES[index] for index in owner]
    return _write_site(folder, settings, homes, {"bus": buses}, lines, file_format)


def write_generated_site(folder: Path, market: Generated) -> Path:
    settings = FeederSettings(
        path="feeder.csv",
        nominal_kv=NOMINAL_KV,
        min_voltage_pu=market.grid.min_voltage_pu,
        max_voltage_pu=market.grid.max_voltage_pu,
    )
    buses = [market.buses[index] for index in market.owner]
    return _write_site(folder, settings, market.homes, {"bus": buses}, market.lines)


def write_site_on_feeder(
    folder: Path, file: Path, home_count: int, existing_loads: Literal["keep", "drop"] = "drop"
) -> Path:
    """Homes at each of the file's loads, as far as the feeder can carry them.

    They take the load's place with the same peak, or add a fifth to it if it is kept.
    """
    settings = FeederSettings(path=str(file.resolve()), existing_loads=existing_loads)
    feeder, peak_kw = read_feeder(settings, folder), {}
    for load in feeder.loads:
        if load.kw > 0:
            place = feeder.locate(load.bus, load.phase)
            peak_kw[place] = peak_kw.get(place, 0.0) + load.kw
    if not 0 < len(peak_kw) <= home_count:
        message = f"The feeder has {len(peak_kw)} loads for {home_count} homes to replace."
        raise InputError(Problem(str(file), "", message, "Give one with loads, fewer than that."))
    places, wanted_kw = list(peak_kw), np.array(list(peak_kw.values()))
    edges = np.round(wanted_kw.cumsum() / wanted_kw.sum() * (home_count - len(places)))
    owner = np.repeat(np.arange(len(places)), 1 + np.diff(edges, prepend=0).astype(int))
    homes = draw_homes(np.full(home_count, _PV_SHARE), _SEED)
    peak = max((hour.households.demand_kw for hour in day_of(homes, owner)), key=np.sum)
    scale = (wanted_kw / np.bincount(owner, peak))[owner] * (0.2 if existing_loads == "keep" else 1)
    grid = Grid(feeder.network, [feeder.connect(*place) for place in places])
    band = None
    while band is None:
        sized = replace(homes, size=homes.size * scale, pv_kwp=(homes.pv_kwp * scale).round(2))
        try:
            band = tight_band(grid, day_of(sized, owner))
        except PowerFlowError:
            scale *= 0.8
    settings = settings.model_copy(update={"min_voltage_pu": band[0], "max_voltage_pu": band[1]})
    buses, phases = zip(*(places[index] for index in owner), strict=True)
    return _write_site(folder, settings, sized, {"bus": buses, "phase": phases})


def _write_site(
    folder: Path,
    feeder: FeederSettings,
    homes: SyntheticHomes,
    places: dict[str, Sequence[str]],
    lines: Sequence[Line] = (),
    file_format: FileFormat = "csv",
) -> Path:
    folder.mkdir(parents=True)
    if lines:
        write_lines(folder / feeder.path, lines)
    names = write_households(folder, homes, places)
    write_series(folder, homes, names, (DAY, DAY), 60, _SEED, file_format)
    text = site_text(folder.name, feeder, (DAY, DAY), 60, file_format, with_devices=False)
    (folder / "site.toml").write_text(text, encoding="utf-8")
    return folder
