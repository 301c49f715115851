"""The Prefect flows. Servers store their names and parameters: never rename one.

Each reads the site file afresh. An unattended run asks the store whether its work is still to be
done, and reports trouble; one started `by_hand`, as the commands do, does just what it is asked.
"""

import time
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from typing import Any

from prefect import flow, get_run_logger, tags
from prefect.events import emit_event
from prefect.runtime import deployment, flow_run
from prefect.states import Completed, State

from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.day_ahead import plan_day
from fairfeeder.flows.orchestration import backlog
from fairfeeder.flows.orchestration.alerts import report
from fairfeeder.flows.orchestration.names import DEVIATION_EVENT, TAG, deployment_name
from fairfeeder.flows.orchestration.parameters import FlowOverrides, open_site, revealed
from fairfeeder.flows.orchestration.recovery import crash_subflows
from fairfeeder.flows.orchestration.tasks import RETRY_SECONDS, AsTasks, conclude
from fairfeeder.flows.real_time import correct_day
from fairfeeder.flows.real_time import monitor as check_only
from fairfeeder.flows.settlement import settle_day
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.times import parse_moment
from fairfeeder.flows.summaries.outcomes import NO_PLAN
from fairfeeder.flows.summaries.results import finding
from fairfeeder.storage.in_force import day_ahead_in_force

_PATIENT_SECONDS = (30.0, 60.0, 120.0, 180.0, 210.0)
"""Ten minutes for late prices. After that the run fails, and catch-up tries every hour."""
_HOUR = 3600
_USUAL_BACKTEST_DAYS = 30


def _wait_until_due() -> datetime:
    """The time, once this run's scheduled start has come.

    Prefect rounds its wait to whole seconds, and goes by its server's clock. A run that began
    early would decide without the readings of the interval that is about to end.
    """
    due = flow_run.scheduled_start_time
    while timedelta(0) < (early := due - (now := datetime.now(UTC))) <= backlog.CLOCK_SKEW:
        time.sleep(early.total_seconds())
    return now


def _scheduled_day(site: Site, days_on: int) -> date:
    """A run that starts late still does the day's work that it was scheduled for."""
    return site.day_of(flow_run.scheduled_start_time) + timedelta(days=days_on)


def _named(days_on: int | None) -> Callable[[], str]:
    """Name runs after their site and their day or time."""

    def name() -> str:
        given = flow_run.parameters
        try:
            site = open_site(given["site"], given.get("overrides"))
            if days_on is not None:
                return (
                    f"{deployment_name(site)} {given.get('day') or _scheduled_day(site, days_on)}"
                )
            at = parse_moment(site, given.get("at") or flow_run.scheduled_start_time)
            return f"{deployment_name(site)} {at.astimezone(site.zone):%Y-%m-%d %H:%M %Z}"
        except FairfeederError:
            return deployment.name or "unreadable site"

    return name


def _options(days_on: int | None = None, hours: int | None = 1) -> dict[str, Any]:
    return {
        "flow_run_name": _named(days_on),
        "persist_result": False,
        "timeout_seconds": hours and hours * _HOUR,
        "on_completion": [report],
        "on_failure": [report],
        "on_crashed": [report, crash_subflows],
    }


def _skipped(reason: str) -> State:
    return Completed(name="Skipped", message=reason)


@flow(name="day-ahead", **_options(days_on=1))
def day_ahead(
    site: str,
    day: date | None = None,
    overrides: FlowOverrides = None,
    wait: bool = True,
    draft: bool = False,
    replace: bool = False,
    by_hand: bool = False,
) -> State:
    """Plan the day after the run's scheduled start, unless it has its plan.

    Args:
        site: The site's folder or its site.toml.
        day: Another day to plan.
        overrides: Site keys and their values, or a list of key=value.
        wait: Whether to wait ten minutes for a source that is late.
        draft: Store a what-if that is never in force.
        replace: Put the plan in force even if its day has begun.
        by_hand: Plan even if the day has its plan, and send no alert.
    """
    now, opened = _wait_until_due(), open_site(site, overrides)
    day = day or _scheduled_day(opened, 1)
    is_routine = not (by_hand or draft or replace)
    if is_routine and (plan := backlog.final_plan(opened, day, now)):
        return _skipped(f"{day} is already planned, by run {plan.record.id}.")
    request = backlog.plan_request(opened, day, now) if is_routine else None
    step = AsTasks(_PATIENT_SECONDS if wait and not by_hand else RETRY_SECONDS)
    result = plan_day(opened, day, draft=draft, replace=replace, request=request, step=step)
    return conclude(opened, "day-ahead", result)


@flow(name="monitor", **_options())
def monitor(site: str, overrides: FlowOverrides = None) -> State:
    """Check the plan against the meters, and emit an event if it needs amending."""
    now, opened = _wait_until_due(), open_site(site, overrides)
    at = parse_moment(opened, flow_run.scheduled_start_time).replace(microsecond=0)
    if backlog.is_stale(opened, at, now):
        return _skipped("Its time has passed.")
    check = check_only(opened, at, AsTasks())
    for warning in check.warnings:
        get_run_logger().warning("%s", warning)
    message = " ".join([finding(check), *check.warnings])
    if not check.triggers:
        return Completed(message=message)
    name = deployment.name or deployment_name(opened)
    emit_event(
        DEVIATION_EVENT,
        resource={"prefect.resource.id": f"fairfeeder.site.{name}", "prefect.resource.name": name},
        payload={"at": at.isoformat(), "triggers": list(check.triggers)},
    )
    return Completed(name="Deviation", message=message)


@flow(name="real-time", **_options())
def real_time(
    site: str,
    at: datetime | None = None,
    overrides: FlowOverrides = None,
    draft: bool = False,
    replace: bool = False,
    by_hand: bool = False,
) -> State:
    """Amend the rest of the day, as of the monitor's check or of now."""
    opened = open_site(site, overrides)
    at = parse_moment(opened, at)
    day, is_routine = opened.day_of(at), not (by_hand or draft or replace)
    if is_routine and backlog.is_stale(opened, at, datetime.now(UTC)):
        message = "Over schedule.max_delay_minutes have passed, so this is left to the next check."
        return Completed(name="TooLate", message=message)
    if is_routine and day_ahead_in_force(opened.store, day) is None:
        # Through the day-ahead flow, which stores one plan even if catch-up is making it too.
        get_run_logger().warning("%s, so one is made first.", NO_PLAN)
        if not _subflow(day_ahead, opened, day=day, wait=False):
            return _skipped(f"{NO_PLAN}, and none could be made.")
    result = correct_day(opened, at, draft=draft, replace=replace, step=AsTasks())
    return conclude(opened, "real-time", result)


@flow(name="settlement", **_options(days_on=-1))
def settlement(
    site: str,
    day: date | None = None,
    overrides: FlowOverrides = None,
    draft: bool = False,
    replace: bool = False,
    by_hand: bool = False,
) -> State:
    """Bill the day before the run's scheduled start, unless there is nothing new to bill."""
    now, opened = _wait_until_due(), open_site(site, overrides)
    day = day or _scheduled_day(opened, -1)
    if by_hand or draft or replace:
        result = settle_day(opened, day, draft=draft, replace=replace, step=AsTasks())
        return conclude(opened, "settlement", result)
    request = backlog.settlement_request(opened, day)
    if reason := backlog.reason_not_to_settle(opened, day, now):
        return _skipped(reason)
    result = settle_day(opened, day, request=request, step=AsTasks())
    state = conclude(opened, "settlement", result)
    if result.run and (count := backlog.missing_readings(result.run)):
        message = f"{state.message} {count:,} missing readings are estimated."
        return Completed(name="ReadingsMissing", message=message)
    return state


@flow(name="catch-up", **_options(hours=6))
def catch_up(site: str, overrides: FlowOverrides = None, head_start_minutes: int = 15) -> State:
    """Make the plans and bills that are overdue, and bill again where readings have changed.

    Args:
        site: The site's folder or its site.toml.
        overrides: Site keys and their values, or a list of key=value.
        head_start_minutes: How long after its time a job is left to its own schedule.
    """
    now, opened = _wait_until_due(), open_site(site, overrides)
    if now - flow_run.scheduled_start_time > timedelta(hours=1):
        return _skipped("Its time has passed.")
    head_start = timedelta(minutes=head_start_minutes)
    missed = backlog.days_out_of_reach(opened, now)
    done = [
        _subflow(day_ahead, opened, day=day, wait=False)
        for day in backlog.days_to_plan(opened, now, head_start)
    ]
    done += [
        _subflow(settlement, opened, day=day)
        for day in backlog.days_past_settlement(opened, now, head_start)
        if _may_need_bills(opened, day, now)
    ]
    if missed and any(done):
        message = (
            f"{len(missed)} days from {missed[0]} to {missed[-1]} have no plan and no bills, and "
            "lie beyond schedule.catch_up_days."
        )
        return Completed(name="DaysMissed", message=message)
    if not all(done):
        message = (
            f"{done.count(False)} of {len(done)} overdue jobs failed, and will be tried again."
        )
        return Completed(name="Incomplete", message=message)
    return Completed(message=f"Overdue jobs done: {len(done)}." if done else "Nothing is overdue.")


@flow(name="backtest", **_options(hours=None))
def backtest(
    site: str,
    first_day: date | None = None,
    last_day: date | None = None,
    policies: list[str] | None = None,
    workers: int | None = None,
    dask: str | None = None,
    stored: bool = False,
    overrides: FlowOverrides = None,
    by_hand: bool = False,
) -> State:
    """Replay past days: by default, the last 30."""
    from fairfeeder.flows.backtest.job import carry_out
    from fairfeeder.flows.backtest.request import make_request
    from fairfeeder.flows.orchestration.backtest_tasks import PrefectTasks

    opened = open_site(site, overrides)
    last_day = last_day or _scheduled_day(opened, -1)
    first_day = first_day or last_day - timedelta(_USUAL_BACKTEST_DAYS - 1)
    request = make_request(opened, first_day, last_day, policies or (), stored, workers, dask)
    return conclude(opened, "backtest", carry_out(opened, request, PrefectTasks()))


@flow(name="study", **_options(hours=None))
def study(
    site: str,
    first_day: date,
    last_day: date,
    options: list[str] | None = None,
    hosting: bool = False,
    workers: int | None = None,
    dask: str | None = None,
    overrides: FlowOverrides = None,
    by_hand: bool = False,
) -> State:
    """Replay past days under each option, and find the cheapest that keeps the feeder safe."""
    from fairfeeder.flows.backtest.request import make_request
    from fairfeeder.flows.orchestration.backtest_tasks import PrefectTasks
    from fairfeeder.flows.study.job import carry_out, prepare

    opened = open_site(site, overrides)
    request = make_request(opened, first_day, last_day, workers=workers, dask=dask)
    prepared = prepare(opened, revealed(overrides), request, options or (), hosting)
    return conclude(opened, "study", carry_out(prepared, PrefectTasks()))


def _may_need_bills(site: Site, day: date, now: datetime) -> bool:
    try:
        return backlog.reason_not_to_settle(site, day, now) is None
    except FairfeederError:
        # The day's own run will fail and say why, and the other days go on.
        return True


def _subflow(job: Any, site: Site, **parameters: Any) -> bool:
    """Run a flow on this run's site, named in the same way. True unless it fails."""
    given = flow_run.parameters
    with tags(TAG, deployment_name(site)):
        state = job(
            given["site"], overrides=given.get("overrides"), **parameters, return_state=True
        )
    return state.is_completed()
