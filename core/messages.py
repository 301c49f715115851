"""The phrases that every error and note uses for names: quoting, listing and suggesting."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches


def quoted(text: str) -> str:
    """In quotes and cut short, so that control characters stay text."""
    return repr(str(text) if len(text) <= 70 else text[:67] + "...")


def listed(names: Iterable[str], most: int = 8, last: str = " and ") -> str:
    """`a, b and c`, or `a, b and 7 more` if that would be over `most` items."""
    shown = list(names)
    if len(shown) > most:
        shown[most - 1 :], last = [f"{len(shown) - most + 1:,} more"], " and "
    return last.join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def listed_in_quotes(names: Iterable[str], most: int = 6) -> str:
    """For names from a user's file."""
    return listed(map(quoted, names), most, last=", ")


def nearest(word: str, known: Iterable[str], likeness: float = 0.6) -> str | None:
    """The known word that this is most likely a misspelling of, whatever its case."""
    spellings = {name.casefold(): name for name in known}
    found = get_close_matches(word.casefold(), spellings, n=1, cutoff=likeness)
    return spellings[found[0]] if found else None


def did_you_mean(
    word: str, known: Iterable[str], otherwise: str = "", shown: Callable[[str], str] = str
) -> str:
    """Give `shown=quoted` where the known words come from a user's file."""
    found = nearest(word, known)
    return otherwise if found is None else f"Did you mean {shown(found)}?"
