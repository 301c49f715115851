"""Times and spans of time as a person says them."""

from datetime import date, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from fairfeeder.core.arrays import Bools
from fairfeeder.core.messages import listed
from fairfeeder.flows.site.wording import clock
from fairfeeder.readers.timegrid import Period, moment_at
from fairfeeder.reports.wording import DASH

_NEAR = {-1: "yesterday", 0: "today", 1: "tomorrow"}
_SPANS_SHOWN = 4


def day_in_words(day: date, today: date) -> str:
    return _NEAR.get((day - today).days, f"{day:%a} {day.day} {day:%b}")


def moment_in_words(moment: datetime, today: date, zone: ZoneInfo) -> str:
    """`today at 14:00`, or `on Sat 25 May at 07:00`."""
    day = moment.astimezone(zone).date()
    on = "" if (day - today).days in _NEAR else "on "
    return f"{on}{day_in_words(day, today)} at {clock(moment, day, zone)}"


@lru_cache(maxsize=4096)
def edge(period: Period, at: int) -> str:
    """The clock at the start of an interval of a whole day, or at the day's end."""
    zone = ZoneInfo(period.timezone)
    moment = moment_at(period.first_second + at * period.seconds)
    return clock(moment, period.start.astimezone(zone).date(), zone)


def span(period: Period, first: int, stop: int) -> str:
    # The word joiners keep a span on one line.
    return f"{edge(period, first)}\N{WORD JOINER}{DASH}\N{WORD JOINER}{edge(period, stop)}"


def runs(chosen: Bools) -> list[tuple[int, int]]:
    """The first index of each run of chosen intervals, and the one after its last."""
    changes = np.flatnonzero(np.diff(chosen.astype(int), prepend=0, append=0)).tolist()
    return list(zip(changes[::2], changes[1::2], strict=True))


def spans(period: Period, chosen: Bools) -> str:
    return listed((span(period, *each) for each in runs(chosen)), _SPANS_SHOWN)
