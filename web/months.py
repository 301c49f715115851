"""The months that have statements, closed or not."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fairfeeder.flows.billing.ledger import Ledger
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.months import Month
from fairfeeder.flows.statements import MonthStatements
from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.in_force import settlement_in_force
from fairfeeder.storage.run_names import days_with_runs
from fairfeeder.web.members import Member


@dataclass(frozen=True)
class StatedMonth:
    month: Month
    currency: str
    totals: Mapping[str, float] | None
    """By folded name. None until the month is closed."""

    def concerns(self, member: Member) -> bool:
        if self.totals is not None:
            return fold(member.name) in self.totals
        return any(map(member.belongs_on, self.month.days))


def stated_months(site: Site) -> list[StatedMonth]:
    """Newest first."""
    months = {}
    for month, run in Ledger(site).closed.items():
        rows = run.read("statements").to_pydict()
        totals = dict(zip(map(fold, rows["household"]), rows["total"], strict=True))
        months[month] = StatedMonth(month, run.record.currency, totals)
    for day in days_with_runs(site.store, "settlement"):
        if (month := Month.of(day)) not in months and settlement_in_force(site.store, day):
            months[month] = StatedMonth(month, site.settings.currency, None)
    return [months[month] for month in sorted(months, reverse=True)]


def own_row(statements: MonthStatements, household: str) -> dict[str, Any] | None:
    """Of the table `statements`, which may spell the name in another case than today's file."""
    table = statements.tables["statements"]
    names = table["household"].to_pylist()
    at = next((at for at, name in enumerate(names) if fold(name) == fold(household)), None)
    return None if at is None else table.slice(at, 1).to_pylist()[0]
