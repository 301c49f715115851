"""Whether a site is planned, checked, metered and billed, and what is tight. Numbers only."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from statistics import median_low

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.billing.outdated import is_replanned
from fairfeeder.flows.checking.meter_habits import DAILY_SECONDS, ends_a_day, watch_meters
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.orchestration.backlog import CLOCK_SKEW, missing_readings
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import attempt, site_roster
from fairfeeder.flows.site.months import Month
from fairfeeder.forecasts.households import natural_order
from fairfeeder.readers.timegrid import moment_at
from fairfeeder.reports.limits import limit_name, network_limits, ranked
from fairfeeder.storage.disk import entries
from fairfeeder.storage.in_force import (
    Overlay,
    day_ahead_in_force,
    settlement_in_force,
    standing_plans,
)
from fairfeeder.storage.live import GuardState, read_acts, read_state
from fairfeeder.storage.run_names import days_with_runs
from fairfeeder.web.members import file_mistake

JOB_GRACE = timedelta(minutes=30)
"""For a scheduled job and its retries, before it counts as late."""
_METER_GRACE = timedelta(hours=3)
_DAY = timedelta(days=1)
_UNMETERED_GAP = timedelta(days=31)
"""With no bills, there is no month to close that would end the matter."""
_CLOSED_WATCHED = timedelta(days=92)


@dataclass(frozen=True)
class Planning:
    today: bool
    tomorrow: bool
    tomorrow_due: datetime
    is_late: bool
    gaps: tuple[date, ...]
    """Days of open months, since the first plan, that had members and no plan."""


@dataclass(frozen=True)
class Checking:
    last: datetime | None
    """Of today or yesterday."""
    is_late: bool
    amendments: int
    reschedulings: int
    warnings: str


@dataclass(frozen=True)
class Metering:
    members: int
    newest: datetime | None
    """The end of the newest reading."""
    silent: tuple[str, ...]


@dataclass(frozen=True)
class Billing:
    first: date | None
    """The store's first day."""
    last: date | None
    unbilled: tuple[date, ...]
    """Planned days whose settlement is overdue."""
    estimated: tuple[date, ...]
    """Days of open months whose bills lack readings."""
    replanned: tuple[date, ...]
    doubts: Mapping[str, Sequence[str]]
    """By kind of finding: the homes or meters that the bills of open months name."""
    past_margin_hours: float
    """On the last day, by its readings."""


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
    unrelieved: int
    unrelieved_kw: float
    """How many intervals break a limit even at the highest price allowed, and by how much."""
    limits: tuple[TightLimit, ...]
    """The worst first."""
    unmet_kwh: float


@dataclass(frozen=True)
class Guarding:
    state: GuardState | None
    acts: pd.DataFrame
    """Today's."""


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
    guarding: Guarding | None
    faults: Mapping[str, str]
    """By part: why it could not be read."""


def site_status(
    site: Site, now: datetime, file_problem: str | None = None, first_day: date | None = None
) -> SiteStatus:
    """A running service knows of a problem with the site file, and where the store once began."""
    faults = {"files": problem} if (problem := file_problem or file_mistake(site)) else {}

    def part[T](name: str, find: Callable[[Site, datetime], T], applies: bool = True) -> T | None:
        try:
            return find(site, now) if applies else None
        except (FairfeederError, OSError) as error:
            faults[name] = str(error).partition("\n")[0]
            return None

    has_meters = site.settings.measurements.has_meters
    if loss := part("store", lambda site, _: _store_loss(site, first_day)):
        faults["store"] = loss
    return SiteStatus(
        site,
        now,
        part("planning", _planning),
        part("checking", _checking, site.settings.is_monitored),
        part("metering", _metering, has_meters),
        part("billing", _billing, has_meters),
        part("outlook", _outlook),
        part("guarding", _guarding, site.settings.guard.enabled),
        faults,
    )


def _guarding(site: Site, now: datetime) -> Guarding:
    return Guarding(read_state(site.store), read_acts(site.store, site.day_of(now)).to_pandas())


def _closed_months(site: Site) -> set[Month]:
    runs = site.store.runs(["statements"])
    return {Month(run.record.day) for run in runs if not run.record.draft}


def _planning(site: Site, now: datetime) -> Planning:
    today = site.day_of(now)
    has_today, has_tomorrow = (
        bool(day_ahead_in_force(site.store, d)) for d in (today, today + _DAY)
    )
    due = site.gate_closure(today + _DAY)
    is_late = not has_today or (not has_tomorrow and now > due + JOB_GRACE)
    return Planning(has_today, has_tomorrow, due, is_late, _never_planned(site, today))


def _never_planned(site: Site, today: date) -> tuple[date, ...]:
    store, days = site.store, days_with_runs(site.store, "day-ahead")
    first = next((day for day in days if day_ahead_in_force(store, day)), today)
    if not site.settings.measurements.has_meters:
        first = max(first, today - _UNMETERED_GAP)
    closed, past = _closed_months(site), (first + n * _DAY for n in range((today - first).days))
    gaps = [d for d in past if Month.of(d) not in closed and not day_ahead_in_force(store, d)]
    roster = attempt([], site_roster, site, None) if gaps else None
    return tuple(day for day in gaps if roster is None or roster.members_on(day).any())


def _checking(site: Site, now: datetime) -> Checking:
    today, keys = site.day_of(now), site.settings
    checks = [row for day in (today - _DAY, today) for row in site.store.checks(day).to_pylist()]
    done = [row for row in checks if row["as_of"] <= now + CLOCK_SKEW]
    last = max(done, key=lambda row: row["as_of"], default={"as_of": None, "warnings": None})
    # One check may be missed, and the next may start as late as an amendment is allowed to.
    allowed = timedelta(minutes=2 * keys.interval_minutes + keys.schedule.max_delay_minutes)
    is_late = last["as_of"] is None or now - last["as_of"] > allowed
    later = [
        run.record for run in standing_plans(site.store, today) if run.record.kind == "real-time"
    ]
    reschedulings = sum(record.keeps_prices for record in later)
    return Checking(
        last["as_of"], is_late, len(later) - reschedulings, reschedulings, last["warnings"] or ""
    )


def _metering(site: Site, now: datetime) -> Metering:
    roster, due = site_roster(site, None), _last_day_due(site, now)
    habits = watch_meters(site, roster, open_sources(site, roster), now)
    was_due, is_member = roster.members_on(due), roster.members_on(site.day_of(now))
    members = [roster.households[at] for at in np.flatnonzero(is_member)]
    delay = timedelta(minutes=site.settings.real_time.reading_delay_minutes)
    mid_day = sum(not ends_a_day(site, habits[name].end) for name in members if name in habits)

    def is_silent(name: str, is_due: bool) -> bool:
        if (habit := habits.get(name)) is None:
            return is_due
        if habit.waits:
            usual = timedelta(seconds=median_low(habit.waits))
            is_daily = usual.total_seconds() >= DAILY_SECONDS and ends_a_day(site, habit.end)
        else:
            # Until its own habit is known, it is taken to be like most others.
            usual = timedelta()
            is_daily = ends_a_day(site, habit.end) and 2 * mid_day < max(len(members) - 1, 1)
        if is_daily:
            return moment_at(habit.end) <= site.period(due).start + _DAY / 2
        return now - moment_at(habit.end) > _METER_GRACE + max(delay, usual)

    silent = tuple(
        name
        for name, is_now, is_due in zip(roster.households, is_member, was_due.tolist(), strict=True)
        if is_now and is_silent(name, is_due)
    )
    newest = max((moment_at(habit.end) for habit in habits.values()), default=None)
    return Metering(len(members), newest, silent)


def _last_day_due(site: Site, now: datetime) -> date:
    day, keys = site.day_of(now) - _DAY, site.settings
    while keys.schedule.settlement_of(day, keys.timezone) + JOB_GRACE > now:
        day -= _DAY
    return day


def _billing(site: Site, now: datetime) -> Billing:
    store, due, closed = site.store, _last_day_due(site, now), _closed_months(site)
    unbilled, estimated, replanned, last = [], [], [], None
    doubts = defaultdict[str, set[str]](set)
    days = sorted({*days_with_runs(store, "day-ahead"), *days_with_runs(store, "settlement")})
    for day in days:
        bills, is_open = settlement_in_force(store, day), Month.of(day) not in closed
        # Bills made before their day was over are a preview.
        if bills is None or bills.record.as_of + CLOCK_SKEW < site.period(day).end:
            if day <= due and is_open and day_ahead_in_force(store, day):
                unbilled.append(day)
            continue
        last = bills
        if (is_open or due - day < _CLOSED_WATCHED) and is_replanned(store, bills.record):
            replanned.append(day)
        if is_open:
            found = bills.record.details.get("findings")
            if missing_readings(bills) if found is None else {"missing", "never_read"} & {*found}:
                estimated.append(day)
            for kind, cases in (found or {}).items():
                doubts[kind] |= {*cases}
    past_margin = last.read("operator")["past_margin"].to_pylist() if last else []
    return Billing(
        days[0] if days else None,
        last.record.day if last else None,
        tuple(unbilled),
        tuple(estimated),
        tuple(replanned),
        {kind: sorted(names, key=natural_order) for kind, names in doubts.items()},
        past_margin.count(True) * (last.record.interval_minutes if last else 0) / 60,
    )


def _store_loss(site: Site, first_day: date | None) -> str | None:
    """Why the store cannot be taken for the site's whole past."""
    store, restore = site.store, "If it was lost, restore it from a backup."
    days = sorted({*days_with_runs(store, "day-ahead"), *days_with_runs(store, "settlement")})
    if not days:
        state = "has no plans or bills" if store.path.exists() else "does not exist"
        return f"The store {store.path} {state}. {restore} A new site needs its first plan."
    if first_day and first_day < days[0]:
        return (
            f"The store began on {first_day}, and now begins on {days[0]}. {restore} If those days "
            "were removed on purpose, restart the service."
        )
    written = (
        [] if "store" in site.overridden else entries(site.folder / "statements", r"\d{4}-\d\d")
    )
    if older := sorted(each for each in written if each.name < str(Month.of(days[0]))):
        return (
            f"{older[0]} was written from bills that the store no longer has. {restore} If not, "
            "move that folder away."
        )
    return None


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
    lacking_kw = metrics["unrelieved_kw"].fill_null(0.0).to_numpy() if metrics else np.zeros(0)
    unrelieved = int((lacking_kw > 0).sum()), float(lacking_kw.max(initial=0))
    return Outlook(len(statuses), not_optimal, *unrelieved, tuple(tight), unmet_kwh)
