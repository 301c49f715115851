"""Tables that give a meter several rows for one time, one for each direction or register."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Ints
from fairfeeder.readers.series import headers
from fairfeeder.readers.series.local_stamps import distinct
from fairfeeder.readers.series.meanings import Meaning, meaning_of
from fairfeeder.readers.series.owners import SAMPLE_ROWS
from fairfeeder.readers.series.time_columns import sample
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table
from fairfeeder.readers.tables.header import edge_columns
from fairfeeder.readers.tables.names import column_key, tidy

_SEPARATOR = "\0"
type MoreKinds = Callable[[Sequence[int]], list[tuple[str, ...]]]


@dataclass(frozen=True)
class RowKinds:
    columns: tuple[int, ...] = ()
    cells: tuple[tuple[str, ...], ...] = ((),)
    """What each kind has in those columns."""
    is_selected: tuple[bool, ...] = (True,)
    """By kind: whether `where` keeps any of its rows."""
    is_named: bool = False
    """Whether `where` names one of the columns."""

    def of(self, table: Table, rows: Ints) -> Ints:
        """Each row's kind, or -1."""
        if not self.columns:
            return np.zeros(len(rows), np.int64)
        found, codes = kinds_in(table, rows, self.columns)
        known = {cells: at for at, cells in enumerate(self.cells)}
        return np.array([known.get(cells, -1) for cells in found], np.int64)[codes]


def kinds_in(
    table: Table, rows: Ints, columns: Sequence[int]
) -> tuple[list[tuple[str, ...]], Ints]:
    texts, codes = distinct(table, rows, list(columns), _SEPARATOR)
    cells = (text.split(_SEPARATOR) for text in texts.to_pylist())
    return [tuple(" ".join(tidy(cell).split()) for cell in row) for row in cells], codes


def kind_words(header: str, cell: str, glossary: Mapping[str, str]) -> str:
    """A cell such as `A` or `2` means something only under its header."""
    return glossary.get(column_key(cell), f"{header} {cell}" if len(cell) == 1 else cell)


def find_kinds(
    table: Table,
    rows: Ints,
    others: list[int],
    filters: set[int],
    names_column: int | None,
    settings: FileSettings,
    glossary: Mapping[str, str],
    more: MoreKinds | None,
) -> RowKinds:
    """`others` are the columns that hold neither times nor values; `filters`, those of `where`."""
    every, edges = np.arange(len(table)), set(edge_columns(len(table.columns)))
    offered = sorted(({*others} & edges | filters) - {names_column})
    named = set(map(column_key, settings.value_columns))

    def tells_apart(at: int, cells: set[str]) -> bool:
        words = headers.words(table.columns[at])
        meanings = [meaning_of(kind_words(table.columns[at], cell, glossary)) for cell in cells]
        if words & headers.UNIT:
            return any(meaning.is_aside for meaning in meanings)
        if named.intersection(map(column_key, cells)) or "entity" in words:
            return True
        telling = [meaning != Meaning() for meaning in meanings]
        if words & headers.CHANNEL and not words & headers.HOUSEHOLD:
            return any(telling) or (
                more is not None and at not in filters and not words & {"type", "kind"}
            )
        are_directions = {meaning.flow for meaning in meanings} == {"import", "export"}
        return are_directions or (bool(telling) and all(telling) and not words & headers.HOUSEHOLD)

    samples = sample(table, every, offered, SAMPLE_ROWS) if offered else {}
    for at in offered:
        if headers.words(table.columns[at]) & headers.CHANNEL:  # A rare kind escapes a sample.
            samples[at] = list(map(tidy, distinct(table, every, [at])[0].to_pylist()))
    columns = tuple(at for at in offered if tells_apart(at, set(samples[at])))
    if not columns:
        return RowKinds()
    selected = dict.fromkeys(
        [*kinds_in(table, rows, columns)[0], *(more(columns) if more else ())], True
    )
    is_named = bool(filters.intersection(columns))
    rest = dict.fromkeys(kinds_in(table, every, columns)[0], False) if is_named else {}
    kinds = selected | {cells: False for cells in rest if cells not in selected}
    return RowKinds(columns, tuple(kinds), tuple(kinds.values()), is_named)
