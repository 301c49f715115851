"""Stretches of a time series, whose values are parsed when they are first needed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import Problem
from fairfeeder.core.messages import quoted
from fairfeeder.readers.series.cache import SizedCache
from fairfeeder.readers.series.quality import Quality, read_quality
from fairfeeder.readers.series.units import Unit, fits_cell
from fairfeeder.readers.tables import Table
from fairfeeder.readers.tables.header import edge_columns
from fairfeeder.readers.tables.names import tidy
from fairfeeder.readers.timegrid import HOUR

_BLOCK_CELLS = 100_000
_MIN_BLOCK_ROWS = 32
UNSURE_PASS = (
    "The clock shows this time twice, and the order of the rows does not say which.",
    "Give one row for each, in order of time, or write stamps with offsets.",
)
DUPLICATE = (
    "This is a duplicate: another row has a different value for this household and time.",
    "Keep one, or select with `where`.",
)


def differ(new: Floats, old: Floats) -> Bools:
    """Where both are known and are not the same value."""
    return np.abs(new - old) > 1e-9 * np.maximum(np.abs(new), 1)


@dataclass(frozen=True)
class Channel:
    """One of the things that a meter records."""

    flow: str = ""
    """`import`, `export`, `net` or `generation` at a grid meter; elsewhere, the quantity."""
    register: str = ""
    """A tariff register or a phase; empty for the whole."""
    said: str = ""
    """What chose the flow, if not the file's plain words: a `key`, or only its `path`. For a
    demand, `import` if that is what the file calls it."""


@dataclass(frozen=True)
class Origin:
    """What a file and its keys say about a part's values."""

    channel: Channel = Channel()
    label: str = ""
    """What the file calls the channel."""
    cumulative: bool | None = None
    """From the key, or from a format's standard."""
    sounds_cumulative: bool = False
    stamped_at_end: bool = False
    unchanged_until: int | None = None
    """Of a register that is logged only when it changes: the file's last moment."""
    delivery: int = 0
    """The values of a later delivery replace those of an earlier one."""


@dataclass(frozen=True)
class Block:
    """Some of a part's intervals, in the table's own unit."""

    values: Floats
    faults: dict[tuple[int, int], Callable[[], Problem]] = field(default_factory=dict)
    """What is wrong with a cell, by the part's interval and column. Such a cell is NaN."""
    estimated: Bools | None = None


_blocks: SizedCache[Block] = SizedCache(capacity=48 * 2**20, at_least=2)


@dataclass(frozen=True, eq=False)
class Part(ABC):
    """Intervals sorted by start, in seconds since 1970, and a column for each of `targets`."""

    name: str
    starts: Ints
    ends: Ints
    targets: Ints
    unit: Unit
    origin: Origin = field(default=Origin(), kw_only=True)
    revised: Ints | None = field(default=None, kw_only=True)
    """For each value, a number that is higher for a later revision; 0 where it is not known."""

    @cached_property
    def longest(self) -> int:
        return int((self.ends - self.starts).max())

    @cached_property
    def flawless(self) -> Floats | None:
        """All its values, if they are at hand, and follow each other with nothing to remark."""
        return None

    def load(self, first: int, stop: int) -> Block:
        """The intervals from `first` to `stop`, in kW or per kWh. The values are the caller's."""
        block = self.raw(first, stop)
        scale: float | Floats = self.unit.scale
        if self.unit.kind == "energy":
            scale = scale * HOUR / (self.ends[first:stop] - self.starts[first:stop])[:, None]
        # Dividing by 1,000 rounds once; multiplying by 0.001 rounds twice.
        if isinstance(scale, float) and scale < 1:
            np.divide(block.values, round(1 / scale), out=block.values)
        elif self.unit.kind == "energy" or scale != 1:
            np.multiply(block.values, scale, out=block.values)
        return block

    @abstractmethod
    def raw(self, first: int, stop: int) -> Block:
        """A fresh copy, in the table's unit."""

    def problem(self, interval: int, column: int, message: str, fix: str = "") -> Problem:
        return Problem(self.name, "", message, fix)

    def tell_apart(self, interval: int, other: int) -> str | None:
        """A `where` key that would keep one of two rows with the same stamp."""
        return None


@dataclass(frozen=True, eq=False)
class ComputedPart(Part):
    values: Floats
    estimated: Bools | None = None

    @cached_property
    def flawless(self) -> Floats | None:
        if len(self.targets) > 1 or (self.starts[1:] != self.ends[:-1]).any():
            return None
        block = self.load(0, len(self.starts))
        is_flagged = block.estimated is not None and block.estimated.any()
        return None if is_flagged or block.faults or not (block.values >= 0).all() else block.values

    def raw(self, first: int, stop: int) -> Block:
        estimated = None if self.estimated is None else self.estimated[first:stop]
        return Block(self.values[first:stop].copy(), {}, estimated)


@dataclass(frozen=True, eq=False)
class PartOfPart(Part):
    """Some of another part's columns, perhaps with the opposite sign."""

    whole: Part
    columns: Ints
    sign: float = 1.0

    def raw(self, first: int, stop: int) -> Block:
        block = self.whole.raw(first, stop)
        kept = {column: at for at, column in enumerate(self.columns.tolist())}
        faults = {(row, kept[at]): why for (row, at), why in block.faults.items() if at in kept}
        estimated = None if block.estimated is None else block.estimated[:, self.columns]
        return Block(self.sign * block.values[:, self.columns] + 0.0, faults, estimated)

    def problem(self, interval: int, column: int, message: str, fix: str = "") -> Problem:
        return self.whole.problem(interval, int(self.columns[column]), message, fix)


def part_of(part: Part, chosen: Bools, sign: float = 1.0, flow: str | None = None) -> Part:
    """The chosen columns, as another flow if one is given."""
    origin = part.origin
    if flow is not None:
        origin = replace(origin, channel=replace(origin.channel, flow=flow))
    if chosen.all() and sign == 1:
        return replace(part, origin=origin)
    span = part.name, part.starts, part.ends, part.targets[chosen], part.unit
    return PartOfPart(*span, part, np.flatnonzero(chosen), sign, origin=origin)


def apply_quality(values: Floats, flags: Ints) -> Bools:
    """Blanks and zeros become what their flags say. Gives which values are estimates."""
    values[(flags == Quality.NO_CONSUMPTION) & np.isnan(values)] = 0.0
    values[(flags == Quality.NOT_READ) & (values == 0)] = np.nan
    estimated: Bools = (flags == Quality.ESTIMATED) | (flags == Quality.NOT_READ)
    return estimated & ~np.isnan(values)


@dataclass(frozen=True, eq=False)
class TablePart(Part):
    table: Table
    rows: Ints
    """The row of each interval, or in a long table of each interval and target; -1 if none."""
    columns: Ints
    quality: Ints
    """The column of flags for each of `columns`, or -1."""
    unsure_rows: frozenset[int]
    """Rows that may belong to either pass of the repeated hour."""
    selector: str | None = None
    """In a long table, what tells its first two rows for one interval apart."""
    # Blocks are filed under this, so that they do not keep the file's bytes alive.
    token: object = field(default_factory=object)

    def raw(self, first: int, stop: int) -> Block:
        size = max(_MIN_BLOCK_ROWS, _BLOCK_CELLS // len(self.targets))
        values, faults, estimated = [], {}, []
        for start in range(first - first % size, stop, size):
            block = _blocks.get((self.token, start), partial(self._parse, start, start + size))
            own = slice(max(first - start, 0), stop - start)
            values.append(block.values[own])
            estimated += [] if block.estimated is None else [block.estimated[own]]
            faults.update({at: why for at, why in block.faults.items() if first <= at[0] < stop})
        return Block(
            np.concatenate(values), faults, np.concatenate(estimated) if estimated else None
        )

    def _parse(self, first: int, stop: int) -> tuple[Block, int]:
        rows = self.rows[first:stop].ravel()
        present = np.flatnonzero(rows >= 0)
        parsed = self.table.parse(rows[present], self.columns, partial(fits_cell, self.unit))
        values = np.full((len(rows), len(self.columns)), np.nan)
        values[present] = parsed.values.reshape(len(present), -1)
        estimated = None
        if (self.quality >= 0).any():
            flags = np.zeros(values.shape, np.int8)
            flags[present] = read_quality(self.table, rows[present], self.quality)
            estimated = apply_quality(values, flags).reshape(-1, len(self.targets))

        faults: dict[tuple[int, int], Callable[[], Problem]] = {}

        def flag(entry: int, column: int, fault: Callable[[], Problem]) -> None:
            values[entry, column] = np.nan
            interval, target = divmod(entry * len(self.columns) + column, len(self.targets))
            faults[first + interval, target] = fault

        for position, why in parsed.faults.items():
            entry, column = divmod(position, len(self.columns))
            cell = int(rows[present[entry]]), int(self.columns[column])
            flag(int(present[entry]), column, partial(self.table.cell_problem, *cell, why))
        broken = self.table.slipped_rows(rows[present], self.columns)
        for row in self.unsure_rows.intersection(rows.tolist() if self.unsure_rows else ()):
            broken[row] = self.table.problem(row, *UNSURE_PASS)
        for entry in np.flatnonzero(np.isin(rows, list(broken))).tolist() if broken else ():
            for column in range(len(self.columns)):
                flag(entry, column, partial(broken.__getitem__, int(rows[entry])))
        return Block(values.reshape(-1, len(self.targets)), faults, estimated), values.nbytes

    def _cell(self, interval: int, column: int) -> tuple[int, int]:
        if self.rows.ndim == 1:
            return int(self.rows[interval]), int(self.columns[column])
        return int(self.rows[interval, column]), int(self.columns[0])

    def problem(self, interval: int, column: int, message: str, fix: str = "") -> Problem:
        row, table_column = self._cell(interval, column)
        if row < 0:
            return Problem(self.name, "", message, fix)
        return self.table.cell_problem(row, table_column, message, fix)

    def tell_apart(self, interval: int, other: int) -> str | None:
        return (
            self.selector if self.rows.ndim > 1 else self.selector_for(self.rows[[interval, other]])
        )

    def selector_for(self, pair: Ints) -> str | None:
        for column in sorted(set(edge_columns(len(self.table.columns))) - set(self.columns)):
            first, second = self.table.cells(pair, [column]).to_pylist()
            if first != second and first[:1].isalpha():
                return f"where = {{ {quoted(self.table.columns[column])} = {quoted(tidy(first))} }}"
        return None
