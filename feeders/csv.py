"""A balanced feeder at one voltage, given as a table of lines."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed, quoted
from fairfeeder.feeders.builder import MAX_ADMITTANCE, FeederBuilder, Meter, unique_names
from fairfeeder.feeders.model import Branch, Bus, Feeder
from fairfeeder.feeders.settings import FeederSettings

_REQUIRED = ("from_bus", "to_bus", "r_ohm", "x_ohm")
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
    "max_current_a": (
        r"(max_i|i_?max|max_current|rating)_(ka|[km]va|[km]w)",
        "Add a column max_current_a in amperes. Renaming is not enough.",
    ),
}
_SERIES = np.array([[1, -1], [-1, 1]], complex)


class Line(NamedTuple):
    from_bus: str
    to_bus: str
    r_ohm: float
    x_ohm: float
    max_current_a: float = math.inf


def feeder_from_lines(
    lines: Iterable[Line | tuple], nominal_kv: float, source_voltage_pu: float = 1.0
) -> Feeder:
    """The feeder that these lines make. Its source is the one bus that no line feeds."""
    rows = [Line(str(first), str(second), *rest) for first, second, *rest in lines]
    places = [f"line {number}" for number in range(1, len(rows) + 1)]
    if problems := [*_value_problems(rows, "", places), *_layout_problems(rows, "", places)]:
        raise InputError(problems)
    return _builder(rows, nominal_kv, source_voltage_pu).build()


def read_csv_feeder(path: Path, settings: FeederSettings) -> Feeder:
    from fairfeeder.readers.tables import capped, is_missing, read_table

    table = read_table(path, expect=_REQUIRED)
    _refuse_other_units(table.name, table.columns)
    columns = table.locate(_REQUIRED, ("max_current_a",))
    places = [table.place(row) for row in range(len(table))]
    problems: list[Problem] = []
    numbers = []
    for name in ("r_ohm", "x_ohm", "max_current_a"):
        if name not in columns:
            continue
        values, unreadable = table.numbers(columns[name])
        problems += unreadable
        if name != "max_current_a":
            problems += [
                table.problem(row, f"{name} is empty.", "Give the line's impedance in ohms.")
                for row, text in enumerate(table.text(columns[name]))
                if is_missing(text)
            ]
        absent = math.inf if name == "max_current_a" else 0.0
        numbers.append(np.where(np.isfinite(values), values, absent).tolist())
    spelling: dict[str, str] = {}
    ends = [
        [spelling.setdefault(name.casefold(), name) for name in table.text(columns[column])]
        for column in ("from_bus", "to_bus")
    ]
    rows = [Line(*row) for row in zip(*ends, *numbers, strict=True)]
    problems += _value_problems(rows, table.name, places)
    problems = [*capped(problems), *capped(_layout_problems(rows, table.name, places))]
    if settings.nominal_kv is None:
        fix = "Set feeder.nominal_kv in the site file, line to line, such as 0.4 or 11."
        problems.append(Problem(table.name, "", "A CSV feeder does not state its voltage.", fix))
    elif settings.nominal_kv > 200:
        message = f"feeder.nominal_kv is {settings.nominal_kv:g}, which no feeder is."
        fix = f"The key is in kilovolts: did you mean {settings.nominal_kv / 1000:g}?"
        problems.append(Problem(table.name, "", message, fix))
    if problems:
        raise InputError(problems)
    assert settings.nominal_kv is not None
    builder = _builder(rows, settings.nominal_kv, settings.source_voltage_pu or 1.0)
    if unused := table.unused(columns):
        builder.notes.append(f"Columns that are not used: {listed(unused)}.")
    return builder.build([path])


def _refuse_other_units(file: str, headings: Sequence[str]) -> None:
    """Before a near miss is taken for a misspelling: renaming `r_ohm_per_km` changes no number."""
    words = {heading: re.sub(r"[\W_]+", "_", heading.casefold()).strip("_") for heading in headings}
    problems = [
        Problem(file, f"column {quoted(heading)}", f"This is not in the unit of {name}.", fix)
        for name, (pattern, fix) in _OTHER_UNITS.items()
        if name not in words.values()
        for heading, spelled in words.items()
        if re.fullmatch(pattern, spelled)
    ]
    if problems:
        raise InputError(problems)


def _value_problems(lines: Sequence[Line], file: str, places: Sequence[str]) -> list[Problem]:
    problems = []
    for line, place in zip(lines, places, strict=True):
        faults = {
            ("A bus name is empty.", "Name both ends of the line."): not all(line[:2]),
            (f"The line joins bus {line.from_bus!r} to itself.", "Correct one of its ends."): (
                bool(line.from_bus) and line.from_bus == line.to_bus
            ),
            (f"r_ohm is {line.r_ohm:g}.", "Give a resistance of 0 or more."): (
                not 0 <= line.r_ohm < math.inf
            ),
            (f"x_ohm is {line.x_ohm:g}.", "Give a finite reactance."): (
                not math.isfinite(line.x_ohm)
            ),
            (
                f"max_current_a is {line.max_current_a:g}.",
                "Give a rating above 0, or leave it empty for none.",
            ): not line.max_current_a > 0,
        }
        problems += [Problem(file, place, *fault) for fault, found in faults.items() if found]
    return problems


def _layout_problems(lines: Sequence[Line], file: str, places: Sequence[str]) -> list[Problem]:
    if not lines:
        return [Problem(file, "", "The feeder has no lines.", "Give one row for each line.")]
    if not all(line.from_bus and line.to_bus for line in lines):
        return []
    roots = _roots(lines)
    if not roots:
        message = "Every bus is fed by a line, so none is the source."
        return [Problem(file, "", message, "Give the source bus only as a from_bus.")]
    neighbours: dict[str, list[str]] = {}
    for line in lines:
        neighbours.setdefault(line.from_bus, []).append(line.to_bus)
        neighbours.setdefault(line.to_bus, []).append(line.from_bus)
    reached, frontier = {roots[0]}, [roots[0]]
    while frontier:
        beyond = set(neighbours[frontier.pop()]) - reached
        reached |= beyond
        frontier += beyond
    place_of = {line.from_bus: place for line, place in zip(lines[::-1], places[::-1], strict=True)}
    problems = [
        Problem(
            file,
            place_of[root],
            f"Nothing feeds bus {root!r} or bus {roots[0]!r}, and only one can be the source.",
            "Write each line from the source's side to the far side.",
        )
        for root in roots[1:]
        if root in reached
    ]
    if apart := [bus for bus in neighbours if bus not in reached]:
        first = next((root for root in roots if root not in reached), apart[0])
        message = f"The feeder is disconnected: no line joins {listed(apart)} to {roots[0]!r}."
        fix = f"Add the missing line, or check the spelling of {first!r}."
        problems.append(Problem(file, place_of[first], message, fix))
    return problems


def _roots(lines: Sequence[Line]) -> list[str]:
    fed = {line.to_bus for line in lines}
    return list(dict.fromkeys(line.from_bus for line in lines if line.from_bus not in fed))


def _builder(lines: Sequence[Line], nominal_kv: float, source_voltage_pu: float) -> FeederBuilder:
    names = dict.fromkeys([*_roots(lines), *(bus for line in lines for bus in line[:2])])
    node = {name: index for index, name in enumerate(names)}
    builder = FeederBuilder("CSV", len(node))
    for name, index in node.items():
        builder.add_bus(Bus(name, nominal_kv, {"": index}))
    builder.hold(0, source_voltage_pu)
    line_names = unique_names([f"{line.from_bus}-{line.to_bus}" for line in lines])
    for line, name in zip(lines, line_names, strict=True):
        impedance = complex(line.r_ohm, line.x_ohm) / (1000 * nominal_kv**2)
        admittance = 1 / impedance if abs(impedance) * MAX_ADMITTANCE > 1 else MAX_ADMITTANCE
        builder.add_branch(
            Branch(name, "line", line.from_bus, line.to_bus),
            abs(admittance),
            builder.add_element([node[line.from_bus], node[line.to_bus]], admittance * _SERIES),
            [Meter(name, 0, math.sqrt(3) * nominal_kv, line.max_current_a)],
        )
    if len(lines) >= len(node):
        loops = len(lines) - len(node) + 1
        builder.notes.append(f"The lines form {loops} closed loop(s); a repeated row is one.")
    return builder
