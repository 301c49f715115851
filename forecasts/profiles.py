"""Forecasts from a household's own past: a weighted mean of the same time on earlier days."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.readers.timegrid import DAY, HOUR, Period, wall_clock

_THURSDAY = 3
"""The weekday of 1 January 1970."""
_PEAK_PER_KWP = 0.8


@dataclass(frozen=True)
class Method:
    half_life_days: float
    other_kind_of_day: float
    """The weight of a weekend day in a weekday's forecast, and the reverse."""
    last_day_share: float
    """The part of the forecast that rests on the last day or so alone."""
    persistence: float
    """How much of the whole site's departure from the usual, over the last day, carries on."""
    follows_clock: bool
    """People follow summer time; the sun does not."""
    dead_after_hours: int
    """A meter that reads exactly 0 for this long is dead, or the home is empty."""
    holidays: frozenset[int] = frozenset()
    """Local days since 1970 that count as a weekend's."""


DEMAND = Method(7.0, 0.3, 0.25, 0.9, follows_clock=True, dead_after_hours=24)
PV = Method(5.0, 1.0, 0.3, 0.8, follows_clock=False, dead_after_hours=72)
_LAST_DAY_HALF_LIFE = 0.5
LEVEL_RANGE = (0.3, 2.0)
_LEVEL_HOLDS_DAYS = 1.5


@dataclass(frozen=True)
class Profile:
    values: Floats
    """Intervals by households; NaN where a household has no past at that time of day."""
    silent: Bools
    """Households whose meters have read 0 up to their last reading. They are forecast at 0."""
    never_read: Bools
    """Those that have no reading above 0."""


def own_profiles(
    readings: Floats, past: Period, period: Period, method: Method, may_rest: Bools | None = None
) -> Profile:
    """`readings` ends with the newest that there is. The zeros of `may_rest` are always real."""
    length = method.dead_after_hours * HOUR // past.seconds
    # Most homes have every reading and no long run of zeros, or nothing but zeros. One pass finds
    # the others: a long run covers a whole block of half its length, and a maximum keeps any NaN.
    block = max(length // 2, 1)
    whole = len(readings) // block * block
    peaks = readings[:whole].reshape(-1, block, readings.shape[1]).max(axis=1)
    highest = np.vstack([peaks, readings[whole:]]).max(axis=0)
    never_read = highest <= 0
    odd = np.flatnonzero(np.isnan(highest) | ((peaks <= 0).any(axis=0) & ~never_read))
    judged = np.ones(len(highest), bool) if may_rest is None else ~may_rest
    silent = never_read & judged & (len(readings) >= length)
    own = readings[:, odd]
    never_read[odd] = ~(own > 0).any(axis=0)
    highest[odd] = np.fmax.reduce(own, initial=np.nan)
    dead, silent[odd] = _dead_stretches(own, never_read[odd], judged[odd], length)
    usable = ~np.isnan(own) & ~dead
    last_day = slice(-DAY // past.seconds, None)
    # The last day is forecast too, to see how far from the usual it has been.
    moments = np.concatenate([period.edges[:-1], past.edges[:-1][last_day]])
    usual = _usual(readings, odd, usable, _weights(past, period, method))
    usual[:, silent] = 0.0
    values, expected = usual[: len(period)], usual[len(period) :]

    seen = np.ones(expected.shape, bool)
    seen[:, odd] = usable[last_day]
    seen &= ~silent
    expected_seen = expected[seen].sum()
    if expected_seen > 0:
        ratio = np.clip(readings[last_day][seen].sum() / expected_seen, *LEVEL_RANGE)
        lead_days = (moments[: len(period)] - past.edges[-1]) / DAY
        trust = method.persistence * fading(lead_days) * expected_seen / np.nansum(expected)
        values = values * (1 + trust * (ratio - 1))[:, None]
        if ratio > 1 and not method.follows_clock:
            # A bright day after dull ones cannot lift a roof above its best.
            values = np.minimum(values, highest)
    return Profile(values, silent, never_read)


@lru_cache(maxsize=256)  # Each policy of a backtest asks at the same moments.
def _weights(past: Period, period: Period, method: Method) -> tuple[sparse.csr_array, Floats]:
    """The period's intervals and then the past's last day, by the past's; and each row's sum.

    They are those of a mean of the readings at the same time of day that favours recent ones.
    """
    moments = np.concatenate([past.edges[:-1], period.edges[:-1]])
    if method.follows_clock:
        moments = wall_clock(moments, past.timezone)
    then = moments[: len(past)]
    now = np.concatenate([moments[len(past) :], then[-DAY // past.seconds :]])
    slot_now, slot_then = now % DAY // past.seconds, then % DAY // past.seconds
    same_time = slot_now[:, None] == slot_then
    target, source = np.nonzero(same_time)
    age_days = (len(past) - np.arange(len(past))) * past.seconds / DAY
    alike = _is_day_off(now, method)[target] == _is_day_off(then, method)[source]

    def decay(half_life_days: float) -> Floats:
        """Weights that add up to about 1 over the days."""
        return 0.5 ** (age_days / half_life_days) * (2 ** (1 / half_life_days) - 1)

    share = method.last_day_share
    by_age = (1 - share) * decay(method.half_life_days) + share * decay(_LAST_DAY_HALF_LIFE)
    weight = by_age[source] * np.where(alike, 1.0, method.other_kind_of_day)
    row_starts = np.searchsorted(target, np.arange(len(now) + 1))
    weights = sparse.csr_array((weight, source, row_starts), shape=same_time.shape)
    return weights, weights.sum(axis=1)


def _usual(
    readings: Floats, odd: Ints, usable: Bools, weighing: tuple[sparse.csr_array, Floats]
) -> Floats:
    """The weighted means. `usable` is intervals by the households `odd`; the others' all are."""
    weights, totals = weighing
    sums = weights @ readings
    total = np.repeat(totals[:, None], sums.shape[1], axis=1)
    if (is_patchy := ~usable.all(axis=0)).any():
        patchy, own = odd[is_patchy], usable[:, is_patchy]
        sums[:, patchy] = weights @ np.where(own, readings[:, patchy], 0.0)
        total[:, patchy] = weights @ own.astype(float)
    return np.divide(sums, total, out=np.full(total.shape, np.nan), where=total > 0)


def fading(lead_days: Floats) -> Floats:
    """How much of a recent departure from the usual still counts, so far ahead."""
    return 0.5 ** (np.maximum(lead_days - _LEVEL_HOLDS_DAYS, 0) / _LEVEL_HOLDS_DAYS)


def _is_day_off(walls: Ints, method: Method) -> Bools:
    is_weekend = (walls // DAY + _THURSDAY) % 7 >= 5
    return (
        is_weekend | np.isin(walls // DAY, list(method.holidays)) if method.holidays else is_weekend
    )


def _dead_stretches(
    readings: Floats, never_read: Bools, judged: Bools, length: int
) -> tuple[Bools, Bools]:
    """Readings in a long run of zeros, and the meters whose last reading is in one."""
    if not readings.size:
        return np.zeros(readings.shape, bool), np.zeros(0, bool)
    first, zero = (readings > 0).T.copy(), (readings == 0).T
    first[:, 0] = True
    run = np.cumsum(first.ravel()).reshape(first.shape)
    long = (np.bincount(run.ravel(), zero.ravel()) >= length)[run] & judged[:, None]
    return (long & zero & ~never_read[:, None]).T, long[:, -1]


def borrow_profiles(profile: Profile, sizes: Floats) -> Floats:
    """Fill what households lack from the others, in proportion to size; NaN if nobody has it."""
    values = profile.values
    lacking = np.isnan(values)
    lenders = ~lacking & ~profile.silent & (sizes > 0)
    total = lenders @ sizes
    lent = np.where(lenders, values, 0).sum(axis=1)
    per_size = np.divide(lent, total, out=np.full(len(values), np.nan), where=total > 0)
    return np.where(lacking, per_size[:, None] * sizes, values)


def roof_sizes(stated_kwp: Floats, readings: Floats) -> Floats:
    """The stated size, else what the readings' peak suggests, else that of a typical roof."""
    sizes = np.where(np.isnan(stated_kwp), np.fmax.reduce(readings) / _PEAK_PER_KWP, stated_kwp)
    typical = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0.0
    return np.where(np.isnan(sizes), typical, sizes)
