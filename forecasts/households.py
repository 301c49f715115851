"""The households file: who is where, under which aggregator, and with what on the roof."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.readers.tables import Table, capped, is_missing, match_names, read_table
from fairfeeder.readers.tables.names import fold

# The lowest value, whether it is allowed itself, the highest, and the rule in words.
_RANGES = {
    "elasticity": (0, False, math.inf, "above 0; leave out the minus sign"),
    "pv_kwp": (0, True, math.inf, "0 or more"),
    "pv_tilt": (0, True, 90, "from 0 (flat) to 90 degrees"),
    "pv_azimuth": (0, True, 360, "from 0 to 360 degrees clockwise from north; south is 180"),
    "utility_a": (0, False, math.inf, "above 0"),
    "utility_b": (0, False, math.inf, "above 0"),
}
REQUIRED_COLUMNS = ("household", "bus")
OPTIONAL_COLUMNS = ("aggregator", "phase", *_RANGES)
_ALIASES = {
    **{
        f"{name}_{suffix}": name
        for name in ("household", "bus", "aggregator")
        for suffix in ("id", "name")
    },
    **dict.fromkeys(("pv_kw", "kwp", "pv_size_kw", "pv_size_kwp"), "pv_kwp"),
    **dict.fromkeys(("tilt", "tilt_deg", "pv_tilt_deg"), "pv_tilt"),
    **dict.fromkeys(("azimuth", "azimuth_deg", "pv_azimuth_deg"), "pv_azimuth"),
}
_HIGHEST_USUAL_ELASTICITY = 2
_PHASE_LETTERS = str.maketrans("abc", "123", "l.,-+/ ")
_ROUNDED_NUMBER = re.compile(r"\d[.,]\d+E\+\d\d")


@dataclass(frozen=True)
class Aggregator:
    name: str
    bus: str
    phase: str | None
    place: str
    """Where the households file first names it."""


@dataclass(frozen=True, eq=False)
class Roster:
    """The site's households, sorted by name. NaN stands for a value that is not given."""

    file: str
    households: tuple[str, ...]
    places: tuple[str, ...]
    aggregator: Ints
    """Index into `aggregators`."""
    aggregators: tuple[Aggregator, ...]
    elasticity: Floats
    pv_kwp: Floats
    pv_tilt: Floats
    pv_azimuth: Floats
    utility_a: Floats
    utility_b: Floats
    warnings: tuple[str, ...] = field(default=())


def read_roster(
    path: Path,
    *,
    buses: Collection[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Roster:
    """Read the households file. Given the feeder's `buses`, their spelling is the one kept."""
    expect = (*REQUIRED_COLUMNS, *OPTIONAL_COLUMNS)
    table = read_table(path, expect=expect, encoding=encoding, decimal=decimal)
    columns = table.locate(REQUIRED_COLUMNS, OPTIONAL_COLUMNS, _ALIASES)
    if not len(table):
        raise InputError(Problem(table.name, "", "It lists no households.", "Add a row for each."))

    def optional_text(name: str) -> list[str]:
        if name not in columns:
            return [""] * len(table)
        cells = table.text(columns[name])
        blank = {cell for cell in set(cells) if is_missing(cell)}
        return ["" if cell in blank else cell for cell in cells]

    names = table.text(columns["household"])
    bus = _spell_buses(table.text(columns["bus"]), buses)
    phase = _one_spelling(optional_text("phase"), _phase_key)
    given = _one_spelling(optional_text("aggregator"), lambda name: fold(name).rstrip("."))
    problems = _name_problems(table, names, bus)
    numbers = _read_numbers(table, columns, problems)

    owners = [
        name or (f"{at}.{on}" if on else at) for name, at, on in zip(given, bus, phase, strict=True)
    ]
    aggregators = _gather_aggregators(table, owners, bus, phase, problems)
    if problems:
        raise InputError(capped(problems, 50))

    order = sorted(range(len(names)), key=lambda row: _natural(names[row]))
    position = {aggregator.name: at for at, aggregator in enumerate(aggregators)}
    warnings = list(table.notes)
    if unused := table.unused(columns):
        warnings.append(
            f"{table.name}: ignored the columns {listed_in_quotes(unused)}. "
            f"The optional ones are {', '.join(OPTIONAL_COLUMNS)}."
        )
    if (high := numbers["elasticity"] > _HIGHEST_USUAL_ELASTICITY).any():
        row = int(high.argmax())
        message = f"{numbers['elasticity'][row]:g} is implausibly high."
        fix = "Check for a percentage, or a decimal comma in the cell before."
        warnings.append(str(table.cell_problem(row, columns["elasticity"], message, fix)))
    return Roster(
        file=table.name,
        households=tuple(names[row] for row in order),
        places=tuple(table.place(row) for row in order),
        aggregator=np.array([position[owners[row]] for row in order]),
        aggregators=aggregators,
        warnings=tuple(warnings),
        **{name: values[order] for name, values in numbers.items()},
    )


def _natural(name: str) -> tuple[str, str]:
    """Sorts A2 before A10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()), name


def _phase_key(phase: str) -> str:
    return "".join(sorted(fold(phase).translate(_PHASE_LETTERS)))


def _one_spelling(cells: list[str], key: Callable[[str], str]) -> list[str]:
    """The cells, each in the commonest of the spellings that share its key."""
    counts = Counter(cells)
    chosen: dict[str, str] = {}
    for spelling in sorted(counts, key=lambda spelling: (-counts[spelling], spelling)):
        chosen.setdefault(key(spelling), spelling)
    respelt = {spelling: chosen[key(spelling)] for spelling in counts}
    return [respelt[cell] for cell in cells]


def _spell_buses(cells: list[str], buses: Collection[str] | None) -> list[str]:
    if buses is None:
        return _one_spelling(cells, fold)
    known, written = list(buses), list(set(cells))
    found = zip(written, match_names(written, known), strict=True)
    respelt = {name: known[at] if at >= 0 else name for name, at in found}
    return [respelt[cell] for cell in cells]


def _name_problems(table: Table, names: Sequence[str], buses: Sequence[str]) -> list[Problem]:
    problems = []
    first_rows: dict[str, int] = {}
    for row, (name, bus) in enumerate(zip(names, buses, strict=True)):
        first = first_rows.setdefault(fold(name), row)
        if not name:
            problems.append(table.problem(row, "The household has no name.", "Give it one."))
        elif _ROUNDED_NUMBER.fullmatch(name):
            message = f"{quoted(name)} is a long number that a spreadsheet has rounded."
            problems.append(table.problem(row, message, "Export the column as text."))
        elif first != row:
            message = f"Household {quoted(name)} is a duplicate of {table.place(first)}."
            problems.append(table.problem(row, message, "Remove or rename one."))
        if not bus:
            message = f"Household {quoted(name)} has no bus."
            problems.append(table.problem(row, message, "Name one of the feeder's buses."))
    return problems


def _read_numbers(
    table: Table, columns: dict[str, int], problems: list[Problem]
) -> dict[str, Floats]:
    numbers = {name: np.full(len(table), np.nan) for name in _RANGES}
    numeric = [columns[name] for name in _RANGES if name in columns]
    for name, (lowest, reachable, highest, rule) in _RANGES.items():
        if name not in columns:
            continue
        values, unreadable = table.numbers(columns[name], numeric)
        outside = (values < lowest if reachable else values <= lowest) | (values > highest)
        problems += unreadable + capped(
            table.cell_problem(row, columns[name], f"It is {values[row]:g}.", f"It must be {rule}.")
            for row in np.flatnonzero(outside).tolist()
        )
        numbers[name] = values
    halves = np.isnan(numbers["utility_a"]) != np.isnan(numbers["utility_b"])
    problems += capped(
        table.problem(row, "Only one of utility_a and utility_b is given.", "Give both or neither.")
        for row in np.flatnonzero(halves).tolist()
    )
    return numbers


def _gather_aggregators(
    table: Table, owners: list[str], buses: list[str], phases: list[str], problems: list[Problem]
) -> tuple[Aggregator, ...]:
    def connection(row: int) -> str:
        return f"bus {quoted(buses[row])}" + (
            f", phase {quoted(phases[row])}" if phases[row] else ""
        )

    first_rows: dict[str, int] = {}
    for row, owner in enumerate(owners):
        if not buses[row]:
            continue
        first = first_rows.setdefault(owner, row)
        if (buses[row], phases[row]) != (buses[first], phases[first]):
            problems.append(
                table.problem(
                    row,
                    f"Aggregator {quoted(owner)} is on {connection(row)} here, but on "
                    f"{connection(first)} in {table.place(first)}.",
                    "An aggregator has one price, so give each connection its own.",
                )
            )
    return tuple(
        Aggregator(name, buses[row], phases[row] or None, table.place(row))
        for name, row in sorted(first_rows.items(), key=lambda item: _natural(item[0]))
    )
