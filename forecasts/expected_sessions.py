"""What a car's own past says: the end of a session that is still open, and its sessions to come."""

from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.forecasts.sessions import SessionLog
from fairfeeder.readers.timegrid import DAY, HOUR, Period

# For a car with no closed session yet: a night's stay, and a day's driving.
_FIRST_STAY_SECONDS = 8.0 * HOUR
_FIRST_ENERGY_KWH = 10.0
_WEEK_DAYS = 7


def with_open_sessions_closed(log: SessionLog) -> SessionLog:
    """A missing departure or energy is the median of that car's sessions that ended before.

    A guessed departure is no later than the car's next arrival.
    """
    departure, energy_kwh = log.departure.copy(), log.energy_kwh.copy()
    for at in np.flatnonzero(np.isnan(departure + energy_kwh)).tolist():
        own, arrival = log[log.device == log.device[at]], log.arrival[at]
        past = own[own.departure <= arrival]
        if np.isnan(departure[at]):
            stay = _median(past.departure - past.arrival, _FIRST_STAY_SECONDS)
            departure[at] = own.arrival[own.arrival > arrival].min(initial=arrival + stay)
        if np.isnan(energy_kwh[at]):
            energy_kwh[at] = _median(past.energy_kwh, _FIRST_ENERGY_KWH)
    return replace(log, departure=departure, energy_kwh=energy_kwh)


def _median(values: Floats, otherwise: float) -> float:
    values = values[~np.isnan(values)]
    return float(np.median(values)) if len(values) else otherwise


def expected_sessions(
    known: SessionLog, horizon: Period, as_of: datetime, lookback_days: int
) -> SessionLog:
    """The sessions that are expected to begin after `as_of` and before the horizon ends.

    Each is one of the same weekday in an earlier week, with its energy divided by the number of
    weeks, so together they are the car's average. In its first week, a log lends every day.
    """
    now, end = as_of.timestamp(), horizon.end.timestamp()
    past = known[known.arrival <= now]
    if not len(past):
        return SessionLog.empty()
    # A day is lent only if the log covers it from the start of the horizon to its end.
    logged_days = (max(horizon.first_second, now) - past.arrival.min()) // DAY + 1
    usable = range(int(np.ceil((end - now) / DAY)), int(min(lookback_days, logged_days)) + 1)
    shifts = [days for days in usable if days % _WEEK_DAYS == 0] or list(usable)
    merged: dict[tuple[int, float, float], float] = {}
    zone = ZoneInfo(horizon.timezone)
    for days in shifts:
        moved = past.arrival + days * DAY
        lent = past[(moved > now - HOUR) & (moved < end + HOUR)]
        for at in range(len(lent)):
            times = (_days_later(when[at], days, zone) for when in (lent.arrival, lent.departure))
            key = int(lent.device[at]), next(times), next(times)
            merged[key] = merged.get(key, 0.0) + lent.energy_kwh[at] / len(shifts)
    if not merged:
        return SessionLog.empty()
    device, arrival, departure = map(np.array, zip(*merged, strict=True))
    count = len(device)
    energy_kwh = np.array(list(merged.values()))
    found = SessionLog(
        device, arrival, departure, energy_kwh, np.full(count, now), np.ones(count, bool)
    )
    return found[(arrival > now) & (arrival < end) & (departure > arrival)]


def _days_later(second: float, days: int, zone: ZoneInfo) -> float:
    """At the same local time."""
    return (datetime.fromtimestamp(second, zone) + timedelta(days)).timestamp()
