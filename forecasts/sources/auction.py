"""Europe's day-ahead auction runs from midnight to midnight in Central European time. West of
that, the last hour of a day belongs to the next auction, and has no price yet at gate closure."""

from zoneinfo import ZoneInfo

import numpy as np

from fairfeeder.core.arrays import Bools
from fairfeeder.readers.series.parts import ComputedPart, Part
from fairfeeder.readers.series.resample import ResamplingRules, resample
from fairfeeder.readers.series.units import Unit
from fairfeeder.readers.timegrid import DAY, HOUR, Period, delivery_day, moment_at, wall_clock

AUCTION_ZONE = "Europe/Brussels"
_PER_KWH = Unit("per kWh", "price", 1.0)
_NEAR_THE_AUCTION = ("Europe/", "Atlantic/")
FURTHEST_WEST = 2 * HOUR


def estimate_of_the_last_hour(parts: list[Part], period: Period) -> Part | None:
    """From the auction's last midnight to the site's, if the period needs that: the mean price of
    the hour before. None unless the prices end just there."""
    end = max(int(part.ends.max()) for part in parts)
    if not period.timezone.startswith(_NEAR_THE_AUCTION) or end >= period.edges[-1]:
        return None
    day = moment_at(end).astimezone(ZoneInfo(period.timezone)).date()
    midnight = int(delivery_day(day, period.timezone, 60).edges[-1])
    if wall_clock(np.array([end]), AUCTION_ZONE)[0] % DAY or midnight - end > FURTHEST_WEST:
        return None
    last = resample(
        parts, Period(end - HOUR, 1, 60, period.timezone), ResamplingRules(np.array([-np.inf]))
    )
    span = np.array([end]), np.array([midnight])
    return ComputedPart(parts[0].name, *span, np.zeros(1, int), _PER_KWH, last.values)


def in_the_next_auction(period: Period) -> Bools:
    """By interval: whether its price may have been estimated when its day was planned."""
    starts = period.edges[:-1]
    ahead = wall_clock(starts, AUCTION_ZONE) // DAY > wall_clock(starts, period.timezone) // DAY
    return ahead & period.timezone.startswith(_NEAR_THE_AUCTION)
