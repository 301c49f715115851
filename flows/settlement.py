"""The settlement job: pull a day's readings, bill, validate, write."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed
from fairfeeder.flows.billing import readings as billing_readings
from fairfeeder.flows.billing import terms as billing_terms
from fairfeeder.flows.billing.audit import misbilled_meters
from fairfeeder.flows.billing.day import (
    Estimates,
    Placement,
    Settlement,
    bill_day,
    expects_pv,
    settlement_tables,
)
from fairfeeder.flows.billing.members import members_of, membership_notes, place
from fairfeeder.flows.billing.renames import renamed_meters
from fairfeeder.flows.billing.review import Findings, Reviewer
from fairfeeder.flows.day_ahead import plan_day
from fairfeeder.flows.homes.callable_energy import callable_kwh_by_home
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.runner import Runner, already_done, directly
from fairfeeder.flows.site.inputs import Sources, pull_readings
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market, build_market, site_roster
from fairfeeder.flows.site.readiness import require_meters_and_store
from fairfeeder.flows.stored.changes import require_same_site
from fairfeeder.flows.stored.device_tables import recall_fleet
from fairfeeder.flows.stored.plan import one_thread
from fairfeeder.flows.stored.recall import StoredDay, recall_plans, recall_roster
from fairfeeder.flows.stored.tabulate import conditions_table, site_tables
from fairfeeder.flows.summaries.bills import billing_warnings
from fairfeeder.flows.summaries.outcomes import JobResult
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.storage.in_force import (
    Overlay,
    day_ahead_in_force,
    settlement_in_force,
    standing_plans,
)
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
    renamed: Mapping[str, str]
    """By old name, the meters of households that the files now know by another."""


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
        if _is_to_be_planned_late(site, day):
            plan_day(site, day, step=step)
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


def _is_to_be_planned_late(site: Site, day: date) -> bool:
    """A day that is billed at the wholesale price still needs a plan, for estimates and losses."""
    is_over = site.period(day).end <= datetime.now(UTC)
    is_asked = site.settings.billing.unpublished == "wholesale"
    return is_asked and is_over and day_ahead_in_force(site.store, day) is None


def read_plans(site: Site, day: date) -> BillableDay:
    require_meters_and_store(site)
    plan = day_ahead_in_force(site.store, day)
    if plan is None:
        message = f"There is no day-ahead plan in force for {day}, so there is nothing to settle."
        fix = f"`fairfeeder day-ahead SITE --date {day}` makes one."
        fix += " If the market did not run on that day, `settle --wholesale` bills it without."
        raise InputError(Problem(str(site.store.path), "", message, fix))
    precedent = billing_terms.precedent(site, plan)
    then = billing_terms.site_as_of(site, precedent)
    require_same_site(then, plan)
    feeder, feeder_warnings = billing_terms.feeder_as_of(then, precedent)
    planned = build_market(
        then, feeder, recall_roster(plan), recall_fleet(Overlay(standing_plans(site.store, day)))
    )
    has_file = site.path(site.settings.households).exists()
    in_file = site_roster(site, feeder) if has_file else None
    billed = None if precedent is plan else recall_roster(precedent)
    members = members_of(day, planned.roster, billed, in_file)
    if renamed := renamed_meters(then, members, in_file, day) if in_file else {}:
        members = members_of(day, planned.roster, billed, in_file, renamed)
    market = build_market(then, feeder, members)
    placement = place(market, planned)
    warnings = (
        *billing_terms.edits_passed_over(site, then, precedent),
        *feeder_warnings,
        *membership_notes(market, planned, placement, in_file, day),
        *(
            f"{new} is taken to be {old}, renamed, and this day stays on the bill of {old}. "
            f"If they are two, give {new} a `from` day."
            for old, new in renamed.items()
        ),
        *billing_terms.prices_unseen(then, plan),
    )
    if any(not run.record.draft for run in site.store.runs(["statements"], day)):
        warnings += (f"{day:%Y-%m} is closed. Any difference goes on the next open month.",)
    earlier = settlement_in_force(site.store, day)
    return BillableDay(
        day, market, recall_plans(planned, plan), placement, earlier, warnings, renamed
    )


def _pull(billable: BillableDay, replace: bool) -> tuple[Sources, Conditions, datetime]:
    site, roster = billable.market.site, billable.market.roster
    period, sources = site.period(billable.day), open_sources(site, roster)
    as_of = max(datetime.now(UTC), period.end)
    readings = pull_readings(sources, period, as_of)
    in_force, placement = billable.plans.in_force, billable.placement
    export_kw = -placement.arrange(np.array([i.published.power_kw for i in in_force.intervals]))
    has_pv = placement.arrange(in_force.forecast.pv_kw).any(axis=0) | (roster.pv_kwp > 0)
    readings = billing_readings.doubting_blank_exports(readings, export_kw, has_pv)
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


def audit_day(site: Site, day: date) -> list[str]:
    """How the bills in force break the invariant, on the files as they are now."""
    billable = read_plans(site, day)
    bills, roster = billable.earlier_bills, billable.market.roster
    if (
        bills is None
        or bills.record.interval_minutes != billable.market.site.settings.interval_minutes
    ):
        return []
    billed = recall_roster(bills)
    meters = dict(zip(billed.households, billed.meter, strict=True))
    meters |= {old: new for old, new in billable.renamed.items() if old in meters}
    return misbilled_meters(bills.read("settlement"), meters, roster, _pull(billable, False)[1])


def bill(billable: BillableDay, metered: MeteredDay) -> tuple[Settlement, Findings]:
    market, plans, placement = billable.market, billable.plans, billable.placement
    readings, estimates = metered.readings, metered.estimates
    with one_thread():
        late = market.site.settings.billing.at_wholesale(plans.runs[0].record, readings.period)
        on_call = callable_kwh_by_home(plans.runs[0])
        callable_kwh = np.array([on_call.get(name, 0.0) for name in market.roster.households])
        billed = bill_day(
            market,
            plans.day_ahead,
            plans.in_force,
            readings,
            placement,
            estimates,
            late,
            callable_kwh,
        )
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
    meters = dict(zip(market.roster.households, market.roster.meter, strict=True))
    if faults := misbilled_meters(tables["settlement"], meters, market.roster, metered.readings):
        message = f"The bills for {billable.day} would be wrong: {listed(faults)}."
        raise InputError(
            Problem(market.roster.file, "", message, "Give each meter to one household.")
        )
    return validate(tables)


def write_bills(site: Site, tables: Validated, record: RunRecord) -> StoredRun:
    with site.store.stage() as staged:
        staged.append(tables)
        with site.store.lock():
            done = already_done(site, "settlement", record.day, record.request)
            return done or staged.publish(record)
