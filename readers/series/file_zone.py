"""The zone of the stamps that have no offset."""

import re
from dataclasses import replace
from datetime import datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.readers.series import clock, headers
from fairfeeder.readers.series.local_stamps import LocalStamps
from fairfeeder.readers.tables import Table
from fairfeeder.readers.zones import ABBREVIATIONS, SEASONAL, fixed_zone, parse_offset, parse_zone

_PREVAILING = {
    "EPT": "America/New_York",
    "CPT": "America/Chicago",
    "MPT": "America/Denver",
    "PPT": "America/Los_Angeles",
}
_ZONE_WORDS = frozenset({"zone", "timezone", "zeitzone", "tz", "times", "timestamps"})
_DATED = re.compile(r"\d[-/.]\d\d?[-/.]\d|\d\.?,? \d{4}|\d\.? [^\W\d]+ \d{4}|(?<![+-]\d)\d:\d\d")
_BRACKETED = re.compile(r"[\[(](?!WEST)[A-Z/]{3,}[+\-\d:]*[\])]")
_SET_ZONE = "Set `timezone` to the file's zone, such as Europe/Berlin, UTC or +01:00."


def _homonyms(zone: tzinfo | None) -> dict[str, int]:
    """The zone's own abbreviations that mean another offset elsewhere, as `CST` does in China."""
    seasons = (datetime(2024, month, 15, tzinfo=zone) for month in (1, 7))
    own = {
        at.tzname() or "": int((at.utcoffset() or timedelta()).total_seconds()) for at in seasons
    }
    return {name: own[name] for name in own if ABBREVIATIONS.get(name, own[name]) != own[name]}


def with_own_abbreviations(local: LocalStamps, zone: str) -> LocalStamps:
    for name, offset in _homonyms(parse_zone(zone)).items():
        if name in local.zone_names:
            offsets = np.where(local.offset == ABBREVIATIONS[name], offset, local.offset)
            local = replace(local, offset=offsets, zone_names=local.zone_names - {name})
    return local


def choose_zone(
    table: Table, heading: str, local: LocalStamps, stated: str | None, site_zone: str
) -> tuple[tzinfo, str]:
    """The zone of stamps that have no offset, and how it was chosen."""
    walls = local.wall[np.isnan(local.offset)]
    zone = parse_zone(stated or site_zone)
    assert zone is not None
    if not len(walls):
        return zone, "offsets in the file"
    named = sorted(name for name in local.zone_names if "/" in name)
    if len(named) > 1:
        message = f"The rows are in several zones: {listed_in_quotes(named)}."
        raise InputError(Problem(table.name, "", message, "Write the stamps with offsets."))
    # A title with a date or a time in it tells when the file was made, not what its stamps are.
    titles = [title for title in table.titles if not _DATED.search(title)]
    if not any(headers.words(title) & _ZONE_WORDS for title in titles):
        plain = (title for title in titles if not headers.words(title) & headers.BOOKKEEPING)
        titles = [name for title in plain for name in _BRACKETED.findall(title)]
    hints = (*named, heading, *titles)
    heading, choices = next(((h, found) for h in hints if (found := _zones_in(h, zone))), ("", []))
    if not choices:
        return zone, f"{zone}, from `timezone`" if stated else f"{zone}, assumed from the site"

    def same(first: tzinfo, second: tzinfo) -> bool:
        return np.array_equal(clock.candidates(walls, first), clock.candidates(walls, second))

    header = listed_in_quotes([heading.strip()])
    if stated:
        if not any(same(zone, choice) for choice in choices):
            message = f"The file's {header} contradicts `timezone` {stated!r}."
            raise InputError(Problem(table.name, "header", message, "Remove or correct the key."))
        return zone, f"{zone}, from `timezone`"
    if len(choices) > 1 and not same(*choices):
        message = f"The file's {header} could mean {choices[0]} or {choices[1]} all year."
        raise InputError(Problem(table.name, "header", message, _SET_ZONE))
    return choices[0], f"{choices[0]}, from the file"


def _zones_in(heading: str, expected: tzinfo) -> list[tzinfo]:
    """The zones that a header could mean. `CET` alone may or may not follow summer time."""
    for name in re.findall(r"[A-Za-z]+/[A-Za-z_]{4,}(?:/[A-Za-z_]+)?", heading):
        if zone := parse_zone(name):
            return [zone]
    stated = re.search(r"(?:UTC|GMT) ?[+-]\d[\d:]*", heading.upper())
    if stated and (offset := parse_offset(stated[0])) is not None:
        return [fixed_zone(offset)]
    words = {word.upper() for word in headers.words(heading)}
    if words & _homonyms(expected).keys():
        return [expected]
    seasons = sorted(words & SEASONAL.keys() - ({"WEST"} if "West" in heading else set()))
    if len(seasons) > 1:
        return [ZoneInfo(SEASONAL[seasons[0]])]
    if words & {"UTC", "GMT"} or re.search(r"UTC|GMT", heading):
        return [fixed_zone(0)]
    if seasons:
        return [ZoneInfo(SEASONAL[seasons[0]]), fixed_zone(ABBREVIATIONS[seasons[0]])]
    return [ZoneInfo(_PREVAILING[word]) for word in sorted(words & _PREVAILING.keys())[:1]]


def out_of_season(table: Table, local: LocalStamps) -> list[str]:
    """People write CET in July and mean summer time; some markets write EST and mean it."""
    names = local.zone_names & SEASONAL.keys() - {"GMT"}
    if len(names) != 1:
        return []
    (name,) = names
    walls = local.wall[local.offset == ABBREVIATIONS[name]]
    early, late = clock.candidates(walls, ZoneInfo(SEASONAL[name]))
    instants = walls - ABBREVIATIONS[name]
    if ((early == instants) | (late == instants)).all():
        return []
    return [
        f"{table.name}: stamps marked {name} were read as {fixed_zone(ABBREVIATIONS[name])}, "
        f"also on dates when {SEASONAL[name]} keeps another time."
    ]
