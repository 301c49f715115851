"""Values of a large long table, gathered from the file for the period that is asked for."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import quoted
from fairfeeder.readers.series.cache import SizedCache
from fairfeeder.readers.series.long_rows import LongRows, Slice
from fairfeeder.readers.series.parts import (
    DUPLICATE,
    UNSURE_PASS,
    Block,
    Part,
    apply_quality,
    differ,
)
from fairfeeder.readers.series.quality import read_quality
from fairfeeder.readers.series.units import fits_cell
from fairfeeder.readers.tables import capped

WINDOW_CELLS = 32_000_000
_MOST_FAULTS = 200_000

_windows: SizedCache[Block] = SizedCache(capacity=300 * 2**20, at_least=2)


@dataclass(frozen=True)
class Extents:
    """Each slice's position, and the lowest and the highest number of a stamp in it."""

    positions: Ints
    lowest: Ints
    highest: Ints

    def holding(self, keys: Bools) -> set[int]:
        before = np.concatenate([[0], np.cumsum(keys)])
        return set(self.positions[before[self.highest + 1] > before[self.lowest]].tolist())


@dataclass(frozen=True, eq=False)
class StreamedPart(Part):
    rows: LongRows
    extents: Extents
    slot_of: Ints
    """Each stamp's interval, and in the repeated hour its second one; else -1."""
    direction: int
    _held: list[tuple[int, int]] = field(default_factory=lambda: [(0, 0)])
    _token: object = field(default_factory=object)

    def raw(self, first: int, stop: int) -> Block:
        start, end = self._held[0]
        if not start <= first <= stop <= end:
            # Where every slice has to be read anyway, the next days come with these.
            ahead = min(max(stop, first + WINDOW_CELLS // len(self.targets)), len(self.starts))
            needed, more = (self.extents.holding(self._keys(first, at)) for at in (stop, ahead))
            start, end = self._held[0] = first, ahead if len(more) <= 2 * len(needed) else stop
        block = _windows.get((self._token, start, end), partial(self._gather, start, end))
        faults = {at: why for at, why in block.faults.items() if first <= at[0] < stop}
        own = slice(first - start, stop - start)
        estimated = None if block.estimated is None else block.estimated[own]
        return Block(block.values[own].copy(), faults, estimated)

    def _keys(self, first: int, stop: int) -> Bools:
        return np.any((self.slot_of >= first) & (self.slot_of < stop), axis=1)

    def _gather(self, first: int, stop: int) -> tuple[Block, int]:
        window = _Window(self, first, stop)
        keys = self._keys(first, stop)
        for piece in self.rows.read(self.extents.holding(keys)):
            window.add(piece, np.flatnonzero(keys[piece.keys]))
        return window.finished(), window.values.nbytes

    def problem(self, interval: int, column: int, message: str, fix: str = "") -> Problem:
        household = self.rows.households[self.targets[column]]
        return Problem(self.name, f"household {quoted(household)}", message, fix)


class _Window:
    def __init__(self, part: StreamedPart, first: int, stop: int) -> None:
        self._part, self._first = part, first
        self.values = np.full((stop - first, len(part.targets)), np.nan)
        has_flags = part.rows.selection.quality[0] >= 0
        self._estimated = np.zeros(self.values.shape, bool) if has_flags else None
        self._faults: dict[tuple[int, int], Problem] = {}
        self._column_of = np.full(len(part.rows.households), -1)
        self._column_of[part.targets] = np.arange(len(part.targets))
        self._repeated: dict[tuple[int, ...], list[tuple[float, Problem | None, str]]] = {}
        """The rows of the repeated hour, by both intervals and column: value, fault and place."""

    def add(self, piece: Slice, chosen: Ints) -> None:
        part, table, columns = self._part, piece.table, self._part.rows.selection.values
        chosen = chosen[self._column_of[piece.targets[chosen]] >= 0]
        if not len(chosen):
            return
        rows, keys = piece.rows[chosen], piece.keys[chosen]
        targets = self._column_of[piece.targets[chosen]]
        parsed = table.parse(rows, columns, partial(fits_cell, part.unit))
        if self._estimated is not None:
            flags = read_quality(table, rows, part.rows.selection.quality)[:, 0]
            is_estimate = apply_quality(parsed.values, flags)
            for slots in part.slot_of[keys].T - self._first:
                marked = is_estimate & (slots >= 0) & (slots < len(self.values))
                self._estimated[slots[marked], targets[marked]] = True
        faults = {
            at: table.cell_problem(int(rows[at]), int(columns[0]), why)
            for at, why in parsed.faults.items()
        }
        for row, problem in table.slipped_rows(rows, columns).items():
            faults[int(np.searchsorted(rows, row))] = problem
        twice = part.slot_of[keys, 1] >= 0
        for at in np.flatnonzero(twice).tolist():
            entry = float(parsed.values[at]), faults.pop(at, None), table.place(int(rows[at]))
            self._repeated.setdefault(
                (*part.slot_of[keys[at]].tolist(), int(targets[at])), []
            ).append(entry)
        slots = part.slot_of[keys, 0]
        for at, problem in faults.items():
            self._flag(int(slots[at]), int(targets[at]), problem)
        for at in self._write(slots, targets, np.where(twice, np.nan, parsed.values)).tolist():
            problem = table.problem(int(rows[at]), *DUPLICATE)
            self._flag(int(slots[at]), int(targets[at]), problem)

    def _write(self, slots: Ints, targets: Ints, values: Floats) -> Ints:
        """Gives the entries that meet another value for their interval."""
        entries = np.flatnonzero(~np.isnan(values))
        cells = (slots[entries] - self._first) * self.values.shape[1] + targets[entries]
        flat, new = self.values.reshape(-1), values[entries]
        clash = differ(new, flat[cells])
        flat[cells] = new
        return entries[clash | differ(new, flat[cells])]

    def _flag(self, slot: int, target: int, problem: Problem) -> None:
        if 0 <= slot - self._first < len(self.values):
            self._faults.setdefault((slot, target), problem)
        if len(self._faults) > _MOST_FAULTS:
            raise InputError(capped(self._faults.values()))

    def finished(self) -> Block:
        name, direction = self._part.name, self._part.direction
        for (*slots, target), entries in self._repeated.items():
            if len(entries) != 2 or not direction:
                place = entries[0][2]
                entries = [(np.nan, Problem(name, place, *UNSURE_PASS), place)] * 2
            for slot, (value, fault, _) in zip(slots, entries[:: direction or 1], strict=True):
                if fault:
                    self._flag(slot, target, fault)
                elif 0 <= slot - self._first < len(self.values):
                    if differ(np.array(value), self.values[slot - self._first, target]):
                        self._flag(slot, target, Problem(name, entries[0][2], *DUPLICATE))
                    self.values[slot - self._first, target] = value
        for slot, target in self._faults:
            self.values[slot - self._first, target] = np.nan
        return Block(
            self.values,
            {at: partial(replace, why) for at, why in self._faults.items()},
            self._estimated,
        )
