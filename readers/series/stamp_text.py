"""The grammar of one written stamp: a date, a time of day, a zone, or a range of them."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from fairfeeder.readers.tables.names import fold, tidy
from fairfeeder.readers.timegrid import DAY, HOUR, MINUTE
from fairfeeder.readers.zones import parse_offset

_MONTH_NAMES = (
    "january januar jänner janvier enero januari gennaio janeiro tammikuuta stycznia",
    "february februar février febrero februari febbraio fevereiro helmikuuta lutego",
    "march märz mrz mars marzo maart mrt marts março maaliskuuta marca",
    "april avril abril aprile huhtikuuta kwietnia",
    "may mai mayo mei maggio maj maio toukokuuta maja",
    "june juni juin junio giugno junho kesäkuuta czerwca",
    "july juli juillet julio luglio julho heinäkuuta lipca",
    "august août agosto augustus augusti elokuuta sierpnia",
    "september septembre septiembre settembre setembro syyskuuta września",
    "october oktober octobre octubre ottobre outubro lokakuuta października",
    "november novembre noviembre novembro marraskuuta listopada",
    "december dezember décembre diciembre dicembre desember dezembro joulukuuta grudnia",
)
# In any language, if a time of day follows the date. `Total 31.5.2024` is no stamp.
_WEEKDAY = (
    r"(?:(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*"
    r"|[^\W\d_]{2,12}(?:-feira)?(?=.*\d,? \d\d?[:.h]\d\d))\.?,? )??"
)
_WORD = r"[^\W\d_]{3,12}"
_DATE = re.compile(
    _WEEKDAY + r"(\d{4}[-/.] ?\d\d?[-/.] ?\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)(?![\d:])"
    rf"|\d\d?\.?[- /]?{_WORD}\.?[- /]?(?:\d{{4}}|\d\d)|{_WORD}\.? \d\d?,? \d{{4}}"
    rf"|\d{{4}}-{_WORD}-\d\d?|(?:19|20)\d{{6}}(?!\d))(?:\.?,? |[t_:]|$)"
)
_CLOCK = re.compile(
    r"(?:(?P<hour>\d\d?)(?P<mark>[ab])?"
    r"(?:[:.h](?P<minute>[0-5]\d)(?:[:.](?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r"|(?P<packed>\d\d[0-5]\d(?:[0-5]\d)?))"
    r" ?(?:(?P<half>[ap])\.? ?m\.?|uhr|h)? ?(?P<late_mark>[abx*](?![a-z]))?"
    r"(?: ?[a-z]{3,4} ?(?=[+-]\d{4}))?"
    r" ?\(?(?P<zone>(?:utc|gmt)?[+-][\d:]+|[a-z]{1,4})?\)?"
    r"(?(zone)(?: ?\[\w+/[\w/-]+\]| [a-z]{3,4})?)"
)
# Words that only join a date's parts or lead to its time, a weekday there, and a zone's long name.
_FILLER = re.compile(
    r"(?<=[\d,.]) (?:at|um|om|klo?|à|às|a las?|alle|ore|godz"
    r"|\(?(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]{0,8}\)?)\.?(?= \d\d?[:.h]\d\d)"
    r"| de(?= \w)|(?<=[+-]\d{4}) \([^\d()]{6,}\)$"
)
_YEAR_LAST = re.compile(r"([a-z]{3} [a-z]{3} \d\d?) (\d\d:\d\d:\d\d(?: [a-z]{3,4})?) (\d{4})")
_RANGE = re.compile(r" - | ?[\u2013\u2014~] ?| (?:to|bis) |/(?=\d{4}-)")
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?(?:e\+?\d+)?")
_SMALL_NUMBER = re.compile(r"-?\d{0,4}(?:[.,]\d+)?")
_COUNT = re.compile(r"(?:he?|hour)? ?(\d{1,4})(?:[.,]0+)? ?([abx*])?")
_PACKED = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)((?:[0-2]\d)(?:[0-5]\d){0,2})?")
_PLAIN = str.maketrans({"\u2212": "-", "年": "-", "月": "-", "日": None})
_FIRST_DAY = date(1970, 1, 1).toordinal()
# Spreadsheets count days from the end of 1899. Only the years 1990 to 2079 are taken for dates.
_SERIAL_1970 = 25569
_SERIALS = (32874, 65746)
_EPOCHS = (6.3e8, 3.5e9)


class Day(NamedTuple):
    """Days since 1970 on each reading of a date; None where that reading is impossible."""

    day_first: int | None
    month_first: int | None
    usually_day_first: bool = False
    may_lead_with_year: bool = False


class StampPoint(NamedTuple):
    day: Day | None
    second: int | None
    """Of the day. 24:00 is a whole day."""
    offset: int | None = None
    fold: int = -1
    """0 or 1 where the text marks the first or second pass of the repeated hour."""
    zone_name: str = ""


class Stamp(NamedTuple):
    start: StampPoint
    end: StampPoint | None = None


def parse_stamp(text: str, dash_is_range: bool = False) -> Stamp | None:
    """`dash_is_range` reads `03:00-04:00` as an hour rather than as a time with an offset."""
    text = fold(tidy(text)).translate(_PLAIN)
    if len(text) > 90:
        return None
    if _NUMBER.fullmatch(text) and len(text.replace(",", ".").partition(".")[0]) > 4:
        point = _from_number(text)
        return point and Stamp(point)
    if not text[:1].isdigit() or text.count(" ") > 1:
        text = _YEAR_LAST.sub(r"\1 \3 \2", _FILLER.sub("", text))
    halves = _RANGE.split(text)
    if len(halves) == 1:
        point = _parse_point(text)
        if point and not (point.zone_name[:1] == "-" and (dash_is_range or len(text) < 6)):
            return Stamp(point)
        halves = text.rsplit("-", 1)
    if len(halves) != 2:
        return None
    start, end = map(_parse_point, halves)
    return Stamp(start, end) if start and end and start.second is not None else None


def has_date(text: str) -> bool:
    if _SMALL_NUMBER.fullmatch(text):
        return False
    stamp = parse_stamp(text)
    return stamp is not None and stamp.start.day is not None


def parse_count(text: str) -> tuple[int, int | None] | None:
    """The number of an hour or period, as in `2`, `HE02` or `2B`, and its pass if it is marked."""
    match = _COUNT.fullmatch(text.lower())
    return match and (int(match[1]), int(match[2] != "a") if match[2] else None)


def is_bare_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.lower().lstrip("-")) is not None


@lru_cache(maxsize=4)  # A range ends where the next begins.
def _parse_point(text: str) -> StampPoint | None:
    match = _DATE.match(text)
    if match is None:
        return _parse_clock(text)
    day, rest = _parse_date(match[1]), text[match.end() :]
    if day is None:
        return None
    if not rest:
        return StampPoint(day, None)
    clock = _parse_clock(rest)
    return clock and StampPoint(day, *clock[1:])


@lru_cache(maxsize=4096)
def _parse_clock(text: str) -> StampPoint | None:
    if text.endswith(" dst"):  # Summer time in whatever zone: the first pass of a repeated hour.
        point = _parse_clock(text.removesuffix(" dst"))
        return point and point._replace(fold=0)
    match = _CLOCK.fullmatch(text)
    if match is None:
        return None
    if packed := match["packed"]:
        hour, minute, second = int(packed[:2]), int(packed[2:4]), int(packed[4:] or 0)
    else:
        hour, minute = int(match["hour"]), int(match["minute"] or 0)
        second = round(float((match["second"] or "0").replace(",", ".")))
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    zone = (match["zone"] or "").upper()
    offset = parse_offset(zone) if zone else None
    total = hour * HOUR + minute * MINUTE + second
    if total > DAY or (zone and offset is None):
        return None
    mark = match["mark"] or match["late_mark"]
    return StampPoint(None, total, offset, -1 if mark is None else int(mark != "a"), zone)


@lru_cache(maxsize=4096)
def _parse_date(text: str) -> Day | None:
    parts = re.findall(r"\d+", text)
    if word := re.search(_WORD, text):
        months = [
            number
            for number, names in enumerate(_MONTH_NAMES, 1)
            if any(name.startswith(word[0]) for name in names.split())
        ]
        months = [3] if word[0] == "mar" else months  # Finnish does not shorten November so.
        if len(months) != 1:
            return None
        day, year = parts if len(parts[0]) < 4 else parts[::-1]
        return _certain(_ordinal(year, months[0], day))
    if len(parts) == 1:
        return _certain(_ordinal(text[:4], text[4:6], text[6:]))
    if len(parts[0]) == 4:
        return _certain(_ordinal(*parts))
    first, second, year = parts
    readings = _ordinal(year, second, first), _ordinal(year, first, second)
    if readings == (None, None):
        return None
    return Day(*readings, "." in text, len(year) == 2 and "-" in text)


def _certain(ordinal: int | None) -> Day | None:
    return None if ordinal is None else Day(ordinal, ordinal)


def _ordinal(year: str, month: str | int, day: str) -> int | None:
    full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900)
    try:
        ordinal = date(full_year, int(month), int(day)).toordinal() - _FIRST_DAY
    except ValueError:
        return None
    return ordinal if 1900 < full_year < 2200 else None


def _from_number(text: str) -> StampPoint | None:
    """A packed date, a spreadsheet's serial day, or a count since 1970 in s, ms, us or ns."""
    if (packed := _PACKED.fullmatch(text)) and (day := _parse_date(packed[1])):
        clock = _parse_clock(packed[2]) if packed[2] else StampPoint(None, None)
        return clock and StampPoint(day, clock.second)
    number = float(text.replace(",", "."))
    if _SERIALS[0] <= number < _SERIALS[1]:
        days, second = divmod(round((number - _SERIAL_1970) * DAY / MINUTE) * MINUTE, DAY)
        return StampPoint(Day(days, days), second)
    for scale in (1, 1e3, 1e6, 1e9):
        if _EPOCHS[0] <= number / scale < _EPOCHS[1]:
            days, second = divmod(round(number / scale), DAY)
            return StampPoint(Day(days, days), second, 0)
    return None
