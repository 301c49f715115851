"""Rows that hold a total, such as a day's, among the rows of its intervals."""

import numpy as np
import pandas as pd

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.readers.series.local_stamps import read_local_stamps
from fairfeeder.readers.series.stamps import Stamps
from fairfeeder.readers.series.time_columns import TimeColumns
from fairfeeder.readers.tables import Table
from fairfeeder.readers.timegrid import DAY

_FEWEST_INTERVALS = 12
_ROUNDING = 0.005
"""Of a total, as a share."""


def without_spanning_rows(stamps: Stamps, series: Ints, entries: Ints) -> Ints:
    """Less the rows whose start and end span shorter rows of the same series."""
    length = stamps.length[entries]
    if len(np.unique(length[~np.isnan(length)])) < 2 or stamps.at_end:
        return entries
    starts = series[entries] * 2**34 + stamps.located.seconds[entries]
    shortest = np.nanmin(length)
    fine = np.sort(starts[length < 2 * shortest])
    # A total that spans a change of the clock has no trusted length, and a twin at its start.
    spanned = np.searchsorted(fine, starts + np.nan_to_num(length)) - np.searchsorted(fine, starts)
    is_total = (length >= 2 * shortest) & (spanned > 1)
    return entries[~(is_total | (np.isnan(length) & np.isin(starts, fine) & is_total.any()))]


def day_totals(
    table: Table, stamps: Stamps, series: Ints, times: TimeColumns, value_columns: Ints
) -> Ints:
    """The rows that share a midnight's stamp with another, and hold the sum of their date's."""
    if times.numbered or not pd.Index(series * 2**34 + stamps.located.seconds).has_duplicates:
        return np.zeros(0, np.int64)
    local = read_local_stamps(table, stamps.rows, times, stamps.day_first is not False)
    values = table.parse(stamps.rows, value_columns).values.reshape(len(series), -1)
    values, days = np.nan_to_num(values), series * 2**20 + np.nan_to_num(local.wall // DAY)
    by_day = pd.Series(days).groupby([days, local.wall % DAY == 0]).indices
    totals: set[int] = set()
    for day in np.unique(days).tolist():
        inner, opening, closing = (
            [at for at in by_day.get(key, ()) if at not in totals]
            for key in ((day, False), (day, True), (day + 1, True))
        )
        if len(inner) < _FEWEST_INTERVALS:
            continue
        # Whether stamps start or end their intervals, one midnight's row belongs to the day.
        within = values[inner].sum(axis=0)
        edges = opening + closing * bool(within.any())
        fitting = (
            at
            for at in opening
            if any(_is_sum(values[at], within + values[edge]) for edge in edges if edge != at)
        )
        totals.update(next(([at] for at in fitting), []))
    return stamps.rows[sorted(totals)]


def _is_sum(total: Floats, parts: Floats) -> bool:
    return bool(np.allclose(total, parts, rtol=_ROUNDING, atol=0))
