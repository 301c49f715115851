"""The people behind the households: the columns of the households file that address them.

They are kept apart from the roster, which is stored with every run and sent to workers.
"""

from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np

from fairfeeder.forecasts.members import Membership
from fairfeeder.readers.tables import Table, capped, is_missing
from fairfeeder.readers.tables.names import column_key, fold, tidy

Language = Literal["en", "de", "nl"]

CONTACT_COLUMNS = ("name", "address", "email", "language")
_HEADERS = {
    **{name: name for name in CONTACT_COLUMNS},
    **dict.fromkeys(("fullname", "naam"), "name"),
    **dict.fromkeys(("postaladdress", "adresse", "anschrift", "adres"), "address"),
    **dict.fromkeys(("emailaddress", "emailadresse", "emailadres"), "email"),
    **dict.fromkeys(("sprache", "taal"), "language"),
}
_LANGUAGES: dict[str, Language] = {
    **dict.fromkeys(("en", "eng", "english", "englisch", "engels"), "en"),
    **dict.fromkeys(("de", "deu", "ger", "german", "deutsch", "duits"), "de"),
    **dict.fromkeys(("nl", "nld", "dutch", "nederlands", "niederländisch"), "nl"),
}


@dataclass(frozen=True, repr=False)
class Contact:
    """Empty where nothing is given. It has no `repr`, so that no log or traceback shows it."""

    name: str = ""
    address: str = ""
    """It may have several lines."""
    email: str = ""
    language: Language | None = None


def contact_columns(table: Table) -> dict[str, int]:
    """A header that is only like one of these is no mistake: member lists have many columns."""
    found: dict[str, int] = {}
    keys = list(enumerate(map(column_key, table.columns)))
    for column, key in sorted(keys, key=lambda each: each[1] not in CONTACT_COLUMNS):
        if key in _HEADERS:
            found.setdefault(_HEADERS[key], column)
    return found


def language_warnings(table: Table) -> list[str]:
    """A language that there is none of must not keep the day from being planned."""
    if (column := contact_columns(table).get("language")) is None:
        return []
    message, fix = "The site's language is used in place of this one.", "Write en, de or nl."
    unknown = (
        table.cell_problem(row, column, message, fix)
        for row, cell in enumerate(table.text(column))
        if not is_missing(cell) and _language(cell) is None
    )
    return list(map(str, capped(unknown, 3)))


def contacts_in(table: Table, memberships: list[Membership]) -> dict[str, Contact]:
    """By folded name of the household. Of its rows, the latest that gives a value counts."""
    columns = contact_columns(table)
    given: dict[str, dict] = {fold(each.household): {} for each in memberships}
    in_time = sorted(range(len(table)), key=lambda row: memberships[row].first_day or date.min)
    for name, column in columns.items():
        cells = table.cells(np.arange(len(table)), [column]).to_pylist()
        for row in in_time:
            lines = [" ".join(line.split()) for line in tidy(cells[row]).splitlines()]
            text = ("\n" if name == "address" else " ").join(filter(None, lines))
            # Nan and Nil are people's names.
            if is_missing(text) and not (name == "name" and text.isalpha()):
                continue
            value = _language(text) if name == "language" else text
            given[fold(memberships[row].household)][name] = value
    return {key: Contact(**fields) for key, fields in given.items()}


def _language(cell: str) -> Language | None:
    """A region, as in de-AT, is passed over."""
    return _LANGUAGES.get(fold(cell).replace("_", "-").partition("-")[0])
