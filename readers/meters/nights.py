"""Inverters sleep at night, and then write null or no row at all."""

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.readers.timegrid import DAY, HOUR, wall_clock

_DEEP_NIGHT = (23 * HOUR, 3 * HOUR)
_MIDDAY = (11 * HOUR, 14 * HOUR)
_TWILIGHT_SHARE = 0.3
"""Of the peak: a day's first and last readings are below it, unless the logger failed."""
_DARK_SHARE = 0.02


def nights(values: Floats, gaps: Bools, edges: Ints, timezone: str, span: tuple[int, int]) -> Bools:
    """The gaps before a day's first reading and after its last that stand for darkness.

    `values` is intervals by meters, over whole days around those in question. `span` is the time
    that the files have rows for.
    """
    walls = wall_clock(edges[:-1], timezone)
    days, clock = np.divmod(walls, DAY)
    known, dark = ~np.isnan(values), np.zeros(values.shape, bool)
    is_deep = ((clock >= _DEEP_NIGHT[0]) | (clock < _DEEP_NIGHT[1])) & (np.diff(edges) <= HOUR)
    # A logger that does write at night has an ordinary gap where it does not.
    sleeps = ~known[is_deep].any(axis=0) & known.any(axis=0)
    has_rows = (edges[:-1] >= span[0]) & (edges[1:] <= span[1])
    for column in np.flatnonzero(sleeps & gaps.any(axis=0)).tolist():
        peak = np.nanmax(values[:, column])
        for day in np.unique(days[known[:, column]]).tolist():
            today = np.flatnonzero(days == day)
            read = today[known[today, column]]
            morning, evening = today[today < read[0]], today[today > read[-1]]
            sides = (
                (morning, read[0], clock[read[0]] <= _MIDDAY[0]),
                (evening, read[-1], clock[read[-1]] >= _MIDDAY[1]),
            )
            for slots, nearest, is_timely in sides:
                share = values[nearest, column] / peak if peak > 0 else 0.0
                if is_timely and share <= _TWILIGHT_SHARE:
                    dark[slots, column] = has_rows[slots] | (share <= _DARK_SHARE)
                dark[slots, column] |= is_deep[slots] & has_rows[slots]
    return dark & gaps
