"""One file as a time series."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.readers.series import clock
from fairfeeder.readers.series.day_rows import stack_days
from fairfeeder.readers.series.file_unit import find_unit
from fairfeeder.readers.series.layout import Layout, find_layout, select_rows
from fairfeeder.readers.series.numbered import Numbering
from fairfeeder.readers.series.parts import Part, TablePart
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.stamp_text import has_date
from fairfeeder.readers.series.stamps import Stamps, read_stamps
from fairfeeder.readers.series.time_columns import TimeColumns, find_time_columns
from fairfeeder.readers.series.units import parse_unit
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table, limits, read_table
from fairfeeder.readers.tables.reading import EmptyTableError

_MAX_REPEATS = 20
_HEADER_HINTS = 200


@dataclass(frozen=True)
class SeriesFile:
    parts: list[Part]
    understood: dict[str, str]
    notes: list[str]
    warnings: list[str]
    day_first: bool | None = None
    lone_stamp: int | None = None
    """The file's only stamp, if it has just one and no end. Its length is then a guess."""
    numbering: Numbering | None = None


def table_options(settings: FileSettings, households: tuple[str, ...]) -> dict[str, Any]:
    named = (settings.column, settings.household_column, *settings.where)
    return {
        "expect": [*filter(None, named), *households[:_HEADER_HINTS]],
        "encoding": settings.encoding,
        "decimal": settings.decimal,
        "is_stamp": has_date,
    }


def read_series(
    data: bytes, name: str, settings: FileSettings, request: SeriesRequest
) -> SeriesFile:
    options = table_options(settings, request.households)
    table = read_table(data, name=name, sheet=settings.sheet, **options)
    if not len(table):
        raise EmptyTableError(Problem(name, "", "The table has no rows.", "Export it again."))
    table = stack_days(table, request.households)
    rows = select_rows(table, settings)
    limits.check_stamped_rows(name, len(rows))
    times = find_time_columns(table, rows, settings.time_column, request.households)
    layout = find_layout(table, rows, times.every, settings, request.quantity, request.households)
    is_long = layout.household_column is not None
    series: Ints = np.zeros(len(rows), np.int64)
    if is_long:
        rows, series = rows[layout.targets >= 0], layout.targets[layout.targets >= 0]

    stated = parse_unit(settings.unit) if settings.unit else None
    problems: list[Problem] = []
    try:
        unit = find_unit(table, rows, layout, stated, request.quantity, request.currency)
    except InputError as error:
        problems += error.problems
    try:
        stamps = read_stamps(table, rows, series, times, settings, request)
    except InputError as error:
        if not problems:
            raise
        problems += error.problems
    if problems:
        raise InputError(problems)
    refuse_values_in_skipped_hour(table, stamps.rows[stamps.located.skipped], stamps, layout)

    series, real = series[stamps.kept], real_entries(table, stamps)
    steps = meter_steps(stamps.located.seconds[real], series[real])[series[real]] if is_long else 0
    unsure = frozenset(stamps.rows[stamps.located.unsure].tolist())
    parts: list[Part] = []
    for step in np.unique(steps):
        group = real[steps == step] if is_long else real
        starts, ends = intervals(stamps, group, request)
        part = TablePart(
            name,
            starts,
            ends,
            layout.targets,
            unit,
            table,
            stamps.rows[group],
            layout.values,
            unsure,
        )
        parts += _spread(part, series[group]) if is_long else [_sorted(part)]
    return described(parts, table, times, layout, stamps, settings)


def real_entries(table: Table, stamps: Stamps) -> Ints:
    if stamps.located.skipped.all():
        raise EmptyTableError(Problem(table.name, "", "The table has only the skipped hour."))
    return np.flatnonzero(~stamps.located.skipped)


def described(
    parts: list[Part],
    table: Table,
    times: TimeColumns,
    layout: Layout,
    stamps: Stamps,
    settings: FileSettings,
) -> SeriesFile:
    name = table.name
    columns = f"time in {listed_in_quotes(table.columns[at] for at in times.telling)}; "
    if layout.household_column is not None:
        columns += f"households in {quoted(table.columns[layout.household_column])}; "
    columns += f"values in {listed_in_quotes((table.columns[at] for at in layout.values), 3)}"
    understood = {
        "format": table.form,
        "columns": columns,
        "zone": stamps.zone,
        "stamps": "end of the interval" if stamps.at_end else "start of the interval",
        "unit": parts[0].unit.label + ("" if settings.unit else ", from the file"),
    }
    notes, warnings = list(table.notes), [*stamps.warnings, *layout.warnings]
    if layout.respelt:
        notes.append(
            f"{name}: matched {listed_in_quotes(layout.respelt)} to households spelt otherwise."
        )
    if layout.strangers:
        warnings.append(
            f"{name}: left out {listed_in_quotes(layout.strangers)}: not among the households."
        )
    seconds = stamps.located.seconds[~stamps.located.skipped]
    is_lone = seconds.min() == seconds.max() and np.isnan(stamps.length).all()
    lone_stamp = int(seconds[0]) if is_lone else None
    return SeriesFile(
        parts, understood, notes, warnings, stamps.day_first, lone_stamp, stamps.numbering
    )


def refuse_values_in_skipped_hour(table: Table, rows: Ints, stamps: Stamps, layout: Layout) -> None:
    """Blanks and zeros there are padding. Values show that every stamp may be in another zone."""
    if not len(rows):
        return
    values = table.parse(rows, layout.values).values.reshape(len(rows), -1)
    filled = (np.nan_to_num(values) != 0).any(axis=1)
    if filled.any():
        raise InputError(
            table.problem(
                int(rows[filled.argmax()]),
                f"This time does not exist in {stamps.zone.partition(',')[0]}: the clock skips it.",
                "Set `timezone` to the file's zone, such as UTC, or +01:00 for one offset.",
            )
        )


def meter_steps(seconds: Ints, series: Ints) -> Ints:
    """By household: the step at which a long table has its readings."""
    size = int(series.max()) + 1
    order = np.lexsort((seconds, series))
    steps, owners = np.diff(seconds[order]), series[order][1:]
    counted = (np.diff(series[order]) == 0) & (steps > 0)
    steps, owners = steps[counted], owners[counted]
    if not len(steps):
        return np.zeros(size, int)
    usual = clock.commonest(steps)
    total = np.bincount(owners, minlength=size)
    step_of = np.full(size, usual)
    # A meter has a step of its own if nearly all its readings keep it; else it merely has gaps.
    kinds, counts = np.unique(steps, return_counts=True)
    for step in kinds[np.argsort(-counts)[:8]]:
        keeping = np.bincount(owners[steps == step], minlength=size)
        has_usual = np.bincount(owners[steps == usual], minlength=size) > 0
        step_of[(keeping >= np.maximum(0.8 * total, 3)) & ~(has_usual & (step > usual))] = step
    return step_of


def intervals(stamps: Stamps, entries: Ints, request: SeriesRequest) -> tuple[Ints, Ints]:
    """The start and the end of each entry."""
    seconds = stamps.located.seconds[entries]
    unique, codes = np.unique(seconds, return_inverse=True)
    stated: Floats = stamps.length[entries]
    if len(unique) == 1:
        inferred = np.array([request.lone_seconds or request.site_seconds])
    elif stamps.at_end:
        inferred = clock.interval_lengths(-unique[::-1])[::-1]
    else:
        inferred = clock.interval_lengths(unique)
    length = np.where(np.isnan(stated), inferred[codes], stated).astype(np.int64)
    starts = seconds - length if stamps.at_end else seconds
    return starts, starts + length


def distinct_intervals(starts: Ints, ends: Ints) -> tuple[Ints, Ints, Ints]:
    """The different starts and ends in order of time, and which of them each entry has."""
    lengths, length_codes = np.unique(ends - starts, return_inverse=True)
    keys, slots = np.unique(starts * len(lengths) + length_codes, return_inverse=True)
    return keys // len(lengths), keys // len(lengths) + lengths[keys % len(lengths)], slots


def _sorted(part: TablePart) -> TablePart:
    order = np.argsort(part.starts, kind="stable")
    return replace(part, starts=part.starts[order], ends=part.ends[order], rows=part.rows[order])


def _spread(part: TablePart, series: Ints) -> list[Part]:
    """A long table's rows, laid out by interval and household. Repeats go to further parts."""
    starts, ends, slots = distinct_intervals(part.starts, part.ends)
    targets, columns = np.unique(series, return_inverse=True)
    limits.check_bytes(part.name, 8 * len(starts) * len(targets))
    cells = slots * len(targets) + columns
    repeats = clock.occurrence(cells)
    if repeats.any():
        pair = part.rows[cells == cells[(repeats > 0).argmax()]][:2]
        part = replace(part, selector=part.selector_for(pair))
    if repeats.max() > _MAX_REPEATS:
        message = f"This household has {repeats.max() + 1} rows for one interval."
        fix = "Check `time_column`, or select rows with `where`."
        raise InputError(part.table.problem(int(part.rows[repeats.argmax()]), message, fix))
    parts: list[Part] = []
    for layer in range(repeats.max() + 1):
        chosen = repeats == layer
        used, slot = np.unique(slots[chosen], return_inverse=True)
        grid = np.full((len(used), len(targets)), -1)
        grid[slot, columns[chosen]] = part.rows[chosen]
        parts.append(
            replace(
                part,
                starts=starts[used],
                ends=ends[used],
                targets=targets,
                rows=grid,
                token=object(),
            )
        )
    return parts
