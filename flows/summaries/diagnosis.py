"""Everything that can be said about a site's inputs without planning: `fairfeeder check`."""

from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.feeders.describe import describe_feeder
from fairfeeder.feeders.model import Feeder
from fairfeeder.feeders.read import read_feeder
from fairfeeder.flows.homes.device_sources import open_device_sources
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.site.inputs import mismatch, source_context
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import (
    attempt,
    build_market,
    connect,
    site_fleet,
    site_roster,
    store_problems,
)
from fairfeeder.flows.summaries.bills import billing_note
from fairfeeder.flows.summaries.device_diagnosis import describe_fleet, describe_sessions
from fairfeeder.flows.summaries.layout import Summary
from fairfeeder.forecasts.households import MAX_HOUSEHOLDS, Aggregator, Roster
from fairfeeder.forecasts.interface import Reading, Source, SourceUnavailableError
from fairfeeder.forecasts.sessions import SessionFiles
from fairfeeder.forecasts.sources import inspect
from fairfeeder.readers.tables import read_table
from fairfeeder.storage.tables import ROSTER_NUMBERS


@dataclass
class Diagnosis:
    problems: list[Problem] = field(default_factory=list)
    facts: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def summary(self, site: Site) -> Summary:
        verdict = "has problems" if self.problems else "no problems found"
        warnings = tuple(dict.fromkeys(self.warnings))
        return Summary(f"{site.settings.name}: {verdict}", tuple(self.facts), warnings)


def diagnose(
    site: Site, day: date | None, as_of: datetime | None = None, meters: bool = False
) -> Diagnosis:
    """Read every input, going on past each problem: for one day, or else each file's whole span."""
    found = Diagnosis(warnings=[str(problem) for problem in store_problems(site)])
    feeder = attempt(found.problems, read_feeder, site.settings.feeder, site.folder)
    if feeder:
        description = describe_feeder(feeder, site.settings.feeder)
        found.facts += [("Feeder", f"{label}: {text}") for label, text in description.facts]
        found.facts += [("Feeder", note) for note in description.notes]
        found.warnings += (*feeder.warnings, *description.broken_limits)
    roster = _roster(site, feeder, found)
    facts, warnings = billing_note(site)
    found.facts += facts
    found.warnings += warnings
    sources = open_sources(site, roster, found.problems)
    now = datetime.now(UTC)
    forecasts, measured = {}, {}
    for quantity, source in sources.forecasts.items():
        if roster.households or quantity == "price":
            asked = as_of or (min(now, site.gate_closure(day)) if day else now)
            reading = forecasts[quantity] = _read(
                site, f"forecasts.{quantity}", source, day, asked, found
            )
            if reading and day is None:
                found.warnings += _short_of_tomorrow(site, quantity, reading, now)
    found.warnings += mismatch(forecasts.get("demand"), forecasts.get("pv"))
    for name, source in sources.sections.items():
        if meters and (roster.households or name == "price"):
            measured[name] = _read(site, f"measurements.{name}", source, day, now, found)
    found.warnings += mismatch(measured.get("demand"), measured.get("pv"))
    if grid := measured.get("grid"):
        how = "import less export plus PV, where there is a PV reading; elsewhere the import"
        if "pv" not in measured and "pv" not in grid.flows:
            how = "the import, and the PV is the export, as there is no PV reading"
        found.facts.append(("measurements.grid", f"demand: {how}"))
    if fleet := attempt(found.problems, site_fleet, site, roster):
        if feeder and feeder.unbalanced and not found.problems:
            attempt(found.problems, build_market, site, feeder, roster, fleet)
        about, warnings = describe_fleet(site, fleet)
        found.facts += [("Devices", fact) for fact in about]
        found.warnings += warnings
        opened = open_device_sources(site, fleet, source_context(site, roster), found.problems)
        for key, each in opened.by_key().items():
            if isinstance(each, SessionFiles):
                described = attempt(found.problems, describe_sessions, site, each) or ()
                found.facts += [(key, fact) for fact in described]
                found.warnings += each.warnings if described else ()
            elif meters or key.startswith("forecasts"):
                _read(site, key, each, day, as_of or now, found)
    return found


def _roster(site: Site, feeder: Feeder | None, found: Diagnosis) -> Roster:
    roster = attempt(found.problems, site_roster, site, feeder)
    if roster:
        counts = f"{len(roster.households):,} in {len(roster.aggregators):,} aggregators"
        found.facts.append(("Households", counts))
        found.warnings += roster.warnings
    roster = roster or _names_alone(site)
    if feeder:
        attempt(found.problems, connect, feeder, roster)
    return roster


def _names_alone(site: Site) -> Roster:
    """As much of a faulty households file as lets its buses and the sources be checked."""
    path, settings = site.path(site.settings.households), site.settings
    homes: dict[str, str] = {}
    buses: dict[str, Aggregator] = {}
    try:
        table = read_table(path, expect=("household", "bus"), encoding=settings.households_encoding)
        if len(table) > MAX_HOUSEHOLDS:
            raise InputError([])
        columns = table.locate(("household", "bus"))
        rows = zip(table.text(columns["household"]), table.text(columns["bus"]), strict=True)
        for row, (household, bus) in enumerate(rows):
            if household and bus:
                homes.setdefault(household, table.place(row))
                buses.setdefault(bus, Aggregator(bus, bus, None, table.place(row)))
    except InputError:
        pass
    numbers: dict[str, Any] = dict.fromkeys(ROSTER_NUMBERS, np.full(len(homes), np.nan))
    return Roster(
        file=str(path),
        households=tuple(homes),
        places=tuple(homes.values()),
        aggregator=np.zeros(len(homes), int),
        aggregators=tuple(buses.values()),
        warnings=(),
        **numbers,
    )


def _read(
    site: Site, key: str, source: Source, day: date | None, as_of: datetime, found: Diagnosis
) -> Reading | None:
    try:
        if day:
            reading = attempt(found.problems, source.read, site.period(day), as_of)
        else:
            reading = attempt(
                found.problems, inspect, source, site.settings.interval_minutes, as_of
            )
    except SourceUnavailableError as error:
        found.warnings.append(f"{key} cannot be read just now. {error}")
        return None
    if reading:
        found.facts += [(key, f"{label}: {text}") for label, text in reading.understood.items()]
        found.facts += [(key, note) for note in reading.notes]
        found.warnings += reading.warnings
    return reading


def _short_of_tomorrow(site: Site, quantity: str, reading: Reading, now: datetime) -> list[str]:
    tomorrow = site.period(site.day_of(now) + timedelta(days=1))
    if not reading.span or not reading.known_in_advance:
        return []
    if reading.span[0] <= tomorrow.start and tomorrow.end <= reading.span[1]:
        return []
    return [f"forecasts.{quantity} does not cover tomorrow, so `day-ahead` needs --date."]
