"""Forecasts from a household's own past: a weighted mean of the same time on earlier days."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from core.arrays import Bools, Floats, Ints
from forecasts.timegrid import DAY, HOUR, Period, wall_clock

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
    follows_clock: bool
    """People follow summer time; the sun does not."""
    dead_after_hours: int
    """A meter that reads exactly 0 for this long is dead, or the home is empty."""


DEMAND = Method(7.0, 0.5, 0.15, follows_clock=True, dead_after_hours=24)
PV = Method(5.0, 1.0, 0.15, follows_clock=False, dead_after_hours=72)
_LAST_DAY_HALF_LIFE = 0.5


@dataclass(frozen=True)
class Profile:
    values: Floats
    """Intervals by households; NaN where a household has no past at that time of day."""
    silent: Bools
    """Households whose meters have read 0 up to their last reading. They are forecast at 0."""


def own_profiles(readings: Floats, past: Period, period: Period, method: Method) -> Profile:
    usable = ~np.isnan(readings)
    dead, silent = _dead_stretches(readings, usable, method.dead_after_hours * HOUR // past.seconds)
    usable &= ~dead
    known, present = np.where(usable, readings, 0.0), usable.astype(float)

    then, now = past.edges[:-1], period.edges[:-1]
    if method.follows_clock:
        then, now = wall_clock(then, past.timezone), wall_clock(now, period.timezone)
    target, source = np.nonzero(now[:, None] % DAY // past.seconds == then % DAY // past.seconds)
    age_days = (len(past) - source) * past.seconds / DAY
    alike = _is_weekend(now)[target] == _is_weekend(then)[source]
    kind = np.where(alike, 1.0, method.other_kind_of_day)

    def mean(half_life_days: float) -> Floats:
        # The floor keeps a meter's old readings from vanishing when it has no newer ones.
        weight = kind * np.maximum(0.5 ** (age_days / half_life_days), 1e-100)
        weights = sparse.csr_array((weight, (target, source)), shape=(len(period), len(past)))
        total = weights @ present
        return np.divide(weights @ known, total, out=np.full(total.shape, np.nan), where=total > 0)

    share = method.last_day_share
    values = (1 - share) * mean(method.half_life_days) + share * mean(_LAST_DAY_HALF_LIFE)
    values[:, silent] = 0.0
    return Profile(values, silent)


def _is_weekend(walls: Ints) -> Bools:
    return (walls // DAY + _THURSDAY) % 7 >= 5


def _dead_stretches(readings: Floats, usable: Bools, length: int) -> tuple[Bools, Bools]:
    """Readings in a long run of zeros, and the meters whose last reading is in one."""
    dead = np.zeros(readings.shape, bool)
    silent = np.zeros(readings.shape[1], bool)
    alive = readings > 0
    # A long run covers at least one whole block of half its length, which is quick to test.
    block = max(length // 2, 1)
    blocks = alive[: len(alive) // block * block].reshape(-1, block, alive.shape[1]).any(axis=1)
    never = ~alive.any(axis=0)
    silent[never] = usable[:, never].sum(axis=0) >= length
    suspects = np.flatnonzero(~blocks.all(axis=0) & ~never)
    if len(suspects):
        alive, zero = alive[:, suspects].T, (readings[:, suspects] == 0).T
        first = alive.copy()
        first[:, 0] = True
        run = np.cumsum(first.ravel()).reshape(alive.shape)
        long = np.bincount(run.ravel(), zero.ravel()) >= length
        dead[:, suspects] = (long[run] & zero).T
        silent[suspects] = long[run[:, -1]]
    return dead, silent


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
