"""What members read, in their language: sentences from the catalogues, and local numbers and dates.

Every sentence goes through `say`, `plural` or `phrase`, where `pybabel extract` finds it.
"""

import datetime as dt
import gettext
import io
from collections.abc import Iterable
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any, Self

from babel import Locale
from babel.dates import format_date, format_skeleton
from babel.lists import format_list
from babel.messages.mofile import write_mo
from babel.messages.pofile import read_po
from babel.numbers import get_decimal_symbol, get_group_symbol
from markupsafe import Markup, escape

from fairfeeder.core.statements import currency_decimals
from fairfeeder.flows.summaries.text import printable
from fairfeeder.forecasts.contacts import Language
from fairfeeder.reports import wording

NO_BREAK = "\N{NO-BREAK SPACE}"
_LOCALES = {"en": "en_GB", "de": "de_DE", "nl": "nl_NL"}
_SHORTEST_STRETCH = 3


class Phrase(str):
    """English text that can still be put into another language, when its reader is known."""

    message: str
    values: dict[str, Any]

    def __new__(cls, message: str, values: dict[str, Any]) -> Self:
        text = super().__new__(cls, ENGLISH.say(message, **values) if values else message)
        text.message, text.values = message, values
        return text


def phrase(message: str, **values: Any) -> Phrase:
    return Phrase(message, values)


class Words:
    def __init__(self, language: Language) -> None:
        self.language, self._locale = language, Locale.parse(_LOCALES[language])
        self._catalogue = _catalogue(language)
        marks = get_decimal_symbol(self._locale), get_group_symbol(self._locale)
        self._marks = str.maketrans(dict(zip(".,", marks, strict=True)))

    def say(self, message: str, **values: Any) -> str:
        return self._catalogue.gettext(message).format_map(self._filled(values))

    def plural(self, one: str, several: str, count: int, **values: Any) -> str:
        text = self._catalogue.ngettext(one, several, count)
        return text.format_map(self._filled(values | {"count": self.number(count)}))

    def of(self, text: str) -> str:
        return self.say(text.message, **text.values) if isinstance(text, Phrase) else text

    def _filled(self, values: dict[str, Any]) -> dict[str, str]:
        return {
            name: self.of(value) if isinstance(value, str) else self.plain(value)
            for name, value in values.items()
        }

    def for_templates(self) -> dict[str, Any]:
        """In a template, `say` takes markup among its values, and escapes all else."""

        def say(message: str, **values: Any) -> Markup:
            filled = self._filled(values).items()
            texts = {n: v if isinstance(v, Markup) else printable(v) for n, v in filled}
            return escape(self._catalogue.gettext(message)).format(**texts)

        return {"words": self, "say": say}

    def number(self, value: float, digits: int = 0, *, signed: bool = False) -> str:
        return wording.number(value, digits, signed=signed).translate(self._marks)

    def amount(self, value: float) -> str:
        return wording.amount(value).translate(self._marks)

    def plain(self, value: float) -> str:
        """As it would be typed: with the decimals that it has, and no mark for thousands."""
        return f"{value:g}".translate(self._marks)

    def money(self, value: float, currency: str) -> str:
        return f"{self.number(value, currency_decimals(currency))}{NO_BREAK}{currency}"

    def kw(self, value: float) -> str:
        return f"{self.amount(value)}{NO_BREAK}kW"

    def kwh(self, value: float) -> str:
        return f"{self.amount(value)}{NO_BREAK}kWh"

    def date(self, day: dt.date, fields: str = "yMMMMd") -> str:
        """`fields` is a CLDR skeleton, such as `MMMEd` for Thu 23 May."""
        return _formatted(day, fields, self._locale)

    def month_name(self, day: dt.date) -> str:
        return format_date(day, "LLLL", self._locale)

    def full_date(self, day: dt.date) -> str:
        return format_date(day, "full", self._locale)

    def listed(self, items: Iterable[str], most: int = 8) -> str:
        shown = list(items)
        if len(shown) > most:
            shown[most - 1 :] = [self.say("{count} more", count=len(shown) - most + 1)]
        return format_list(shown, locale=self._locale)

    def days(self, days: Iterable[dt.date]) -> str:
        """Of one month, as `2 May, 3 May and 9 May to 31 May`."""
        stretches: list[list[dt.date]] = []
        for day in sorted(set(days)):
            if stretches and stretches[-1][-1] + dt.timedelta(1) == day:
                stretches[-1].append(day)
            else:
                stretches.append([day])
        shown: list[str] = []
        for stretch in stretches:
            named = [self.date(day, "MMMMd") for day in stretch]
            is_long = len(named) >= _SHORTEST_STRETCH
            shown += [self.between(named[0], named[-1])] if is_long else named
        return self.listed(shown, 31)

    def between(self, first: str, last: str) -> str:
        return first if first == last else self.say("{first} to {last}", first=first, last=last)


@lru_cache(maxsize=2048)
def _formatted(day: dt.date, fields: str, locale: Locale) -> str:
    return format_skeleton(fields, day, locale=locale)


def _catalogue(language: Language) -> gettext.NullTranslations:
    """Compiled as it is read, so that no built file can fall behind its source."""
    if language == "en":
        return gettext.NullTranslations()
    compiled = io.BytesIO()
    with (files(__package__) / "languages" / f"{language}.po").open("rb") as source:
        write_mo(compiled, read_po(source))
    compiled.seek(0)
    return gettext.GNUTranslations(compiled)


@cache
def words_in(language: Language | None) -> Words:
    return Words(language or "en")


ENGLISH = words_in("en")
