"""Numbers as people write them, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.arrays import Floats
from fairfeeder.core.messages import quoted
from fairfeeder.readers.tables.names import is_missing, tidy

UnitTest = Callable[[str], bool]

_GROUPERS = " \u00a0\u2009\u202f'\u2019"
"""Spaces and apostrophes, which mark thousands under either decimal mark."""


def _number_pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{thousands}{_GROUPERS}])\d{{3}}(?:\1\d{{3}})*"
    return rf"(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"


_NUMBER = {".": re.compile(_number_pattern(".", ",")), ",": re.compile(_number_pattern(",", "."))}
_DRESSED = re.compile(
    r"(?P<sign>[+-]?)\s*(?P<before>[^\d\s.,+-]*)\s*(?P<inner>-?)"
    r"(?P<digits>[\d.,](?:[\d.,' \u2019]*[\d.,])?(?:[eE][+-]?\d+)?)"
    r"(?P<trailing>-?)\s*(?P<after>\D*)"
)
_DASHES = dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011"), "-")
_EITHER_WAY = r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$"
_ENDS_IN = {
    mark: rf"^\D*(?:\d+(?:[{other}{_GROUPERS}]\d{{3}})*)?[{mark}]\d+(?:[eE][+-]?\d+)?\D*$"
    for mark, other in (".,", ",.")
}
_GROUPED_TWICE = {
    mark: rf"^\D*\d{{1,3}}(?:[{other}]\d{{3}}){{2,}}\D*$" for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Parsed:
    values: Floats
    """NaN where a cell is missing or unreadable."""
    faults: dict[int, str]
    """Why each unreadable cell is so, by position."""


def decimal_mark(cells: pa.Array) -> str | None:
    """The mark that most of these cells prove. `1.234` and `1,234` prove nothing."""
    telling = cells.filter(pc.invert(pc.match_substring_regex(cells, _EITHER_WAY)))
    votes = {
        mark: pc.match_substring_regex(
            telling, f"{_ENDS_IN[mark]}|{_GROUPED_TWICE[mark]}"
        ).true_count
        for mark in ".,"
    }
    if not any(votes.values()):
        return None
    return "," if votes[","] > votes["."] else "."


def parse_numbers(
    cells: pa.Array,
    decimal: str | None,
    elsewhere: Callable[[], str | None],
    accepts_unit: UnitTest | None = None,
    prefer_point: bool = False,
) -> Parsed:
    """Read text cells. `elsewhere` gives the decimal mark where they do not settle it."""
    if decimal == "." or (decimal is None and prefer_point):
        plain = _cast(cells)
        if plain is not None:
            return Parsed(plain, {})
    # Meter readings repeat, so each spelling is worked out once.
    encoded = cells.dictionary_encode()
    spellings, codes = encoded.dictionary, encoded.indices.to_numpy()
    mark = decimal or decimal_mark(spellings)
    if mark is None and pc.match_substring_regex(spellings, _EITHER_WAY).true_count:
        mark = elsewhere()
        if mark is None and prefer_point and not pc.match_substring(spellings, ",").true_count:
            mark = "."

    simple = pc.match_substring_regex(spellings, rf"^-?\d{{1,15}}(?:[{mark or '0'}]\d{{1,30}})?$")
    is_simple = simple.to_numpy(zero_copy_only=False)
    values = np.full(len(spellings), np.nan)
    pointed = pc.replace_substring(spellings.filter(simple), ",", ".")
    values[is_simple] = pointed.cast(pa.float64()).to_numpy()
    reasons = {}
    others = np.flatnonzero(~is_simple)
    for code, text in zip(others.tolist(), spellings.take(others).to_pylist(), strict=True):
        try:
            values[code] = _parse_one(tidy(text), mark, accepts_unit)
        except ValueError as error:
            reasons[code] = str(error)
    unreadable = np.flatnonzero(np.isin(codes, list(reasons))) if reasons else np.zeros(0, int)
    return Parsed(values[codes], {int(at): reasons[codes[at]] for at in unreadable})


def _cast(cells: pa.Array) -> Floats | None:
    try:
        values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    except pa.ArrowInvalid:
        return None
    return None if np.isinf(values).any() else values


def _parse_one(text: str, mark: str | None, accepts_unit: UnitTest | None) -> float:
    if is_missing(text):
        return math.nan
    # NFKC would turn a footnote's superscript into a digit.
    narrow = "".join(
        unicodedata.normalize("NFKC", letter) if unicodedata.category(letter) != "No" else letter
        for letter in text
    ).translate(_DASHES)
    bracketed = narrow.startswith("(") and narrow.endswith(")")
    match = _DRESSED.fullmatch(narrow[1:-1] if bracketed else narrow)
    not_a_number = ValueError(f"{quoted(text)} is not a finite number.")
    if match is None:
        raise not_a_number
    for unit in (match["before"], match["after"]):
        if unit and not (accepts_unit and accepts_unit(unit)):
            raise ValueError(f"{quoted(text)} is not a number, or not in the column's unit.")
    readings = {
        float(re.sub(rf"[^\deE+\-{decimal}]", "", match["digits"]).replace(",", "."))
        for decimal in mark or ".,"
        if _NUMBER[decimal].fullmatch(match["digits"])
    }
    if len(readings) > 1:
        raise ValueError(
            f"{quoted(text)} can be read two ways, and no other number shows the decimal mark. "
            "Drop the thousands mark, add a decimal, or set a source's `decimal` or "
            "`households_decimal`."
        )
    if not readings and mark and any(p.fullmatch(match["digits"]) for p in _NUMBER.values()):
        raise ValueError(f"{quoted(text)} does not use the file's decimal mark, {mark!r}.")
    minuses = bracketed + sum(match[part] == "-" for part in ("sign", "inner", "trailing"))
    if not readings or minuses > 1 or math.isinf(value := readings.pop()):
        raise not_a_number
    return -value if minuses else value
