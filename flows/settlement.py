"""The settlement job: pull a day's readings, bill, validate, write."""

from datetime import UTC, date, datetime

import numpy as np

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.real_time import require_meters_and_store
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.steps.billing import Settlement, bill_day, settlement_tables
from fairfeeder.flows.steps.changes import changed_settings
from fairfeeder.flows.steps.inputs import Conditions, open_sources, pull_readings
from fairfeeder.flows.steps.plan import one_thread
from fairfeeder.flows.steps.runner import JobResult, Runner, already_done, directly
from fairfeeder.flows.steps.stored_plans import StoredDay, recall_day
from fairfeeder.flows.steps.tabulate import conditions_table, site_tables
from fairfeeder.storage.in_force import day_ahead_in_force
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.store import StoredRun
from fairfeeder.storage.tables import READINGS
from fairfeeder.storage.validation import Validated, validate

_BEHIND_THE_IMPORT = (
    *("feeder.nominal_kv", "feeder.source_voltage_pu", "feeder.existing_loads"),
    *("market.power_factor", "supply.mode"),
)


def settle_day(
    site: Site,
    day: date,
    *,
    draft: bool = False,
    request: str | None = None,
    step: Runner = directly,
) -> JobResult:
    """Bill a day and store the bills. A `request` that was already met gives its run back."""
    run = already_done(site, "settlement", day, request)
    if run is None:
        stored = step(read_plans, site, day)
        readings = step(read_meters, stored)
        settlement = step(bill, stored, readings)
        tables = step(validate_bills, stored, readings, settlement)
        record = site.record(
            "settlement",
            day,
            datetime.now(UTC),
            draft=draft,
            request=request,
            intervals=len(readings.period),
            not_optimal=int(settlement.not_optimal.sum()),
            based_on=tuple(plan.record.id for plan in stored.runs),
            warnings=(
                *settlement.warnings,
                *readings.warnings,
                *changed_settings(site, stored.runs[0], _BEHIND_THE_IMPORT),
                *stored.warnings,
            ),
            inputs={**stored.market.provenance, "measurements": readings.provenance},
        )
        run = step(write_bills, site, tables, record)
    return JobResult(run, run.record.not_optimal)


def read_plans(site: Site, day: date) -> StoredDay:
    require_meters_and_store(site)
    plan = day_ahead_in_force(site.store, day)
    if plan is None:
        message = f"There is no day-ahead plan in force for {day}, so there is nothing to settle."
        fix = f"`fairfeeder day-ahead SITE --date {day}` makes one."
        raise InputError(Problem(str(site.store.path), "", message, fix))
    return recall_day(site, plan)


def read_meters(stored: StoredDay) -> Conditions:
    site, period = stored.market.site, stored.day_ahead.forecast.period
    as_of = max(datetime.now(UTC), period.end)
    readings = pull_readings(open_sources(site, stored.market.roster), period, as_of)
    if np.isnan(readings.demand_kw).all():
        message = " ".join(
            [f"There is no reading for {site.day_of(period.start)}.", *readings.warnings]
        )
        raise InputError(site.problem("measurements.demand", message, "Settle when they arrive."))
    return readings


def bill(stored: StoredDay, readings: Conditions) -> Settlement:
    with one_thread():
        return bill_day(stored.market, stored.day_ahead, stored.in_force, readings)


def validate_bills(stored: StoredDay, readings: Conditions, settlement: Settlement) -> Validated:
    market = stored.market
    used = {"readings": conditions_table(READINGS, market, readings), **site_tables(market)}
    return validate({**settlement_tables(market, settlement), **used})


def write_bills(site: Site, tables: Validated, record: RunRecord) -> StoredRun:
    with site.store.stage() as staged:
        staged.append(tables)
        with site.store.lock():
            done = already_done(site, "settlement", record.day, record.request)
            return done or staged.publish(record)
