"""A site's members and their devices, as its files give them now."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import did_you_mean, quoted
from fairfeeder.flows.billing.letters import site_contacts
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import site_fleet, site_roster
from fairfeeder.forecasts.contacts import Language
from fairfeeder.forecasts.households import Roster
from fairfeeder.readers.tables.names import fold

OLD_LINKS = (
    "Until that is mended, a running web service goes by the files as it last read them: the "
    "links of a household that was since renamed, removed or ended keep working, and a new one's "
    "do not. `fairfeeder token SITE HOUSEHOLD --revoke` ends a link at once."
)


@dataclass(frozen=True)
class Device:
    name: str
    kind: str
    power_kw: float
    capacity_kwh: float | None


@dataclass(frozen=True)
class Member:
    name: str
    spells: tuple[tuple[date, date], ...]
    """The first and last day of each unbroken membership, in order. A new meter breaks none."""
    devices: tuple[Device, ...]
    language: Language = "en"

    def belongs_on(self, day: date) -> bool:
        return any(first <= day <= last for first, last in self.spells)

    def belongs_from(self, day: date, until: date) -> bool:
        return any(first <= day <= until <= last for first, last in self.spells)

    def spell_from(self, day: date) -> tuple[date, date] | None:
        """The membership that holds on the day, or else the next to begin."""
        return next((spell for spell in self.spells if day <= spell[1]), None)

    def device(self, name: str) -> Device | None:
        return next((each for each in self.devices if fold(each.name) == fold(name)), None)


@dataclass(frozen=True, eq=False)
class Community:
    site: Site
    roster: Roster
    members: Mapping[str, Member]
    """All who were or will be members, by folded name."""

    def member(self, name: str) -> Member | None:
        return self.members.get(fold(name))


def read_community(site: Site, with_devices: bool = True) -> Community:
    roster = site_roster(site, None)
    devices, spells = defaultdict(list), defaultdict(list)
    if with_devices and (fleet := site_fleet(site, roster)):
        ratings = fleet.devices
        for at, (name, home) in enumerate(zip(fleet.names, fleet.households, strict=True)):
            capacity_kwh = float(ratings.capacity_kwh[at])
            known_kwh = None if math.isnan(capacity_kwh) else capacity_kwh
            kind, power_kw = str(ratings.kind[at]), float(ratings.power_kw[at])
            devices[home].append(Device(name, kind, power_kw, known_kwh))
    for link in roster.meters:
        spells[link.household].append((link.first_day or date.min, link.last_day or date.max))
    languages = {key: each.language for key, each in site_contacts(site).items()}
    members = {
        fold(name): Member(
            name,
            _joined(spells[at]),
            tuple(devices[name]),
            languages.get(fold(name)) or site.settings.language,
        )
        for at, name in enumerate(roster.households)
    }
    return Community(site, roster, members)


def file_mistake(site: Site) -> str | None:
    """The first that keeps a service from following the households and devices files."""
    try:
        read_community(site)
    except (InputError, OSError) as error:
        return str(error).partition("\n")[0]
    return None


def last_day_of_access(site: Site, spell: tuple[date, date]) -> date:
    """A leaver may still see their statements until then."""
    return (
        min(spell[1], date.max - (kept := timedelta(site.settings.statements.leaver_days))) + kept
    )


def find_member(site: Site, name: str) -> Member:
    community = read_community(site, with_devices=False)
    if (member := community.member(name)) is None:
        fix = did_you_mean(name, community.roster.households, "Name one from this file.", quoted)
        message = f"There is no household {quoted(name)}."
        raise InputError(Problem(community.roster.file, "", message, fix))
    return member


def _joined(spells: list[tuple[date, date]]) -> tuple[tuple[date, date], ...]:
    joined: list[tuple[date, date]] = []
    for first, last in sorted(spells):
        if joined and first - joined[-1][1] <= timedelta(1):
            first = joined.pop()[0]
        joined.append((first, last))
    return tuple(joined)
