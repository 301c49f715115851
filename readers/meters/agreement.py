"""Where a table has a register beside its interval values, the two must agree.

The register also tells what the values leave open: that a blank is 0, what a missing row held, and
that a value belongs to the time before its stamp.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import quoted
from fairfeeder.readers.meters.registers import MOST_KW_OF_A_HOME
from fairfeeder.readers.series.meanings import meaning_of
from fairfeeder.readers.series.parts import ComputedPart, Part, TablePart, part_of
from fairfeeder.readers.series.units import Unit, unit_in
from fairfeeder.readers.tables import Table, is_missing
from fairfeeder.readers.tables.header import edge_columns
from fairfeeder.readers.timegrid import DAY, HOUR, local_label

_KWH = Unit("kWh", "energy", 1.0)
_SAMPLE_ROWS = 2000
_LONGEST_SPAN = 35 * DAY
_COARSEST_VALUE_KWH = 0.01
_FAR_APART = 0.1


@dataclass(frozen=True)
class _Pairing:
    """One meter's values, and the spans between the readings of the register that counts them."""

    header: str
    kwh: Floats
    estimated: Bools
    edges: Ints
    """Span `k` holds the intervals from `edges[k]` up to `edges[k + 1]`."""
    counted_kwh: Floats
    tolerance_kwh: Floats
    resolution_kwh: float
    closes: bool
    """Whether a reading is that at the end of its row's interval."""

    @property
    def lacking_kwh(self) -> Floats:
        total = np.concatenate([[0.0], np.cumsum(np.nan_to_num(self.kwh))])
        return self.counted_kwh - np.diff(total[self.edges])

    @property
    def agreement(self) -> float:
        """Of the spans in which the register moved, the share that the values explain."""
        moved = self.counted_kwh > self.tolerance_kwh
        agrees = np.abs(self.lacking_kwh) <= self.tolerance_kwh
        return float(agrees[moved].mean()) if moved.any() else 0.0


class Registers:
    """The columns of a table that were not chosen, and that may be registers."""

    def __init__(self, table: Table, rows: Ints, unused: Sequence[int], timezone: str) -> None:
        self._table, self._timezone = table, timezone
        self.warnings: list[str] = []
        self.counts_backwards = False
        """Whether some values are plainly those since the reading in the row before."""
        self.opens_with_a_reading = False
        picked = rows[:: len(rows) // _SAMPLE_ROWS + 1] if len(rows) > 20 * _SAMPLE_ROWS else rows
        self._columns = [at for at in unused if self._may_be_one(picked, at)]

    def _may_be_one(self, rows: Ints, column: int) -> bool:
        header = self._table.columns[column]
        if (unit := unit_in(header)) and unit.kind != "energy":
            return False
        first = self._table.cells(rows[:1], [column]).to_pylist()[0].strip()
        if first[:1].isalpha() and not is_missing(first):
            return False
        values = self._numbers(rows, column)
        return len(np.unique(values[~np.isnan(values)])) > 1

    def _numbers(self, rows: Ints, column: int) -> Floats:
        """A register's 512.345 could be read two ways, so the values beside it show the mark."""
        every = edge_columns(len(self._table.columns))
        return self._table.parse(rows, np.array([column]), among=np.array(every)).values.ravel()

    def reconciled(self, part: Part) -> list[Part]:
        """The part, with each meter that its register corrects as a part of its own."""
        if not self._columns or not isinstance(part, TablePart) or part.origin.cumulative:
            return [part]
        mended = [self._mended(part, column) for column in range(len(part.targets))]
        as_read = np.array([each is None for each in mended])
        rest = [part if as_read.all() else part_of(part, as_read)] if as_read.any() else []
        return [*rest, *filter(None, mended)]

    def _mended(self, part: TablePart, column: int) -> Part | None:
        rows = part.rows if part.rows.ndim == 1 else part.rows[:, column]
        own, block = np.flatnonzero(rows >= 0), part.load(0, len(part.starts))
        starts, ends = part.starts[own], part.ends[own]
        if len(own) < 2 or (starts[1:] < ends[:-1]).any():
            return None
        kwh = block.values[own, column] * (ends - starts) / HOUR
        flags = (
            np.zeros(len(own), bool) if block.estimated is None else block.estimated[own, column]
        )
        found = [
            each for at in self._columns for each in self._pairings(part, rows[own], at, kwh, flags)
        ]
        if not found:
            return None
        best = max(
            found, key=lambda each: (each.agreement, each.closes == part.origin.stamped_at_end)
        )
        if best.agreement < 0.5:
            self._doubt_a_namesake(part, kwh, found)
            return None
        if best.closes and not part.origin.stamped_at_end:
            self.counts_backwards = True
            self.opens_with_a_reading |= bool(np.isnan(kwh[0]) and best.edges[0] == 1)
        return self._corrected(part, column, starts, ends, best)

    def _pairings(
        self, part: Part, rows: Ints, column: int, kwh: Floats, estimated: Bools
    ) -> list[_Pairing]:
        header = self._table.columns[column]
        unit = unit_in(header) or (part.unit if part.unit.kind == "energy" else _KWH)
        readings = self._numbers(rows, column) * unit.scale
        read = np.flatnonzero(~np.isnan(readings))
        counted = np.diff(readings[read])
        if not len(counted) or (counted < 0).sum() > 1 + len(counted) / 50:
            return []
        resolution = _resolution(readings[read])
        step = _resolution(kwh[~np.isnan(kwh)])
        # A register that is coarser than the values lags them by up to its last place.
        lag = resolution * (
            1.001 if resolution > step or resolution <= _COARSEST_VALUE_KWH else 0.5
        )
        tolerance = lag + np.diff(read) * min(step, _COARSEST_VALUE_KWH) / 2
        return [
            _Pairing(header, kwh, estimated, read + closes, counted, tolerance, resolution, closes)
            for closes in (False, True)
        ]

    def _doubt_a_namesake(self, part: Part, kwh: Floats, found: list[_Pairing]) -> None:
        """A register that is named as this flow's, and counts something else."""
        own = meaning_of(part.origin.label)
        if not own.flow or own.is_cumulative or not (np.diff(kwh) < 0).any():
            return
        for header, pairing in {each.header: each for each in found}.items():
            said = meaning_of(header)
            is_alike = (said.flow, said.register) == (own.flow, own.register) and not said.is_aside
            if not (said.is_cumulative and is_alike):
                continue
            counted, lacking = pairing.counted_kwh.sum(), pairing.lacking_kwh.sum()
            message = (
                f"{quoted(part.origin.label)} adds up to {counted - lacking:,.1f} kWh, but "
                f"register {quoted(header)} counted {counted:,.1f}."
            )
            is_far = abs(lacking) > _FAR_APART * counted + pairing.tolerance_kwh.max()
            is_whole = (pairing.counted_kwh >= 0).all() and len(kwh) * part.longest > (
                part.ends[-1] - part.starts[0]
            ) * (1 - _FAR_APART / 2)
            if (
                is_far
                and is_whole
                and not np.isnan(kwh).any()
                and part.origin.channel.said != "key"
            ):
                fix = "Compare both with a bill, and name the right one with `{}_column`."
                way = "export" if part.origin.channel.flow == "export" else "import"
                raise InputError(Problem(part.name, "", message, fix.format(way)))
            self.warnings.append(f"{part.name}: {message} It was read as it stands.")

    def _corrected(
        self, part: Part, column: int, starts: Ints, ends: Ints, pairing: _Pairing
    ) -> Part | None:
        # Time that no row covers becomes a blank interval, and lies in the span of the row after.
        gaps = np.flatnonzero(starts[1:] > ends[:-1]) + 1
        span = np.searchsorted(pairing.edges, np.arange(len(starts)), "right") - 1
        span = np.insert(span, gaps, span[gaps - (not pairing.closes)])
        starts, ends = np.insert(starts, gaps, ends[gaps - 1]), np.insert(ends, gaps, starts[gaps])
        kwh, flags = np.insert(pairing.kwh, gaps, np.nan), np.insert(pairing.estimated, gaps, False)
        count = len(pairing.counted_kwh)
        is_inside, span = (span >= 0) & (span < count), np.clip(span, 0, count - 1)

        def total(values: Floats | Ints | Bools) -> Floats:
            return np.bincount(span, values * is_inside, count).astype(float)

        is_blank, counted, lacking = np.isnan(kwh), pairing.counted_kwh, pairing.lacking_kwh
        seconds, blank_seconds = total(ends - starts), total((ends - starts) * is_blank)
        is_sound = (counted >= 0) & (counted <= MOST_KW_OF_A_HOME * seconds / HOUR)
        is_sound &= seconds <= _LONGEST_SPAN
        is_off = np.abs(lacking) > pairing.tolerance_kwh
        fills = is_sound & (blank_seconds > 0) & ~(is_off & (lacking < 0))
        scales = is_sound & is_off & ~fills & (counted > 0) & (counted > lacking)
        filled, scaled = is_inside & fills[span] & is_blank, is_inside & scales[span] & ~is_blank
        if not (filled.any() or scaled.any()):
            return None
        rest = np.where(lacking > pairing.resolution_kwh / 2, lacking, 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            kwh = np.where(filled, (rest / blank_seconds)[span] * (ends - starts), kwh)
            kwh = np.where(scaled, kwh * (counted / (counted - lacking))[span], kwh)
        if scaled.any():
            self.warnings.append(
                f"{part.name}: the values do not add up to what register {quoted(pairing.header)} "
                f"counted, first from {local_label(int(starts[scaled.argmax()]), self._timezone)}. "
                "They were scaled to the register, and count as estimates."
            )
        flags = flags | scaled | (filled & (rest > 0)[span])
        targets, values = part.targets[column : column + 1], kwh.round(9)[:, None]
        origin = replace(part.origin, cumulative=False)
        return ComputedPart(
            part.name, starts, ends, targets, _KWH, values, flags[:, None], origin=origin
        )


def _resolution(values: Floats) -> float:
    """The last decimal place that is used."""
    steps = (10.0**-digits for digits in range(6))
    return next((s for s in steps if np.allclose(values / s, np.round(values / s), 0, 1e-4)), 1e-6)
