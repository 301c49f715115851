"""One file as a time series."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.readers.formats import recognise
from fairfeeder.readers.formats.building import FormatSource
from fairfeeder.readers.formats.suppliers import Supplier, supplier_of
from fairfeeder.readers.meters.agreement import Registers
from fairfeeder.readers.meters.totals import holds_registers
from fairfeeder.readers.series import clock, headers
from fairfeeder.readers.series.day_rows import stack_days
from fairfeeder.readers.series.file_unit import find_unit
from fairfeeder.readers.series.layout import Layout, Selection, find_layout, select_rows
from fairfeeder.readers.series.numbered import Numbering
from fairfeeder.readers.series.parts import Origin, Part, TablePart
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.stamp_text import has_date
from fairfeeder.readers.series.stamps import StampEdgeError, Stamps, read_stamps
from fairfeeder.readers.series.time_columns import TimeColumns, find_time_columns
from fairfeeder.readers.series.total_rows import day_totals, without_spanning_rows
from fairfeeder.readers.series.units import without_unit
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table, limits, read_table
from fairfeeder.readers.tables.reading import EmptyTableError
from fairfeeder.readers.timegrid import DAY, HOUR

MAX_REPEATS = 20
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
    strangers: tuple[str, ...] = ()
    """Names in the file that were not asked for."""


def table_options(settings: FileSettings, households: tuple[str, ...]) -> dict[str, Any]:
    named = (settings.household_column, *settings.where, *settings.value_columns)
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
    if settings.time_column is None and settings.household_column is None:
        options["recognise"] = partial(recognise, FormatSource(name, settings, request.timezone))
    table = read_table(data, name=name, sheet=settings.sheet, **options)
    if not len(table):
        raise EmptyTableError(Problem(name, "", "The table has no rows.", "Export it again."))
    table, supplier = stack_days(table, request.households), supplier_of(table)
    try:
        return _read_rows(table, supplier, settings, request)
    except _CountsBackwardsError:
        return _read_rows(table, supplier, settings.model_copy(update={"stamps": "end"}), request)
    except StampEdgeError:
        # A register is read at its stamp, which neither starts nor ends anything.
        file = _read_rows(table, supplier, settings.model_copy(update={"stamps": "start"}), request)
        if holds_registers(file.parts):
            return file
        raise


class _CountsBackwardsError(Exception):
    """The table opens with a register's reading, and each value is the use since the last."""


def _read_rows(
    table: Table, supplier: Supplier, given: FileSettings, request: SeriesRequest
) -> SeriesFile:
    settings = supplier.settings(given)
    rows = select_rows(table, settings)
    limits.check_stamped_rows(table.name, len(rows))
    times = find_time_columns(table, rows, settings.time_column, request.households)
    layout = find_layout(table, rows, times.every, settings, request, supplier.glossary)
    kinds, by_row = layout.kinds.of(table, rows), layout.owners.by_row
    owners = np.zeros(len(rows), np.int64) if by_row is None else by_row
    used = np.isin(kinds, [each.kind for each in layout.selections]) & (owners >= 0)
    rows, kinds, owners = rows[used], kinds[used], owners[used]
    # Each meter's rows of each kind keep an order, and a step, of their own.
    series = owners * len(layout.kinds.cells) + kinds

    problems: list[Problem] = []
    try:
        units = [
            find_unit(table, rows[kinds == each.kind], layout, each, settings, request)
            for each in layout.selections
        ]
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
    if len(totals := day_totals(table, stamps, series[stamps.kept], times, layout.values)):
        rest = ~np.isin(rows, totals)
        rows, kinds, owners, series = rows[rest], kinds[rest], owners[rest], series[rest]
        stamps = read_stamps(table, rows, series, times, settings, request)
    check_skipped_hour(table, stamps.rows[stamps.located.skipped], stamps, layout, settings)

    real = real_entries(table, stamps)
    series, kinds, owners = series[stamps.kept], kinds[stamps.kept], owners[stamps.kept]
    real = without_spanning_rows(stamps, series, real)
    steps = np.zeros(len(real), int)
    if by_row is not None or series.any():
        steps = meter_steps(stamps.located.seconds[real], series[real])[series[real]]
    unsure = frozenset(stamps.rows[stamps.located.unsure].tolist())
    parts: list[Part] = []
    for step in np.unique(steps):
        group = real[steps == step]
        spans = cache(partial(intervals, stamps, group, request))
        for selection, unit in zip(layout.selections, units, strict=True):
            own = kinds[group] == selection.kind
            own &= by_row is None or np.isin(owners[group], selection.targets)
            if not own.any():
                continue
            starts, ends = spans(unit.kind != "energy")
            entries = group[own]
            part = TablePart(
                table.name,
                starts[own],
                ends[own],
                selection.targets,
                unit,
                table,
                stamps.rows[entries],
                selection.values,
                selection.quality,
                unsure,
                origin=origin_of(selection, stamps, settings, supplier),
            )
            parts += [_sorted(part)] if by_row is None else _spread(part, owners[entries])
    if table.revised is not None:
        parts = [_with_revisions(part, table.revised) for part in parts]
    if request.households and not layout.owners.by_column:
        used_columns = {
            *times.every,
            *layout.values.tolist(),
            *layout.kinds.columns,
            layout.owners.column,
        }
        unused = [at for at in range(len(table.columns)) if at not in used_columns]
        registers = Registers(table, rows, unused, request.timezone)
        parts = [each for part in parts for each in registers.reconciled(part)]
        stamps.warnings.extend(dict.fromkeys(registers.warnings))
        heading = " ".join(table.columns[at] for at in times.telling)
        if registers.counts_backwards and not (
            settings.stamps or headers.edge(heading) or times.numbered
        ):
            _settle_the_edge(table, registers, parts)
    return described(parts, table, times, layout, stamps, given, supplier, request.noun)


def _settle_the_edge(table: Table, registers: Registers, parts: list[Part]) -> None:
    if registers.opens_with_a_reading:
        raise _CountsBackwardsError
    # Rows within a day show by their first and last stamps which edge those are. Days cannot.
    if min(part.longest for part in parts) >= DAY - HOUR:
        message = (
            "Each value is what the register gained since the row before, so stamps may mark ends."
        )
        fix = (
            'Set `stamps` to "end" if a row is dated the morning after its day, or else to "start".'
        )
        raise InputError(Problem(table.name, "", message, fix))


def _with_revisions(part: Part, by_row: Ints) -> Part:
    assert isinstance(part, TablePart)
    rows = np.broadcast_to(
        part.rows.reshape(len(part.starts), -1), (len(part.starts), len(part.targets))
    )
    return replace(part, revised=np.where(rows < 0, 0, by_row[rows]))


def origin_of(
    selection: Selection, stamps: Stamps, settings: FileSettings, supplier: Supplier
) -> Origin:
    last = int(stamps.located.seconds[~stamps.located.skipped].max())
    return Origin(
        selection.channel,
        selection.label,
        settings.cumulative,
        selection.is_cumulative,
        stamps.at_end or not np.isnan(stamps.length).all(),
        last if supplier.logs_changes else None,
    )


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
    supplier: Supplier,
    noun: str,
) -> SeriesFile:
    name, owners = table.name, layout.owners
    columns = f"time in {listed_in_quotes(table.columns[at] for at in times.telling)}; "
    if owners.column is not None:
        columns += f"{noun}s in {quoted(table.columns[owners.column])}; "
    columns += f"values in {listed_in_quotes((table.columns[at] for at in layout.values), 3)}"
    if flags := sorted({at for each in layout.selections for at in each.quality.tolist()} - {-1}):
        columns += f"; quality in {listed_in_quotes((table.columns[at] for at in flags), 3)}"
    units = " and ".join(dict.fromkeys(part.unit.label for part in parts))
    understood = {
        "format": table.form + (f", as from {supplier.name}" if supplier.name else ""),
        "columns": columns,
        "zone": stamps.zone,
        "stamps": "end of the interval" if stamps.at_end else "start of the interval",
        "unit": units + ("" if settings.unit else ", from the file"),
    }
    notes, warnings = list(table.notes), [*stamps.warnings, *layout.warnings]
    if owners.respelt:
        notes.append(
            f"{name}: matched {listed_in_quotes(owners.respelt)} to {noun}s spelt otherwise."
        )
    if owners.strangers:
        warnings.append(
            f"{name}: left out {listed_in_quotes(owners.strangers)}: not among the {noun}s."
        )
    seconds = stamps.located.seconds[~stamps.located.skipped]
    is_lone = seconds.min() == seconds.max() and np.isnan(stamps.length).all()
    lone_stamp = int(seconds[0]) if is_lone else None
    return SeriesFile(
        parts,
        understood,
        notes,
        warnings,
        stamps.day_first,
        lone_stamp,
        stamps.numbering,
        tuple(map(without_unit, owners.strangers)),
    )


def check_skipped_hour(
    table: Table, rows: Ints, stamps: Stamps, layout: Layout, settings: FileSettings
) -> None:
    """Blanks and zeros there are padding. Values show that every stamp may be in another zone,
    unless `timezone` or a repeated autumn hour shows that the file follows this one."""
    if not len(rows):
        return
    values = table.parse(rows, layout.values).values.reshape(len(rows), -1)
    filled = (np.nan_to_num(values) != 0).any(axis=1)
    if not filled.any():
        return
    zone = stamps.zone.partition(",")[0]
    problem = table.problem(
        int(rows[filled.argmax()]), f"This time does not exist in {zone}: the clock skips it."
    )
    if settings.timezone or (stamps.located.to_other_pass < 0).any():
        stamps.warnings.append(f"{problem} The hour's rows were left out.")
        return
    fix = (
        "Compare a summer day's readings with the clock, and set `timezone`: to "
        f'"{zone}" if they follow it, and otherwise to the zone that the file keeps all year.'
    )
    raise InputError(replace(problem, fix=fix))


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


def intervals(
    stamps: Stamps, entries: Ints, request: SeriesRequest, is_level: bool
) -> tuple[Ints, Ints]:
    """The start and the end of each entry. A level, unlike an energy, holds until the next."""
    seconds = stamps.located.seconds[entries]
    unique, codes = np.unique(seconds, return_inverse=True)
    stated: Floats = stamps.length[entries]
    lengths = clock.holding_times if is_level else clock.interval_lengths
    if len(unique) == 1:
        inferred = np.array([request.lone_seconds or request.site_seconds])
    elif stamps.at_end:
        inferred = lengths(-unique[::-1])[::-1]
    else:
        inferred = lengths(unique)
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
    if repeats.max() > MAX_REPEATS:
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
