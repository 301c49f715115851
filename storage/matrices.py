"""Between the store's long tables and arrays of intervals by names."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.columns import pick


def positions(column: pa.ChunkedArray, names: Sequence[str]) -> Ints:
    """Each cell's place among the names, or -1. A name may since have changed its case."""
    found = pc.index_in(column, value_set=pa.array(names, pa.string()))
    if found.null_count:
        stored = set(column.unique().drop_null().to_pylist())
        strays = {fold(name): name for name in stored.difference(names)}
        names = [name if name in stored else strays.get(fold(name), name) for name in names]
        found = pc.index_in(column, value_set=pa.array(names, pa.string()))
    return found.fill_null(-1).to_numpy()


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


def starts(period: Period, rows_each: int | Ints = 1) -> pa.Array:
    return pa.array(np.repeat(period.edges[:-1] * 1_000_000, rows_each), pa.timestamp("us", "UTC"))


def repeated(names: Sequence[str], period: Period, positions: Ints | None = None) -> pa.Array:
    """The names, or those at `positions`, once for each interval."""
    once = np.arange(len(names)) if positions is None else positions
    return pick(names, np.tile(once, len(period)))
