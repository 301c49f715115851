"""Whether a site is planned, checked, metered and billed, and what is tight. Numbers only."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.orchestration.backlog import CLOCK_SKEW, missing_readings
from fairfeeder.flows.site.inputs import pull_readings
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import site_roster
from fairfeeder.flows.site.months import Month
from fairfeeder.readers.timegrid import delivery_days, moment_at
from fairfeeder.reports.limits import limit_name, network_limits, ranked
from fairfeeder.storage.in_force import (
    Overlay,
    day_ahead_in_force,
    settlement_in_force,
    standing_plans,
)
from fairfeeder.storage.run_names import days_with_runs

JOB_GRACE = timedelta(minutes=30)
"""For a scheduled job and its retries, before it counts as late."""
_METER_GRACE = timedelta(hours=3)
METER_DAYS = 3
_DAY = timedelta(days=1)
_GAP_DAYS = 31


@dataclass(frozen=True)
class Planning:
    today: bool
    tomorrow: bool
    tomorrow_due: datetime
    is_late: bool
    gaps: tuple[date, ...]
    """Days of the last month, since the first plan, that had none."""


@dataclass(frozen=True)
class Checking:
    last: datetime | None
    """Of today or yesterday."""
    is_late: bool
    amendments: int
    warnings: str


@dataclass(frozen=True)
class Metering:
    members: int
    newest: datetime | None
    """The end of the newest reading."""
    silent: tuple[str, ...]


@dataclass(frozen=True)
class Billing:
    last: date | None
    unbilled: tuple[date, ...]
    """Planned days whose settlement is overdue."""
    missing_readings: int
    """In the last bills."""


@dataclass(frozen=True)
class TightLimit:
    name: str
    hours: float
    broken_hours: float
    first: datetime
    """When it is first broken, or else first reached."""


@dataclass(frozen=True)
class Outlook:
    """From the current interval to the end of tomorrow, as far as that is planned."""

    intervals: int
    not_optimal: int
    limits: tuple[TightLimit, ...]
    """The worst first."""
    unmet_kwh: float


@dataclass(frozen=True)
class SiteStatus:
    """A part is None if the site has no such job, or if it is among the `faults`."""

    site: Site
    at: datetime
    planning: Planning | None
    checking: Checking | None
    metering: Metering | None
    billing: Billing | None
    outlook: Outlook | None
    faults: Mapping[str, str]
    """By part: why it could not be read."""


def site_status(site: Site, now: datetime, file_problem: str | None = None) -> SiteStatus:
    faults = {"files": file_problem} if file_problem else {}

    def part[T](name: str, find: Callable[[Site, datetime], T], applies: bool = True) -> T | None:
        try:
            return find(site, now) if applies else None
        except (FairfeederError, OSError) as error:
            faults[name] = str(error).partition("\n")[0]
            return None

    has_meters = site.settings.measurements.has_meters
    return SiteStatus(
        site,
        now,
        part("planning", _planning),
        part("checking", _checking, site.settings.is_monitored),
        part("metering", _metering, has_meters),
        part("billing", _billing, has_meters),
        part("outlook", _outlook),
        faults,
    )


def _planning(site: Site, now: datetime) -> Planning:
    today = site.day_of(now)
    recent = [today + offset * _DAY for offset in range(-_GAP_DAYS, 2)]
    planned = [day for day in recent if day_ahead_in_force(site.store, day)]
    gaps = [day for day in recent if min(planned, default=today) < day < today]
    has_today, has_tomorrow = today in planned, today + _DAY in planned
    due = site.gate_closure(today + _DAY)
    is_late = not has_today or (not has_tomorrow and now > due + JOB_GRACE)
    unplanned = tuple(day for day in gaps if day not in planned)
    return Planning(has_today, has_tomorrow, due, is_late, unplanned)


def _checking(site: Site, now: datetime) -> Checking:
    today, keys = site.day_of(now), site.settings
    checks = [row for day in (today - _DAY, today) for row in site.store.checks(day).to_pylist()]
    done = [row for row in checks if row["as_of"] <= now + CLOCK_SKEW]
    last = max(done, key=lambda row: row["as_of"], default={"as_of": None, "warnings": None})
    # One check may be missed, and the next may start as late as an amendment is allowed to.
    allowed = timedelta(minutes=2 * keys.interval_minutes + keys.schedule.max_delay_minutes)
    is_late = last["as_of"] is None or now - last["as_of"] > allowed
    amendments = sum(run.record.kind == "real-time" for run in standing_plans(site.store, today))
    return Checking(last["as_of"], is_late, amendments, last["warnings"] or "")


def _metering(site: Site, now: datetime) -> Metering:
    today, keys = site.day_of(now), site.settings
    roster = site_roster(site, None)
    period = delivery_days(today - METER_DAYS * _DAY, today, keys.timezone, keys.interval_minutes)
    period = period[: period.ended_by(now)]
    is_read = ~np.isnan(pull_readings(open_sources(site, roster), period, now).demand_kw)
    ends = np.where(is_read, period.edges[1:, None], 0).max(axis=0)
    due = _last_day_due(site, now)
    was_due, is_member = roster.members_on(due), roster.members_on(today)
    live_since = now - _METER_GRACE - timedelta(minutes=keys.real_time.reading_delay_minutes)

    def is_silent(at: int) -> bool:
        if not ends[at]:
            return bool(was_due[at])
        end = moment_at(ends[at])
        # Readings that end at a midnight come in daily files, which are due at settlement.
        if any(end.astimezone(zone).time() == time() for zone in (site.zone, UTC)):
            return end <= site.period(due).start + _DAY / 2
        return end < live_since

    members = np.flatnonzero(is_member).tolist()
    newest = moment_at(ends.max()) if ends.any() else None
    silent = tuple(roster.households[at] for at in members if is_silent(at))
    return Metering(len(members), newest, silent)


def _last_day_due(site: Site, now: datetime) -> date:
    day, keys = site.day_of(now) - _DAY, site.settings
    while keys.schedule.settlement_of(day, keys.timezone) + JOB_GRACE > now:
        day -= _DAY
    return day


def _billing(site: Site, now: datetime) -> Billing:
    store, due, unbilled, last = site.store, _last_day_due(site, now), [], None
    closed = {Month(run.record.day) for run in store.runs(["statements"]) if not run.record.draft}
    for day in days_with_runs(store, "day-ahead"):
        bills = settlement_in_force(store, day)
        # Bills made before their day was over are a preview.
        if bills and bills.record.as_of + CLOCK_SKEW >= site.period(day).end:
            last = bills
        elif day <= due and Month.of(day) not in closed and day_ahead_in_force(store, day):
            unbilled.append(day)
    return Billing(
        last.record.day if last else None, tuple(unbilled), missing_readings(last) if last else 0
    )


def _outlook(site: Site, now: datetime) -> Outlook:
    today, hours = site.day_of(now), site.settings.interval_minutes / 60
    plans = [standing_plans(site.store, day) for day in (today, today + _DAY)]

    def ahead(table: str) -> pa.Table | None:
        parts = [rows for each in plans for _, rows in Overlay(each).parts(table)]
        since = pa.scalar(now - timedelta(hours=hours))
        return pa.concat_tables(parts).filter(pc.field("interval_start") > since) if parts else None

    metrics, limits, devices = ahead("metrics"), ahead("limits"), ahead("devices")
    statuses = metrics["status"].to_pylist() if metrics else []
    tight = []
    if limits and len(rows := network_limits(limits.to_pandas())):
        in_order = rows.sort_values(["broken", "interval_start"], ascending=[False, True])
        first = in_order.groupby(["kind", "element"]).interval_start.first()
        tight = [
            TightLimit(
                limit_name(row.kind, row.element),
                row.intervals * hours,
                row.broken * hours,
                first[row.kind, row.element].to_pydatetime(),
            )
            for row in ranked(rows).itertuples()
        ]
    unmet_kwh = float(devices["unmet_kwh"].to_numpy().sum()) if devices else 0.0
    not_optimal = sum(status != "optimal" for status in statuses)
    return Outlook(len(statuses), not_optimal, tuple(tight), unmet_kwh)
