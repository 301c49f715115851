"""A long table that is too large to hold.

One pass gathers the outline: the first row of each different stamp. The rules for stamps are
applied to that, and values are streamed again for each period that is asked for.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import quoted
from fairfeeder.readers.series import clock, reader
from fairfeeder.readers.series.day_rows import stack_days
from fairfeeder.readers.series.file_unit import find_unit
from fairfeeder.readers.series.local_stamps import joined_cells
from fairfeeder.readers.series.long_rows import LongLayout, LongRows, find_long_layout
from fairfeeder.readers.series.owners import may_be_long, odd_names
from fairfeeder.readers.series.parts import Part
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.stamps import Stamps, read_stamps
from fairfeeder.readers.series.streamed_part import Extents, StreamedPart
from fairfeeder.readers.series.units import Unit
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table, limits
from fairfeeder.readers.tables.names import tidy
from fairfeeder.readers.tables.slices import Slices, open_slices
from fairfeeder.readers.tables.workbook import Sheet
from fairfeeder.readers.timegrid import HOUR

_READINGS_THAT_SHOW_A_STEP = 200
_HOUSEHOLDS_AT_ONCE = 256
_LEAST_REGISTER_KWH = 100


@dataclass(frozen=True)
class _Outline:
    """A row of `table`, and an entry in each array, for each different stamp."""

    table: Table
    unit: Unit
    counts: Ints
    seen: Bools
    """Stamps by households."""
    extents: Extents


def open_long(
    path: Path, over_bytes: int, settings: FileSettings, request: SeriesRequest
) -> Slices | None:
    """The file's slices, if it is large and long."""
    slices = open_slices(path, over_bytes, **reader.table_options(settings, request.households))
    for _, table in slices.tables() if slices else ():
        if not len(table) or "NEM12" in (*table.titles, *table.columns):
            return None
        return (
            slices
            if may_be_long(stack_days(table, request.households), settings, request)
            else None
        )
    return None


def read_streamed(
    slices: Slices, settings: FileSettings, request: SeriesRequest
) -> reader.SeriesFile:
    found, files = find_long_layout(slices, settings, request), []
    for selection, values in zip(found.layout.selections, found.first_values, strict=True):
        rows = LongRows(slices, found, selection, request.households)
        with suppress(_NoRowsError):
            files.append(_read_selection(rows, found, values, settings, request))
    if not files:
        raise slices.changed()
    return replace(files[0], parts=[part for file in files for part in file.parts])


class _NoRowsError(Exception):
    """Only other feeders' meters have rows of this kind."""


def _read_selection(
    rows: LongRows,
    found: LongLayout,
    first_values: Floats,
    given: FileSettings,
    request: SeriesRequest,
) -> reader.SeriesFile:
    settings = found.settings
    outline = _outline(rows, settings, request)
    stamps, direction = _stamps(outline, rows, settings, request)
    skipped = np.isin(np.arange(len(outline.table)), stamps.rows[stamps.located.skipped])
    for piece in rows.read(outline.extents.holding(skipped)):
        there = piece.rows[skipped[piece.keys]]
        reader.check_skipped_hour(piece.table, there, stamps, rows.layout, settings)
    origin = reader.origin_of(rows.selection, stamps, settings, found.supplier)
    # A closer look costs a pass over the file, so it is kept for values that may be registers.
    is_large = (first_values * outline.unit.scale > _LEAST_REGISTER_KWH).any()
    if origin.cumulative is None and not (is_large or origin.sounds_cumulative):
        origin = replace(origin, cumulative=False)

    real = reader.real_entries(outline.table, stamps)
    steps = _steps(outline.seen, stamps, real)
    parts: list[Part] = []
    for step in np.unique(steps[steps >= 0]):
        has_stamp = np.any(outline.seen, axis=1, where=steps == step)
        entries = real[has_stamp[stamps.rows[real]]]
        spans = reader.intervals(stamps, entries, request, outline.unit.kind != "energy")
        starts, ends, slots = reader.distinct_intervals(*spans)
        slot_of = np.full((len(outline.table), 2), -1)
        slot_of[stamps.rows[entries], 0] = slots
        # Each household's own rows say which pass of the repeated hour they are.
        for at in np.flatnonzero(shifts := stamps.located.to_other_pass[entries]).tolist():
            start, end = starts[slots[at]] + shifts[at], ends[slots[at]] + shifts[at]
            for other in np.flatnonzero((starts == start) & (ends == end)).tolist():
                slot_of[stamps.rows[entries[at]]] = sorted([slots[at], other])
        named = outline.table.name, starts, ends, np.flatnonzero(steps == step), outline.unit
        parts.append(StreamedPart(*named, rows, outline.extents, slot_of, direction, origin=origin))
    names, targets = list(map(tidy, rows.names)), np.array(list(rows.names.values()))
    strangers, respelt = odd_names(names, targets, request.households)
    layout = replace(
        rows.layout, owners=replace(rows.layout.owners, strangers=strangers, respelt=respelt)
    )
    return reader.described(
        parts, outline.table, rows.times, layout, stamps, given, found.supplier, request.noun
    )


def _outline(rows: LongRows, settings: FileSettings, request: SeriesRequest) -> _Outline:
    unit = None
    seen, counts = np.zeros((0, len(request.households)), bool), np.zeros(0, int)
    sheet, notes, extents = Sheet([], []), {}, []
    for piece in rows.read():
        table, width = piece.table, len(piece.table.columns)
        here = find_unit(table, piece.rows, rows.layout, rows.selection, settings, request)
        if not (unit := unit or here).agrees_with(here):
            message = f"The unit is {quoted(here.label)} here, but {quoted(unit.label)} above."
            raise InputError(table.problem(int(piece.rows[-1]), message, "Keep to one."))
        if len(piece.fresh):
            size = len(counts) + len(piece.fresh)
            limits.check_streamed(table.name, size, seen.shape[1])
            cells = table.cells(piece.fresh, range(width)).to_pylist()
            sheet.rows += [cells[at : at + width] for at in range(0, len(cells), width)]
            sheet.places += map(table.place, piece.fresh.tolist())
            seen.resize((size, seen.shape[1]), refcheck=False)
            counts.resize(size, refcheck=False)
        seen.reshape(-1)[piece.keys * seen.shape[1] + piece.targets] = True
        counts += np.bincount(piece.keys, minlength=len(counts))
        if counts.max() > reader.MAX_REPEATS * seen.shape[1]:
            message = f"One stamp has over {reader.MAX_REPEATS} rows for each household."
            fix = "Check `time_column`, or select rows with `where`."
            raise InputError(table.problem(int(piece.rows[-1]), message, fix))
        extents.append((piece.position, piece.keys.min(), piece.keys.max()))
        notes.update(dict.fromkeys(table.notes))
    if unit is None:
        raise _NoRowsError
    whole = Table(
        table.name,
        sheet,
        np.arange(len(counts)),
        table.columns,
        table.units,
        form=f"{table.form}, streamed",
        notes=list(notes),
        titles=table.titles,
    )
    return _Outline(whole, unit, counts, seen, Extents(*np.array(extents).T))


def _stamps(
    outline: _Outline, rows: LongRows, settings: FileSettings, request: SeriesRequest
) -> tuple[Stamps, int]:
    """An entry for each stamp, two in the repeated hour, and the direction of the file's rows."""
    table, every = outline.table, np.arange(len(outline.table))

    def read(keys: Ints) -> Stamps:
        return read_stamps(
            table, keys, np.zeros(len(keys), np.int64), rows.times, settings, request
        )

    def refuse_if_most(lost: Bools) -> None:
        if 2 * outline.counts[lost].sum() >= outline.counts.sum():
            place = table.place(int(lost.argmax()))
            fix = "In a table this large, give every row its date and time."
            raise InputError(Problem(table.name, place, "Most rows have no readable stamp.", fix))

    undated = np.array(joined_cells(table, every, list(rows.times.date)).to_pylist()) == ""
    refuse_if_most(undated)
    stamps = read(every[~undated] if 2 * undated.sum() > len(every) else every)
    refuse_if_most(~np.isin(every, stamps.rows))
    real = ~stamps.located.skipped
    seconds, keys = stamps.located.seconds[real], stamps.rows[real]
    direction = clock.direction_of(seconds.astype(float), np.zeros(len(keys), np.int64))
    to_other = stamps.located.to_other_pass[real]
    seconds = seconds + np.minimum(to_other, 0)
    repeated = np.unique(seconds[to_other != 0] // HOUR)
    near = keys[np.isin(seconds // HOUR, repeated[:, None] + np.arange(-1, 3))]
    twice = near[outline.counts[near] > outline.seen[near].sum(axis=1)]
    if not len(twice):
        return stamps, direction
    ordered = np.concatenate([keys[np.argsort(seconds, kind="stable")], np.setdiff1d(every, keys)])
    return read(np.repeat(ordered, 1 + np.isin(ordered, twice))), direction


def _steps(seen: Bools, stamps: Stamps, real: Ints) -> Ints:
    """By household: its step, or -1 if it has no rows."""
    order = real[np.argsort(stamps.located.seconds[real])]
    entries = []
    for first in range(0, seen.shape[1], _HOUSEHOLDS_AT_ONCE):
        block = seen[stamps.rows[order], first : first + _HOUSEHOLDS_AT_ONCE].T.copy()
        entries += [order[np.flatnonzero(row)[:_READINGS_THAT_SHOW_A_STEP]] for row in block]
    series = np.repeat(np.arange(len(entries)), [len(found) for found in entries])
    present = np.unique(series)
    steps = np.full(len(entries), -1)
    seconds = stamps.located.seconds[np.concatenate(entries)]
    steps[present] = reader.meter_steps(seconds, series)[present]
    return steps
