"""Tables with a row for each day and a column for each interval."""

import re
from itertools import groupby

import numpy as np

from fairfeeder.core.errors import InputError
from fairfeeder.readers.series import headers
from fairfeeder.readers.series.local_stamps import distinct
from fairfeeder.readers.series.stamp_text import parse_stamp
from fairfeeder.readers.series.time_columns import find_time_columns
from fairfeeder.readers.series.units import unit_in, without_unit
from fairfeeder.readers.tables import Table, is_missing, limits, match_names
from fairfeeder.readers.tables.names import fold

VALUE_COLUMN = "values across the row"
_NUMBERED = re.compile(r"[^\W\d]*[ .-]?(\d{1,3})([abx*]?)")
_FEWEST_INTERVALS = 23
_MOST_COLUMNS = 400


def stack_days(table: Table, households: tuple[str, ...]) -> Table:
    """The same table with a row for each interval, if it has one for each day."""
    if not _FEWEST_INTERVALS < len(table.columns) <= _MOST_COLUMNS:
        return table
    names = [fold(without_unit(name)) for name in table.columns]
    if run := _longest_run([_is_clock(name) for name in names]):
        heading, labels, optional = "time of day", _clock_labels(names[run.start : run.stop]), 0
    else:
        found = [_NUMBERED.fullmatch(name) for name in names]
        run = _longest_run([match is not None for match in found])
        matches = [match for match in found[run.start : run.stop] if match]
        numbers = sorted({int(match[1]) for match in matches})
        if not run or numbers[0] > 1 or numbers[-1] - numbers[0] != len(numbers) - 1:
            return table
        if _are_households(table, run, households):
            return table
        hours = round(len(numbers) / 24)
        hourly = "hour ending" if numbers[0] else "hour"
        heading = {1: hourly, 2: "half hour", 4: "quarter hour"}.get(hours, "period")
        labels = [match[1] + match[2] for match in matches]
        optional = max(len(labels) - 23 * hours, 0)

    if _clock_column(table, households) is not None:
        return table

    # The last numbered columns are empty on shorter days, which shows how those days are counted.
    used = np.ones((len(table), len(run)), bool)
    for at in range(len(run) - optional, len(run)):
        texts, codes = distinct(table, np.arange(len(table)), [run[at]])
        used[:, at] = ~np.array([is_missing(text) for text in texts.to_pylist()])[codes]
    limits.check_stamped_rows(table.name, used.size)
    first = table.columns[run.start]
    unit = first if unit_in(first) else table.units[run.start]
    stacked = table.stacked(run, labels, np.flatnonzero(used), (heading, VALUE_COLUMN), unit)
    return stacked if _clock_column(stacked, households) == len(stacked.columns) - 2 else table


def _clock_column(table: Table, households: tuple[str, ...]) -> int | None:
    """The column that tells the time of day beside a date, if there is one."""
    try:
        return find_time_columns(table, np.arange(len(table)), None, households).clock
    except InputError:
        return None


def _longest_run(flags: list[bool]) -> range:
    runs = (list(run) for flag, run in groupby(range(len(flags)), flags.__getitem__) if flag)
    longest = max(runs, key=len, default=[])
    return range(longest[0], longest[-1] + 1) if len(longest) >= _FEWEST_INTERVALS else range(0)


def _is_clock(name: str) -> bool:
    stamp = parse_stamp(name) if ":" in name else None
    return stamp is not None and stamp.start.day is None


def _clock_labels(names: list[str]) -> list[str]:
    """A midnight that comes last ends the day."""
    closes_day = re.fullmatch(r"0?0:00(?::00)?|12:00(?::00)? ?am", names[-1])
    return [*names[:-1], "24:00"] if closes_day else names


def _are_households(table: Table, run: range, households: tuple[str, ...]) -> bool:
    others = (name for at, name in enumerate(table.columns) if at not in run)
    if any(headers.words(name) & headers.HOUSEHOLD for name in others):
        return False
    names = map(without_unit, table.columns[run.start : run.stop])
    return max(match_names(names, households)) >= 0
