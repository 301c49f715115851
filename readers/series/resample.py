"""Parts of a series onto the time grid, with energy conserved and short gaps filled."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import Problem
from fairfeeder.readers.series.clock import occurrence
from fairfeeder.readers.series.parts import Part, differ
from fairfeeder.readers.timegrid import MINUTE, Period, local_label

SHOWN_FAULTS = 20


@dataclass
class Resampled:
    values: Floats
    """NaN in an interval that the series does not cover in full."""
    problems: list[Problem] = field(default_factory=list)
    """The first few cells that cannot be used, which count as missing."""
    fault_count: int = 0
    clipped: int = 0
    filled: int = 0
    first_filled: tuple[int, int] | None = None
    """A moment and a column."""
    gaps: Bools | None = None
    """Where values are missing for another reason than a fault."""

    def add_fault(self, describe: Callable[[], Problem], count: int = 1) -> None:
        self.fault_count += count
        if len(self.problems) < SHOWN_FAULTS and (problem := describe()) not in self.problems:
            self.problems.append(problem)


@dataclass(frozen=True)
class _Stretch:
    part: Part
    first: int
    stop: int
    usable: Ints
    """Which of the part's intervals, counted from `first`, lie in the window and are known."""


def resample(
    parts: Sequence[Part],
    period: Period,
    floors: Floats,
    max_gap_seconds: int = 0,
    known_until: float = np.inf,
) -> Resampled:
    """The mean of each interval. `floors` has the lowest value for each column; what lies between
    it and 0 is clipped to 0, unless it is infinite. Nothing that ends after `known_until` is used.
    """
    grid = period.edges
    margin = max_gap_seconds + 1 if max_gap_seconds else 0
    stretches = list(_stretches(parts, grid[0] - margin, grid[-1] + margin, known_until))
    edges = [grid]
    for stretch in stretches:
        at = stretch.first + stretch.usable
        edges += [stretch.part.starts[at], stretch.part.ends[at]]
    # Every value is constant between two neighbours of these.
    fine = np.unique(np.concatenate(edges))
    # Memory that is never written costs nothing, and one part often brings the whole array.
    result = Resampled(np.empty((len(fine) - 1, len(floors))))
    if not stretches:
        result.values.fill(np.nan)
    faulty = np.zeros(result.values.shape, bool)
    for index, stretch in enumerate(stretches):
        _lay(stretch, fine, floors, period, result, faulty, is_first=index == 0)
    if faulty.any():
        result.values[faulty] = np.nan
    if max_gap_seconds:
        _fill(result, fine, faulty, max_gap_seconds, period)

    cuts = np.searchsorted(fine, grid)
    values, faulty = result.values[cuts[0] : cuts[-1]], faulty[cuts[0] : cuts[-1]]
    gaps = np.isnan(values) & ~faulty
    if len(values) > len(period):
        shares = np.diff(fine[cuts[0] : cuts[-1] + 1])[:, None] / period.seconds
        values = np.add.reduceat(values * shares, cuts[:-1] - cuts[0])
        gaps = np.logical_or.reduceat(gaps, cuts[:-1] - cuts[0])
    result.values, result.gaps = values, gaps
    return result


def touches(parts: Sequence[Part], period: Period) -> bool:
    return any(_stretches(parts, period.first_second, int(period.edges[-1]), np.inf))


def _stretches(parts: Sequence[Part], start: int, end: int, known: float) -> Iterator[_Stretch]:
    for part in parts:
        if part.starts[0] >= end or part.starts[-1] + part.longest <= start:
            continue
        first, stop = np.searchsorted(part.starts, [start - part.longest + 1, end]).tolist()
        ends = part.ends[first:stop]
        usable = np.flatnonzero((ends > start) & (ends <= known))
        if len(usable):
            yield _Stretch(part, first, stop, usable)


def _lay(
    stretch: _Stretch,
    fine: Ints,
    floors: Floats,
    period: Period,
    result: Resampled,
    faulty: Bools,
    is_first: bool,
) -> None:
    """Write a part's values into the fine grid, checking them and any that they meet there."""
    part, first, usable = stretch.part, stretch.first, stretch.usable
    block = part.load(first, stretch.stop)
    values = block.values
    starts, ends = part.starts[first : stretch.stop], part.ends[first : stretch.stop]
    needed = np.zeros(len(values), bool)
    needed[usable] = True
    needed &= (ends > period.first_second) & (starts < period.edges[-1])

    bad = np.zeros(values.shape, bool)
    for (interval, column), describe in block.faults.items():
        bad[interval - first, column] = True
        if needed[interval - first]:
            result.add_fault(describe)
    if part.unit.kind == "energy":
        for column, rows in _coarser_columns(values, starts, ends):
            bad[rows, column] = True
            if needed[rows].any():
                minutes = (starts[rows[1]] - starts[rows[0]]) / MINUTE
                message = (
                    f"These readings come every {minutes:g} minutes, the others more often, "
                    "so it is not clear what time each covers."
                )
                fix = "Put meters with a step of their own in another file."
                cell = first + int(rows[0]), column
                result.add_fault(partial(part.problem, *cell, message, fix), len(rows))
    if np.isfinite(floors[0]) and (negative := values < 0).any():
        too_low = values < floors[part.targets]
        rows, columns = np.nonzero(too_low & needed[:, None])
        for row, column in np.column_stack([rows, columns])[:SHOWN_FAULTS].tolist():
            when = local_label(starts[row], period.timezone)
            message = f"The value for {when} is negative ({values[row, column]:g} kW)."
            fix = "Give demand and PV apart, each as a positive number."
            result.add_fault(partial(part.problem, first + row, column, message, fix))
        result.fault_count += max(len(rows) - SHOWN_FAULTS, 0)
        result.clipped += int((negative & ~too_low)[needed].sum())
        values[negative] = 0.0
        bad |= too_low

    low, high = np.searchsorted(fine, starts[usable]), np.searchsorted(fine, ends[usable])
    rows = np.repeat(usable, high - low)
    slots = np.arange(len(rows)) + np.repeat(high - np.cumsum(high - low), high - low)
    on_the_grid = is_first and len(rows) == len(values) == len(faulty) and (slots == rows).all()
    if on_the_grid and np.array_equal(part.targets, np.arange(len(floors))):
        result.values, faulty[:] = values, bad
        return
    if is_first:
        result.values.fill(np.nan)
    if on_the_grid:
        result.values[:, part.targets], faulty[:, part.targets] = values, bad
        return

    layers = occurrence(slots)
    for layer in range(layers.max() + 1):
        row, slot = rows[layers == layer], slots[layers == layer]
        cells = np.ix_(slot, part.targets)
        new, old = values[row], result.values[cells]
        clash = differ(new, old)
        result.values[cells] = np.where(np.isnan(old), new, old)
        faulty[cells] |= clash | bad[row]
        for at in np.flatnonzero(clash.any(axis=1) & needed[row]).tolist():
            rival = int(rows[slots == slot[at]][0])
            cell = first + int(row[at]), int(clash[at].argmax())
            when = local_label(fine[slot[at]], period.timezone)
            result.add_fault(partial(_clash, part, *cell, first + rival, when))


def _coarser_columns(values: Floats, starts: Ints, ends: Ints) -> Iterator[tuple[int, Ints]]:
    """The columns with a reading only in every second, third or further row, and those rows."""
    present = ~np.isnan(values)
    alone = ~(present[1:] & present[:-1]).any(axis=0) & (present.sum(axis=0) > 3)
    for column in np.flatnonzero(alone).tolist():
        rows = np.flatnonzero(present[:, column])
        steps = np.diff(starts[rows])
        if steps.min() == np.median(steps) > ends[rows[0]] - starts[rows[0]]:
            yield column, rows


def _clash(part: Part, interval: int, column: int, rival: int, when: str) -> Problem:
    selector = part.tell_apart(rival, interval)
    fix = f"Select rows, as with {selector}." if selector else "Keep one, or select with `where`."
    message = f"This is a duplicate: there is already a different value for {when}."
    return part.problem(interval, column, message, fix)


def _fill(result: Resampled, fine: Ints, faulty: Bools, longest: int, period: Period) -> None:
    """Join the neighbours of each short gap by a straight line. Faults are never papered over."""
    missing = np.isnan(result.values)
    # Readings that all stand alone are not gaps but a longer step, whose energy is another.
    sparse = (missing[1:] | missing[:-1]).all(axis=0) & ((~missing).sum(axis=0) > 3)
    columns = np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0) & ~sparse)
    if not len(columns):
        return
    values, gaps = result.values[:, columns], (missing & ~faulty)[:, columns]
    count = len(values)
    index = np.arange(count)[:, None]
    before = np.maximum.accumulate(np.where(gaps, -1, index))
    after = np.minimum.accumulate(np.where(gaps, count, index)[::-1])[::-1]
    fillable = gaps & (before >= 0) & (after < count) & (fine[after] - fine[before + 1] <= longest)
    slot, column = np.nonzero(fillable)
    left, right = before[slot, column], after[slot, column]
    middle = (fine[:-1] + fine[1:]) / 2
    share = (middle[slot] - middle[left]) / (middle[right] - middle[left])
    line = values[left, column] * (1 - share) + values[right, column] * share
    result.values[slot, columns[column]] = line
    counted = (
        ~np.isnan(line) & (fine[slot] >= period.first_second) & (fine[slot] < period.edges[-1])
    )
    result.filled = int(counted.sum())
    if result.filled:
        at = counted.argmax()
        result.first_filled = int(fine[slot[at]]), int(columns[column[at]])
