"""Days and times as users give them."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.site.loading import Site

_RELATIVE = {"yesterday": -1, "today": 0, "tomorrow": 1}
_YEARS = range(1970, 2200)


def parse_day(site: Site, given: date | str, place: str = "date") -> date:
    if isinstance(given, datetime):
        return site.day_of(given) if given.tzinfo else given.date()
    return day_in_zone(site.zone, given, place)


def day_in_zone(zone: ZoneInfo, given: date | str, place: str = "date") -> date:
    text = str(given).strip().lower()
    if text in _RELATIVE:
        return datetime.now(zone).date() + timedelta(days=_RELATIVE[text])
    try:
        if (day := date.fromisoformat(text)).year in _YEARS:
            return day
    except ValueError:
        pass
    fix = "Write it as 2024-05-23, or as yesterday, today or tomorrow."
    raise InputError(Problem("", place, f"{str(given)!r} is not a day from 1970 to 2199.", fix))


def parse_moment(site: Site, given: datetime | str | None, place: str = "at") -> datetime:
    """In UTC. A time with no offset is the site's local time, and None is now."""
    if given is None:
        return datetime.now(UTC).replace(microsecond=0)
    try:
        moment = datetime.fromisoformat(str(given).strip().upper())
    except ValueError:
        moment = datetime.min
    if moment.year not in _YEARS:
        fix = "Write it as 2024-05-23T18:00, in local time or with an offset."
        message = f"{str(given)!r} is not a time from 1970 to 2199."
        raise InputError(Problem("", place, message, fix))
    if moment.tzinfo:
        return moment.astimezone(UTC)
    first, second = (moment.replace(tzinfo=site.zone, fold=fold) for fold in (0, 1))
    if first.timestamp() == second.timestamp():
        return first.astimezone(UTC)
    happens = "occurs twice" if first.timestamp() < second.timestamp() else "is skipped"
    message = f"{moment:%Y-%m-%d %H:%M} {happens} in {site.settings.timezone}."
    choices = " or ".join(choice.isoformat(timespec="minutes") for choice in (first, second))
    raise InputError(Problem("", place, message, f"Give its offset: {choices}."))
