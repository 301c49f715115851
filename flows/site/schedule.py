"""The site's daily timetable, in local time."""

import re
from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field

from fairfeeder.readers.sections import Number, Section, Text


def _clock_time(value: Any) -> time:
    text = value.isoformat() if isinstance(value, time) else str(value).strip()
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", text)
    if match is None:
        raise ValueError('it must be a local time of day, such as "14:00"')
    return time(int(match[1]), int(match[2]))


ClockTime = Annotated[time, BeforeValidator(_clock_time)]


class ScheduleSettings(Section):
    gate_closure: ClockTime = time(14)
    """On the day before delivery. European day-ahead prices are out by about 13:00."""
    settlement: ClockTime = time(6)
    """On the day after delivery."""
    max_delay_minutes: Number = Field(default=5, gt=0, le=60)
    """An amendment is in force from its check's time, so a late one would rewrite the past."""
    catch_up_days: Annotated[int, Field(ge=0, le=366, strict=True)] = 7
    """Outlasts a long weekend, and bounds how long a day that cannot be done is tried."""
    deployment: Text | None = None
    """Stands in for the site's name in Prefect."""

    def gate_closure_of(self, day: date, timezone: str) -> datetime:
        eve = day - timedelta(days=1)
        return datetime.combine(eve, self.gate_closure, ZoneInfo(timezone)).astimezone(UTC)

    def settlement_of(self, day: date, timezone: str) -> datetime:
        morrow = day + timedelta(days=1)
        return datetime.combine(morrow, self.settlement, ZoneInfo(timezone)).astimezone(UTC)
