"""The settlement job: pull a day's readings, bill, validate, write."""

from dataclasses import dataclass
from datetime import UTC, date, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.billing import readings as billing_readings
from fairfeeder.flows.billing import terms as billing_terms
from fairfeeder.flows.billing.day import (
    Estimates,
    Placement,
    Settlement,
    bill_day,
    expects_pv,
    settlement_tables,
)
from fairfeeder.flows.billing.members import members_of, membership_notes, place
from fairfeeder.flows.billing.review import Findings, Reviewer
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.runner import Runner, already_done, directly
from fairfeeder.flows.site.inputs import Sources, pull_readings
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market, build_market, site_roster
from fairfeeder.flows.site.readiness import require_meters_and_store
from fairfeeder.flows.stored.changes import require_same_site
from fairfeeder.flows.stored.plan import one_thread
from fairfeeder.flows.stored.recall import StoredDay, recall_plans, recall_roster
from fairfeeder.flows.stored.tabulate import conditions_table, site_tables
from fairfeeder.flows.summaries.bills import billing_warnings
from fairfeeder.flows.summaries.outcomes import JobResult
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.storage.in_force import day_ahead_in_force, settlement_in_force
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.store import StoredRun
from fairfeeder.storage.tables import READINGS
from fairfeeder.storage.validation import Validated, validate


@dataclass(frozen=True)
class BillableDay:
    """A planned day with its members, on the settings and the feeder that hold for it."""

    day: date
    market: Market
    """Of the members, who need not be those of the plans."""
    plans: StoredDay
    placement: Placement
    earlier_bills: StoredRun | None
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class MeteredDay:
    readings: Conditions
    estimates: Estimates


def settle_day(
    site: Site,
    day: date,
    *,
    draft: bool = False,
    replace: bool = False,
    request: str | None = None,
    step: Runner = directly,
) -> JobResult:
    """Bill a day and store the bills. A `request` that was already met gives its run back.

    With `replace`, the bills rest on the readings as they are now, however many are missing.
    """
    run = already_done(site, "settlement", day, request)
    if run is None:
        billable = step(read_plans, site, day)
        metered = step(read_meters, billable, replace)
        settlement, findings = step(bill, billable, metered)
        tables = step(validate_bills, billable, metered, settlement)
        market, readings = billable.market, metered.readings
        record = market.site.record(
            "settlement",
            day,
            datetime.now(UTC),
            draft=draft,
            request=request,
            intervals=len(readings.period),
            not_optimal=int(settlement.not_optimal.sum()),
            based_on=tuple(plan.record.id for plan in billable.plans.runs),
            warnings=(
                *billing_warnings(market, readings, settlement, findings),
                *readings.warnings,
                *billable.warnings,
            ),
            inputs={**market.provenance, "measurements": readings.provenance},
            details={"findings": findings},
        )
        run = step(write_bills, site, tables, record)
    return JobResult(run, run.record.not_optimal)


def read_plans(site: Site, day: date) -> BillableDay:
    require_meters_and_store(site)
    plan = day_ahead_in_force(site.store, day)
    if plan is None:
        message = f"There is no day-ahead plan in force for {day}, so there is nothing to settle."
        fix = f"`fairfeeder day-ahead SITE --date {day}` makes one."
        raise InputError(Problem(str(site.store.path), "", message, fix))
    precedent = billing_terms.precedent(site, plan)
    then = billing_terms.site_as_of(site, precedent)
    require_same_site(then, plan)
    feeder, feeder_warnings = billing_terms.feeder_as_of(then, precedent)
    planned = build_market(then, feeder, recall_roster(plan))
    has_file = site.path(site.settings.households).exists()
    in_file = site_roster(site, feeder) if has_file else None
    billed = None if precedent is plan else recall_roster(precedent)
    market = build_market(then, feeder, members_of(day, planned.roster, billed, in_file))
    placement = place(market, planned)
    warnings = (
        *billing_terms.edits_passed_over(site, then, precedent),
        *feeder_warnings,
        *membership_notes(market, planned, placement, in_file, day),
    )
    if any(not run.record.draft for run in site.store.runs(["statements"], day)):
        warnings += (f"{day:%Y-%m} is closed. Any difference goes on the next open month.",)
    earlier = settlement_in_force(site.store, day)
    return BillableDay(day, market, recall_plans(planned, plan), placement, earlier, warnings)


def _pull(billable: BillableDay, replace: bool) -> tuple[Sources, Conditions, datetime]:
    site, roster = billable.market.site, billable.market.roster
    period, sources = site.period(billable.day), open_sources(site, roster)
    as_of = max(datetime.now(UTC), period.end)
    readings = pull_readings(sources, period, as_of)
    earlier = billable.earlier_bills
    if earlier and not replace and earlier.record.interval_minutes == period.minutes:
        billed = billing_readings.recall_readings(earlier, roster, period)
        readings = billing_readings.keeping_the_billed(readings, billed, roster)
    return sources, readings, as_of


def read_meters(billable: BillableDay, replace: bool) -> MeteredDay:
    market, plans, placement = billable.market, billable.plans, billable.placement
    sources, readings, as_of = _pull(billable, replace)
    has_pv = expects_pv(market, plans.in_force, readings, placement)
    estimates = billing_readings.estimate(
        market, sources, readings, as_of, plans.runs, placement, has_pv
    )
    can_be_estimated = not estimates.never_read.all()
    if np.isnan(readings.demand_kw).all() and not (replace and can_be_estimated):
        message = " ".join([f"There is no reading for {billable.day}.", *readings.warnings])
        fix = "Settle when they arrive."
        fix += " If they never will, --replace bills estimates." if can_be_estimated else ""
        raise InputError(market.site.problem("measurements", message, fix))
    return MeteredDay(readings, estimates)


def has_new_readings(site: Site, day: date) -> bool:
    """Whether any reading of a settled day has arrived, been corrected or changed hands."""
    billable = read_plans(site, day)
    assert billable.earlier_bills is not None
    roster, period = billable.market.roster, billable.market.site.period(day)
    have_left = set(recall_roster(billable.earlier_bills).households) - set(roster.households)
    if have_left or billable.earlier_bills.record.interval_minutes != period.minutes:
        return True
    billed = billing_readings.recall_readings(billable.earlier_bills, roster, period)
    return billing_readings.differ(_pull(billable, replace=False)[1], billed)


def bill(billable: BillableDay, metered: MeteredDay) -> tuple[Settlement, Findings]:
    market, plans, placement = billable.market, billable.plans, billable.placement
    readings, estimates = metered.readings, metered.estimates
    with one_thread():
        billed = bill_day(market, plans.day_ahead, plans.in_force, readings, placement, estimates)
    reviewer = Reviewer(market, plans.in_force, placement, readings, estimates, billed)
    return billed, reviewer.findings(billable.day)


def validate_bills(billable: BillableDay, metered: MeteredDay, settlement: Settlement) -> Validated:
    market = billable.market
    used = {"readings": conditions_table(READINGS, market, metered.readings), **site_tables(market)}
    tables = {**settlement_tables(market, settlement), **used}
    # A row added to the households file later, with no `from`, must not appear on old days.
    unknown = metered.estimates.never_read & (billable.placement.household < 0)
    names = pa.array(market.roster.households).filter(unknown)
    for name in ("settlement", "readings", "roster") if unknown.any() else ():
        tables[name] = tables[name].filter(~pc.field("household").isin(names))
    return validate(tables)


def write_bills(site: Site, tables: Validated, record: RunRecord) -> StoredRun:
    with site.store.stage() as staged:
        staged.append(tables)
        with site.store.lock():
            done = already_done(site, "settlement", record.day, record.request)
            return done or staged.publish(record)
