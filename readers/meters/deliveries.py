"""Which of two files is the later delivery. Only names and contents count: a copy keeps those."""

import re
from collections.abc import Mapping
from datetime import date
from pathlib import PurePath

from fairfeeder.readers.series.meanings import plain_words
from fairfeeder.readers.series.owners import stem_of
from fairfeeder.readers.timegrid import moment_at

RULE = (
    "The later file is one with `fix` or `corrected` in its name, else the one with the later date "
    "in its name or its readings, else the last by name."
)
_CORRECTION = re.compile(
    r"\b(?:fix(?:e[sd])?|[ck]orr[ei]\w*|corr|korr|rev(?:is\w+)?|amend\w*|updated?|rectif\w*"
    r"|berichtig\w*|final|later|newer|resen[dt])(?![a-z])"
)
_DATES = (
    re.compile(
        r"(?<!\d)(?P<y>20\d\d)[-_.]?(?P<m>[01]\d)[-_.]?(?P<d>[0-3]\d)(?:\d{4}|\d{6})?(?!\d)"
    ),
    re.compile(r"(?<!\d)(?P<d>[0-3]\d)\.(?P<m>[01]\d)\.(?P<y>20\d\d)(?!\d)"),
)


def delivery_order(last_readings: Mapping[str, int]) -> dict[str, int]:
    """From each file's path and the end of its last reading, to its place, 0 for the earliest."""
    stems = {path: str(PurePath(path).with_name(stem_of(path) or "_")) for path in last_readings}
    # `meters`, `meters (1)` and `meters-2` are versions of one file, whatever each of them covers.
    families = {
        path: re.sub(r"(?:[ _-]+(?:\(\d+\)|v?\d{1,3}|[a-z]))+$", "", s) for path, s in stems.items()
    }
    reach: dict[str, int] = {}
    for path, family in families.items():
        reach[family] = max(reach.get(family, 0), last_readings[path])

    def key(path: str) -> tuple[bool, date, str]:
        name = f"{PurePath(path).parent.name} {stem_of(path)}"
        day = _date_in(name) or moment_at(reach[families[path]]).date()
        in_natural_order = re.sub(
            r"\d+", lambda digits: digits[0].zfill(20), stems[path].casefold()
        )
        return bool(_CORRECTION.search(plain_words(name))), day, in_natural_order

    return {path: at for at, path in enumerate(sorted(last_readings, key=key))}


def _date_in(name: str) -> date | None:
    days = []
    for match in (match for pattern in _DATES for match in pattern.finditer(name)):
        try:
            days.append(date(*(int(match[part]) for part in "ymd")))
        except ValueError:
            continue
    return max(days, default=None)
