"""The rows of a large long table, slice by slice, each with its household and its stamp."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.formats.suppliers import Supplier, supplier_of
from fairfeeder.readers.series.day_rows import stack_days
from fairfeeder.readers.series.layout import Layout, NoRowError, Selection, find_layout, select_rows
from fairfeeder.readers.series.local_stamps import group_rows, joined_cells
from fairfeeder.readers.series.owners import NoHouseholdError
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.row_kinds import kinds_in
from fairfeeder.readers.series.time_columns import TimeColumns, find_time_columns
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table, match_names
from fairfeeder.readers.tables.cells import TEXT
from fairfeeder.readers.tables.names import tidy
from fairfeeder.readers.tables.reading import EmptyTableError
from fairfeeder.readers.tables.slices import Slices

_FIRST_VALUES = 10_000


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


def _tables(
    slices: Slices, names: tuple[str, ...], only: Collection[int] | None = None
) -> Iterator[tuple[int, Table]]:
    for position, table in slices.tables(only):
        if len(table):
            yield position, stack_days(table, names)


@dataclass(frozen=True)
class LongLayout:
    times: TimeColumns
    layout: Layout
    supplier: Supplier
    settings: FileSettings
    """With the supplier's keys."""
    columns: tuple[str, ...]
    first_values: list[Floats]
    """For each selection, as they are written in the first slice."""


def find_long_layout(slices: Slices, given: FileSettings, request: SeriesRequest) -> LongLayout:
    names = request.households
    # The first slices may hold only other feeders' meters.
    error: InputError | None = None
    for _, table in _tables(slices, names):
        supplier = supplier_of(table)
        settings = supplier.settings(given)
        try:
            rows = select_rows(table, settings)
            times = find_time_columns(table, rows, settings.time_column, names)
            lay_out = partial(
                find_layout, table, rows, times.every, settings, request, supplier.glossary
            )
            layout = lay_out(partial(_all_kinds, slices, settings, names))
        except (NoRowError, NoHouseholdError) as found:
            error = error or found
            continue
        kinds = layout.kinds.of(table, rows)
        own = (rows[kinds == each.kind][:_FIRST_VALUES] for each in layout.selections)
        pairs = zip(own, layout.selections, strict=True)
        values = [
            table.parse(at, each.values).values if len(at) else np.zeros(0) for at, each in pairs
        ]
        layout = replace(layout, owners=replace(layout.owners, by_row=None))
        return LongLayout(times, layout, supplier, settings, table.columns, values)
    raise error or EmptyTableError(Problem(str(slices.path), "", "The table has no rows."))


def _all_kinds(
    slices: Slices, settings: FileSettings, names: tuple[str, ...], columns: Sequence[int]
) -> list[tuple[str, ...]]:
    kinds: dict[tuple[str, ...], None] = {}
    for _, table in _tables(slices, names):
        with suppress(NoRowError):
            kinds |= dict.fromkeys(kinds_in(table, select_rows(table, settings), columns)[0])
    return list(kinds)


class LongRows:
    """The rows of one of the layout's selections."""

    def __init__(
        self, slices: Slices, found: LongLayout, selection: Selection, households: tuple[str, ...]
    ) -> None:
        self.slices, self.selection, self.households = slices, selection, households
        self.times, self.layout = found.times, found.layout
        self._settings, self._columns = found.settings, found.columns
        self.names: dict[str, int] = {}
        """The household of each name that has been met, or -1."""
        self._stamps = pa.array([], TEXT)

    def read(self, only: Collection[int] | None = None) -> Iterator[Slice]:
        """Every slice, or else those at the positions that a first reading gave."""
        times, by = self.times, self.layout.owners.column
        assert by is not None
        marks = (at for at in (times.end, times.zone, times.repeated) if at is not None)
        timely = [*times.telling, *marks]
        for position, table in _tables(self.slices, self.households, only):
            if table.columns != self._columns:
                raise InputError(
                    table.problem(0, "From about here on, the rows are unlike the rest.")
                )
            try:
                rows = select_rows(table, self._settings)
            except NoRowError:
                continue
            if self.layout.kinds.columns:
                rows = rows[self.layout.kinds.of(table, rows) == self.selection.kind]
                if not len(rows):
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
