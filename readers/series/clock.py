"""From wall-clock readings to instants, across the skipped and the repeated hour."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.readers.timegrid import DAY, HOUR, MINUTE

_NOT_A_TIME = np.iinfo(np.int64).min
_ORDERED_SHARE = 0.8
_JITTER_SECONDS = 5
_REGULAR_SHARE = 0.7
_LONGEST_HOLD = HOUR
# A change of resolution has to last most of a day; a shorter stretch is a run of gaps.
_LASTING_SECONDS = 20 * HOUR


@dataclass(frozen=True)
class Located:
    """One entry for each row."""

    seconds: Ints
    skipped: Bools
    """The clock never showed this time."""
    unsure: Bools
    """The clock showed this time twice, and nothing says which is meant."""
    lone: Bools
    """The clock showed this time twice and the table has it once."""
    to_other_pass: Ints
    """Where only the order of the rows chose the pass: the seconds to the other one. Else 0."""


def candidates(walls: Floats, zone: tzinfo) -> tuple[Ints, Ints]:
    """The earlier and the later instant at which the clock showed each time."""
    unique, codes = np.unique(walls.astype(np.int64), return_inverse=True)
    index = pd.DatetimeIndex(unique.astype("datetime64[s]"))
    both = [
        index.tz_localize(zone, ambiguous=np.full(len(index), summer), nonexistent="NaT")
        .as_unit("s")
        .asi8
        for summer in (True, False)
    ]
    return np.minimum(*both)[codes], np.maximum(*both)[codes]


def is_skipped(instants: Ints) -> Bools:
    return instants == _NOT_A_TIME


def locate(walls: Floats, offsets: Floats, folds: Floats, series: Ints, zone: tzinfo) -> Located:
    """`series` tells apart the households of a long table, each of which has its own order."""
    naive = np.isnan(offsets)
    seconds = (walls - np.nan_to_num(offsets)).astype(np.int64)
    skipped, unsure, lone = np.zeros((3, len(walls)), bool)
    to_other = np.zeros(len(walls), np.int32)
    if not naive.any():
        return Located(seconds, skipped, unsure, lone, to_other)
    early, late = candidates(walls, zone)
    skipped = naive & is_skipped(early)
    if skipped.any():
        early, late = (_after_the_skip(at, walls, skipped, series, zone) for at in (early, late))
        skipped = naive & is_skipped(early)
    twice = naive & (early != late)
    second_pass = twice & (folds == 1)
    rows = np.flatnonzero(twice)
    if len(rows):
        direction = direction_of(walls, series)
        groups: dict[tuple[int, int], list[int]] = {}
        for row in rows[:: direction or 1].tolist():
            groups.setdefault((series[row], int(walls[row] // DAY)), []).append(row)
        for group in groups.values():
            if (folds[group] == 1).any():
                continue
            second_pass[group], repeats = _second_passes(walls[group])
            unsure[group] = repeats > 2 or (not direction and repeats > 1)
            unsure[group] |= _unpaired(walls[group], second_pass[group])
            lone[group] = repeats == 1
            to_other[group] = np.where(second_pass[group], -1, 1) * (late[group] - early[group])
        # Where other households have both passes, a lone row may be either.
        days = walls[rows] // DAY
        unsure[rows] |= lone[rows] & np.isin(days, days[second_pass[rows]])
        lone &= ~unsure
    located = np.where(second_pass, late, early)
    return Located(np.where(naive & ~skipped, located, seconds), skipped, unsure, lone, to_other)


def _after_the_skip(
    instants: Ints, walls: Floats, skipped: Bools, series: Ints, zone: tzinfo
) -> Ints:
    """A spring day that runs 01:00, 02:00, 04:00 has only given its third hour the wrong label."""
    rows = np.flatnonzero(skipped)
    keys = series * 2**34 + walls.astype(np.int64)
    is_free = ~np.isin(keys[rows] + HOUR, keys) & np.isin(keys[rows] + 2 * HOUR, keys)
    days = series[rows] * 2**34 + (walls[rows] // DAY).astype(np.int64)
    rows = rows[~np.isin(days, days[~is_free])]
    instants = instants.copy()
    if len(rows):
        instants[rows] = candidates(walls[rows] + HOUR, zone)[0]
    return instants


def direction_of(walls: Floats, series: Ints) -> int:
    """1 if the rows run forwards in time, -1 if backwards, 0 if they are in no order."""
    order = np.argsort(series, kind="stable")
    steps = np.diff(walls[order])[np.diff(series[order]) == 0]
    forwards, backwards = (steps > 0).sum(), (steps < 0).sum()
    if max(forwards, backwards) < _ORDERED_SHARE * (forwards + backwards):
        return 0
    return 1 if forwards >= backwards else -1


def _second_passes(walls: Floats) -> tuple[Bools, int]:
    """Which rows come after the clock went back, and how often the commonest time appears."""
    repeats = occurrence(walls.astype(np.int64))
    back = np.flatnonzero(np.diff(walls) < 0)
    later = np.arange(len(walls)) > back[0] if len(back) == 1 else repeats > 0
    return later, int(repeats.max()) + 1


def _unpaired(walls: Floats, later: Bools) -> Bools:
    """Times that stand once, after one that stood twice, as in 02:00, 02:00, 02:30."""
    _, codes, counts = np.unique(walls, return_inverse=True, return_counts=True)
    once = counts[codes] == 1
    return once & ~later & np.logical_or.accumulate(later)


def occurrence(keys: Ints) -> Ints:
    """How many times each key has appeared before."""
    order = np.argsort(keys, kind="stable")
    positions = np.arange(len(keys))
    fresh = np.diff(keys[order], prepend=keys[order[:1]] - 1) != 0
    counts = np.empty(len(keys), np.int64)
    counts[order] = positions - np.maximum.accumulate(np.where(fresh, positions, 0))
    return counts


def commonest(values: Ints) -> int:
    """The smallest of the most frequent values."""
    unique, counts = np.unique(values, return_counts=True)
    return int(unique[counts.argmax()])


def usual_step(seconds: Ints) -> int | None:
    steps = np.diff(np.unique(seconds)).astype(np.int64)
    return commonest(steps) if len(steps) else None


def without_jitter(walls: Floats) -> Floats:
    """Loggers stamp a second or two off the minute, and some end an interval at :59."""
    rounded = np.round(walls / MINUTE) * MINUTE
    near = np.abs(walls - rounded) <= _JITTER_SECONDS
    return rounded if near.all() else walls


def interval_lengths(stamps: Ints) -> Ints:
    """How long each of these sorted, distinct starts lasts; any time left over is a gap."""
    steps = np.diff(stamps)
    usual = commonest(steps)
    if usual >= DAY - HOUR:
        # Local days differ in length, and so do months.
        slack = HOUR + (3 * DAY if usual > 27 * DAY else 0)
        return np.append(np.where(np.abs(steps - usual) <= slack, steps, usual), usual)
    run = np.cumsum(np.diff(steps, prepend=-1) != 0) - 1
    size = np.bincount(run)[run]
    lasting = (size * steps >= _LASTING_SECONDS) & ((steps <= HOUR) | (steps == usual))
    if not lasting.any():
        return np.full(len(stamps), usual)
    known = np.flatnonzero(lasting)
    following = np.searchsorted(known, np.arange(len(stamps)), "right")
    before = steps[known[np.maximum(following - 1, 0)]]
    after = steps[known[np.minimum(following, len(known) - 1)]]
    # Between two resolutions, the finer one holds wherever the stamps show it.
    room = np.minimum(np.append(steps, DAY), np.append(DAY, steps))
    lengths = np.where(room < np.maximum(before, after), np.minimum(before, after), before)
    lengths[known] = steps[known]
    return lengths


def holding_times(stamps: Ints) -> Ints:
    """The same for a price or a power, which may be written at odd times and then holds until the
    next. A whole step that is left out of a regular series is still a gap."""
    lengths, steps = interval_lengths(stamps), np.diff(stamps)
    usual = commonest(steps)
    if usual > HOUR:
        return lengths
    is_irregular = (steps % usual == 0).mean() < _REGULAR_SHARE
    longest = _LONGEST_HOLD if is_irregular else 2 * lengths[:-1]
    holds = (is_irregular | (steps % lengths[:-1] != 0)) & (steps <= longest)
    return np.append(np.where(holds, steps, lengths[:-1]), lengths[-1])
