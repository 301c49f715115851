"""Stored tables as arrays of intervals by names."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.readers.timegrid import Period


def positions(column: pa.ChunkedArray, names: Sequence[str]) -> Ints:
    """Each cell's place among the names, or -1."""
    return pc.index_in(column, value_set=pa.array(names, pa.string())).fill_null(-1).to_numpy()


def matrices(
    table: pa.Table, period: Period, key: str, names: Sequence[str], *columns: str
) -> list[Floats]:
    """Columns as intervals by names, with NaN where the table has no row."""
    seconds = table["interval_start"].cast(pa.int64()).to_numpy() // 1_000_000
    rows, places = (seconds - period.first_second) // period.seconds, positions(table[key], names)
    known = (places >= 0) & (rows >= 0) & (rows < len(period))
    found = []
    for column in columns:
        matrix = np.full((len(period), len(names)), np.nan)
        matrix[rows[known], places[known]] = table[column].to_numpy()[known]
        found.append(matrix)
    return found
