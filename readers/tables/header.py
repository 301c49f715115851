"""Finding the header among titles, export details and rows of units."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby

from fairfeeder.readers.tables.cells import HEAD_ROWS, Cells
from fairfeeder.readers.tables.names import column_key, fold, is_missing, is_totals_row, tidy

StampTest = Callable[[str], bool]

_UNIT = re.compile(
    r"[\[(].*[\])]|(?:[kmg]?(?:w|wh|wp|va|var|v|a|ohms?|\u03c9)|%|\u00b0|deg(?:rees)?|p\.?u\.?"
    r"|k?m|utc|units?|einheit|\S{1,6} ?/ ?(?:[kmg]?wh|km)|[ymdhs]{2,4}(?:[-./: t]+[ymdhs]{2,4})+)"
)
_EXTREME = re.compile(r"(?:min|max)(?:imum|\.)?:?")
_YEAR = re.compile(r"20\d\d")
_DATE_IN_PARTS = re.compile(r"20\d\d;(?:0?[1-9]|1[0-2]);[0-3]?\d;\d{1,3};")
"""A row of a table that has no header."""
_EDGE_COLUMNS = 12
"""Stamps are looked for this far from either side of a wide table."""
_SURE_RUN = 8
_HEAD_CELLS = 500_000


@dataclass(frozen=True)
class Header:
    row: int | None
    names: tuple[str, ...]
    units: tuple[str, ...]
    first_data_row: int
    fit: int
    """How well the rows fit what the caller expects; 0 if not at all."""
    titles: tuple[str, ...] = ()


def edge_columns(count: int) -> list[int]:
    return [
        *range(min(count, _EDGE_COLUMNS)),
        *range(max(_EDGE_COLUMNS, count - _EDGE_COLUMNS), count),
    ]


def find_header(cells: Cells, expect: frozenset[str], is_stamp: StampTest | None) -> Header:
    """`expect` holds column keys. In a time series, the header is above the first run of stamps."""
    head: list[list[str]] = []
    size = 0
    while len(head) < min(cells.count, HEAD_ROWS) and (size < _HEAD_CELLS or len(head) < 4):
        head.append(cells.row(len(head)))
        size += len(head[-1])

    def matches(row: int) -> int:
        return len(expect.intersection(map(column_key, head[row]))) if expect else 0

    def names_columns(row: int) -> int:
        """As `matches`, but a household may head several columns, or a merged cell over them."""
        has_remarks = (
            row + 1 < len(head) and _cannot_be_data(head[row + 1]) and not head[row + 1][0].strip()
        )
        return max(matches(row), 1) + (has_remarks and matches(row) > 0)

    first_stamp = _first_stamped_row(head, is_stamp) if is_stamp else None
    if first_stamp is None or is_stamp is None:
        # The rows of a long table name households too, but beside a year.
        fits = [
            0 if is_stamp and any(map(_YEAR.fullmatch, line[:_EDGE_COLUMNS])) else matches(row)
            for row, line in enumerate(head)
        ]
        row = fits.index(max(fits))
        if not fits[row]:
            widest = max(map(_filled, head))
            row = next(row for row, line in enumerate(head) if 2 * _filled(line) > widest)
        if is_stamp and _DATE_IN_PARTS.match(";".join(head[row])):
            names = [f"column {number + 1}" for number in range(len(head[row]))]
            return _header(None, ["year", "month", "day", "period", *names[4:]], [], row, 1)
        below = head[row + 1] if row + 1 < len(head) else []
        has_units = _is_units(below) and _cannot_be_data(below)
        units = below if has_units else []
        return _header(row, head[row], units, row + 1 + has_units, 0 if is_stamp else matches(row))

    width = _filled(head[first_stamp])
    above = [row for row in range(first_stamp) if 2 * _filled(head[row]) >= min(width, 4)]
    above = [row for row in above if not _is_summary(head[row]) and not _is_types(head[row])]
    named = [row for row in above if not _is_units(head[row])] or above
    if not named:
        names = [f"column {number + 1}" for number in range(len(head[first_stamp]))]
        return _header(None, names, [], first_stamp, 1)
    # Export details may name a household too, so an earlier row has to match more than one name.
    row = named[0] if len(named) == 1 else max(named[::-1], key=names_columns)
    under = [line for line in head[row + 1 : first_stamp] if not _is_summary(line)]
    units = [*filter(_is_units, under), *filter(_cannot_be_data, under), []][0]
    names = head[row]
    if row - 1 in above and len(head[row - 1]) == len(names):
        # A header of two rows leaves a cell empty where the upper one says it all.
        upper = head[row - 1]
        if not any(is_stamp(upper[at]) for at in edge_columns(len(upper))):
            names = [name if name.strip() else top for name, top in zip(names, upper, strict=True)]
    titles = tuple({tidy(cell): None for line in head[:row] for cell in line})
    return replace(_header(row, names, units, first_stamp, 1), titles=titles)


def _header(row: int | None, names: list[str], units: list[str], first: int, fit: int) -> Header:
    padded = [*map(tidy, units), *[""] * (len(names) - len(units))][: len(names)]
    return Header(row, tuple(map(tidy, names)), tuple(padded), first, fit)


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _is_summary(row: list[str]) -> bool:
    return is_totals_row(row) or (bool(row) and _EXTREME.fullmatch(fold(row[0])) is not None)


def _is_types(row: list[str]) -> bool:
    """As SMA's loggers write under the names."""
    return {fold(cell) for cell in row} <= {"", "analog", "counter", "status"}


def _is_units(row: list[str]) -> bool:
    return all(_UNIT.fullmatch(fold(cell)) for cell in set(row) if not is_missing(cell))


def _cannot_be_data(row: list[str]) -> bool:
    """A lone letter is as likely a bus as amperes, and `(1.5)` is a number."""
    words = any(len(cell.strip()) > 1 and not is_missing(cell) for cell in row)
    if not words:
        return bool(row) and all(map(is_missing, row))
    return not any(letter.isdigit() for cell in row for letter in cell)


def _first_stamped_row(head: list[list[str]], is_stamp: StampTest) -> int | None:
    stamped = [{at for at in edge_columns(len(row)) if is_stamp(row[at])} for row in head]
    counts = Counter(column for columns in stamped for column in sorted(columns))
    if not counts:
        return None
    column = counts.most_common(1)[0][0]
    flags = groupby(range(len(head)), key=lambda row: column in stamped[row])
    runs = [list(rows) for present, rows in flags if present]
    enough = min(_SURE_RUN, max(map(len, runs)))
    first = next(run[0] for run in runs if len(run) >= enough)

    def is_data(row: int) -> bool:
        """Whether the row belongs to the body, though its stamp may be broken."""
        cell = head[row][column] if column < len(head[row]) else ""
        return len(head[row]) == len(head[first]) and sum(map(str.isdigit, cell)) > len(cell) / 2

    while first and is_data(first - 1):
        first -= 1
    return first
