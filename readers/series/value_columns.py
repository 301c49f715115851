"""Which of a table's columns hold values, as opposed to names, codes and flags."""

import re

from fairfeeder.core.arrays import Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.readers.series import headers
from fairfeeder.readers.series.day_rows import VALUE_COLUMN
from fairfeeder.readers.series.meanings import Meaning, meaning_of
from fairfeeder.readers.series.owners import SAMPLE_ROWS, is_numeric
from fairfeeder.readers.series.time_columns import find_column, sample
from fairfeeder.readers.series.units import unit_in
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table
from fairfeeder.readers.tables.names import column_key

_LABELS = headers.NOT_A_VALUE | (headers.HOUSEHOLD | headers.CHANNEL) - {
    "meter",
    "quantity",
    "flow",
}
_FEW_ROWS = 20
# A serial number, or an OBIS code.
_SERIAL = re.compile(r"^\d{10,20}$|[A-DF-Z]\d|^(?:\d-\d+:)?\d+\.\d\d?\.\d\b")


def _numeric_columns(table: Table, rows: Ints, free: list[int]) -> tuple[list[int], list[int]]:
    """The columns that hold numbers, and those that hold nothing."""
    cells = sample(table, rows, free, SAMPLE_ROWS) if free else {}
    numeric = [
        at
        for at in free
        if 2 * sum(is_numeric(cell) and not _SERIAL.search(cell) for cell in cells[at])
        > len(cells[at])
    ]
    return numeric, [at for at in free if not cells[at]]


def value_columns(
    table: Table, rows: Ints, free: list[int], settings: FileSettings, quantity: str
) -> list[int]:
    if table.columns[-1] == VALUE_COLUMN:
        return [len(table.columns) - 1]
    free = [at for at in free if table.columns[at]] or free
    if len(free) == 1:
        return free
    numeric, empty = _numeric_columns(table, rows, free)
    named = set(map(column_key, settings.value_columns))

    def is_value(at: int) -> bool:
        header = f"{table.columns[at]} {table.units[at]}".strip()
        words, is_telling = headers.words(header), unit_in(header) or meaning_of(header).flows
        if at in empty:
            return (
                bool(is_telling or words & headers.VALUE) or column_key(table.columns[at]) in named
            )
        if at not in numeric:
            return False
        is_label = words & _LABELS and not (meaning_of(header).flows or meaning_of(header).register)
        is_asked = any(name in column_key(header) for name in named)
        return is_asked or bool(unit_in(header)) or not is_label

    found = [at for at in free if is_value(at)]
    # An account's number is the same in every row, and says nothing of energy.
    cells = sample(table, rows, found, _FEW_ROWS) if len(found) > 1 else {}
    found = [
        at for at in found if not _is_constant_label(table, at, cells.get(at, []), named)
    ] or found
    if not found:
        raise _no_values(table, quantity)
    return found


def _is_constant_label(table: Table, at: int, cells: list[str], named: set[str]) -> bool:
    header = f"{table.columns[at]} {table.units[at]}".strip()
    is_plain = not unit_in(header) and meaning_of(header) == Meaning()
    is_plain &= not headers.words(header) & headers.VALUE and column_key(header) not in named
    return is_plain and len(set(cells)) == 1 and cells[0].isdecimal() and len(cells[0]) > 3


def _no_values(table: Table, quantity: str) -> InputError:
    message = f"No column of {listed_in_quotes(table.columns, 8)} holds numbers for the {quantity}."
    return InputError(Problem(table.name, "header", message, "Name one with `column`."))


def price_column(table: Table, rows: Ints, free: list[int], settings: FileSettings) -> int:
    if settings.column is not None:
        return find_column(table, settings.column, "column")
    if table.columns[-1] == VALUE_COLUMN:
        return len(table.columns) - 1
    free = [at for at in free if table.columns[at]] or free
    if len(free) == 1:
        return free[0]
    numeric, empty = _numeric_columns(table, rows, free)
    words = {at: headers.words(table.columns[at]) for at in free}

    def is_marked(at: int) -> bool:
        unit = unit_in(f"{table.columns[at]} {table.units[at]}".strip())
        return bool(unit and unit.kind == "price") or bool(words[at] & headers.QUANTITY["price"])

    found = [at for at in free if at in numeric or (at in empty and is_marked(at))]
    found = [at for at in found if not words[at] & headers.NOT_A_VALUE]
    marked = [at for at in found if is_marked(at)] or found
    for choice in (marked, [at for at in marked if {"day", "ahead"} <= words[at]]):
        if len(choice) == 1:
            return choice[0]
    if not marked:
        raise _no_values(table, "price")
    message = (
        f"Any of {listed_in_quotes((table.columns[at] for at in marked), 20)} could be the price."
    )
    raise InputError(Problem(table.name, "header", message, "Name one with `column`."))
