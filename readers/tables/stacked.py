"""A run of columns seen as rows: each cell gets a row, with its column's label beside it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.messages import quoted
from fairfeeder.readers.tables.cells import TEXT, Cells, by_row


class Stacked(Cells):
    """Its columns are those outside the run, then the label, then the value."""

    def __init__(
        self, cells: Cells, rows: Ints, names: Sequence[str], run: range, labels: Sequence[str]
    ) -> None:
        self._cells, self._rows, self._names = cells, rows, names
        self._run, self._labels = np.array(run), pa.array(labels, TEXT)
        self.kept = [at for at in range(len(names)) if at not in run]
        self.count = len(rows) * len(run)
        self.points_by_default = cells.points_by_default

    def _origins(self, rows: Ints) -> tuple[Ints, Ints, Ints]:
        """The rows underneath, and for each row its index among those and its place in the run."""
        origins, in_run = np.divmod(rows, len(self._run))
        codes, distinct = pd.factorize(origins)
        return self._rows[distinct], codes, in_run

    def row(self, row: int) -> list[str]:
        surplus = self._cells.row(int(self._rows[row // len(self._run)]))[len(self._names) :]
        return self.text(np.array([row]), np.arange(len(self.kept) + 2)).to_pylist() + surplus

    def text(self, rows: Ints, columns: Ints) -> pa.Array:
        origins, codes, in_run = self._origins(rows)

        def column(at: int) -> pa.Array:
            if at < len(self.kept):
                return self._cells.text(origins, np.array([self.kept[at]])).take(codes)
            if at == len(self.kept):
                return self._labels.take(in_run)
            return self._cells.text(origins, self._run).take(codes * len(self._run) + in_run)

        return by_row([column(at) for at in columns.tolist()], len(rows))

    def codes(self, rows: Ints, columns: Ints) -> list[Ints]:
        if columns.max() > len(self.kept):
            return super().codes(rows, columns)
        origins, codes, in_run = self._origins(rows)
        return [
            self._cells.codes(origins, np.array([self.kept[at]]))[0][codes]
            if at < len(self.kept)
            else in_run
            for at in columns.tolist()
        ]

    def stored_numbers(self, rows: Ints, columns: Ints) -> tuple[Floats, Bools] | None:
        origins, codes, in_run = self._origins(rows)
        stored = self._cells.stored_numbers(origins, self._run)
        if stored is None or columns.tolist() != [len(self.kept) + 1]:
            return None
        at = codes * len(self._run) + in_run
        return stored[0][at], stored[1][at]

    def widths(self, rows: Ints) -> Ints | None:
        origins, codes, _ = self._origins(rows)
        widths = self._cells.widths(origins)
        if widths is None:
            return None
        return len(self.kept) + 2 + np.maximum(widths - len(self._names), 0)[codes]

    def place(self, row: int) -> str:
        origin, in_run = divmod(row, len(self._run))
        header = self._names[self._run[in_run]]
        return f"{self._cells.place(int(self._rows[origin]))}, under {quoted(header)}"
