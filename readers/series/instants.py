"""Columns whose cells are single moments, such as a car's arrival, and not a series' intervals."""

from collections.abc import Sequence
from datetime import tzinfo

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import Problem
from fairfeeder.core.messages import quoted
from fairfeeder.readers.series.clock import candidates, is_skipped
from fairfeeder.readers.series.local_stamps import DateOrderError, read_local_stamps
from fairfeeder.readers.series.time_columns import TimeColumns
from fairfeeder.readers.tables import Table, is_missing
from fairfeeder.readers.timegrid import HOUR


def read_instants(
    table: Table,
    columns: Sequence[int],
    zone: tzinfo,
    day_first: bool | None,
    problems: list[Problem],
) -> list[Floats]:
    """For each column, the earliest and the latest moment that each cell can mean: 2 by rows.

    They are seconds since 1970 UTC, and differ only in the hour that autumn repeats. An empty cell
    is NaN; so is an unreadable one, which is also added to `problems`.
    """
    if day_first is None:
        day_first = _proved_order(table, columns)
    return [_instants(table, column, zone, day_first, problems) for column in columns]


def _filled_rows(table: Table, column: int) -> np.ndarray:
    return np.flatnonzero([not is_missing(cell) for cell in table.text(column)])


def _proved_order(table: Table, columns: Sequence[int]) -> bool | None:
    """A date in any of the columns may settle whether the day or the month comes first."""
    for column in columns:
        if len(rows := _filled_rows(table, column)):
            try:
                proved = read_local_stamps(table, rows, TimeColumns((column,)), None).day_first
            except DateOrderError:
                continue
            if proved is not None:
                return proved
    return None


def _instants(
    table: Table, column: int, zone: tzinfo, day_first: bool | None, problems: list[Problem]
) -> Floats:
    found, rows = np.full((2, len(table)), np.nan), _filled_rows(table, column)
    if not len(rows):
        return found
    stamps = read_local_stamps(table, rows, TimeColumns((column,)), day_first)
    readable, cells = ~np.isnan(stamps.wall), table.text(column)
    for row in rows[~readable].tolist():
        message = f"{quoted(cells[row])} is not a date and time."
        problems.append(table.cell_problem(row, column, message, "Write it as 2024-05-23 18:00."))
    walls, offsets = stamps.wall[readable], stamps.offset[readable]
    local = np.array(candidates(walls, zone))
    # A clock that was not yet put forward shows a time that spring skips.
    local = np.where(is_skipped(local), np.array(candidates(walls + HOUR, zone)), local)
    found[:, rows[readable]] = np.where(np.isnan(offsets), local, walls - offsets)
    return found
