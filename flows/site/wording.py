"""Counts, times and limits in the words that summaries and reports share."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

if TYPE_CHECKING:
    from fairfeeder.readers.timegrid import Period


@dataclass(frozen=True)
class LimitKind:
    name: str
    """With `{}` for the element."""
    unit: str
    digits: int
    step: float = 1.0
    """The room that a backtest grants, to see what it is worth."""

    @property
    def relief(self) -> str:
        return f"{self.step:g} {self.unit}"


LIMIT_KINDS = {
    "min_voltage": LimitKind("lower voltage limit at {}", "pu", 4, 0.001),
    "max_voltage": LimitKind("upper voltage limit at {}", "pu", 4, 0.001),
    "current": LimitKind("current rating of {}", "A", 1),
    "import": LimitKind("import limit", "kW", 1),
    "export": LimitKind("export limit", "kW", 1),
    "supply": LimitKind("fixed supply", "kW", 1),
    "budget": LimitKind("operator's budget", "", 2),
}


def count(how_many: float, noun: str) -> str:
    return f"{how_many:,.10g} {noun}{'' if how_many == 1 else 's'}"


def clock(moment: datetime, day: date, zone: ZoneInfo) -> str:
    """Local time on a day, with the zone's name in the hour that comes twice."""
    local = datetime.fromtimestamp(moment.timestamp(), zone)
    if local.date() > day:
        return "24:00"
    comes_twice = len({local.replace(fold=fold).timestamp() for fold in (0, 1)}) > 1
    return local.strftime("%H:%M %Z" if comes_twice else "%H:%M")


def during(period: Period) -> str:
    """Intervals of one day, as `17:00-19:00`."""
    zone = ZoneInfo(period.timezone)
    day = period.start.astimezone(zone).date()
    return f"{clock(period.start, day, zone)}-{clock(period.end, day, zone)}"
