"""What each file format gives the table: rows of cells, of which one may be a header."""

from abc import ABC, abstractmethod

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Bools, Floats, Ints

TEXT = pa.large_string()
HEAD_ROWS = 120
"""The header is looked for among this many rows that are not blank."""


def by_row(columns: list[pa.Array], rows: int) -> pa.Array:
    """Columns of text as one flat array, row by row."""
    order = np.arange(rows)[:, None] + rows * np.arange(len(columns))
    return pa.concat_arrays([pa.array([], TEXT), *columns]).take(order.ravel())


class Cells(ABC):
    count: int
    separator = ""
    points_by_default = False
    """Whether `1.234` is a little over one when nothing else shows the decimal mark."""

    @abstractmethod
    def row(self, row: int) -> list[str]: ...

    @abstractmethod
    def text(self, rows: Ints, columns: Ints) -> pa.Array:
        """The cells row by row in one flat array, empty where a row is short."""

    @abstractmethod
    def place(self, row: int) -> str: ...

    def codes(self, rows: Ints, columns: Ints) -> list[Ints]:
        """For each column, numbers that are equal only where the cells are."""
        flat = self.text(rows, columns).dictionary_encode().indices.to_numpy()
        return list(flat.reshape(len(rows), len(columns)).T)

    def stored_numbers(self, rows: Ints, columns: Ints) -> tuple[Floats, Bools] | None:
        """In a format that has types: the values, and which cells are stored as numbers."""
        return None

    def widths(self, rows: Ints) -> Ints | None:
        """In a format whose rows can slip: the number of cells in each."""
        return None
