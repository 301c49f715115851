"""Whom a month's statements are from and to. Closing the month fixes that too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Any, Self

import pyarrow as pa

from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.months import Month
from fairfeeder.forecasts.contacts import CONTACT_COLUMNS, Contact
from fairfeeder.forecasts.households import read_contacts
from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.statement_tables import ADDRESSEES
from fairfeeder.storage.store import StoredRun


def site_contacts(site: Site) -> dict[str, Contact]:
    """By folded name. There are none if the households file is gone."""
    keys = site.settings
    if not (path := site.path(keys.households)).exists():
        return {}
    return read_contacts(path, encoding=keys.households_encoding, decimal=keys.households_decimal)


@dataclass(frozen=True, repr=False)
class Letters:
    """A draft has no numbers and no due date, and is addressed as the files stand."""

    issuer: str = ""
    payment: str = ""
    due: date | None = None
    contacts: Mapping[str, Contact] = field(default_factory=dict)
    numbers: Mapping[str, str] = field(default_factory=dict)
    """Both are by household."""

    def to(self, household: str) -> Contact:
        return self.contacts.get(household) or Contact(language="en")

    @classmethod
    def drafted(cls, site: Site, households: Sequence[str]) -> Self:
        known, keys = site_contacts(site), site.settings
        if any(fold(name) not in known for name in households):
            # One whose row is gone may still be owed a correction.
            closed = (run for run in site.store.runs(["statements"]) if not run.record.draft)
            earlier = cls.stored(last).contacts if (last := next(closed, None)) else {}
            known = {fold(name): contact for name, contact in earlier.items()} | known
        found = {name: known.get(fold(name), Contact()) for name in households}
        contacts = {n: replace(c, language=c.language or keys.language) for n, c in found.items()}
        return cls(keys.statements.issuer or "", keys.statements.payment or "", None, contacts)

    def closed(self, site: Site, month: Month, today: date) -> Self:
        days, width = site.settings.statements.due_days, max(len(str(len(self.contacts))), 4)
        numbers = {name: f"{month}-{at:0{width}}" for at, name in enumerate(self.contacts, 1)}
        return replace(self, due=None if days is None else today + timedelta(days), numbers=numbers)

    @classmethod
    def stored(cls, closed: StoredRun) -> Self:
        """A month that release 0.2.0 closed has none of this, and stays so."""
        if ADDRESSEES.name not in closed.record.tables:
            return cls()
        head, rows = closed.record.details["letters"], closed.read(ADDRESSEES.name).to_pylist()
        return cls(
            head["issuer"],
            head["payment"],
            head["due"] and date.fromisoformat(head["due"]),
            {row["household"]: Contact(*(row[key] for key in CONTACT_COLUMNS)) for row in rows},
            {row["household"]: row["number"] for row in rows},
        )

    def as_details(self) -> dict[str, Any]:
        return {"issuer": self.issuer, "payment": self.payment, "due": self.due and str(self.due)}

    def as_table(self, month: Month) -> pa.Table:
        people = self.contacts.values()
        return ADDRESSEES.build(
            {
                "month": [str(month)] * len(people),
                "household": list(self.contacts),
                "number": [self.numbers[name] for name in self.contacts],
                **{key: [getattr(each, key) for each in people] for key in CONTACT_COLUMNS},
            }
        )
