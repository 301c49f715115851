"""Which of two files is the later delivery. Only names and contents count: a copy keeps those."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import PurePath

import numpy as np

from fairfeeder.core.arrays import Bools
from fairfeeder.readers.series.meanings import plain_words
from fairfeeder.readers.series.owners import stem_of
from fairfeeder.readers.series.parts import Channel, ComputedPart, Part
from fairfeeder.readers.timegrid import DAY, moment_at

RULE = (
    "The later file is one with `fix` or `corrected` in its name, and of two such the one for "
    "fewer days. Else it is the one with the later date in its name or its readings, else the "
    "last by name."
)
_CORRECTION = re.compile(
    r"\b(?:fix(?:e[sd])?|[ck]orr|correct(?:ed|ions?|ies?|o|a)?|corrig(?:e|ee|es|id[oa]|endum)"
    r"|corre(?:gid[oa]|tt[oa]|ccion|zione|cao)|(?:ge)?corrigeerd|korr(?:ekt|igier|iger)\w*"
    r"|rev(?:ised|ision)?|amend(?:ed|ment)?|updated?|rectif\w*|berichtig\w*|final|later|newer"
    r"|resen[dt])(?![a-z])"
)
_DATES = (
    re.compile(
        r"(?<!\d)(?P<y>20\d\d)[-_.]?(?P<m>[01]\d)[-_.]?(?P<d>[0-3]\d)(?:\d{4}|\d{6})?(?!\d)"
    ),
    re.compile(r"(?<!\d)(?P<d>[0-3]\d)\.(?P<m>[01]\d)\.(?P<y>20\d\d)(?!\d)"),
)


def delivery_order(
    spans: Mapping[str, tuple[int, int]], owners: Sequence[str] = ()
) -> dict[str, int]:
    """From each file's path and the span of its readings, to its place, 0 for the earliest.

    A word that is one of the `owners`' names marks no correction.
    """
    stems = {path: str(PurePath(path).with_name(stem_of(path) or "_")) for path in spans}
    surnames = [words for words in map(plain_words, owners) if _CORRECTION.search(words)]
    # `meters`, `meters (1)` and `meters-2` are versions of one file, whatever each of them covers.
    families = {
        path: re.sub(r"(?:[ _-]+(?:\(\d+\)|v?\d{1,3}|[a-z]))+$", "", s) for path, s in stems.items()
    }
    reach: dict[str, tuple[int, int]] = {}
    for path, family in families.items():
        first, last = reach.get(family, spans[path])
        reach[family] = min(first, spans[path][0]), max(last, spans[path][1])

    def key(path: str) -> tuple[bool, date, int, date, str]:
        name, (first, last) = f"{PurePath(path).parent.name} {stem_of(path)}", reach[families[path]]
        words = plain_words(name)
        for surname in surnames:
            words = words.replace(surname, " ")
        is_correction, ends = bool(_CORRECTION.search(words)), moment_at(last).date()
        day = _date_in(name) or ends
        in_natural_order = re.sub(
            r"\d+", lambda digits: digits[0].zfill(20), stems[path].casefold()
        )
        if not is_correction:
            return False, date.min, 0, day, in_natural_order
        # A date past the readings' end is that of the delivery. With none, a day mends its month.
        issued = day if day > ends else date.min
        return True, issued, -round((last - first) / DAY), day, in_natural_order

    return {path: at for at, path in enumerate(sorted(spans, key=key))}


def without_superseded(parts: list[Part]) -> list[Part]:
    """Where values say when they were revised, the latest revision counts, whatever its file."""
    by_channel: dict[Channel, list[int]] = defaultdict(list)
    for at, part in enumerate(parts):
        if part.revised is not None:
            by_channel[part.origin.channel].append(at)
    found = list(parts)
    for places in (places for places in by_channel.values() if len(places) > 1):
        for at in places:
            part, is_old = (
                parts[at],
                np.zeros((len(parts[at].starts), len(parts[at].targets)), bool),
            )
            for other in (parts[each] for each in places if each != at):
                if other.starts[0] < part.ends[-1] and part.starts[0] < other.ends[-1]:
                    is_old |= _revised_by(part, other)
            if is_old.any():
                block, span = part.raw(0, len(is_old)), (part.starts, part.ends, part.targets)
                values = np.where(is_old, np.nan, block.values)
                found[at] = ComputedPart(
                    part.name, *span, part.unit, values, block.estimated, origin=part.origin
                )
    return found


def _revised_by(part: Part, other: Part) -> Bools:
    assert part.revised is not None and other.revised is not None
    _, ours, theirs = np.intersect1d(part.targets, other.targets, return_indices=True)
    rows = np.maximum(np.searchsorted(other.starts, part.starts, "right") - 1, 0)
    is_covered = (other.starts[rows] <= part.starts) & (part.starts < other.ends[rows])
    found, own = np.zeros(part.revised.shape, bool), part.revised[:, ours]
    found[:, ours] = is_covered[:, None] & (own > 0) & (other.revised[rows][:, theirs] > own)
    return found


def _date_in(name: str) -> date | None:
    days = []
    for match in (match for pattern in _DATES for match in pattern.finditer(name)):
        try:
            days.append(date(*(int(match[part]) for part in "ymd")))
        except ValueError:
            continue
    return max(days, default=None)
