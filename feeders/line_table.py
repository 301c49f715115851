"""The cells of a table of lines: each line in ohms, or as a cable and its length."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed, quoted
from fairfeeder.feeders.cables import find_cable, other_cables
from fairfeeder.readers.tables import Table, is_missing, read_table
from fairfeeder.readers.tables.names import column_key

_ENDS, _OHMS, _CABLE = ("from_bus", "to_bus"), ("r_ohm", "x_ohm"), ("cable", "length_m")
_RATING = "max_current_a"
_PER_LENGTH_OR_SCALED = (
    r"(ohms?_)?(per_)?(k?m|mi|miles?|k?ft)|[mk]_?ohms?(_.*)?|milliohms?|p_?u|pct|percent"
)
_OTHER_UNITS = {
    **{
        f"{part}_ohm": (
            rf"{part}1?_({_PER_LENGTH_OR_SCALED})",
            f"Add a column {part}_ohm with the ohms of the whole line. Renaming is not enough.",
        )
        for part in "rx"
    },
    _RATING: (
        r"(max_i|i_?max|max_current|rating)_(ka|[km]va|[km]w)",
        "Add a column max_current_a in amperes. Renaming is not enough.",
    ),
    "length_m": (
        r"length_(in_)?([kcm]m|mi|miles?|k?ft|feet|yd|yards?)",
        "Add a column length_m in metres. Renaming is not enough.",
    ),
}
_SHORTEST_FEEDER_M = 5


@dataclass
class LineTable:
    table: Table
    rows: list[tuple[str, str, float, float, float]] = field(default_factory=list)
    """The two ends, the resistance, the reactance and the rating."""
    points: dict[str, str] = field(default_factory=dict)
    """The bus of each end that has no cable and a length of 0: that is how a home is placed."""
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_line_table(path: Path, nominal_kv: float | None) -> LineTable:
    table = read_table(path, expect=(*_ENDS, *_OHMS, *_CABLE))
    by_cable = _goes_by_cable(table)
    required, optional = (_CABLE, (*_OHMS, _RATING)) if by_cable else (_OHMS, (_RATING,))
    _refuse_other_units(table, (*required, *optional))
    columns, found = table.locate((*_ENDS, *required), optional), LineTable(table)
    cells = {name: table.text(at) for name, at in columns.items()}
    numbers = {name: np.full(len(table), np.nan) for name in (*_OHMS, _RATING, "length_m")}
    for name in (name for name in numbers if name in columns):
        numbers[name], unreadable = table.numbers(columns[name])
        found.problems += unreadable
    is_empty = {
        name: np.array([is_missing(text) for text in cells.get(name, [""] * len(table))], bool)
        for name in (*numbers, "cable")
    }
    in_ohms = ~(is_empty["r_ohm"] & is_empty["x_ohm"] & by_cable)
    found.problems += [
        table.problem(row, f"{name} is empty.", "Give the line's impedance in ohms.")
        for name in _OHMS
        for row in np.flatnonzero(in_ohms & is_empty[name]).tolist()
    ]
    spelling: dict[str, str] = {}
    starts, ends = ([spelling.setdefault(n.casefold(), n) for n in cells[end]] for end in _ENDS)
    is_point = ~in_ohms & is_empty["cable"] & (numbers["length_m"] == 0)
    for row in np.flatnonzero(~in_ohms & ~is_point).tolist():
        if is_empty["length_m"][row]:
            fix = "Give the cable's length in metres. One that is taken from a map will do."
            found.problems.append(table.problem(row, "length_m is empty.", fix))
        _lay_cable(found, row, cells["cable"][row], numbers, nominal_kv)
    _place_points(found, starts, ends, np.flatnonzero(is_point & is_empty[_RATING]).tolist())
    r_ohm, x_ohm, rating = (
        np.where(np.isfinite(numbers[name]), numbers[name], absent).tolist()
        for name, absent in zip((*_OHMS, _RATING), (0.0, 0.0, math.inf), strict=True)
    )
    found.rows = list(zip(starts, ends, r_ohm, x_ohm, rating, strict=True))
    if unused := table.unused(columns):
        found.notes.append(f"Columns that are not used: {listed(unused)}.")
    if (both := np.flatnonzero(in_ohms & ~is_empty["cable"]).tolist()) and by_cable:
        places = listed(map(table.place, both))
        found.notes.append(f"The ohms are used, and not the cable, in {places}.")
    if 0 < (metres := np.nansum(numbers["length_m"])) < _SHORTEST_FEEDER_M:
        found.warnings.append(
            f"{table.name}: the cables are {metres:g} m long in all. Is length_m in kilometres?"
        )
    return found


def _goes_by_cable(table: Table) -> bool:
    """A table that has ohms in every row may name its cables too, as a remark."""
    keys = [column_key(name) for name in table.columns]
    if not any(key.startswith(("cable", "length")) for key in keys):
        return False
    ohms = [at for at, key in enumerate(keys) if re.fullmatch("r1?(ohm.*)?", key)]
    return not ohms or ("cable" in keys and any(map(is_missing, table.text(ohms[0]))))


def _lay_cable(
    found: LineTable, row: int, name: str, numbers: dict[str, Floats], nominal_kv: float | None
) -> None:
    """Fill in the row's ohms, and its rating unless it has one."""
    cable, metres = find_cable(name), numbers["length_m"][row]
    if is_missing(name):
        fault = "cable is empty.", "Name one, such as NAYY 4x150, or give r_ohm and x_ohm."
    elif cable is None:
        fault = f"The cable {quoted(name)} is not known.", other_cables(name)
    elif nominal_kv and cable.highest_kv < nominal_kv <= 200:
        message = f"{quoted(name)} is not made for {nominal_kv:g} kV."
        fault = message, "Name another cable, or correct feeder.nominal_kv."
    elif metres < 0 or metres == math.inf:
        fault = f"length_m is {metres:g}.", "Give a length of 0 or more."
    else:
        numbers["r_ohm"][row] = cable.r_ohm_per_km * metres / 1000
        numbers["x_ohm"][row] = cable.x_ohm_per_km * metres / 1000
        if np.isnan(numbers[_RATING][row]):
            numbers[_RATING][row] = cable.max_current_a
        return
    found.problems.append(found.table.problem(row, *fault))


def _place_points(found: LineTable, starts: list[str], ends: list[str], rows: list[int]) -> None:
    """An end from which other lines go on stays a bus, behind a line with no impedance."""
    times_fed, goes_on = Counter(ends), set(starts)
    for row in (row for row in rows if ends[row] not in goes_on):
        if times_fed[ends[row]] > 1:
            message = f"{quoted(ends[row])} is placed here, and in another row too."
            found.problems.append(found.table.problem(row, message, "Keep one row for it."))
        found.points[ends[row]] = starts[row]
    if len(found.points) == len(ends):
        found.points = {}


def _refuse_other_units(table: Table, wanted: Sequence[str]) -> None:
    """Before a near miss is taken for a misspelling: renaming `r_ohm_per_km` changes no number."""
    words = {name: re.sub(r"[\W_]+", "_", name.casefold()).strip("_") for name in table.columns}
    problems = [
        Problem(table.name, f"column {quoted(heading)}", f"This is not in the unit of {name}.", fix)
        for name, (pattern, fix) in _OTHER_UNITS.items()
        if name in wanted and name not in words.values()
        for heading, spelled in words.items()
        if re.fullmatch(pattern, spelled)
    ]
    if problems:
        raise InputError(problems)
