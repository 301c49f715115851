"""The site that `init` writes: synthetic homes on the user's feeder, or on the demo's."""

import math
import os
import shutil
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.controls.settling import settle, settled_base_case
from fairfeeder.core.errors import InputError, PowerFlowError, Problem
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.terms import Rules
from fairfeeder.core.messages import listed
from fairfeeder.example.demo import write_demo_files
from fairfeeder.example.files import in_the_way, staged, write_households, write_series
from fairfeeder.example.site_text import site_text
from fairfeeder.example.synthetic import TIMEZONE, SyntheticHomes, draw_day, draw_homes
from fairfeeder.feeders.base_voltage import band_warnings
from fairfeeder.feeders.model import Feeder
from fairfeeder.feeders.read import format_of, read_feeder
from fairfeeder.feeders.settings import FeederSettings
from fairfeeder.feeders.verify import stray_voltages

_DAYS_BEFORE, _DAYS_AHEAD = 7, 90
_DEMO_HOMES = 500
_SEED = 0
_PEAK_KW_PER_HOME = 3.0
# Past this many, a household stands for several homes, to keep the files small.
_HOUSEHOLDS = 400
# A larger household would look like a file in the wrong unit.
_MOST_KW_EACH = 60.0
_MOST_KW = 3 * _HOUSEHOLDS * _MOST_KW_EACH
# A feeder with no loads of its own gets homes on at most this many buses.
_BUSES_WITHOUT_LOADS = 40
# The room that the band leaves around the voltages of the empty feeder.
_ROOM_BELOW_PU, _ROOM_ABOVE_PU = 0.02, 0.01
_SUSPECT_SHARE = 0.05
_PLAUSIBLE_PU = 0.5, 1.5


@dataclass(frozen=True)
class Starter:
    site_file: Path
    households: int
    first_day: date
    last_day: date
    notes: tuple[str, ...] = ()


def write_starter_site(
    folder: Path,
    feeder_file: Path | None = None,
    *,
    nominal_kv: float | None = None,
    today: date | None = None,
) -> Starter:
    """Write a site that plans as it is, from a week before today to 90 days after."""
    folder = Path(folder)
    site_file = folder / "site.toml"
    if site_file.exists():
        raise InputError(in_the_way(site_file))
    today = today or datetime.now(ZoneInfo(TIMEZONE)).date()
    span = today - timedelta(_DAYS_BEFORE), today + timedelta(_DAYS_AHEAD)
    name = folder.resolve().name or "site"
    if feeder_file is None:
        with staged(folder) as scratch:
            write_demo_files(scratch, name, span, _DEMO_HOMES)
        return Starter(site_file, _DEMO_HOMES, *span)

    notes: list[str] = []
    settings, feeder = read_given_feeder(Path(feeder_file), nominal_kv, notes)
    places = _places(feeder)
    grid = Grid(feeder.network, [feeder.connect(*place) for place in places])
    band = _band(grid, feeder_file, notes)
    notes += (*feeder.notes, *(f"Warning: {warning}" for warning in feeder.warnings))
    banded = settings.model_copy(update={"min_voltage_pu": band[0], "max_voltage_pu": band[1]})
    notes += (f"Warning: {w}" for w in band_warnings(feeder, banded) if w not in feeder.warnings)
    peak_kw = np.array(list(places.values()))
    share = min(1.0, _MOST_KW / peak_kw.sum())
    share *= _share_carried(grid, share * peak_kw, band)
    if not feeder.loads:
        notes.append("The file has no loads, so the homes are spread over its buses.")
    elif share < 1:
        doubt = " Check the file's units." if share < _SUSPECT_SHARE else ""
        notes.append(f"The homes peak at {share:.0%} of the loads that they replace.{doubt}")
    homes, place_of = _homes(share * peak_kw, span, notes)
    buses, phases = zip(*(list(places)[index] for index in place_of), strict=True)
    with staged(folder) as scratch:
        path = bring_feeder(feeder, folder, scratch)
        settings = banded.model_copy(update={"path": path})
        columns = {"bus": buses, "phase": phases} if feeder.unbalanced else {"bus": buses}
        names = write_households(scratch, homes, dict(columns))
        write_series(scratch, homes, names, span, 60, _SEED, "csv")
        text = site_text(name, settings, span, 60, "csv")
        (scratch / site_file.name).write_text(text, encoding="utf-8")
    return Starter(site_file, len(names), *span, tuple(notes))


def read_given_feeder(
    file: Path, nominal_kv: float | None, notes: list[str]
) -> tuple[FeederSettings, Feeder]:
    if nominal_kv is not None and not 0 < nominal_kv < math.inf:
        message = f"The nominal voltage is {nominal_kv:g} kV."
        raise InputError(Problem("", "", message, "Give one above 0, line to line."))
    if format_of(file) != "CSV":
        settings = FeederSettings(path=str(file), nominal_kv=nominal_kv, existing_loads="drop")
    else:
        settings = FeederSettings(path=str(file), nominal_kv=nominal_kv or 0.4)
        if nominal_kv is None:
            notes.append(
                "A CSV feeder does not state its voltage, so 0.4 kV is assumed. "
                "If that is wrong, correct feeder.nominal_kv in site.toml."
            )
    return settings, read_feeder(settings, Path())


def bring_feeder(feeder: Feeder, folder: Path, scratch: Path) -> str:
    """Copy a feeder of one file into the site. One of several files stays where it is."""
    main = feeder.files[0].resolve()
    if main.is_relative_to(folder.resolve()):
        return main.relative_to(folder.resolve()).as_posix()
    if len(feeder.files) > 1:
        return Path(os.path.normpath(feeder.files[0].absolute())).as_posix()
    name = f"feeder{feeder.files[0].suffix.lower()}"
    shutil.copyfile(main, scratch / name)
    return name


def _places(feeder: Feeder) -> dict[tuple[str, str], float]:
    """The peak kW wanted at each bus and phase."""
    places: dict[tuple[str, str], float] = defaultdict(float)
    for load in feeder.loads:
        if load.kw > 0:
            try:
                places[feeder.locate(load.bus, load.phase)] += load.kw
            except InputError:  # a connection that households cannot have
                places[load.bus, ""] += load.kw
    if places:
        return places
    buses = [bus for bus in feeder.buses.values() if not bus.is_source] or [*feeder.buses.values()]
    lowest_kv = min(bus.nominal_kv for bus in buses)
    names = [bus.name for bus in buses if bus.nominal_kv <= 2 * lowest_kv]
    chosen = names[:: math.ceil(len(names) / _BUSES_WITHOUT_LOADS)]
    homes_per_bus = 4 if lowest_kv < 1 else 25
    return {(name, ""): homes_per_bus * _PEAK_KW_PER_HOME for name in chosen}


def _band(grid: Grid, file: Path, notes: list[str]) -> tuple[float, float]:
    """The usual voltage band, widened if the feeder with no homes is outside it or nearly so."""
    empty, usual = settled_base_case(grid), (grid.min_voltage_pu, grid.max_voltage_pu)
    sound_pu = empty.voltage_pu[~stray_voltages(empty)]
    lowest, highest = sound_pu.min(), sound_pu.max()
    if lowest < _PLAUSIBLE_PU[0] or highest > _PLAUSIBLE_PU[1]:
        message = f"With no load the voltages run from {lowest:.2f} to {highest:.2f} pu."
        fix = (
            "Check the nominal voltages, the taps and the shunts. A transmission grid that relies "
            "on its generators to hold its voltage is not supported."
        )
        raise InputError(Problem(str(file), "", message, fix))
    band = (
        min(usual[0], math.floor(round(100 * (lowest - _ROOM_BELOW_PU), 6)) / 100),
        max(usual[1], math.ceil(round(100 * (highest + _ROOM_ABOVE_PU), 6)) / 100),
    )
    if band != usual:
        notes.append(
            f"With no load the voltages run from {lowest:.3f} to {highest:.3f} pu, "
            f"so the band is {band[0]:g} to {band[1]:g} pu. Narrow it to your own limits."
        )
    overloaded = np.flatnonzero(empty.current_a > grid.network.max_current_a)
    if overloaded.size:
        names = listed(grid.network.currents.names[row] for row in overloaded)
        notes.append(f"With no load these are already above their ratings: {names}. Correct them.")
    return band


def _homes(
    peak_kw: Floats, span: tuple[date, date], notes: list[str]
) -> tuple[SyntheticHomes, Ints]:
    """Households that add up to these peaks, and the index of the place of each."""
    kw_each = np.clip(peak_kw.sum() / _HOUSEHOLDS, _PEAK_KW_PER_HOME, _MOST_KW_EACH)
    counts = np.maximum(np.round(peak_kw / kw_each), 1).astype(int)
    place_of = np.repeat(np.arange(len(counts)), counts)
    homes = draw_homes(np.full(len(place_of), 0.4), _SEED)
    if not homes.pv_kwp.any():
        homes.pv_kwp[0] = 8.0
    days = [span[0] + (span[1] - span[0]) * step // 3 for step in range(4)]
    demand = np.concatenate([draw_day(homes, day, 60, _SEED).forecast.demand_kw for day in days])
    by_place = np.add.reduceat(demand, np.cumsum(counts) - counts, axis=1)
    scale = (peak_kw / by_place.max(axis=0))[place_of]
    if np.median(scale) > 2:
        notes.append(f"Each household stands for about {np.median(scale):.0f} homes.")
    # Half the demo's PV for each home, as most feeders were not built to export.
    pv_kwp = np.ceil(homes.pv_kwp * scale * 5) / 10
    return replace(homes, size=homes.size * scale, pv_kwp=pv_kwp), place_of


def _share_carried(grid: Grid, peak_kw: Floats, band: tuple[float, float]) -> float:
    """The largest share of the peak, in steps of a tenth, that breaks no limit."""
    reactive_kvar = Rules(retail_price=1).reactive_kvar(peak_kw)
    ratings = grid.network.max_current_a
    empty = settled_base_case(grid)
    ratings, sound = np.where(empty.current_a > ratings, np.inf, ratings), ~stray_voltages(empty)
    for share in 0.9 ** np.arange(100):
        try:
            flow = settle(grid.at(empty.positions), share * peak_kw, share * reactive_kvar).flow
        except PowerFlowError:
            continue
        voltage_pu = flow.voltage_pu[sound]
        within_band = band[0] <= voltage_pu.min() and voltage_pu.max() <= band[1]
        if within_band and (flow.current_a <= ratings).all():
            break
    return float(share)
