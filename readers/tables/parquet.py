"""Parquet files, whose columns have names and types already."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.tables.cells import TEXT, Cells, by_row
from fairfeeder.readers.tables.limits import check_bytes, check_shape
from fairfeeder.readers.tables.names import tidy

NUMBER_BYTES = 8
_COLUMNS_AT_ONCE = 1000
_MAX_READS = 10


@contextmanager
def opened(source: Any, name: str, **options: Any) -> Iterator[Any]:
    import pyarrow.parquet as pq

    limits = dict.fromkeys(("thrift_string_size_limit", "thrift_container_size_limit"), 2**31 - 1)
    try:
        with pq.ParquetFile(source, **limits, **options) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        message = f"The Parquet file is damaged: {error}"
        raise InputError(Problem(name, "", message, "Write it again.")) from None


def read_parquet(data: bytes, name: str) -> Parquet:
    with opened(pa.BufferReader(data), name) as file:
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        check_shape(name, rows, columns)
        check_bytes(name, rows * columns * NUMBER_BYTES)
        names = file.schema_arrow.names
        return Parquet(names, list(_read_columns(file, names)))


class Parquet(Cells):
    points_by_default = True

    def __init__(
        self, names: list[str], columns: list[pa.ChunkedArray], first_row: int = 0
    ) -> None:
        self.names = [tidy(name) for name in names]
        self._columns, self._first_row = columns, first_row
        self.count = len(columns[0]) if columns else 0

    def row(self, row: int) -> list[str]:
        return self.text(np.array([row]), np.arange(len(self.names))).to_pylist()

    def _take(self, column: int, rows: Ints) -> pa.ChunkedArray:
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all():
            return self._columns[column].slice(int(rows[0]), len(rows))
        return self._columns[column].take(rows)

    def text(self, rows: Ints, columns: Ints) -> pa.Array:
        parts = [_as_text(self._take(column, rows).combine_chunks()) for column in columns]
        return by_row(parts, len(rows))

    def codes(self, rows: Ints, columns: Ints) -> list[Ints]:
        def encoded(cells: pa.Array) -> Ints:
            if not pa.types.is_dictionary(cells.type):
                is_plain = pa.types.is_integer(cells.type) or pa.types.is_temporal(cells.type)
                cells = (cells if is_plain else _as_text(cells)).dictionary_encode()
            codes: Ints = cells.indices.cast(pa.int64()).fill_null(len(cells.dictionary)).to_numpy()
            return codes

        return [encoded(self._take(column, rows).combine_chunks()) for column in columns]

    def stored_numbers(self, rows: Ints, columns: Ints) -> tuple[Floats, Bools]:
        values = np.full((len(columns), len(rows)), np.nan)
        stored = np.zeros(values.shape, bool)
        first = int(rows.min()) if len(rows) else 0
        span, offsets = int(rows.max(initial=-1)) + 1 - first, rows - first
        for position, column in enumerate(columns.tolist()):
            cells = self._columns[column]
            if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
                values[position] = cells.slice(first, span).to_numpy()[offsets]
                stored[position] = True
        return values.T.ravel(), (stored & ~np.isinf(values)).T.ravel()

    def place(self, row: int) -> str:
        return f"row {self._first_row + row + 1}"


def _read_columns(file: Any, names: list[str]) -> Iterator[pa.ChunkedArray]:
    """A few at a time, because each column being read holds buffers far larger than a day of it."""
    if len(set(names)) < len(names):
        yield from file.read().columns
        return
    # Each read also walks the whole schema, so their number is bounded.
    size = max(_COLUMNS_AT_ONCE, len(names) // _MAX_READS)
    for first in range(0, len(names), size):
        chosen = names[first : first + size]
        yield from file.read(chosen, use_threads=False).select(chosen).columns


def _as_text(cells: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(cells.type):
        # Formatting is slow and a long table repeats its stamps.
        encoded = cells.cast(pa.timestamp(cells.type.unit)).dictionary_encode()
        text = encoded.dictionary.cast(pa.string())
        if cells.type.tz is not None:
            text = pc.binary_join_element_wise(text, "Z", "")
        cells = text.take(encoded.indices)
    try:
        return cells.cast(TEXT).fill_null("")
    except pa.ArrowException:
        return pa.array(["" if cell is None else str(cell) for cell in cells.to_pylist()], TEXT)
