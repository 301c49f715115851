"""When each row of a table starts and ends."""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import quoted
from fairfeeder.readers.series import clock, headers
from fairfeeder.readers.series.file_zone import choose_zone, out_of_season, with_own_abbreviations
from fairfeeder.readers.series.local_stamps import LocalStamps, read_local_stamps
from fairfeeder.readers.series.numbered import Numbering, from_numbers
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.time_columns import TimeColumns
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table
from fairfeeder.readers.timegrid import DAY, HOUR, MINUTE, wall_clock

_MOST_FOOTNOTES = 20
_SET_STAMPS = 'Set `stamps` to "end" or "start".'


class StampEdgeError(InputError):
    """The stamps may as well end their intervals as start them."""


@dataclass(frozen=True)
class Stamps:
    """One entry in each array for each row that has a readable stamp."""

    rows: Ints
    kept: Bools
    """Which of the rows asked for those are."""
    located: clock.Located
    at_end: bool
    length: Floats
    """In seconds, where the table states it."""
    zone: str
    day_first: bool | None
    numbering: Numbering | None
    warnings: list[str]


def read_stamps(
    table: Table,
    rows: Ints,
    series: Ints,
    columns: TimeColumns,
    settings: FileSettings,
    request: SeriesRequest,
) -> Stamps:
    site_zone, numbering = request.timezone, None
    local = read_local_stamps(table, rows, columns, settings.day_first)
    local = with_own_abbreviations(local, settings.timezone or site_zone)
    kept = ~np.isnan(local.wall)
    warnings = _unreadable(table, rows, kept, columns)
    local, rows, series = local.only(kept), rows[kept], series[kept]
    heading = " ".join(f"{table.columns[at]} {table.units[at]}" for at in columns.telling)
    zone, zone_text = choose_zone(table, heading, local, settings.timezone, site_zone)
    warnings += out_of_season(table, local)

    said = headers.edge(heading)
    if columns.numbered:
        local, numbering = from_numbers(
            table, rows, series, columns, local, settings.stamps or said, zone, request, warnings
        )
        at_end = False
    else:
        local, inclusive = _plain_ends(table, local, series, settings.stamps or said)
        stated = settings.stamps or said or inclusive
        at_end = _stamps_end(table, local, stated, zone, site_zone, warnings)
        if said and settings.stamps not in (None, said) and np.isnan(local.length).all():
            warnings.append(
                f"{table.name}: the header says that stamps {said} their interval, "
                f"but `stamps` is {settings.stamps!r}."
            )
    walls = clock.without_jitter(local.wall)
    located = clock.locate(walls, local.offset, local.fold, series, zone)
    if at_end:
        located = _better_ending(located, walls, local, series, zone)
    if located.lone.any():
        warnings.append(
            f"{table.name}, {table.place(int(rows[located.lone.argmax()]))}: the clock in {zone} "
            f"goes back here, but the hour is not repeated. If the file keeps one offset all "
            f"year, set `timezone` to it."
        )
    length = _trusted_lengths(local, walls, zone)
    return Stamps(
        rows, kept, located, at_end, length, zone_text, local.day_first, numbering, warnings
    )


def _unreadable(table: Table, rows: Ints, kept: Bools, columns: TimeColumns) -> list[str]:
    """A warning for a few rows. If they are most, the rest would pass for a coarser series."""
    lost = rows[~kept]
    if not len(lost):
        return []
    text = " ".join(table.cells(lost[:1], columns.telling).to_pylist())
    problem = table.problem(int(lost[0]), f"{quoted(text)} is not a date and time.")
    if not kept.any() or len(lost) >= max(kept.sum(), _MOST_FOOTNOTES):
        raise InputError(replace(problem, fix="Give every row a stamp like 2024-05-23 14:00."))
    return [f"{problem} Rows left out for this reason: {len(lost):,}."]


def _plain_ends(
    table: Table, local: LocalStamps, series: Ints, stated: str | None
) -> tuple[LocalStamps, str | None]:
    """Mend the ways of writing an end that are not the end itself. Gives `end` if all were so."""
    second = local.second
    step = clock.usual_step(clock.without_jitter(local.wall).astype(np.int64))
    if step is None or not 5 * MINUTE <= step <= HOUR or not np.isnan(local.length).all():
        return local, None
    for short in (1, MINUTE):
        if ((second + short) % (5 * MINUTE) == 0).all():
            return replace(local, second=second + short), "end"
    # The day's last end may be 23:59, or 00:00 under the date of the day that it closes.
    order = np.argsort(series, kind="stable")
    steps = np.where(np.diff(series[order]) == 0, np.diff(local.wall[order]), np.nan)
    before, after = np.append(np.nan, steps), np.append(steps, np.nan)
    forwards = (before == step - DAY) & ~(np.abs(after) < DAY)
    backwards = (after == DAY - step) & ~(np.abs(before) < DAY)
    closes_day = np.empty(len(second), bool)
    closes_day[order] = forwards | backwards
    closing = (second == 0) & closes_day
    # A gap beside a midnight hides what it is, but a file has one way of writing them.
    if 2 * closing.sum() >= (second == 0).sum():
        closing = second == 0
    elif closing.any() and not stated and clock.direction_of(local.wall, series):
        message = "A row at 00:00 follows the last of its date, so stamps may mark interval ends."
        raise InputError(Problem(table.name, "", message, _SET_STAMPS))
    last = closing | (second == DAY - MINUTE) | (second == DAY - 1)
    return replace(local, second=np.where(last, DAY, second)), None


def _stamps_end(
    table: Table,
    local: LocalStamps,
    stated: str | None,
    zone: tzinfo,
    site_zone: str,
    warnings: list[str],
) -> bool:
    if not np.isnan(local.length).all():
        return False
    if stated:
        return stated == "end"
    if (local.second == DAY).any() and not (local.second == 0).any():
        return True
    if title := next(filter(headers.speaks_of_end_stamps, table.titles), None):
        message = f"The title {quoted(title)} suggests that stamps mark interval ends."
        raise InputError(Problem(table.name, "", message, _SET_STAMPS))
    walls = clock.without_jitter(local.wall).astype(np.int64)
    step = clock.usual_step(walls)
    outermost = [walls.argmin(), walls.argmax()]
    first, last = walls[outermost] % DAY
    if not step or not first:
        return False
    message = "The stamps begin one interval past midnight, so they may mark interval ends."
    doubt = Problem(table.name, "", message, _SET_STAMPS)
    # An export in UTC often covers whole days of the site's clock.
    offsets = local.offset[outermost]
    in_zone = clock.candidates(walls[outermost].astype(float), zone)[0]
    by_offset = walls[outermost] - np.nan_to_num(offsets).astype(np.int64)
    instants = np.where(np.isnan(offsets) & ~clock.is_skipped(in_zone), in_zone, by_offset)
    if (step, 0) in ((first, last), tuple(wall_clock(instants, site_zone) % DAY)):
        raise StampEdgeError(doubt)
    if first == step and np.isnan(local.offset).all():
        warnings.append(f"{doubt} They were read as starts.")
    return False


def _better_ending(
    by_the_clock: clock.Located, walls: Floats, local: LocalStamps, series: Ints, zone: tzinfo
) -> clock.Located:
    """An interval that ends as the clock changes is stamped with the new time or with the old."""
    step = clock.usual_step(walls.astype(np.int64))
    if step is None or not np.isnan(local.offset).any():
        return by_the_clock
    started = clock.locate(walls - step, local.offset, local.fold, series, zone)
    by_the_start = replace(started, seconds=started.seconds + step)

    def faults(located: clock.Located) -> int:
        repeated = clock.occurrence(located.seconds * (series.max() + 1) + series) > 0
        return int((located.skipped | located.unsure | located.lone | repeated).sum())

    return min(by_the_clock, by_the_start, key=faults)


def _trusted_lengths(local: LocalStamps, walls: Floats, zone: tzinfo) -> Floats:
    """The stated lengths, but for those at a change of clock, which publishers write any way."""
    length = np.where(local.length > 0, local.length, np.nan)
    if np.isnan(length).all():
        return length
    before, after = walls - HOUR, walls + np.nan_to_num(length) + HOUR
    elapsed = clock.candidates(after, zone)[1] - clock.candidates(before, zone)[0].astype(float)
    changes = elapsed != after - before
    offsets = np.unique(local.offset[~np.isnan(local.offset)])
    if len(offsets) > 1:
        order = np.argsort(walls - np.nan_to_num(local.offset), kind="stable")
        changes[order[:-1]] |= np.nan_to_num(np.diff(local.offset[order])) != 0
    return np.where(changes, np.nan, length)
