"""How a table is declared once, for Parquet, for pandera and for the manual."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import pyarrow as pa

from fairfeeder.core.arrays import Ints

_ARROW_TYPES = {
    "time": pa.timestamp("us", "UTC"),
    "text": pa.string(),
    "number": pa.float64(),
    "count": pa.int64(),
    "flag": pa.bool_(),
}


@dataclass(frozen=True)
class Column:
    name: str
    type: Literal["time", "text", "number", "count", "flag"] = "number"
    nullable: bool = False
    minimum: float | None = None
    maximum: float | None = None
    choices: tuple[str, ...] = ()


@dataclass(frozen=True)
class TableSpec:
    name: str
    key: tuple[str, ...]
    """The columns whose values no two rows share; empty if rows may repeat."""
    columns: tuple[Column, ...]

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema([(column.name, _ARROW_TYPES[column.type]) for column in self.columns])

    def build(self, values: Mapping[str, Any]) -> pa.Table:
        """A table from one array for each column. NaN becomes null."""
        if set(values) != set(self.schema.names):
            odd = sorted(set(values) ^ set(self.schema.names))
            raise ValueError(f"Columns of {self.name} missing or undeclared: {odd}")
        arrays = [_as_arrow(values[field.name], field.type) for field in self.schema]
        return pa.Table.from_arrays(arrays, schema=self.schema)

    def extended(self, columns: tuple[Column, ...]) -> TableSpec:
        """The same table with more key columns, after the others."""
        key = (*self.key, *(column.name for column in columns)) if self.key else ()
        return replace(self, key=key, columns=(*self.columns, *columns))


def _as_arrow(values: Any, wanted: pa.DataType) -> pa.Array:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values.cast(wanted)
    return pa.array(values, wanted, from_pandas=True)


def pick(names: Sequence[str], positions: Ints) -> pa.Array:
    """A text column of `names[position]`, made without a Python object for each row."""
    return pa.array(names, pa.string()).take(positions)


INTERVAL_START = Column("interval_start", "time")
