"""A balanced feeder at one voltage, given as a table of lines."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed
from fairfeeder.feeders.builder import MAX_ADMITTANCE, FeederBuilder, Meter, unique_names
from fairfeeder.feeders.model import Branch, Bus, Feeder
from fairfeeder.feeders.settings import FeederSettings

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
    from fairfeeder.feeders.line_table import read_line_table
    from fairfeeder.readers.tables import capped

    found = read_line_table(path, settings.nominal_kv)
    table, rows = found.table, [Line(*row) for row in found.rows]
    places = [table.place(row) for row in range(len(table))]
    problems = [*found.problems, *_value_problems(rows, table.name, places)]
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
    lines = [line for line in rows if line.to_bus not in found.points]
    builder = _builder(lines, settings.nominal_kv, settings.source_voltage_pu or 1.0)
    builder.aliases = found.points
    builder.notes += found.notes
    builder.warnings += found.warnings
    return replace(builder.build([path]), points=found.points)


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
