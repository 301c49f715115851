"""What is due, judged from the store alone: a run may come late, twice or out of order."""

from datetime import date, datetime, timedelta

from fairfeeder.flows.runner import already_done
from fairfeeder.flows.settlement import has_new_readings
from fairfeeder.flows.site.loading import Site
from fairfeeder.storage.in_force import day_ahead_in_force, settlement_in_force
from fairfeeder.storage.store import StoredRun

SCHEDULED = "scheduled"
"""The request under which a day's plan is stored, so that it is stored once."""
CLOCK_SKEW = timedelta(minutes=1)
"""How far this machine's clock may be behind that of Prefect's server."""
_DAY = timedelta(days=1)


def is_stale(site: Site, at: datetime, now: datetime) -> bool:
    return now - at > timedelta(minutes=site.settings.schedule.max_delay_minutes)


def interval_start(site: Site, moment: datetime) -> datetime:
    period = site.period(site.day_of(moment))
    return period[period.index(moment) :].start


def plan_request(site: Site, day: date, now: datetime) -> str | None:
    """None before gate closure: a run started by hand then must not displace the scheduled one."""
    return SCHEDULED if now + CLOCK_SKEW >= site.gate_closure(day) else None


def final_plan(site: Site, day: date, now: datetime) -> StoredRun | None:
    """The plan in force, unless it is an early one that the plan at gate closure is to replace."""
    plan = day_ahead_in_force(site.store, day)
    if plan is None or now >= site.period(day).start:
        return plan
    at_the_gate = plan.record.as_of >= site.gate_closure(day)
    return plan if at_the_gate or already_done(site, "day-ahead", day, SCHEDULED) else None


def days_to_plan(site: Site, now: datetime, head_start: timedelta) -> list[date]:
    """Today and tomorrow if due, then past days, but none from before the site was served."""
    today = site.day_of(now)
    days = [day for day in (today, today + _DAY) if site.gate_closure(day) + head_start <= now]
    first = next((day for day in site.store.days("day-ahead") if _was_served(site, day)), today)
    days += [day for day in past_days(site, now) if day > first]
    return [day for day in days if final_plan(site, day, now) is None]


def days_out_of_reach(site: Site, now: datetime) -> list[date]:
    """The unplanned days that an outage has left just beyond `catch_up_days`."""
    oldest = site.day_of(now) - site.settings.schedule.catch_up_days * _DAY
    earlier = [day for day in site.store.days("day-ahead") if day < oldest]
    last = next((day for day in reversed(earlier) if _was_served(site, day)), oldest)
    days = (last + ahead * _DAY for ahead in range(1, (oldest - last).days))
    return [day for day in days if day_ahead_in_force(site.store, day) is None]


def _was_served(site: Site, day: date) -> bool:
    return already_done(site, "day-ahead", day, SCHEDULED) is not None


def past_days(site: Site, now: datetime) -> list[date]:
    count = site.settings.schedule.catch_up_days
    return [site.day_of(now) - back * _DAY for back in range(count, 0, -1)]


def days_past_settlement(site: Site, now: datetime, head_start: timedelta) -> list[date]:
    if not site.settings.measurements.has_meters:
        return []
    schedule, zone = site.settings.schedule, site.settings.timezone
    days = past_days(site, now)
    return [day for day in days if schedule.settlement_of(day, zone) + head_start <= now]


def reason_not_to_settle(site: Site, day: date, now: datetime) -> str | None:
    end = site.period(day).end
    if now + CLOCK_SKEW < end:
        return f"{day} is not over."
    if day_ahead_in_force(site.store, day) is None:
        return f"{day} has no plan, so there is nothing to settle."
    bills = settlement_in_force(site.store, day)
    if bills is None or bills.record.as_of + CLOCK_SKEW < end:
        return None
    if has_new_readings(site, day):
        return None
    return f"{day} is already settled, by run {bills.record.id}."


def settlement_request(site: Site, day: date) -> str:
    bills = settlement_in_force(site.store, day)
    return f"{SCHEDULED} after {bills.record.id}" if bills else SCHEDULED


def missing_readings(bills: StoredRun) -> int:
    return int(bills.read("operator")["missing_readings"].to_numpy().sum())
