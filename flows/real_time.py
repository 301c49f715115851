"""The real-time job: check the plan in force, and amend the rest of the day if need be."""

import dataclasses
from datetime import UTC, datetime, timedelta

from fairfeeder.flows.checking.check import CheckOutcome, amend_plan, check_sources, first_open
from fairfeeder.flows.checking.meter_habits import watch_meters
from fairfeeder.flows.day_ahead import plan_day
from fairfeeder.flows.homes.device_past import LiveDevices
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.live.means import with_live_power, with_live_readings
from fairfeeder.flows.planning.past_errors import ErrorReader
from fairfeeder.flows.planning.progress import progress_lines
from fairfeeder.flows.runner import Runner, directly
from fairfeeder.flows.site.inputs import Sources
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import attempt
from fairfeeder.flows.site.readiness import require_meters_and_store
from fairfeeder.flows.stored.changes import changed_settings
from fairfeeder.flows.stored.plan import Plan, one_thread
from fairfeeder.flows.stored.recall import StoredDay, recall_day
from fairfeeder.flows.stored.tabulate import conditions_table, input_tables, plan_tables
from fairfeeder.flows.summaries.outcomes import (
    NO_PLAN,
    CheckResult,
    JobResult,
    interval_counts,
    plan_warnings,
)
from fairfeeder.storage.in_force import day_ahead_in_force, settlement_in_force, standing_plans
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.store import StoredRun
from fairfeeder.storage.tables import CHECKS, READINGS
from fairfeeder.storage.validation import Validated, validate

_CLOCK_SKEW = timedelta(minutes=1)
_BEHIND_THE_PRICES = ("feeder", "supply", "market", "fairness", "margins", "inverters")


@dataclasses.dataclass(frozen=True)
class Review:
    """A check of the plan in force, with what it looked at."""

    day: StoredDay
    sources: Sources
    verdict: CheckOutcome
    warnings: tuple[str, ...]

    @property
    def plan_id(self) -> str:
        return self.day.runs[-1].record.id


def monitor(site: Site, at: datetime, step: Runner = directly) -> CheckResult:
    """Check without amending. The result's triggers are the reasons to run `correct_day`."""
    require_meters_and_store(site, devices_suffice=True)
    plan = day_ahead_in_force(site.store, site.day_of(at))
    if plan is None:
        return CheckResult(site, at, triggers=(f"{NO_PLAN}.",))
    if idle := _nothing_to_do(site, at):
        return idle
    review = step(check, site, plan, at)
    step(record_check, site, at, review, None)
    return _result(site, at, review)


def correct_day(
    site: Site,
    at: datetime,
    *,
    draft: bool = False,
    replace: bool = False,
    step: Runner = directly,
) -> JobResult:
    """Check the plan as of `at`, and store an amendment if anything triggers."""
    require_meters_and_store(site, devices_suffice=True)
    day = site.day_of(at)
    plan = day_ahead_in_force(site.store, day)
    if plan is not None:
        return _correct(site, plan, at, draft, replace, (), step)
    made = plan_day(site, day, draft=draft, now=at, step=step)
    plan = day_ahead_in_force(site.store, day) or made.run
    assert plan is not None
    notes = (f"{NO_PLAN}, so {plan.record.id} was made first.", *plan.record.warnings)
    result = _correct(site, plan, at, draft, replace, notes, step)
    return JobResult(result.run or plan, result.not_optimal + made.not_optimal, result.check)


def _correct(
    site: Site,
    plan: StoredRun,
    at: datetime,
    draft: bool,
    replace: bool,
    notes: tuple[str, ...],
    step: Runner,
) -> JobResult:
    settled = None if replace else settlement_in_force(site.store, plan.record.day)
    if not draft and settled and settled.record.as_of > at:
        draft = True
        notes += ("This day is settled, so an amendment is a draft unless --replace is given.",)
    if idle := _nothing_to_do(site, at, draft or replace):
        return JobResult(None, check=dataclasses.replace(idle, warnings=notes))
    review = step(check, site, plan, at)
    if replace and not draft:
        review = _replacing(site, at, review)
    review = dataclasses.replace(review, warnings=tuple(dict.fromkeys((*notes, *review.warnings))))
    run = None
    if review.verdict.triggers:
        amendment = step(clear, review)
        tables = step(validate_amendment, review, amendment)
        run = step(write_amendment, site, tables, _record(review, amendment, at, draft), replace)
        if run is None:
            idle = _nothing_to_do(site, at) or _result(site, at, review)
            return JobResult(None, check=dataclasses.replace(idle, warnings=review.warnings))
    if not draft:
        step(record_check, site, at, review, run)
    if run is None:
        return JobResult(None, check=_result(site, at, review))
    return JobResult(run, run.record.not_optimal)


def _replacing(site: Site, at: datetime, review: Review) -> Review:
    """An amendment as of the same moment is replaced even if nothing triggers any more."""
    same = [run for run in _amendments(site, at) if run.record.as_of == at]
    if not same:
        return review
    triggers = (*review.verdict.triggers, f"It replaces amendment {same[-1].record.id}.")
    return dataclasses.replace(
        review, verdict=dataclasses.replace(review.verdict, triggers=triggers)
    )


def _amendments(site: Site, at: datetime) -> list[StoredRun]:
    """Those of the day that stand, as of this moment or later."""
    plans = standing_plans(site.store, site.day_of(at))
    return [run for run in plans if run.record.kind == "real-time" and run.record.as_of >= at]


def _nothing_to_do(site: Site, at: datetime, again: bool = False) -> CheckResult | None:
    day = site.day_of(at)
    if first_open(site.period(day), at) == len(site.period(day)):
        return CheckResult(site, at, is_day_over=True)
    if not again and (amendments := _amendments(site, at)):
        return CheckResult(site, at, amendments[-1].record, is_superseded=True)
    return None


def check(site: Site, plan: StoredRun, at: datetime) -> Review:
    day = recall_day(site, plan, before=at)
    market, in_force, period = day.market, day.in_force, day.in_force.forecast.period
    sources, horizon = open_sources(site, market.roster), None
    if devices := LiveDevices.open(market, sources, at):
        first, devices = first_open(period, at), with_live_power(devices)
        horizon = devices.horizon(in_force.forecast, first, devices.state(period[first:]))
    errors = ErrorReader(market, sources).before(plan.record.day)
    market, metered = with_live_readings(market, sources, in_force, at)
    with one_thread():
        verdict = check_sources(market, metered, in_force, at, errors, horizon)
    changes = (*changed_settings(site, day.runs[-1], _BEHIND_THE_PRICES), *day.warnings)
    return Review(day, sources, verdict, tuple(dict.fromkeys((*verdict.warnings, *changes))))


def clear(review: Review) -> Plan:
    with one_thread(), progress_lines("Clearing the rest of the day"):
        amendment = amend_plan(review.day.market, review.day.in_force, review.verdict)
        for interval in amendment.intervals:
            interval.clear()
    return amendment


def validate_amendment(review: Review, amendment: Plan) -> Validated:
    market = review.day.market
    readings = conditions_table(READINGS, market, review.verdict.readings)
    inputs = {**input_tables(market, amendment.uncorrected), "readings": readings}
    return validate({**plan_tables(market, amendment), **inputs}, market.bounds)


def _record(review: Review, amendment: Plan, at: datetime, draft: bool) -> RunRecord:
    market = review.day.market
    return market.site.record(
        "real-time",
        market.site.day_of(at),
        at,
        draft=draft,
        triggers=review.verdict.triggers,
        amends=review.plan_id,
        warnings=(*review.day.market.feeder.warnings, *review.warnings, *plan_warnings(amendment)),
        inputs={
            **market.provenance,
            "forecasts": review.verdict.uncorrected.provenance,
            "measurements": review.verdict.readings.provenance,
        },
        **interval_counts(amendment),
    )


def write_amendment(
    site: Site, tables: Validated, record: RunRecord, replace: bool
) -> StoredRun | None:
    """None if another run, as of the same moment or later, got there first."""
    with site.store.stage() as staged:
        staged.append(tables)
        with site.store.lock():
            if _nothing_to_do(site, record.as_of, record.draft or replace):
                return None
            return staged.publish(record if record.draft else _among_the_others(site, record))


def _among_the_others(site: Site, record: RunRecord) -> RunRecord:
    """The record, with any warning due."""
    if any(run.record.as_of > record.as_of for run in _amendments(site, record.as_of)):
        record = record.warned("The day's later amendments stay in force.")
    if settlement_in_force(site.store, record.day):
        record = record.warned("The day is settled. Settle it again to bill this amendment.")
    if record.as_of > datetime.now(UTC) + _CLOCK_SKEW:
        record = record.warned(
            "This is as of a time still to come, and checks before it will change nothing. "
            "For a what-if, remove this run and use --draft."
        )
    return record


def record_check(site: Site, at: datetime, review: Review, run: StoredRun | None) -> None:
    verdict = review.verdict
    stored = "rescheduled" if verdict.rescheduled else "amended"
    row = {
        "as_of": at.astimezone(UTC),
        "outcome": stored if run else "triggered" if verdict.triggers else "unchanged",
        "deviation": verdict.deviation,
        "triggers": " ".join(verdict.triggers) or None,
        "warnings": " ".join(review.warnings) or None,
        "plan": review.plan_id,
        "run": run.record.id if run else None,
    }
    site.store.log_check(site.day_of(at), CHECKS.build({key: [cell] for key, cell in row.items()}))
    if site.settings.measurements.has_meters:
        # A file that cannot be read is for the check and the status to report.
        attempt([], watch_meters, site, review.day.market.roster, review.sources, at)


def _result(site: Site, at: datetime, review: Review) -> CheckResult:
    return CheckResult(
        site,
        at,
        review.day.runs[-1].record,
        triggers=review.verdict.triggers,
        deviation=review.verdict.deviation,
        warnings=review.warnings,
    )
