"""The devices file: each home's batteries, car chargers and heat pumps."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path
from typing import Any, get_args

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.devices.model import Devices, Kind
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import did_you_mean, listed_in_quotes, quoted
from fairfeeder.forecasts.households import natural_order
from fairfeeder.readers.tables import Table, capped, is_missing, match_names, read_table
from fairfeeder.readers.tables.names import column_key, fold

MAX_DEVICES = 10_000
KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass(frozen=True)
class _Number:
    kinds: tuple[Kind, ...]
    default: float
    """NaN if it must be given."""
    lowest: float
    highest: float
    rule: str


_TINY = 1e-9
_NUMBERS = {
    "power_kw": _Number(KINDS, math.nan, _TINY, 1000, "above 0 and at most 1,000 kW"),
    "capacity_kwh": _Number(("battery", "heat"), math.nan, 0, 5000, "from 0 to 5,000 kWh"),
    "efficiency": _Number(("battery",), 0.95, _TINY, 1, "above 0 and at most 1, such as 0.95"),
    "wear": _Number(("battery",), 0.03, 0, math.inf, "0 or more, per kWh discharged"),
    "reserve_kwh": _Number(("battery",), 0, 0, math.inf, "0 or more"),
    "standing_loss": _Number(("heat",), 0.02, 0, 1 - _TINY, "from 0 to under 1, such as 0.02"),
    "initial_kwh": _Number(("battery", "heat"), 0, 0, math.inf, "0 or more"),
    "min_power_kw": _Number(("ev", "heat"), 0, 0, math.inf, "0 or more"),
    "callable_kwh": _Number(("battery",), 0, 0, math.inf, "0 or more"),
}
FLEET_NUMBERS = tuple(_NUMBERS)
_REQUIRED = ("device", "household", "kind", "power_kw")
_ALIASES = {
    **dict.fromkeys(("device_id", "device_name"), "device"),
    **dict.fromkeys(("household_id", "household_name", "home"), "household"),
    "type": "kind",
    **dict.fromkeys(("power", "power_w", "rating", "rating_kw"), "power_kw"),
    **dict.fromkeys(("capacity", "capacity_wh"), "capacity_kwh"),
    **dict.fromkeys(("min_power", "min_power_w", "minimum_power_kw"), "min_power_kw"),
    "reserve": "reserve_kwh",
    "initial": "initial_kwh",
    **dict.fromkeys(("callable", "callable_wh"), "callable_kwh"),
}
_KIND_SPELLINGS: dict[str, str] = {
    **{kind: kind for kind in KINDS},
    **dict.fromkeys(("car", "charger", "evcharger", "wallbox"), "ev"),
    **dict.fromkeys(("heatpump", "waterheater"), "heat"),
}
_UNIT = re.compile(r"(?<![a-z])([km]?)wh?(?![a-z])|(%)")


@dataclass(frozen=True, eq=False)
class Fleet:
    """A site's devices, sorted by name."""

    names: tuple[str, ...]
    households: tuple[str, ...]
    """Each device's home."""
    devices: Devices
    """As their homes may schedule them: a battery's reserve includes its `callable_kwh`."""
    initial_kwh: Floats
    """The level that a store starts from when no earlier plan or report gives one; NaN for cars."""
    callable_kwh: Floats
    """What the guard may call on, just above a battery's own reserve; 0 for other kinds."""
    others: tuple[str, ...] = ()
    """Devices of homes that are not members just now, which other files may still name."""
    warnings: tuple[str, ...] = ()
    phases: tuple[str, ...] = ()
    """By device, as the file has it; empty for all of its home's."""
    rows: Mapping[str, Problem] = field(default_factory=dict)
    """By name: where its phase is written."""

    def __len__(self) -> int:
        return len(self.names)

    @property
    def numbers(self) -> dict[str, Floats]:
        """Each of `FLEET_NUMBERS` as the devices file gives it."""
        own = {
            "initial_kwh": self.initial_kwh,
            "callable_kwh": np.where(self.devices.gives_back, self.callable_kwh, np.nan),
            "reserve_kwh": self.devices.reserve_kwh - self.callable_kwh,
        }
        return {n: own[n] if n in own else getattr(self.devices, n) for n in FLEET_NUMBERS}

    def without_callable(self) -> Fleet:
        """With each battery wholly its home's, as it is where there is no guard."""
        devices = replace(self.devices, reserve_kwh=self.numbers["reserve_kwh"])
        return replace(self, devices=devices, callable_kwh=np.zeros(len(self)))

    def names_of(self, kind: Kind) -> tuple[str, ...]:
        return tuple(self.names[at] for at in self.devices.of_kind(kind))

    def ratings_kw(self, household_count: int) -> tuple[Floats, Floats]:
        """By household, the most that its devices can draw, and feed in."""
        devices = self.devices
        batteries_kw = devices.power_kw * devices.gives_back
        draw_kw = devices.by_household(devices.power_kw, household_count)
        return draw_kw, devices.by_household(batteries_kw, household_count)

    def among(self, households: Sequence[str]) -> Fleet:
        """The devices of these homes, numbered as they are."""
        places = {name: at for at, name in enumerate(households)}
        kept = [at for at, home in enumerate(self.households) if home in places]
        numbered = np.array([places[self.households[at]] for at in kept], np.intp)
        names = tuple(self.names[at] for at in kept)
        return replace(
            self,
            names=names,
            households=tuple(self.households[at] for at in kept),
            devices=replace(self.devices.only(np.array(kept, int)), household=numbered),
            phases=tuple(self.phases[at] for at in kept),
            initial_kwh=self.initial_kwh[kept],
            callable_kwh=self.callable_kwh[kept],
            others=(*self.others, *sorted(set(self.names) - set(names))),
        )

    def joined_by(self, listed: Fleet) -> Fleet:
        """These devices, and those of `listed` that are not among them. Call `among` on it."""
        new = [at for at, name in enumerate(listed.names) if name not in self.names]

        def column(of: Callable[[Fleet], Any]) -> list[Any]:
            return [*of(self), *(of(listed)[at] for at in new)]

        numbers = {
            name: np.concatenate([values, listed.numbers[name][new]])
            for name, values in self.numbers.items()
        }
        names, homes, kinds, phases = map(
            column, map(attrgetter, ("names", "households", "devices.kind", "phases"))
        )
        return replace(
            make_fleet(names, homes, kinds, numbers, phases), others=listed.others, rows=listed.rows
        )


def make_fleet(
    names: Sequence[str],
    homes: Sequence[str],
    kinds: Sequence[str],
    numbers: dict[str, Floats],
    phases: Sequence[str],
) -> Fleet:
    """`numbers` has an array for each of `FLEET_NUMBERS`. Call `among` to number the homes."""
    order = sorted(range(len(names)), key=lambda at: natural_order(names[at]))
    arrays = {name: values[order] for name, values in numbers.items()}
    initial_kwh, callable_kwh = arrays.pop("initial_kwh"), np.nan_to_num(arrays.pop("callable_kwh"))
    arrays["reserve_kwh"] = arrays["reserve_kwh"] + callable_kwh
    unnumbered: Ints = np.full(len(order), -1)
    devices = Devices(
        unnumbered, np.array([kinds[at] for at in order], np.str_), **arrays, phase=None
    )
    return Fleet(
        tuple(names[at] for at in order),
        tuple(homes[at] for at in order),
        devices,
        initial_kwh,
        callable_kwh,
        phases=tuple(phases[at] for at in order),
    )


def read_fleet(
    path: Path,
    households: Sequence[str],
    encoding: str | None = None,
    decimal: str | None = None,
    has_guard: bool = True,
) -> Fleet:
    """`households` are all who were or will be members. With no guard, nothing is callable."""
    optional = [name for name in _NUMBERS if name not in _REQUIRED] + ["phase"]
    table = read_table(path, expect=(*_REQUIRED, *optional), encoding=encoding, decimal=decimal)
    if len(table) > MAX_DEVICES:
        message = f"It lists {len(table):,} devices; the limit is {MAX_DEVICES:,}."
        raise InputError(Problem(table.name, "", message, "Split the feeder into sites."))
    columns = table.locate(_REQUIRED, optional, _ALIASES)
    problems: list[Problem] = []
    names = _read_names(table, columns["device"], problems)
    homes = _read_homes(table, columns["household"], households, problems)
    kinds = _read_kinds(table, columns["kind"], problems)
    numbers, is_new = _read_numbers(table, columns, kinds, problems)
    if problems:
        raise InputError(capped(problems, 50))
    warnings = list(table.notes)
    if not has_guard and (numbers["callable_kwh"] > 0).any():
        warnings.append(f"{table.name}: `callable_kwh` counts only with `guard.enabled = true`.")
        numbers["callable_kwh"] *= 0
    # Half full, a new battery can start its first day in either direction.
    middle_kwh = (numbers["reserve_kwh"] + numbers["callable_kwh"] + numbers["capacity_kwh"]) / 2
    numbers["initial_kwh"] = np.where(is_new, middle_kwh, numbers["initial_kwh"])
    if unused := table.unused(columns):
        warnings.append(
            f"{table.name}: ignored the columns {listed_in_quotes(unused)}. "
            f"The optional ones are {', '.join(optional)}."
        )
    phases = [""] * len(table) if "phase" not in columns else table.text(columns["phase"])
    phases = ["" if is_missing(cell) else cell for cell in phases]
    rows = {
        names[at]: table.cell_problem(at, columns["phase"], "")
        for at, cell in enumerate(phases)
        if cell
    }
    fleet = make_fleet(names, homes, kinds, numbers, phases)
    return replace(fleet, warnings=tuple(warnings), rows=rows).among(households)


def in_kilo_units(table: Table, column: int, among: Sequence[int]) -> tuple[Floats, list[Problem]]:
    """A column of power or energy in kW or kWh, whichever of W, kW and MW its header names."""
    values, problems = table.numbers(column, among)
    unit = _UNIT.search(f"{table.columns[column]} {table.units[column]}".lower())
    if unit and unit[2]:
        message = f"Column {quoted(table.columns[column])} is in percent."
        problems.append(Problem(table.name, "header", message, "Give it in kWh."))
    return values * {"": 1e-3, "m": 1e3}.get(unit[1] if unit else "k", 1.0), problems


def _read_names(table: Table, column: int, problems: list[Problem]) -> list[str]:
    names, first_rows = table.text(column), dict[str, int]()
    for row, name in enumerate(names):
        if not name:
            problems.append(table.problem(row, "The device has no name.", "Give it one."))
        elif (first := first_rows.setdefault(fold(name), row)) != row:
            message = f"Device {quoted(name)} is also in {table.place(first)}."
            problems.append(table.problem(row, message, "Give each device a name of its own."))
    return names


def _read_homes(
    table: Table, column: int, households: Sequence[str], problems: list[Problem]
) -> list[str]:
    cells = table.text(column)
    places = match_names(cells, households)
    for row in [row for row, at in enumerate(places) if at < 0][:50]:
        fix = did_you_mean(cells[row], households, "Name one from the households file.", quoted)
        message = f"There is no household {quoted(cells[row])}."
        problems.append(table.cell_problem(row, column, message, fix))
    return [households[at] if at >= 0 else "" for at in places]


def _read_kinds(table: Table, column: int, problems: list[Problem]) -> list[str]:
    cells = table.text(column)
    kinds = [_KIND_SPELLINGS.get(column_key(cell), "") for cell in cells]
    for row, cell in enumerate(cells):
        if not kinds[row]:
            fix = f"{did_you_mean(cell, KINDS)} The kinds are battery, ev and heat.".strip()
            message = f"{quoted(cell)} is not a kind of device."
            problems.append(table.cell_problem(row, column, message, fix))
    return kinds


def _read_numbers(
    table: Table, columns: dict[str, int], kinds: list[str], problems: list[Problem]
) -> tuple[dict[str, Floats], Bools]:
    """With defaults filled in, and NaN where a kind has no use for a number.

    Also gives the batteries that have no initial level.
    """
    numeric, numbers, given = [columns[name] for name in _NUMBERS if name in columns], {}, {}
    for name, number in _NUMBERS.items():
        values, unreadable = np.full(len(table), np.nan), list[Problem]()
        if name in columns:
            read = in_kilo_units if "_kw" in name else Table.numbers
            values, unreadable = read(table, columns[name], numeric)
        problems += unreadable
        is_used, given[name] = np.isin(kinds, number.kinds), ~np.isnan(values)
        values = np.where(is_used, np.where(given[name], values, number.default), np.nan)
        for row in np.flatnonzero((values < number.lowest) | (values > number.highest)).tolist():
            message, fix = f"It is {values[row]:g}.", f"It must be {number.rule}."
            problems.append(table.cell_problem(row, columns[name], message, fix))
        for row in [] if unreadable else np.flatnonzero(is_used & np.isnan(values)).tolist():
            message = f"A device of kind {kinds[row]} needs `{name}`."
            problems.append(table.problem(row, message, f"Give one {number.rule}."))
        numbers[name] = values
    capacity = numbers["capacity_kwh"]
    for name in ("reserve_kwh", "initial_kwh"):
        for row in np.flatnonzero(given[name] & (numbers[name] > capacity)).tolist():
            message = f"It is {numbers[name][row]:g}, above the capacity of {capacity[row]:g} kWh."
            problems.append(table.cell_problem(row, columns[name], message, "Lower it."))
    for row in np.flatnonzero(numbers["min_power_kw"] > numbers["power_kw"]).tolist():
        least_kw, rating_kw = numbers["min_power_kw"][row], numbers["power_kw"][row]
        message = f"It is {least_kw:g}, above the rating of {rating_kw:g} kW."
        fix = "Lower it: 6 A is 1.38 kW on one phase, and 4.14 kW on three."
        problems.append(table.cell_problem(row, columns["min_power_kw"], message, fix))
    usable_kwh = capacity - numbers["reserve_kwh"]
    for row in np.flatnonzero(numbers["callable_kwh"] > np.maximum(usable_kwh, 0) + _TINY).tolist():
        message = (
            f"It is {numbers['callable_kwh'][row]:g}, and the battery holds "
            f"{usable_kwh[row]:g} kWh above its reserve."
        )
        fix = "Lower it. It is in kWh, and not in percent."
        problems.append(table.cell_problem(row, columns["callable_kwh"], message, fix))
    return numbers, np.isin(kinds, "battery") & ~given["initial_kwh"]
