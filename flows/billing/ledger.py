"""What the store says of a site's months: which are closed, and what has changed since."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from datetime import date
from functools import cached_property

import pandas as pd

from fairfeeder.core.errors import InputError
from fairfeeder.core.statements import currency_decimals, nearest_units, round_month
from fairfeeder.flows.billing.charges import Charges
from fairfeeder.flows.billing.month_sums import month_sums
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import site_roster
from fairfeeder.flows.site.months import Month
from fairfeeder.forecasts.households import Roster, natural_order
from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.in_force import day_ahead_in_force, settlement_in_force
from fairfeeder.storage.older_runs import statement_rows
from fairfeeder.storage.statement_tables import ENERGIES, LINES
from fairfeeder.storage.store import StoredRun


class Ledger:
    """Each thing is read once, so that all answers are of one moment. Money is in minor units."""

    def __init__(self, site: Site, skip_unplanned: bool = False) -> None:
        self.site = site
        self._skip_unplanned = skip_unplanned
        self.per_major_unit = 10 ** currency_decimals(site.settings.currency)
        self._settlements: dict[Month, list[StoredRun]] = {}

    @cached_property
    def closed(self) -> dict[Month, StoredRun]:
        """In the order of the months."""
        runs = [run for run in self.site.store.runs(["statements"]) if not run.record.draft]
        return {Month(run.record.day): run for run in sorted(runs, key=lambda r: r.record.day)}

    @cached_property
    def roster(self) -> Roster | None:
        has_file = self.site.path(self.site.settings.households).exists()
        return site_roster(self.site, None) if has_file else None

    def settlements(self, month: Month) -> list[StoredRun]:
        """Those in force, by day."""
        if month not in self._settlements:
            found = (settlement_in_force(self.site.store, day) for day in month.days)
            self._settlements[month] = [bills for bills in found if bills]
            if self.is_passed_over(month):
                # Trial bills from before anybody's `from` day are owed by nobody.
                due = self.member_days(month)
                self._settlements[month] = [
                    b for b in self._settlements[month] if b.record.day in due
                ]
        return self._settlements[month]

    def is_passed_over(self, month: Month) -> bool:
        """Whether a later month was closed while this one had nothing to bill."""
        return month not in self.closed and any(other > month for other in self.closed)

    @cached_property
    def accounted(self) -> list[Month]:
        """The months whose later bills are corrections: those closed, and those passed over."""
        begun = {Month.of(day) for day in self.site.store.days("settlement")}
        passed = (each for each in begun if self.is_passed_over(each) and self.settlements(each))
        return sorted({*self.closed, *passed})

    def member_days(self, month: Month) -> list[date]:
        return [day for day in month.days if not self.roster or self.roster.members_on(day).any()]

    def spelling(self, names: Iterable[str]) -> dict[str, str]:
        """By folded name: as the households file has it, or else as the last of these."""
        listed = self.roster.households if self.roster else ()
        return {fold(name): name for name in (*names, *listed)}

    def days_due(self, month: Month) -> list[date]:
        """The days that must be settled: those on which anybody is a member."""
        days = self.member_days(month)
        return [day for day in days if not self._skip_unplanned or self.is_planned(day)]

    def is_planned(self, day: date) -> bool:
        return day_ahead_in_force(self.site.store, day) is not None

    def unsettled(self, month: Month) -> list[date]:
        settled = {bills.record.day for bills in self.settlements(month)}
        return [day for day in self.days_due(month) if day not in settled]

    def open_before(self, month: Month) -> list[Month]:
        """The earlier months that must be closed first: all since billing began."""
        if self.closed:
            earlier = max(self.closed).next
        else:
            begun = sorted({Month.of(day) for day in self.site.store.days("settlement")})
            earlier = next((each for each in begun if self._has_bills_due(each)), month)
        found = []
        while earlier < month:
            found += [earlier] if self.days_due(earlier) else []
            earlier = earlier.next
        return found

    def _has_bills_due(self, month: Month) -> bool:
        return len(self.unsettled(month)) < len(self.days_due(month))

    def is_next_to_close(self, month: Month) -> bool:
        return all(other < month for other in self.closed) and not self.open_before(month)

    def fingerprint(self, month: Month) -> str:
        """Changes when any day of the month is settled again."""
        ids = " ".join(bills.record.id for bills in self.settlements(month))
        return hashlib.sha256(ids.encode()).hexdigest()[:16]

    def basis(self, month: Month) -> dict[str, str]:
        """The fingerprint of each month whose bills this month's statements account for."""
        corrected = self.accounted if self.is_next_to_close(month) else []
        return {str(each): self.fingerprint(each) for each in (*corrected, month)}

    def charges(self, month: Month) -> Charges:
        closed = self.closed.get(month)
        return Charges.recorded(closed.record) if closed else Charges.of(self.site)

    def daily(self, month: Month) -> pd.DataFrame:
        for run in (*self.settlements(month), *self.closed.values()):
            if (then := run.record.currency) != self.site.settings.currency:
                message = f"Run {run.record.id}, for {run.record.day}, is in {then}."
                fix = "Set the currency back, or give the site a new store for the new one."
                raise InputError(self.site.problem("currency", message, fix))
        sums = month_sums(self.site.store, self.settlements(month), self.charges(month))
        spelling = self.spelling(sums.household)
        return sums.assign(household=[spelling[fold(name)] for name in sums.household])

    def rounded(self, daily: pd.DataFrame) -> pd.DataFrame:
        """By member: the energies, and the lines and the total before VAT in whole minor units."""
        sums = daily.groupby("household")[[*ENERGIES, *LINES]].sum()
        sums = sums.loc[sorted(sums.index, key=natural_order)]
        energy, tariff, rebate, standing, reserve = (
            sums[name].to_numpy(float) * self.per_major_unit for name in LINES
        )
        lines, standing_units = (
            round_month(energy, tariff, rebate, reserve),
            nearest_units(standing),
        )
        return sums.assign(
            energy_amount=lines.energy,
            tariff_amount=lines.tariff,
            rebate=lines.rebate,
            standing_charge=standing_units,
            reserve=lines.reserve,
            total=lines.total + standing_units,
        )

    def changed_since_stated(self) -> list[Month]:
        """The closed months with days that were settled again since the last close."""
        stated = self.closed[max(self.closed)].record.details["basis"] if self.closed else {}
        return [each for each in self.accounted if stated.get(str(each)) != self.fingerprint(each)]

    def lost_days(self, month: Month) -> list[date]:
        """Days that a closed month billed, and whose settlements are no longer in the store."""
        if month not in self.closed:
            return []
        billed = self.closed[month].read("statement_days")["day"].unique().to_pylist()
        there = {str(bills.record.day) for bills in self.settlements(month)}
        return [date.fromisoformat(day) for day in billed if day not in there]

    def corrections(self, month: Month) -> dict[str, int]:
        """By member: a closed month's bills as they now stand, less all that was stated for it."""
        totals = self.rounded(self.daily(month)).total
        owed, parts = Counter(totals.rename(fold).to_dict()), []
        if month in self.closed:
            stated = statement_rows(self.closed[month], "statements").to_pandas()
            parts.append((stated.household, stated.total - stated.correction - stated.vat))
        for later in (run for each, run in self.closed.items() if each > month):
            rows = later.read("corrections").to_pandas()
            rows = rows[rows.corrected_month == str(month)]
            parts.append((rows.household, rows.amount))
        for names, amounts in parts:
            units = nearest_units(amounts.to_numpy(float) * self.per_major_unit)
            for name, amount in zip(names, units.tolist(), strict=True):
                owed[fold(name)] -= amount
        spelling = self.spelling([*(name for names, _ in parts for name in names), *totals.index])
        return {spelling[key]: int(units) for key, units in owed.items() if units}
