"""Whose requests for a car count. A request ends with its member's hold on the charger."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property

from fairfeeder.flows.site.market import Market, attempt, site_fleet, site_roster
from fairfeeder.forecasts.devices import Fleet
from fairfeeder.forecasts.households import Roster
from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.device_reports import DeviceReport


@dataclass(frozen=True)
class _Holders:
    """Who has each device, where and when: by a plan, or by the site's files."""

    roster: Roster
    fleet: Fleet | None

    @cached_property
    def homes(self) -> dict[str, str]:
        return dict(zip(self.fleet.names, self.fleet.households, strict=True)) if self.fleet else {}

    @cached_property
    def _spells(self) -> dict[str, list[tuple[date, date]]]:
        found = dict[str, list[tuple[date, date]]]()
        for link in self.roster.meters:
            spell = link.first_day or date.min, link.last_day or date.max
            found.setdefault(fold(self.roster.households[link.household]), []).append(spell)
        return found

    def is_member(self, household: str, day: date) -> bool:
        return any(first <= day <= last for first, last in self._spells.get(fold(household), ()))

    def first_day(self, household: str) -> date:
        return min((first for first, _ in self._spells.get(fold(household), ())), default=date.min)

    def aggregator(self, household: str) -> str:
        roster = self.roster
        return roster.aggregators[roster.aggregator[roster.households.index(household)]].name


def counting(
    market: Market, reports: Sequence[DeviceReport], as_of: datetime
) -> list[DeviceReport]:
    """The reports that a plan of this market goes by.

    A charger may have passed to a new occupant since the day was planned. The plan still has it at
    the right place, under the leaver's name, so it is then planned for the occupant's requests.
    """
    site, planned = market.site, _Holders(market.roster, market.fleet)
    listed = planned
    if any(each.departure for each in reports) and (
        everyone := attempt([], site_roster, site, None)
    ):
        listed = _Holders(everyone, attempt([], site_fleet, site, everyone))

    def counts(report: DeviceReport) -> bool:
        if report.arrival is None or report.departure is None:
            return True
        if (home := planned.homes.get(report.device)) is None:
            return False
        day = site.day_of(min(max(report.arrival, as_of), report.departure))
        holder, holders = listed.homes.get(report.device, home), listed
        if fold(holder) == fold(home) or not listed.is_member(holder, day):
            holder, holders = home, planned
        elif listed.is_member(home, day) or listed.aggregator(holder) != planned.aggregator(home):
            return False
        first = holders.first_day(holder)
        joined = None if first == date.min else site.period(first).start
        return holders.is_member(holder, day) and report.is_of(holder, joined)

    return list(filter(counts, reports))
