"""A table whose cells are read on demand and remember their place in the file."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, nearest, quoted
from fairfeeder.readers.tables.cells import Cells
from fairfeeder.readers.tables.names import column_key, is_missing, tidy
from fairfeeder.readers.tables.numbers import Parsed, UnitTest, decimal_mark, parse_numbers
from fairfeeder.readers.tables.split_decimals import SplitDecimals
from fairfeeder.readers.tables.stacked import Stacked

_BRACKETS = re.compile(r"(.*?)\s*[\[(\uff08](.*)[\])\uff09]")
_UNIT_SPELLINGS = {"ohms": "ohm", "amp": "a", "amps": "a", "kw": "kwp", "degrees": "deg"}
_UNIT_SPELLINGS |= dict.fromkeys(("meter", "meters", "metre", "metres"), "m")
_NAMED_UNITS = {"ohm": "ohms", "a": "amperes", "kwp": "kW peak", "kv": "kV", "m": "metres"}
_SCALED_UNIT = re.compile(r"[km]?(ohm|a)s?(?:per)?(?:k?m|mi|mile|k?ft)?")
_LIKELY_MISSPELLING = 0.8
_SCAN_CELLS = 200_000


def capped(problems: Iterable[Problem], limit: int = 20) -> list[Problem]:
    """The first few problems and a count of the rest."""
    problems = list(problems)
    if len(problems) <= limit:
        return problems
    rest = Problem(problems[limit].file, "", f"And {len(problems) - limit:,} more problems.")
    return [*problems[:limit], rest]


class Table:
    """Named columns and data rows. Rows are counted from 0; `place` gives the file's own count."""

    def __init__(
        self,
        name: str,
        cells: Cells,
        rows: Ints,
        columns: Sequence[str],
        units: Sequence[str] = (),
        *,
        form: str,
        decimal: str | None = None,
        notes: Sequence[str] = (),
        titles: Sequence[str] = (),
    ) -> None:
        self.name = name
        self.columns = tuple(columns)
        self.units = tuple(units) or ("",) * len(columns)
        """What a row of units under the header says of each column."""
        self.form = form
        """The format in words."""
        self.notes = tuple(notes)
        self.titles = tuple(titles)
        """The cells above the header."""
        self.revised: Ints | None = None
        """By row, if the format says: a number that is higher for a later revision, or 0."""
        self._cells, self._rows, self._decimal = cells, rows, decimal
        self._marks: dict[bytes, str | None] = {}
        self._split_decimals: dict[bytes, SplitDecimals] = {}
        self._located: list[int] = []

    def __len__(self) -> int:
        return len(self._rows)

    def place(self, row: int) -> str:
        return self._cells.place(int(self._rows[row]))

    def problem(self, row: int, message: str, fix: str = "") -> Problem:
        return Problem(self.name, self.place(row), message, fix)

    def cell_problem(self, row: int, column: int, message: str, fix: str = "") -> Problem:
        place = f"{self.place(row)}, column {quoted(self.columns[column])}"
        return Problem(self.name, place, message, fix)

    def cells(self, rows: Ints, columns: Sequence[int] | Ints) -> pa.Array:
        """Untrimmed text, row by row in one flat array."""
        return self._cells.text(self._rows[rows], np.asarray(columns, np.int64))

    def codes(self, rows: Ints, columns: Sequence[int]) -> list[Ints]:
        return self._cells.codes(self._rows[rows], np.asarray(columns, np.int64))

    def text(self, column: int) -> list[str]:
        return [tidy(cell) for cell in self.cells(np.arange(len(self)), [column]).to_pylist()]

    def numbers(self, column: int, among: Sequence[int] = ()) -> tuple[Floats, list[Problem]]:
        """The column, with NaN for missing and unreadable cells, and a problem for the latter.

        The columns `among`, or else all, may show the decimal mark.
        """
        name = column_key(self.columns[column])

        def in_the_name(unit: str) -> bool:
            return _unit_key(unit) in _NAMED_UNITS and name.endswith(_unit_key(unit))

        telling = np.array(among or range(len(self.columns)))
        parsed = self.parse(np.arange(len(self)), np.array([column]), in_the_name, telling)
        faults = [self.cell_problem(row, column, why) for row, why in parsed.faults.items()]
        # Names before the numbers, such as buses 1 and 2, cannot be the halves of one.
        numeric = np.array(among or [at for at in self._located if at >= column] or [column])
        split = self._split_numbers(np.arange(len(self)), numeric, self._decimal == ".")
        faults += [problem for at, problem in split.values() if at == column]
        return parsed.values, capped(faults)

    def parse(
        self,
        rows: Ints,
        columns: Ints,
        accepts_unit: UnitTest | None = None,
        among: Ints | None = None,
    ) -> Parsed:
        """Numbers, row by row in one flat array."""

        def elsewhere() -> str | None:
            # Only columns of numbers count: the time 14.30 and the name 1.2 show nothing.
            telling = columns if among is None else among
            if (key := telling.tobytes()) not in self._marks:
                self._marks[key] = self._find_mark(telling)
            return self._marks[key]

        def from_text(cells: pa.Array) -> Parsed:
            points = self._cells.points_by_default
            return parse_numbers(cells, self._decimal, elsewhere, accepts_unit, points)

        stored = self._cells.stored_numbers(self._rows[rows], columns)
        if stored is None:
            return from_text(self.cells(rows, columns))
        values, is_stored = stored
        typed = np.flatnonzero(~is_stored)
        if not len(typed):
            return Parsed(values, {})
        parsed = from_text(self.cells(rows, columns).take(typed))
        values[typed] = parsed.values
        return Parsed(values, {int(typed[at]): why for at, why in parsed.faults.items()})

    def _find_mark(self, columns: Ints) -> str | None:
        """The decimal mark that the first telling part of the columns' text shows."""
        step = max(1, _SCAN_CELLS // len(columns))
        for first in range(0, len(self), step):
            rows = np.arange(first, min(first + step, len(self)))
            cells = self.cells(rows, columns)
            if stored := self._cells.stored_numbers(self._rows[rows], columns):
                cells = cells.filter(~stored[1])
            if mark := decimal_mark(cells.unique()):
                return mark
        return None

    def stacked(
        self, run: range, labels: Sequence[str], rows: Ints, names: tuple[str, str], unit: str
    ) -> Table:
        """A row for each cell in a run of columns, with `names` for its label and its value."""
        cells = Stacked(self._cells, self._rows, self.columns, run, labels)
        return Table(
            self.name,
            cells,
            rows,
            [*(self.columns[at] for at in cells.kept), *names],
            [*(self.units[at] for at in cells.kept), "", unit],
            form=f"{self.form}, with a column for each interval",
            decimal=self._decimal,
            notes=self.notes,
            titles=self.titles,
        )

    def slipped_rows(self, rows: Ints, values: Ints | None = None) -> dict[int, Problem]:
        """Rows whose cells cannot be trusted to lie under their headers.

        `values` are the columns of a time series, whose rows must not be short either.
        """
        widths = self._cells.widths(self._rows[rows])
        if widths is None or not len(rows):
            return {}
        named = max((at + 1 for at, name in enumerate(self.columns) if name), default=0)
        long = widths > len(self.columns)
        short = widths < (min(self._usual_width, named) if values is not None else 0)
        slipped = {}
        if values is not None:
            # Were there decimal commas in several columns, the rows would overflow the header.
            trusted = self._decimal == "." or len(values) > 2
            split = self._split_numbers(rows, values, trusted, widths)
            slipped = {row: problem for row, (_, problem) in split.items()}
        for row in rows[long | short].tolist():
            cells = self._cells.row(int(self._rows[row]))
            filled = [at for at, cell in enumerate(cells) if cell.strip()]
            if filled[-1] >= named or (len(cells) < named and len(filled) > 1):
                slipped[row] = self.problem(
                    row,
                    f"The row has {len(cells)} cells, but the header has {len(self.columns)}.",
                    "Give each column one cell, and quote any that holds the separator.",
                )
        return slipped

    def _split_numbers(
        self, rows: Ints, numeric: Ints, trusted: bool, widths: Ints | None = None
    ) -> dict[int, tuple[int, Problem]]:
        if self._cells.separator != "," or not len(rows):
            return {}
        if (key := numeric.tobytes()) not in self._split_decimals:
            columns = set(numeric.tolist())
            self._split_decimals[key] = SplitDecimals(
                self._cells, self._rows, self.columns, columns, trusted
            )
        widths = self._cells.widths(self._rows[rows]) if widths is None else widths
        assert widths is not None
        fix = (
            "If so, write it with a point or in quotes. If not, give every row the header's "
            "cells and no more, and write the first number with a point."
        )
        found = {}
        for position, (at, text) in (
            self._split_decimals[key].find(self._rows[rows], widths).items()
        ):
            row, message = (
                int(rows[position]),
                f"{quoted(text)} may be one number, split at a comma.",
            )
            found[row] = at, self.cell_problem(row, at, message, fix)
        return found

    @cached_property
    def _usual_width(self) -> int:
        widths = self._cells.widths(self._rows[:9])
        return 0 if widths is None else int(np.median(widths))

    def locate(
        self,
        required: Sequence[str],
        optional: Sequence[str] = (),
        aliases: Mapping[str, str] | None = None,
    ) -> dict[str, int]:
        """Where each named column is, whatever its case and punctuation."""
        names = {column_key(name): name for name in (*required, *optional)}
        exact = {names.get(column_key(header)) for header in self.columns}
        others = {column_key(key): to for key, to in (aliases or {}).items() if to not in exact}
        spellings = others | names
        found: dict[str, int] = {}
        problems = []

        def complain(message: str, fix: str) -> None:
            problems.append(Problem(self.name, "header", message, fix))

        for column, (header, unit) in enumerate(zip(self.columns, self.units, strict=True)):
            bare = header
            if bracketed := _BRACKETS.fullmatch(header):
                bare, unit = bracketed[1], bracketed[2]
            keys = [column_key(bare) + _unit_key(unit), column_key(header), column_key(bare)]
            if scaled := _SCALED_UNIT.fullmatch(_unit_key(unit)):
                keys.append(column_key(bare) + scaled[1])
            name = next((spellings[key] for key in keys if key in spellings), None)
            if name is None:
                continue
            if name in found:
                complain(f"Two columns are {name!r}.", "Keep one.")
            expected = name.rpartition("_")[2] if name != "utility_a" else ""
            if expected in _NAMED_UNITS and _unit_key(unit) not in ("", expected):
                fix = f"Convert its values to {_NAMED_UNITS[expected]}, and call it {name}."
                complain(f"Column {quoted(header)} is in {quoted(unit)}.", fix)
            found[name] = column

        absent = {key: name for key, name in names.items() if name not in found}
        for header in self.unused(found):
            needed = [key for key, name in absent.items() if name in required]
            near = nearest(column_key(header), absent, _LIKELY_MISSPELLING)
            near = near or nearest(column_key(header), needed)
            if near:
                complain(
                    f"Column {quoted(header)} is not known.",
                    f"Did you mean {absent.pop(near)!r}? If not, give it a different name.",
                )
        for name in absent.values():
            if name in required:
                complain(
                    f"There is no column {name!r}.", f"It has {listed_in_quotes(self.columns, 8)}."
                )
        if not problems:
            problems = capped(self.slipped_rows(np.arange(len(self))).values())
        if problems:
            raise InputError(problems)
        self._located = sorted(found.values())
        return found

    def unused(self, found: Mapping[str, int]) -> list[str]:
        used = set(found.values())
        return [name for at, name in enumerate(self.columns) if name and at not in used]


def _unit_key(unit: str) -> str:
    key = "" if is_missing(unit) else column_key(unit)
    return _UNIT_SPELLINGS.get(key, key)
