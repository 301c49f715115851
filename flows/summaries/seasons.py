"""Which seasons some days fall in."""

from collections import Counter
from collections.abc import Sequence
from datetime import date
from importlib.resources import files

from fairfeeder.core.messages import listed
from fairfeeder.flows.site.wording import count

_SEASONS = ("winter", "spring", "summer", "autumn")
_TROPICS_DEGREES = 23
_LEAST_DAYS = 14
"""With fewer, a season's worst weather may well be missing."""
_WHOLE_YEAR_DAYS = 350


def seasons_covered(days: Sequence[date], timezone: str) -> str:
    """The seasons are the meteorologists', in which winter is December to February in the north."""
    latitude = _latitude(timezone)
    if len({(day.month, day.day) for day in days}) >= _WHOLE_YEAR_DAYS:
        return "The days cover every season."
    unscaled = "No figure is scaled to a year."
    if latitude is None or abs(latitude) < _TROPICS_DEGREES:
        months = listed(dict.fromkeys(f"{day:%B}" for day in days), 12)
        return f"The days are in {months}, and other months may be worse. {unscaled}"
    shift = 0 if latitude > 0 else 2
    found = Counter(_SEASONS[(day.month // 3 + shift) % 4] for day in days)
    covered = listed(f"{count(number, 'day')} of {season}" for season, number in found.items())
    if not (thin := [season for season in _SEASONS if found[season] < _LEAST_DAYS]):
        return f"The study covers {covered}. {unscaled}"
    missing = [season for season in thin if not found[season]]
    other = listed(missing, last=" or ") if missing else f"the rest of {listed(thin)}"
    return f"The study covers {covered}. It says nothing of {other}, which may be worse. {unscaled}"


def _latitude(timezone: str) -> int | None:
    """That of the zone's city, in whole degrees."""
    for line in (files("tzdata") / "zoneinfo" / "zone.tab").read_text("utf-8").splitlines():
        if (cells := line.split("\t"))[2:3] == [timezone]:
            return int(cells[1][:3])
    return None
