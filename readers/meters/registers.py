"""Cumulative registers: telling them from interval values, and their energy on a time grid."""

from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.readers.series.clock import commonest
from fairfeeder.readers.timegrid import DAY, HOUR, MINUTE, wall_clock

MOST_KW_OF_A_HOME = 100.0
"""Three phases of 100 A carry 69 kW."""
_ROUNDING_KWH = 0.011
_TELLING_RISES = 8
_TELLING_SECONDS = 20 * HOUR
_LONGEST_GAP = 35 * DAY
_NEAR_AN_EDGE = MINUTE
_UNUSUAL = 5
"""A rate this many times a register's highest otherwise is a new meter's, or a glitch."""
_SLIGHT_KWH = 0.05
_HIGH_KW = 20.0


class RegisterVerdict(IntEnum):
    INTERVALS = -2
    OPEN = 0
    LIKELY_CUMULATIVE = 1
    CUMULATIVE = 2


def judge(
    seconds: Ints, kwh: Floats, sounds_cumulative: bool, is_signed: bool = False
) -> RegisterVerdict:
    """Values of intervals fall about as often as they rise. A register falls only when it is
    reset, replaced or unread. `seconds` ascend, and no value is NaN."""
    steps = np.diff(kwh)
    rises, falls = int((steps > 0).sum()), steps < 0
    likely = RegisterVerdict.LIKELY_CUMULATIVE if sounds_cumulative else RegisterVerdict.OPEN
    if not rises and not falls.any():
        return likely
    level, hours = abs(float(np.median(kwh))), float(np.median(np.diff(seconds))) / HOUR
    stride = float(np.quantile(np.abs(steps[steps != 0]), 0.75))
    dwarfs_steps = level > 30 * stride
    is_beyond_a_home = level > MOST_KW_OF_A_HOME * hours
    if (
        dwarfs_steps
        and is_beyond_a_home
        and (falls.sum() <= rises / 4 or (is_signed and level > 200 * stride))
    ):
        return RegisterVerdict.CUMULATIVE
    if is_signed and sounds_cumulative and level > 10 * stride:
        return RegisterVerdict.CUMULATIVE
    to_nothing = falls & (kwh[1:] <= np.maximum(0.1 * kwh[:-1], 0)) & (kwh[1:] >= 0)
    others = int((falls & ~to_nothing).sum())
    if falls.sum() > max(rises / 3, 1) or others > 1 + rises / 50:
        return RegisterVerdict.INTERVALS
    if sounds_cumulative:
        return RegisterVerdict.CUMULATIVE if rises >= _TELLING_RISES or dwarfs_steps else likely
    is_long = rises >= _TELLING_RISES and seconds[-1] - seconds[0] >= _TELLING_SECONDS
    # A straight ramp that starts again each day is a made-up profile, and not a counter.
    is_ramp = is_long and falls.any() and not dwarfs_steps and np.ptp(steps[steps > 0]) < 1e-9
    if is_long and not is_ramp and (not others or dwarfs_steps or rises > 2 * _TELLING_RISES):
        return RegisterVerdict.CUMULATIVE
    return (
        RegisterVerdict.LIKELY_CUMULATIVE
        if dwarfs_steps and not falls.any()
        else RegisterVerdict.OPEN
    )


def stands_high(seconds: Ints, kwh: Floats) -> bool:
    """Whether this is an empty home's register: no home draws one high power all day."""
    if not len(kwh) or seconds[-1] - seconds[0] < _TELLING_SECONDS or np.ptp(kwh):
        return False
    return bool(abs(kwh[0]) * HOUR / np.median(np.diff(seconds)) > _HIGH_KW)


@dataclass(frozen=True)
class RegisterDifferences:
    kwh: Floats
    """By interval of the grid; NaN where the register does not tell."""
    estimated: Bools
    dropouts: int
    resets: int
    """Besides those at every midnight."""
    is_daily: bool


def difference(
    seconds: Ints, kwh: Floats, flagged: Bools, edges: Ints, timezone: str, is_signed: bool
) -> RegisterDifferences:
    """The energy between the grid's `edges`, from a register's readings in order of time."""
    walls = wall_clock(seconds, timezone)
    is_daily = not is_signed and _resets_daily(walls, kwh)
    kept = _sound(kwh, walls // DAY if is_daily else np.zeros(len(kwh), int), is_signed, is_daily)
    seconds, kwh, flagged, walls = seconds[kept], kwh[kept], flagged[kept], walls[kept]
    if len(seconds) < 2:
        unknown = np.full(len(edges) - 1, np.nan)
        return RegisterDifferences(
            unknown, np.zeros(len(unknown), bool), int((~kept).sum()), 0, is_daily
        )
    spans, steps = np.diff(seconds), np.diff(kwh)
    usual = max(commonest(spans), int(edges[1] - edges[0]))
    is_gap = spans > 1.5 * usual
    estimated = flagged[1:] | flagged[:-1] | (is_gap & (np.abs(steps) > _SLIGHT_KWH))
    resets = np.zeros(len(steps), bool)
    if not is_signed:
        resets = steps < -_ROUNDING_KWH
        at_midnight = is_daily & _crosses_midnight(walls, usual)
        resets |= at_midnight & is_gap
        steps, is_guess = _across_resets(steps, kwh, walls, resets, at_midnight)
        estimated |= is_guess
        resets &= ~at_midnight
    rates = np.abs(steps) * HOUR / spans
    highest = max(float(np.nanmax(rates[~is_gap], initial=0)), 1.0)
    steps[(spans > _LONGEST_GAP) | (is_gap & (rates > _UNUSUAL * highest))] = np.nan

    # A logger that reads a few seconds past the hour still opens, or closes, the interval.
    seconds = seconds.copy()
    for end, inner in ((0, 1), (-1, -2)):
        nearest = edges[np.abs(edges - seconds[end]).argmin()]
        if abs(nearest - seconds[end]) <= min(
            _NEAR_AN_EDGE, abs(seconds[inner] - seconds[end]) - 1
        ):
            seconds[end] = nearest

    def on_grid(by_step: Floats | Bools) -> Floats:
        total = np.concatenate([[0.0], np.cumsum(by_step)])
        return np.diff(np.interp(edges, seconds, total, left=np.nan, right=np.nan))

    energy = on_grid(np.nan_to_num(steps)).round(9)
    energy[on_grid(np.isnan(steps)) > 0] = np.nan
    is_estimate = (on_grid(estimated) > 0) & ~np.isnan(energy)
    return RegisterDifferences(energy, is_estimate, int((~kept).sum()), int(resets.sum()), is_daily)


def _crosses_midnight(walls: Ints, usual: int) -> Bools:
    """By step. A reading at midnight itself may still show the day that it closes."""
    return (np.diff(walls // DAY) > 0) | (walls[:-1] % DAY < min(usual, HOUR) / 2)


def _resets_daily(walls: Ints, kwh: Floats) -> bool:
    """Whether most days begin at about nothing, whatever the day before came to."""
    days = np.split(kwh, np.flatnonzero(np.diff(walls // DAY)) + 1)
    # A reading at midnight may still show the day that it closes, so the next one counts too.
    pairs = [
        (before.max(), day[:2].min())
        for before, day in pairwise(days)
        if before.any() and (len(day) > 1 or not day[0])
    ]
    restarts = sum(first < 0.5 * total for total, first in pairs)
    began_low = days[0].min() < 0.5 * kwh.max() or len(days) > 3
    return bool(began_low and restarts > 0.7 * len(pairs))


def _sound(kwh: Floats, days: Ints, is_signed: bool, is_daily: bool) -> Bools:
    """The readings that are no dropout or spike: those after which the register carries on."""
    kept = np.ones(len(kwh), bool)
    steps = np.abs(np.diff(kwh))
    ordinary = steps[(kwh[1:] != 0) & (kwh[:-1] != 0)]
    leap = _UNUSUAL * max(float(np.quantile(ordinary, 0.95)) if len(ordinary) else 0, _SLIGHT_KWH)
    if is_signed:
        return kept if np.median(np.abs(kwh)) < leap else kwh != 0
    for fall in (np.flatnonzero(np.diff(kwh) < 0) + 1).tolist():
        before = fall - 1
        if not kept[before] or not kept[fall] or days[before] != days[fall]:
            continue
        drop = kwh[before] - kwh[fall]
        earlier = np.flatnonzero(kwh[max(before - 8, 0) : before] <= kwh[fall]) + max(before - 8, 0)
        earlier = earlier[kept[earlier] & (days[earlier] == days[fall])]
        is_spike = len(earlier) and kwh[earlier[-1] + 1] - kwh[earlier[-1]] >= drop
        if is_spike and kwh[fall] > 0.1 * kwh[before] * is_daily and kwh[fall] > 0:
            kept[earlier[-1] + 1 : fall] = False
            continue
        back = fall + int((kwh[fall:] >= kwh[before]).argmax())
        has_returned = back > fall and days[back] == days[fall]
        if has_returned and kwh[back] - kwh[back - 1] >= drop / 2:
            kept[fall:back] = False
        elif not is_daily and not kwh[fall:].any():
            kept[fall:] = False
    first = int((kwh != 0).argmax())
    if first and not is_daily and kwh[first] > leap:
        kept[:first] = False
    return kept


def _across_resets(
    steps: Floats, kwh: Floats, walls: Ints, resets: Bools, at_midnight: Bools
) -> tuple[Floats, Bools]:
    """The steps' energy, and which are guesses. What a register counted between its last reading
    and a reset is lost, unless it stood still or midnight came at once."""
    steps = np.maximum(steps, 0)
    was_still = np.concatenate([[False], steps[:-1] == 0])
    to_midnight = -walls[:-1] % DAY
    is_exact = at_midnight & (
        was_still | (to_midnight <= 5 * MINUTE) | (to_midnight > DAY - MINUTE)
    )
    is_exact &= np.diff(walls) < DAY
    counted = kwh[1:]
    is_likely = (counted <= steps.max()) & ((counted > 0) | was_still) & (np.diff(walls) < DAY)
    steps[resets] = np.where(is_exact | is_likely, counted, np.nan)[resets]
    return steps, resets & ~is_exact & (counted > 0)
