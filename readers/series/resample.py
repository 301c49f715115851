"""Parts of a series onto the time grid, with energy conserved and short gaps filled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import PurePath

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import Problem
from fairfeeder.readers.meters.nights import nights
from fairfeeder.readers.series.clock import occurrence
from fairfeeder.readers.series.parts import Block, Part, differ
from fairfeeder.readers.series.resampled import SHOWN_FAULTS, Resampled
from fairfeeder.readers.timegrid import DAY, MINUTE, Period, local_label, wall_clock

_MEASURED = 2**24
"""Added to a value's rank: any measured value replaces any estimate."""


@dataclass(frozen=True)
class ResamplingRules:
    floors: Floats
    """The lowest value for each column."""
    max_gap_seconds: int = 0
    known_until: float = np.inf
    """Nothing that ends later is used."""
    fillable: Bools | None = None
    """The columns whose gaps may be filled, if not all."""
    clips: bool = True
    """Whether what lies between a finite floor and 0 becomes 0."""
    sleeps_at_night: bool = False
    may_omit_repeats: bool = False


@dataclass(frozen=True)
class _Stretch:
    part: Part
    first: int
    stop: int
    usable: Ints
    """Which of the part's intervals, counted from `first`, lie in the window and are known."""


def resample(parts: Sequence[Part], period: Period, rules: ResamplingRules) -> Resampled:
    """The mean of each interval."""
    margin = rules.max_gap_seconds + 1 if rules.max_gap_seconds else 0
    found = _resample(parts, period, rules, margin, with_nights=False)
    if not rules.sleeps_at_night:
        return found
    has = np.zeros(len(rules.floors), bool)
    for part in parts:
        has[part.targets] = True
    # Only the days around a gap show whether it is a night.
    if "filled" in found.tallies or (found.gaps.any(axis=0) & has).any():
        return _resample(parts, period, rules, max(margin, 2 * DAY), with_nights=True)
    return found


def _resample(
    parts: Sequence[Part], period: Period, rules: ResamplingRules, margin: int, with_nights: bool
) -> Resampled:
    grid = period.edges
    stretches = list(_stretches(parts, grid[0] - margin, grid[-1] + margin, rules.known_until))
    if not stretches:
        return Resampled.nothing(len(period), len(rules.floors))
    stretches.sort(key=lambda stretch: -stretch.part.origin.delivery)
    edges = [grid]
    for stretch in stretches:
        at = stretch.first + stretch.usable
        edges += [stretch.part.starts[at], stretch.part.ends[at]]
    canvas = _Canvas(np.unique(np.concatenate(edges)), period, rules)
    for index, stretch in enumerate(stretches):
        if not (index and canvas.lay_on_free_cells(stretch)):
            canvas.lay(stretch, is_first=index == 0)
    result, fine, faulty = canvas.result, canvas.fine, canvas.faulty
    if faulty.any():
        result.values[faulty] = np.nan
    if with_nights:
        span = min(int(p.starts[0]) for p in parts), max(int(p.ends.max()) for p in parts)
        dark = nights(result.values, np.isnan(result.values) & ~faulty, fine, period.timezone, span)
        dark &= (fine[1:] <= rules.known_until)[:, None]
        result.values[dark] = 0.0
        result.count("dark", dark & canvas.in_period[:, None], fine)
    if rules.max_gap_seconds:
        canvas.fill()

    cuts = np.searchsorted(fine, grid)
    own = slice(cuts[0], cuts[-1])
    values, estimated = result.values[own], result.estimated
    gaps = np.isnan(values) & ~faulty[own]
    estimated = None if estimated is None else estimated[own]
    if len(values) > len(period):
        shares = np.diff(fine[cuts[0] : cuts[-1] + 1])[:, None] / period.seconds
        values = np.add.reduceat(values * shares, cuts[:-1] - cuts[0])
        gaps = np.logical_or.reduceat(gaps, cuts[:-1] - cuts[0])
        if estimated is not None:
            estimated = np.logical_or.reduceat(estimated, cuts[:-1] - cuts[0])
    result.values, result.gaps = values, gaps
    result.estimated = None if estimated is None else estimated & ~np.isnan(values)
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


class _Canvas:
    """A grid so fine that every value is constant between two neighbours of its edges."""

    def __init__(self, fine: Ints, period: Period, rules: ResamplingRules) -> None:
        self.fine, self._period, self._rules = fine, period, rules
        # Memory that is never written costs nothing, and one part often brings the whole array.
        shape = len(fine) - 1, len(rules.floors)
        self.faulty = np.zeros(shape, bool)
        self.result = Resampled(np.empty(shape), self.faulty)
        self._ranks = np.zeros(shape, np.int32)
        """Of the value in each cell, less that of a measured value of the first part."""
        self._top = 0
        self._names: dict[int, str] = {}

    @cached_property
    def in_period(self) -> Bools:
        starts = self.fine[:-1]
        return (starts >= self._period.first_second) & (starts < self._period.edges[-1])

    def lay_on_free_cells(self, stretch: _Stretch) -> bool:
        """A quick `lay`, for a file of one meter that meets no other. Gives whether it was one."""
        part = stretch.part
        if part.flawless is None:
            return False
        first, stop = stretch.first + stretch.usable[0], stretch.first + stretch.usable[-1] + 1
        low, high = self.fine.searchsorted((part.starts[first], part.ends[stop - 1]))
        cells = slice(low, high), part.targets[0]
        is_free = np.isnan(self.result.values[cells]).all() and not self.faulty[cells].any()
        if high - low != stop - first or not is_free:
            return False
        rank = part.origin.delivery - self._top
        self.result.values[cells], self._ranks[cells] = part.flawless[first:stop, 0], rank
        self._names[rank] = part.name
        return True

    def lay(self, stretch: _Stretch, is_first: bool) -> None:
        """Write a part's values, checking them and any that they meet. The latest come first."""
        part, first, usable, result = stretch.part, stretch.first, stretch.usable, self.result
        block = part.load(first, stretch.stop)
        starts, ends = part.starts[first : stretch.stop], part.ends[first : stretch.stop]
        needed = np.zeros(len(starts), bool)
        needed[usable] = True
        needed &= (ends > self._period.first_second) & (starts < self._period.edges[-1])
        self._top = part.origin.delivery if is_first else self._top
        rank = part.origin.delivery - self._top
        self._names[rank] = part.name
        values, estimated = block.values, block.estimated
        bad = self._check(stretch, block, needed, rank)
        if estimated is not None and result.estimated is None:
            result.estimated = np.zeros(self.faulty.shape, bool)

        low, high = (
            np.searchsorted(self.fine, starts[usable]),
            np.searchsorted(self.fine, ends[usable]),
        )
        rows = np.repeat(usable, high - low)
        slots = np.arange(len(rows)) + np.repeat(high - np.cumsum(high - low), high - low)
        on_the_grid = is_first and len(rows) == len(values) == len(self.faulty)
        on_the_grid = on_the_grid and estimated is None and bool((slots == rows).all())
        if on_the_grid and np.array_equal(part.targets, np.arange(self.faulty.shape[1])):
            result.values, self.faulty[:] = values, bad
            return
        if is_first:
            result.values.fill(np.nan)
        if on_the_grid:
            result.values[:, part.targets], self.faulty[:, part.targets] = values, bad
            return

        layers = occurrence(slots)
        if is_first and estimated is None and not layers.any():
            cells = np.ix_(slots, part.targets)
            result.values[cells], self.faulty[cells] = values[rows], bad[rows]
            return
        for layer in range(layers.max() + 1):
            row, slot = rows[layers == layer], slots[layers == layer]
            is_estimate = np.zeros((1, 1), bool) if estimated is None else estimated[row]
            clash = self._write(part, slot, values[row], bad[row], rank, is_estimate)
            for at in np.flatnonzero(clash.any(axis=1) & needed[row]).tolist():
                rival = int(rows[slots == slot[at]][0])
                cell = first + int(row[at]), int(clash[at].argmax())
                when = local_label(self.fine[slot[at]], self._period.timezone)
                result.add_fault(partial(_clash, part, *cell, first + rival, when))

    def _write(
        self, part: Part, slots: Ints, new: Floats, bad: Bools, delivery: int, is_estimate: Bools
    ) -> Bools:
        """The higher rank wins. Gives where the new values meet others of their own rank."""
        result, cells = self.result, np.ix_(slots, part.targets)
        old, old_rank, was_faulty = result.values[cells], self._ranks[cells], self.faulty[cells]
        rank = delivery - _MEASURED * is_estimate
        is_free = np.isnan(old) & ~was_faulty
        wins = (~np.isnan(new) | bad) & (is_free | (rank > old_rank))
        ties, differs = ~is_free & (rank == old_rank), differ(new, old)
        result.values[cells] = np.where(wins, new, old)
        self._ranks[cells] = np.where(wins, rank, old_rank)
        self.faulty[cells] = np.where(wins, bad, was_faulty | (ties & (differs | bad)))
        if result.estimated is not None:
            result.estimated[cells] = np.where(wins, is_estimate, result.estimated[cells])
        if (changed := differs & ~ties & self.in_period[slots, None]).any():
            confirmed = changed & (np.minimum(rank, old_rank) < -_MEASURED // 2)
            result.count("confirmed", confirmed, self.fine[slots], part.targets)
            if (replaced := changed & ~confirmed).any():
                ranks = int(old_rank[replaced][0]), delivery
                files = " replaces ".join(PurePath(self._names[each]).name for each in ranks)
                result.count("replaced", replaced, self.fine[slots], part.targets, files)
        return differs & ties

    def _check(self, stretch: _Stretch, block: Block, needed: Bools, rank: int) -> Bools:
        """The cells that cannot be used. Slightly negative values are clipped."""
        part, first, values, result = stretch.part, stretch.first, block.values, self.result
        starts, ends = part.starts[first : stretch.stop], part.ends[first : stretch.stop]

        def matters(row: int, column: int) -> bool:
            """Not if a later delivery has mended it."""
            if not needed[row] or rank == 0:
                return bool(needed[row])
            cell = np.searchsorted(self.fine, starts[row]), part.targets[column]
            return bool(np.isnan(result.values[cell]) or self._ranks[cell] <= rank)

        bad = np.zeros(values.shape, bool)
        for (interval, column), describe in block.faults.items():
            bad[interval - first, column] = True
            if matters(interval - first, column):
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
        floors = self._rules.floors
        if np.isfinite(floors[0]) and (negative := values < 0).any():
            too_low = values < floors[part.targets]
            cells = np.argwhere(too_low & needed[:, None])
            for row, column in cells[:SHOWN_FAULTS].tolist():
                when = local_label(starts[row], self._period.timezone)
                message = f"The value for {when} is negative ({values[row, column]:g} kW)."
                if matters(row, column):
                    result.add_fault(
                        partial(part.problem, first + row, column, message, _if_signed(part))
                    )
            result.fault_count += max(len(cells) - SHOWN_FAULTS, 0)
            if self._rules.clips:
                result.count("clipped", negative & ~too_low & needed[:, None], starts, part.targets)
            values[negative if self._rules.clips else too_low] = 0.0
            bad |= too_low
        return bad

    def fill(self) -> None:
        """Join the neighbours of each short gap by a line. Faults are never papered over."""
        result, fine, rules = self.result, self.fine, self._rules
        missing = np.isnan(result.values)
        # Readings that all stand alone are not gaps but a longer step, whose energy is another.
        sparse = (missing[1:] | missing[:-1]).all(axis=0) & ((~missing).sum(axis=0) > 3)
        sparse |= False if rules.fillable is None else ~rules.fillable
        columns = np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0) & ~sparse)
        if not len(columns):
            return
        values, gaps = result.values[:, columns], (missing & ~self.faulty)[:, columns]
        count = len(values)
        index = np.arange(count)[:, None]
        before = np.maximum.accumulate(np.where(gaps, -1, index))
        after = np.minimum.accumulate(np.where(gaps, count, index)[::-1])[::-1]
        is_short = fine[after] - fine[before + 1] <= rules.max_gap_seconds
        slot, column = np.nonzero(gaps & (before >= 0) & (after < count) & is_short)
        left, right = before[slot, column], after[slot, column]
        middle = (fine[:-1] + fine[1:]) / 2
        share = (middle[slot] - middle[left]) / (middle[right] - middle[left])
        is_held = np.zeros(len(slot), bool)
        if rules.may_omit_repeats:
            # Such a series never gives a price twice running, and gives each day's first.
            days = wall_clock(fine, self._period.timezone) // DAY
            repeats = (np.diff(values, axis=0) == 0) & (np.diff(days[:-1]) == 0)[:, None]
            is_held = (days[left] == days[right - 1]) & ~repeats.any()
            share[is_held] = 0.0
        line = values[left, column] * (1 - share) + values[right, column] * share
        result.values[slot, columns[column]] = line
        for event, chosen in (("held", is_held), ("filled", ~is_held)):
            where = np.zeros(gaps.shape, bool)
            where[slot, column] = chosen & ~np.isnan(line) & self.in_period[slot]
            result.count(event, where, fine, columns)  # type: ignore[arg-type]


def _if_signed(part: Part) -> str:
    flow = part.origin.channel.flow
    if flow == "demand":
        return "A signed net flow belongs under [measurements.grid]."
    if flow in ("import", "export"):
        return "If the column is a signed net flow, name it with `column`."
    return "It must be 0 or more."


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
    if selector and part.origin.channel.flow in ("demand", "import", "export", "net"):
        fix = (
            "If the rows are one meter's registers or directions, list them in `import_column` and "
            f"`export_column` of [measurements.grid]. If not: {fix}"
        )
    message = f"This is a duplicate: there is already a different value for {when}."
    return part.problem(interval, column, message, fix)
