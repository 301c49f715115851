"""The rows of a large long table, slice by slice, each with its household and its stamp."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.arrays import Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.series.day_rows import stack_days
from fairfeeder.readers.series.layout import NoHouseholdError, NoRowError, find_layout, select_rows
from fairfeeder.readers.series.local_stamps import group_rows, joined_cells
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.time_columns import find_time_columns
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table, match_names
from fairfeeder.readers.tables.cells import TEXT
from fairfeeder.readers.tables.names import tidy
from fairfeeder.readers.tables.reading import EmptyTableError
from fairfeeder.readers.tables.slices import Slices


@dataclass(frozen=True)
class Slice:
    """The rows that are about the site's households."""

    position: int
    table: Table
    rows: Ints
    targets: Ints
    keys: Ints
    """Each row's stamp as it is written, numbered in order of appearance in the file."""
    fresh: Ints
    """The first row of each stamp that no earlier slice has."""


class LongRows:
    def __init__(self, slices: Slices, settings: FileSettings, request: SeriesRequest) -> None:
        self.slices, self._settings, self.households = slices, settings, request.households
        self.names: dict[str, int] = {}
        """The household of each name that has been met, or -1."""
        self._stamps = pa.array([], TEXT)
        # The first slices may hold only other feeders' meters.
        error: InputError | None = None
        for _, table in self._tables(None):
            try:
                rows = select_rows(table, settings)
                self.times = find_time_columns(table, rows, settings.time_column, self.households)
                self.layout = find_layout(
                    table, rows, self.times.every, settings, request.quantity, self.households
                )
            except (NoRowError, NoHouseholdError) as found:
                error = error or found
            else:
                # Its targets are those of this slice's rows alone.
                self.layout = replace(self.layout, targets=np.zeros(0, int))
                self._columns = table.columns
                return
        raise error or EmptyTableError(Problem(str(slices.path), "", "The table has no rows."))

    def _tables(self, only: Collection[int] | None) -> Iterator[tuple[int, Table]]:
        for position, table in self.slices.tables(only):
            if len(table):
                yield position, stack_days(table, self.households)

    def read(self, only: Collection[int] | None = None) -> Iterator[Slice]:
        """Every slice, or else those at the positions that a first reading gave."""
        times, by = self.times, self.layout.household_column
        assert by is not None
        marks = (at for at in (times.end, times.zone, times.repeated) if at is not None)
        timely = [*times.telling, *marks]
        for position, table in self._tables(only):
            if table.columns != self._columns:
                raise InputError(
                    table.problem(0, "From about here on, the rows are unlike the rest.")
                )
            try:
                rows = select_rows(table, self._settings)
            except NoRowError:
                continue
            owners, *stamps = table.codes(rows, [by, *timely])
            numbers, first = group_rows([owners])
            targets = self._targets(table.cells(rows[first], [by]).to_pylist())[numbers]
            if not (known := targets >= 0).all():
                rows, targets, stamps = rows[known], targets[known], [at[known] for at in stamps]
            if not len(rows):
                continue
            numbers, first = group_rows(stamps)
            keys, fresh = self._keys(joined_cells(table, rows[first], timely, "\0"))
            if len(fresh) and only is not None:
                raise self.slices.changed()
            yield Slice(position, table, rows, targets, keys[numbers], rows[first[fresh]])

    def _targets(self, names: list[str]) -> Ints:
        if new := [name for name in names if name not in self.names]:
            self.names.update(zip(new, match_names(map(tidy, new), self.households), strict=True))
        return np.array([self.names[name] for name in names])

    def _keys(self, texts: pa.Array) -> tuple[Ints, Ints]:
        """The number of each stamp, and where in `texts` the new ones are."""
        keys = pc.index_in(texts, self._stamps)
        if not keys.null_count:
            return keys.to_numpy().astype(np.int64), np.zeros(0, int)
        new = texts.filter(keys.is_null()).unique()
        self._stamps = pa.concat_arrays([self._stamps, new])
        return self._keys(texts)[0], pc.index_in(new, texts).to_numpy()
