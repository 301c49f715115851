"""One file as a time series."""

from dataclasses import dataclass, replace

import numpy as np

from core.arrays import Floats, Ints
from core.errors import InputError, Problem
from forecasts.series import clock
from forecasts.series.day_rows import VALUE_COLUMN, stack_days
from forecasts.series.file_unit import find_unit
from forecasts.series.layout import Layout, find_layout, select_rows
from forecasts.series.numbered import Numbering
from forecasts.series.parts import Part, TablePart
from forecasts.series.stamp_text import has_date
from forecasts.series.stamps import Stamps, read_stamps
from forecasts.series.time_columns import find_time_columns
from forecasts.series.units import Unit, parse_unit
from forecasts.series.wanted import Wanted
from forecasts.settings import SourceSettings
from forecasts.tables import Table, limits, read_table
from forecasts.tables.names import listed, quoted
from forecasts.tables.reading import EmptyTableError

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


def read_series(data: bytes, name: str, settings: SourceSettings, wanted: Wanted) -> SeriesFile:
    named = (settings.column, settings.household_column, *settings.where)
    table = read_table(
        data,
        name=name,
        expect=[*filter(None, named), *wanted.households[:_HEADER_HINTS]],
        encoding=settings.encoding,
        decimal=settings.decimal,
        sheet=settings.sheet,
        is_stamp=has_date,
    )
    if not len(table):
        raise EmptyTableError(Problem(name, "", "The table has no rows.", "Export it again."))
    if (stacked := stack_days(table, wanted.households)) is not None:
        table = stacked
        settings = settings.model_copy(update={"column": settings.column or VALUE_COLUMN})
    rows = select_rows(table, settings)
    limits.check_stamped_rows(name, len(rows))
    times = find_time_columns(table, rows, settings.time_column, wanted.households)
    layout = find_layout(table, rows, times.every, settings, wanted.quantity, wanted.households)
    is_long = layout.household_column is not None
    series: Ints = np.zeros(len(rows), np.int64)
    if is_long:
        rows, series = rows[layout.targets >= 0], layout.targets[layout.targets >= 0]

    stated = parse_unit(settings.unit) if settings.unit else None
    problems: list[Problem] = []
    try:
        unit = find_unit(table, rows, layout, stated, wanted.quantity, wanted.currency)
    except InputError as error:
        problems += error.problems
    try:
        stamps = read_stamps(table, rows, series, times, settings, wanted)
    except InputError as error:
        if not problems:
            raise
        problems += error.problems
    if problems:
        raise InputError(problems)
    _refuse_values_in_skipped_hour(table, stamps, layout)

    series = series[stamps.kept]
    parts: list[Part] = []
    real = np.flatnonzero(~stamps.located.skipped)
    if not len(real):
        raise EmptyTableError(Problem(name, "", "The table has only the skipped hour."))
    for group in _by_resolution(stamps.located.seconds, series, real) if is_long else [real]:
        part = _part(table, stamps, group, layout, unit, wanted.lone_seconds or wanted.site_seconds)
        parts += _spread(part, series[group]) if is_long else [_sorted(part)]

    columns = f"time in {listed(table.columns[at] for at in times.telling)}; "
    if layout.household_column is not None:
        columns += f"households in {quoted(table.columns[layout.household_column])}; "
    columns += f"values in {listed((table.columns[at] for at in layout.values), 3)}"
    understood = {
        "format": table.form,
        "columns": columns,
        "zone": stamps.zone,
        "stamps": "end of the interval" if stamps.at_end else "start of the interval",
        "unit": unit.label + ("" if stated else ", from the file"),
    }
    notes, warnings = list(table.notes), [*stamps.warnings, *layout.warnings]
    if layout.respelt:
        notes.append(f"{name}: matched {listed(layout.respelt)} to households spelt otherwise.")
    if layout.strangers:
        warnings.append(f"{name}: left out {listed(layout.strangers)}: not among the households.")
    seconds = stamps.located.seconds[real]
    is_lone = seconds.min() == seconds.max() and np.isnan(stamps.length).all()
    lone_stamp = int(seconds[0]) if is_lone else None
    return SeriesFile(
        parts, understood, notes, warnings, stamps.day_first, lone_stamp, stamps.numbering
    )


def _refuse_values_in_skipped_hour(table: Table, stamps: Stamps, layout: Layout) -> None:
    """Blanks and zeros there are padding. Values show that every stamp may be in another zone."""
    rows = stamps.rows[stamps.located.skipped]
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


def _by_resolution(seconds: Ints, series: Ints, entries: Ints) -> list[Ints]:
    """The entries of a long table, apart for meters that are read at different steps."""
    seconds, series = seconds[entries], series[entries]
    order = np.lexsort((seconds, series))
    steps, owners = np.diff(seconds[order]), series[order][1:]
    counted = (np.diff(series[order]) == 0) & (steps > 0)
    steps, owners = steps[counted], owners[counted]
    if not len(steps):
        return [entries]
    usual = clock.commonest(steps)
    size = int(series.max()) + 1
    total = np.bincount(owners, minlength=size)
    step_of = np.full(size, usual)
    # A meter has a step of its own if nearly all its readings keep it; else it merely has gaps.
    kinds, counts = np.unique(steps, return_counts=True)
    for step in kinds[np.argsort(-counts)[:8]]:
        keeping = np.bincount(owners[steps == step], minlength=size)
        has_usual = np.bincount(owners[steps == usual], minlength=size) > 0
        step_of[(keeping >= np.maximum(0.8 * total, 3)) & ~(has_usual & (step > usual))] = step
    return [entries[step_of[series] == step] for step in np.unique(step_of[series])]


def _part(
    table: Table, stamps: Stamps, entries: Ints, layout: Layout, unit: Unit, lone_seconds: int
) -> TablePart:
    """A part with an interval for each entry, in the file's order."""
    seconds = stamps.located.seconds[entries]
    unique, codes = np.unique(seconds, return_inverse=True)
    stated: Floats = stamps.length[entries]
    if len(unique) == 1:
        inferred = np.array([lone_seconds])
    elif stamps.at_end:
        inferred = clock.interval_lengths(-unique[::-1])[::-1]
    else:
        inferred = clock.interval_lengths(unique)
    length = np.where(np.isnan(stated), inferred[codes], stated).astype(np.int64)
    starts = seconds - length if stamps.at_end else seconds
    unsure = frozenset(stamps.rows[stamps.located.unsure].tolist())
    rows = stamps.rows[entries]
    return TablePart(
        table.name,
        starts,
        starts + length,
        layout.targets,
        unit,
        table,
        rows,
        layout.values,
        unsure,
    )


def _sorted(part: TablePart) -> TablePart:
    order = np.argsort(part.starts, kind="stable")
    return replace(part, starts=part.starts[order], ends=part.ends[order], rows=part.rows[order])


def _spread(part: TablePart, series: Ints) -> list[Part]:
    """A long table's rows, laid out by interval and household. Repeats go to further parts."""
    lengths, length_codes = np.unique(part.ends - part.starts, return_inverse=True)
    keys, slots = np.unique(part.starts * len(lengths) + length_codes, return_inverse=True)
    starts = keys // len(lengths)
    ends = starts + lengths[keys % len(lengths)]
    targets, columns = np.unique(series, return_inverse=True)
    limits.check_bytes(part.name, 8 * len(keys) * len(targets))
    repeats = clock.occurrence(slots * len(targets) + columns)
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
