"""The site's time grid: local delivery days, cut into equal intervals."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from fairfeeder.core.arrays import Ints
from fairfeeder.core.errors import InputError, Problem

MINUTE = 60
HOUR = 3600
DAY = 86400
_FEW_MOMENTS, _FEW_DAYS = 10_000, 60


@dataclass(frozen=True)
class Period:
    """Consecutive intervals of one length."""

    first_second: int
    """The first interval's start, in seconds since 1970 UTC."""
    count: int
    minutes: int
    timezone: str

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, part: slice) -> Period:
        first, stop, stride = part.indices(self.count)
        if stride != 1:
            raise ValueError("A period has no holes.")
        return self.shifted(first, max(stop - first, 0))

    def shifted(self, first: int, count: int) -> Period:
        """`count` intervals of the same grid from interval `first`, which may lie outside."""
        return Period(self.first_second + first * self.seconds, count, self.minutes, self.timezone)

    @property
    def seconds(self) -> int:
        """The length of one interval."""
        return self.minutes * MINUTE

    @property
    def hours(self) -> float:
        """The length of one interval."""
        return self.minutes / 60

    @property
    def edges(self) -> Ints:
        """Every start and the last end, in seconds since 1970 UTC."""
        return self.first_second + self.seconds * np.arange(self.count + 1, dtype=np.int64)

    @property
    def starts(self) -> pd.DatetimeIndex:
        stamps = self.edges[:-1].astype("datetime64[s]").astype("datetime64[ns]")
        return pd.DatetimeIndex(stamps, tz="UTC", name="interval_start")

    @property
    def start(self) -> datetime:
        return moment_at(self.first_second)

    @property
    def end(self) -> datetime:
        return moment_at(self.first_second + self.count * self.seconds)

    def index(self, moment: datetime) -> int:
        """The interval that holds the moment: negative before the period, past its end after."""
        if moment.tzinfo is None:
            raise ValueError(f"{moment} has no time zone.")
        return int((moment.timestamp() - self.first_second) // self.seconds)

    def ended_by(self, moment: datetime) -> int:
        return min(max(self.index(moment), 0), self.count)

    def label(self, index: int) -> str:
        return local_label(self.first_second + int(index) * self.seconds, self.timezone)


def delivery_day(day: date, timezone: str, minutes: int) -> Period:
    """The intervals from one local midnight to the next."""
    return delivery_days(day, day, timezone, minutes)


def delivery_days(first: date, last: date, timezone: str, minutes: int) -> Period:
    """The intervals of several local days, both ends included."""
    start, end = _midnight(first, timezone), _midnight(last + timedelta(days=1), timezone)
    count, rest = divmod(end - start, minutes * MINUTE)
    if rest:
        raise InputError(
            Problem(
                "",
                "interval_minutes",
                f"The clock in {timezone} changes on {first} by part of an interval.",
                "Use 15 or 30 minutes.",
            )
        )
    return Period(start, max(count, 0), minutes, timezone)


def moment_at(second: int) -> datetime:
    return datetime.fromtimestamp(int(second), UTC)


def local_label(second: int, timezone: str) -> str:
    """Local time with its offset, which tells the two autumn hours apart."""
    text = moment_at(second).astimezone(ZoneInfo(timezone)).isoformat(" ", "minutes")
    return f"{text[:16]} {text[16:]}"


def wall_clock(seconds: Ints, timezone: str) -> Ints:
    """What the local clock shows at each moment, as seconds since its own 1970."""
    if 0 < len(seconds) <= _FEW_MOMENTS:
        first_day, last_day = int(seconds.min()) // DAY, int(seconds.max()) // DAY
        if (steady := _steady_offset(first_day, last_day, timezone)) is not None:
            return seconds + steady
    zone = ZoneInfo(timezone)

    def offsets(moments: Ints) -> Ints:
        shifts = (datetime.fromtimestamp(moment, zone).utcoffset() for moment in moments.tolist())
        return np.array([(shift or timedelta()).total_seconds() for shift in shifts], np.int64)

    # The zone is asked twice a day, and moment by moment only on a day when its answers differ.
    days, day = np.unique(seconds // DAY * DAY, return_inverse=True)
    offset = offsets(days)[day]
    changing = offset != offsets(days + DAY)[day]
    offset[changing] = offsets(seconds[changing])
    return seconds + offset


@lru_cache(maxsize=256)  # Every real-time check asks about the same few weeks.
def _steady_offset(first_day: int, last_day: int, timezone: str) -> int | None:
    """In seconds, if it is the same throughout these days since 1970, and they are few."""
    if last_day - first_day > _FEW_DAYS:
        return None
    zone, days = ZoneInfo(timezone), range(first_day, last_day + 2)
    shift, *others = {datetime.fromtimestamp(day * DAY, zone).utcoffset() for day in days}
    return None if others or shift is None else int(shift.total_seconds())


def _midnight(day: date, timezone: str) -> int:
    # Where the clock skips or repeats midnight, fold 0 is the first moment of the day.
    return int(datetime.combine(day, time(), ZoneInfo(timezone)).timestamp())
