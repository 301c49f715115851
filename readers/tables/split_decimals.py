"""Decimal commas that split a number in two, in a file that commas also separate.

Such a row can still fit its header if its last cell was empty. Two whole numbers side by side
prove nothing, so a row is doubted only if its shape is also unlike the other rows'.
"""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow.compute as pc

from fairfeeder.core.arrays import Ints
from fairfeeder.readers.tables.cells import Cells

_WHOLE = re.compile(r"\s*[+-]?\d+\s*")
_DIGITS = re.compile(r"\s*\d+\s*")
_NUMBER = r"^\s*[+-]?\d[\d.]*\s*$"
_REMARK = re.compile(
    r"^$|\bnot[ea]|comment|remark|remarque|merkung|merking|kommentar|hinweis", re.I
)
_FLAG = re.compile(r"status|flag|quali", re.I)
_MOST_FLAGS = 6
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000


class SplitDecimals:
    def __init__(
        self,
        cells: Cells,
        rows: Ints,
        names: Sequence[str],
        numeric: Collection[int],
        trusted: bool,
    ) -> None:
        """`numeric` are the columns of numbers. A `trusted` file is known to hold whole ones."""
        self._cells, self._names, self._numeric = cells, names, sorted(numeric)
        size = min(len(rows), _SAMPLE_ROWS, max(4, _SAMPLE_CELLS // len(names)))
        picked = rows[np.linspace(0, len(rows) - 1, size).astype(int)]
        self._sample = [cells.row(row) for row in picked.tolist()]
        self._narrowest = min(map(len, self._sample))
        self._sound = [row for row in self._sample if not self._pairs(row)]
        has_points = any("." in _cell(row, at) for row in self._sample for at in numeric)
        self._surplus_is_odd = not (trusted or has_points)
        self._last_is_unused = not any(_cell(row, len(names) - 1) for row in self._sound)
        beside = {at + 1 for at in numeric if at + 1 < len(names)}
        self._odd_columns = [
            at
            for at in sorted(beside)
            if (not names[at] or not trusted) and self._takes_no_numbers(at, at in numeric)
        ]

    def find(self, rows: Ints, widths: Ints) -> dict[int, tuple[int, str]]:
        """By position in `rows`: the column whose number may be split, and that number."""
        doubted = widths > self._narrowest
        if self._surplus_is_odd:
            doubted |= widths > len(self._names)
        last = [len(self._names) - 1] if self._last_is_unused and self._sound else []
        for at in (*self._odd_columns, *last):
            holds = pc.match_substring_regex(self._cells.text(rows, np.array([at])), _NUMBER)
            doubted |= holds.to_numpy(zero_copy_only=False)
        found = {}
        for position in np.flatnonzero(doubted).tolist():
            row = self._cells.row(int(rows[position]))
            for at in [at for at in self._pairs(row) if self._is_odd(row, at)][:1]:
                found[position] = at, f"{row[at].strip()},{row[at + 1].strip()}"
        return found

    def _pairs(self, row: list[str]) -> list[int]:
        return [
            at
            for at in self._numeric
            if at + 1 < len(row) and _WHOLE.fullmatch(row[at]) and _DIGITS.fullmatch(row[at + 1])
        ]

    def _takes_no_numbers(self, column: int, is_read: bool) -> bool:
        if any(_is_number(row, column) for row in self._sound):
            return False
        if is_read or _REMARK.search(self._names[column]):
            return not is_read
        numbers = [row[column] for row in self._sample if _is_number(row, column)]
        if _FLAG.search(self._names[column]) and len(set(numbers)) > _MOST_FLAGS:
            return True
        return 2 * len(numbers) < len(self._sample)

    def _is_odd(self, row: list[str], at: int) -> bool:
        if any(column > at and _is_number(row, column) for column in self._odd_columns):
            return True
        if self._last_is_unused and _is_number(row, len(self._names) - 1):
            others = [cell for other in self._sound if (cell := _cell(other, at))]
            if len(others) > 1 and all("." in cell for cell in others):
                return True
        shorter = [
            len(other) for other in self._sample if len(other) < len(row) and _cell(other, at)
        ]
        if len(row) > len(self._names):
            return bool(shorter) or self._surplus_is_odd
        if any(len(other) >= len(row) for other in self._sound):
            return False
        # Each split number adds one cell, and takes two.
        halves = {column + half for column in self._pairs(row) for half in (0, 1)}
        return bool(shorter) and len(row) - max(shorter) <= len(halves) // 2


def _cell(row: list[str], column: int) -> str:
    return row[column].strip() if column < len(row) else ""


def _is_number(row: list[str], column: int) -> bool:
    return re.match(_NUMBER, _cell(row, column)) is not None
