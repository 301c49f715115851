"""Learning whether each meter is live or comes in daily files, from watching its readings arrive.

The files alone cannot tell: a live meter that stopped at midnight looks like yesterday's file.
"""

from datetime import UTC, datetime, time, timedelta

import numpy as np

from fairfeeder.flows.site.inputs import Sources, pull_readings
from fairfeeder.flows.site.loading import Site
from fairfeeder.forecasts.households import Roster
from fairfeeder.readers.timegrid import delivery_days, moment_at
from fairfeeder.storage.meter_habits import Habit, read_habits, write_habits

METER_DAYS = 3
DAILY_SECONDS = 23 * 3600
"""The shortest day."""
_DELIVERIES_KEPT = 5


def ends_a_day(site: Site, second: int) -> bool:
    return any(moment_at(second).astimezone(zone).time() == time() for zone in (site.zone, UTC))


def watch_meters(site: Site, roster: Roster, sources: Sources, now: datetime) -> dict[str, Habit]:
    """Note each home's newest reading. Those with none in the last few days are left out."""
    today, keys, second = site.day_of(now), site.settings, int(now.timestamp())
    first = today - timedelta(METER_DAYS)
    period = delivery_days(first, today, keys.timezone, keys.interval_minutes)
    period = period[: period.ended_by(now)]
    is_read = ~np.isnan(pull_readings(sources, period, now).demand_kw)
    ends = np.where(is_read, period.edges[1:, None], 0).max(axis=0).tolist()
    known = read_habits(site.store)
    found = {
        name: _advanced(site, known.get(name), end, second)
        for name, end in zip(roster.households, ends, strict=True)
        if end
    }
    # A look at the past teaches nothing.
    if found and all(habit.seen <= second for habit in known.values()):
        write_habits(site.store, known | found)
    return found


def _advanced(site: Site, old: Habit | None, end: int, now: int) -> Habit:
    if old is None or end <= old.end:
        return Habit(end=end, seen=now, waits=old.waits if old else ())
    # Whole days are daily files, however seldom anybody looked.
    is_daily = end - old.end >= DAILY_SECONDS and all(ends_a_day(site, at) for at in (old.end, end))
    wait = max(old.seen - old.end, DAILY_SECONDS if is_daily else 0)
    return Habit(end=end, seen=now, waits=(*old.waits, wait)[-_DELIVERIES_KEPT:])
