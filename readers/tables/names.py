"""Comparing names that people spell in more than one way."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

_MISSING = frozenset(
    {
        *("", "-", "--", "---", "\u2013", "\u2014", ".", "...", "?", "\\n"),
        *("na", "n/a", "n.a.", "n/e", "n/v", "nan", "<na>", "nat", "null", "none", "nil"),
        *("missing", "unavailable", "unknown", "k.a.", "n.v.", "n.d.", "#n/a", "#nv"),
    }
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\u00ad"))
_PUNCTUATION = re.compile(r"[\W_]+")
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|totaal|totale|somme|average|mean):?")
_WHOLE_NUMBER = re.compile(r"0*(\d+?)(?:[.,]0+)?")


def tidy(text: str) -> str:
    """A cell without stray spaces, or the wrapper that keeps a spreadsheet off its zeros."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    text = text.strip()
    if text.startswith("'") and text[1:].isdecimal():
        return text[1:]
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def fold(text: str) -> str:
    """The text whatever its case, width and spacing."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    return " ".join(text.casefold().split())


def column_key(text: str) -> str:
    """A column's name whatever its case and punctuation: `R (Ohm)` is `r_ohm`."""
    return _PUNCTUATION.sub("", fold(text).replace("\u03c9", "ohm"))


def is_missing(text: str) -> bool:
    return fold(text) in _MISSING


def is_totals_row(cells: Iterable[str]) -> bool:
    return _TOTAL.fullmatch(next(filter(None, map(fold, cells)), "")) is not None


def without_zeros(text: str) -> str:
    """What is left of an identifier that a spreadsheet took for a number."""
    folded = fold(text)
    match = _WHOLE_NUMBER.fullmatch(folded)
    return match[1] if match else folded


@lru_cache(maxsize=12)  # Every file of a folder is matched against the same names.
def _positions(known: tuple[str, ...], key: Callable[[str], str]) -> dict[str, int]:
    positions: dict[str, int] = {}
    for position, spelling in enumerate(map(key, known)):
        positions[spelling] = -1 if spelling in positions else position
    return positions


def match_names(names: Iterable[str], known: Sequence[str]) -> list[int]:
    """Where each name is in `known`, or -1. A looser spelling counts only if one name has it."""
    names = list(names)
    found = [-1] * len(names)
    keys: tuple[Callable[[str], str], ...] = (str, fold, without_zeros)
    for key in keys:
        if -1 not in found:
            break
        positions = _positions(tuple(known), key)
        found = [
            positions.get(key(name), -1) if at < 0 else at
            for name, at in zip(names, found, strict=True)
        ]
    return found
