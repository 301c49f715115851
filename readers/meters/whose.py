"""Which meters a download holds, when there is no list of members to look for."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.formats import recognise
from fairfeeder.readers.formats.building import FormatSource
from fairfeeder.readers.series import headers
from fairfeeder.readers.series.local_stamps import distinct
from fairfeeder.readers.series.meanings import meaning_of, plain_words
from fairfeeder.readers.series.owners import stem_of
from fairfeeder.readers.series.quality import is_quality_header
from fairfeeder.readers.series.reader import read_series
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.stamp_text import has_date
from fairfeeder.readers.series.time_columns import find_time_columns
from fairfeeder.readers.series.units import parse_unit, unit_in, without_unit
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table, is_missing, read_table
from fairfeeder.readers.tables.header import edge_columns
from fairfeeder.readers.tables.names import tidy
from fairfeeder.readers.timegrid import HOUR

_TOKEN = re.compile(r"[^\W_]+")
# A metering point outlives its meters, so its column comes before that of a serial number.
_POINT = re.compile(
    r"\b(?:ean|mprn|mpan|cups|nmi|prm|pod|gsrn|esiid|malo|melo)\b|z(?:a|ae)hlpunkt|lokation"
    r"|met(?:er|ering) ?point|mittauspiste|malepunkt|anlaggnings"
)
_MONTH = (
    r"jan(?:uary?|uari)|febr(?:uary?|uari)|march|m[aä]rz|maart|april|ma[iy]|mei|jun[ei]|jul[iy]"
    r"|august(?:us)?|september|o[ck]tober|november|de[cz]ember|feb|apr|aug|sept?|o[ck]t|nov|de[cz]"
)
_DATE = re.compile(
    r"(?i)(?<![^\W_])(?:"
    r"20[0-3]\d(?:[01]\d(?:[0-3]\d(?:[T_-]?\d{4}(?:\d\d)?)?)?|[-_. ]?(?:q|k?w)\d\d?"
    r"|(?:[-_.]\d\d?){1,2}(?:[T_ -]\d\d(?:[-_.]?\d\d){1,2})?)?"
    r"|[0-3]?\d[-.][01]?\d[-.]20[0-3]\d|[01]?\d[-.]20[0-3]\d|[0-3]\d[01]\d20[0-3]\d"
    rf"|(?<=[\W_])(?:{_MONTH})|(?:{_MONTH}|jan|mar|jun|jul)[-_ ]?20[0-3]\d|(?:{_MONTH})$"
    r")(?![^\W_])|\(\d{1,2}\)"
)
_IDLE = re.compile(
    r"dat(?:a|en)|downloads?|report|readings?|meters?|values?|history|energy|energie|strom|grid"
    r"|electricity|lastgang|messwerte|daily|monthly|hourly|interval|\d+min|copy|kopie|feed|in|to"
    r"|bis|fix(?:ed)?|corrected|korrigiert|final|v\d"
)
_SHORTEST_ID_IN_A_TITLE = 8
_TRIALS = FileSettings(), FileSettings(unit="kWh", day_first=True), FileSettings(day_first=False)
"""A file that needs one of these keys still shows whose it is."""


@dataclass(frozen=True)
class SeenMeter:
    name: str
    """Empty if neither the file nor its name says."""
    is_inside: bool
    """Whether the file itself names it, and not only the file's name."""
    only_exports: bool = False
    span: tuple[int, int] | None = None
    """None if the file cannot be read without further keys."""


def meters_in(data: bytes, file: str, timezone: str) -> list[SeenMeter]:
    """Raises for a file that is no table of times."""
    source = FormatSource(file, FileSettings(), timezone)
    table = read_table(data, name=file, is_stamp=has_date, recognise=partial(recognise, source))
    if not len(rows := np.arange(len(table))):
        raise InputError(Problem(file, "", "The table has no rows.", "Export it again."))
    times = find_time_columns(table, rows, None, ()).every
    free = [at for at in edge_columns(len(table.columns)) if at not in times]
    request = SeriesRequest("grid", (), timezone, "", HOUR)
    in_headers = [max(ids, key=len) for name in table.columns if (ids := _ids_in(name))]
    inside = _listed(table, free) or in_headers or _in_titles(table)
    own = max(_ids_in(stem_of(file)), key=len, default="") or name_in(stem_of(file))
    if inside:
        names = tuple(dict.fromkeys(inside))
        seen = _seen(data, file, replace(request, households=names, meter_ids=len(names)))
        return seen or [SeenMeter(name, True) for name in names]
    if seen := _seen(data, file, replace(request, households=("\0",), sole_owner=True)):
        return [replace(seen[0], name=own, is_inside=False)]
    columns = (name for at, name in enumerate(table.columns) if at not in times)
    wide = (name_in(without_unit(name)) for name in columns if not is_quality_header(name))
    names = tuple(dict.fromkeys(filter(None, wide)))
    seen = _seen(data, file, replace(request, households=names)) if len(names) > 1 else []
    return seen if len(seen) > 1 else [SeenMeter(own, False)]


def name_in(text: str) -> str:
    """What stays the same from one of a home's files to the next: `ash` of `ash_export_2024-05`."""
    for piece in _DATE.split(text):
        tokens = list(_TOKEN.finditer(piece))
        while tokens and _is_idle(tokens[-1][0]):
            tokens.pop()
        rest = [token for token in tokens if not _is_idle(token[0])]
        # A short name is recognised only at the start, so `Meter 7` stays whole.
        if rest and len(rest[0][0]) > 3 and not rest[0][0].isdecimal():
            tokens = tokens[tokens.index(rest[0]) :]
        if tokens:
            return piece[tokens[0].start() : tokens[-1].end()]
    return ""


def _is_idle(word: str) -> bool:
    plain = plain_words(word)
    is_flow = meaning_of(word).flows and plain.isalpha() and plain not in ("home", "house")
    return bool(is_flow or _IDLE.fullmatch(plain) or (len(word) > 1 and parse_unit(word)))


def _ids_in(text: str) -> list[str]:
    tokens = _TOKEN.findall(_DATE.sub(" ", text))
    return [token for token in tokens if len(token) > 4 and sum(map(str.isdigit, token)) > 3]


def _listed(table: Table, free: list[int]) -> list[str]:
    """The cells of the column that says whose each row is."""
    ranked = []
    for at, header in ((at, table.columns[at]) for at in free):
        words, is_point = headers.words(header), bool(_POINT.search(plain_words(header)))
        if (
            not (is_point or words & headers.HOUSEHOLD)
            or words & headers.CHANNEL
            or unit_in(header)
        ):
            continue
        cells = map(tidy, distinct(table, np.arange(len(table)), [at])[0].to_pylist())
        names = list(dict.fromkeys(cell for cell in cells if not is_missing(cell)))
        is_value = any(re.fullmatch(r"-?\d*[.,]\d+", name) for name in names)
        if not names or is_value or 2 * len(names) > len(table):
            continue
        are_ids = all(map(_ids_in, names))
        if are_ids or (len(names) > 1 and all(map(name_in, names))):
            ranked.append((is_point, are_ids, -at, names))
    return max(ranked)[-1] if ranked else []


def _in_titles(table: Table) -> list[str]:
    """An account's number may stand there too, so one that is also in the file's name counts."""
    ids = [name for title in table.titles for name in _ids_in(title)]
    in_name = [name for name in ids if name in _ids_in(stem_of(table.name))]
    ids = in_name or [name for name in ids if len(name) >= _SHORTEST_ID_IN_A_TITLE]
    return [max(ids, key=len)] if ids else []


def _seen(data: bytes, file: str, request: SeriesRequest) -> list[SeenMeter]:
    for settings in _TRIALS:
        with suppress(InputError):
            return list(_by_meter(data, file, settings, request))
    return []


def _by_meter(
    data: bytes, file: str, settings: FileSettings, request: SeriesRequest
) -> Iterator[SeenMeter]:
    parts = defaultdict(list)
    for part in read_series(data, file, settings, request).parts:
        for target in part.targets.tolist():
            parts[target].append(part)
    for target, own in sorted(parts.items()):
        span = min(int(part.starts[0]) for part in own), max(int(part.ends[-1]) for part in own)
        only_exports = all(part.origin.channel.flow in ("export", "generation") for part in own)
        yield SeenMeter(request.households[target], True, only_exports, span)
