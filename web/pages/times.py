"""Times and spans of time as a person says them."""

from datetime import date, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from fairfeeder.core.arrays import Bools
from fairfeeder.flows.site.wording import clock
from fairfeeder.readers.timegrid import Period, moment_at
from fairfeeder.reports.language import ENGLISH, Words, phrase
from fairfeeder.reports.wording import DASH

_NEAR = {-1: phrase("yesterday"), 0: phrase("today"), 1: phrase("tomorrow")}
_SPANS_SHOWN = 4


def day_in_words(day: date, today: date, words: Words = ENGLISH, *, on: bool = False) -> str:
    """`today`, or `Sat 25 May`, and with `on`, `on Sat 25 May`."""
    if near := _NEAR.get((day - today).days):
        return words.of(near)
    named = words.date(day, "MMMEd")
    return words.say("on {day}", day=named) if on else named


def moment_in_words(
    moment: datetime, today: date, zone: ZoneInfo, words: Words = ENGLISH, *, on: bool = True
) -> str:
    """`today at 14:00`, or `on Sat 25 May at 07:00`. After `by`, leave out the `on`."""
    day = moment.astimezone(zone).date()
    named = day_in_words(day, today, words, on=on)
    return words.say("{day} at {time}", day=named, time=clock(moment, day, zone))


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


def spans(period: Period, chosen: Bools, words: Words) -> str:
    return words.listed((span(period, *each) for each in runs(chosen)), _SPANS_SHOWN)
