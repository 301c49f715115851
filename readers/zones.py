"""Time zones as files and settings write them."""

import re
from datetime import timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d{1,2})(?::?([0-5]\d))?", re.IGNORECASE)

# Winter name, summer name, the winter offset in hours, and a place that uses both.
_SEASONS = (
    ("GMT", "BST", 0, "Europe/London"),
    ("WET", "WEST", 0, "Europe/Lisbon"),
    ("CET", "CEST", 1, "Europe/Brussels"),
    ("MEZ", "MESZ", 1, "Europe/Berlin"),
    ("EET", "EEST", 2, "Europe/Helsinki"),
    ("EST", "EDT", -5, "America/New_York"),
    ("CST", "CDT", -6, "America/Chicago"),
    ("MST", "MDT", -7, "America/Denver"),
    ("PST", "PDT", -8, "America/Los_Angeles"),
    ("ACST", "ACDT", 9.5, "Australia/Adelaide"),
    ("AEST", "AEDT", 10, "Australia/Sydney"),
    ("NZST", "NZDT", 12, "Pacific/Auckland"),
)
ABBREVIATIONS = {
    "Z": 0,
    "UTC": 0,
    "AWST": 8 * 3600,
    **dict.fromkeys(("JST", "KST"), 9 * 3600),
    **dict.fromkeys(("HKT", "SGT"), 8 * 3600),
    "IST": 19800,
    "SAST": 2 * 3600,
    "HST": -10 * 3600,
    **{winter: int(hours * 3600) for winter, _, hours, _ in _SEASONS},
    **{summer: int(hours * 3600) + 3600 for _, summer, hours, _ in _SEASONS},
}
"""Seconds east of UTC."""
SEASONAL = {name: place for *names, _, place in _SEASONS for name in map(str, names)}
"""The place whose clock goes by this name for part of the year."""


def parse_offset(text: str) -> int | None:
    """Seconds east of UTC for `+02:00`, `UTC-5` or `CEST`."""
    text = text.strip().upper()
    match = _OFFSET.fullmatch(text)
    if match is None or int(match[2]) > 14:
        return ABBREVIATIONS.get(text)
    return (-1 if match[1] == "-" else 1) * (int(match[2]) * 3600 + int(match[3] or 0) * 60)


def fixed_zone(offset_seconds: int) -> tzinfo:
    return timezone(timedelta(seconds=offset_seconds))


def parse_zone(text: str) -> tzinfo | None:
    """A zone of the tz database in any letter case, or else a fixed offset."""
    text = text.strip()
    try:
        return ZoneInfo(text)
    except KeyError, ValueError, OSError:
        pass
    offset = parse_offset(text)
    name = _zone_names().get(text.lower())
    if name is not None:
        return ZoneInfo(name)
    return None if offset is None else fixed_zone(offset)


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}
