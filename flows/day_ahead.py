"""The day-ahead job: pull forecasts, build agents, clear, validate, write."""

from collections.abc import Iterable
from datetime import UTC, date, datetime

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.homes.device_past import LiveDevices
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.planning.carry_over import recall_carry_over
from fairfeeder.flows.planning.making import Brief, make_plan
from fairfeeder.flows.planning.margins import margin_warnings, margins_for
from fairfeeder.flows.planning.past_errors import ErrorReader
from fairfeeder.flows.planning.progress import progress_lines
from fairfeeder.flows.planning.ratings import PeakReader, rated_by
from fairfeeder.flows.runner import Runner, already_done, directly
from fairfeeder.flows.site.inputs import Sources, pull_forecasts
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market, attempt, open_market, store_problems
from fairfeeder.flows.stored.changes import require_same_site
from fairfeeder.flows.stored.plan import Plan, one_thread
from fairfeeder.flows.stored.tabulate import input_tables, plan_tables
from fairfeeder.flows.summaries.diagnosis import diagnose
from fairfeeder.flows.summaries.outcomes import JobResult, interval_counts, plan_warnings
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.storage.in_force import day_ahead_in_force, settlement_in_force, standing_plans
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.store import Store, StoredRun
from fairfeeder.storage.validation import Validated, validate


def plan_day(
    site: Site,
    day: date,
    *,
    draft: bool = False,
    replace: bool = False,
    request: str | None = None,
    now: datetime | None = None,
    step: Runner = directly,
) -> JobResult:
    """Plan a day and store the plan. A `request` that was already met gives its run back."""
    now = now or datetime.now(UTC)
    run = already_done(site, "day-ahead", day, request)
    if run is None:
        as_of = min(now, site.gate_closure(day))
        market, sources = step(read_inputs, site, day, as_of, store_problems(site))
        if not draft and (standing := day_ahead_in_force(site.store, day)):
            require_same_site(site, standing)
        forecast = step(pull_forecasts, sources, site.period(day), as_of)
        market, brief, warnings = step(build_agents, market, sources, forecast, as_of)
        plan = step(clear, market, brief)
        tables = step(validate_plan, market, plan)
        record = site.record(
            "day-ahead",
            day,
            as_of,
            draft=draft,
            request=request,
            warnings=(*market.feeder.warnings, *warnings, *plan_warnings(plan)),
            inputs={**market.provenance, "forecasts": forecast.provenance},
            **interval_counts(plan),
        )
        may_replace = replace or now < forecast.period.start
        run = step(write_plan, site, tables, record, may_replace)
    return JobResult(run, run.record.not_optimal)


def read_inputs(
    site: Site, day: date, as_of: datetime, known: Iterable[Problem] = ()
) -> tuple[Market, Sources]:
    """Problems that are already `known` are raised along with those of the inputs."""
    problems = list(known)
    market = attempt(problems, open_market, site, None, day)
    sources = open_sources(site, market.roster, problems) if market else None
    if problems or market is None or sources is None:
        raise InputError(dict.fromkeys([*problems, *diagnose(site, day, as_of).problems]))
    return market, sources


def build_agents(
    market: Market, sources: Sources, forecast: Conditions, as_of: datetime
) -> tuple[Market, Brief, tuple[str, ...]]:
    """Add ratings, margins, the devices' needs and what yesterday leaves. Gives warnings too."""
    market = rated_by(market, PeakReader(market, sources).highest_pv_kw(forecast))
    day = market.site.day_of(forecast.period.start)
    errors, devices = (
        ErrorReader(market, sources).before(day),
        LiveDevices.open(market, sources, as_of),
    )
    carried = recall_carry_over(market, day, devices)
    horizon = devices.horizon(forecast, 0, carried.devices) if devices else None
    return (
        market,
        Brief(forecast, margins_for(market, errors), horizon, carried),
        (
            *market.roster.warnings,
            *(market.fleet.warnings if market.fleet else ()),
            *(devices.sources.warnings if devices else ()),
            *forecast.warnings,
            *margin_warnings(market, errors, forecast.period),
        ),
    )


def clear(market: Market, brief: Brief) -> Plan:
    with one_thread(), progress_lines("Clearing") as progress:
        return make_plan(market, brief, progress)


def validate_plan(market: Market, plan: Plan) -> Validated:
    tables = plan_tables(market, plan) | input_tables(market, plan.uncorrected)
    return validate(tables, market.bounds)


def write_plan(site: Site, tables: Validated, record: RunRecord, may_replace: bool) -> StoredRun:
    store = site.store
    with store.stage() as staged:
        staged.append(tables)
        with store.lock():
            if done := already_done(site, "day-ahead", record.day, record.request):
                return done
            return staged.publish(_among_the_others(store, record, may_replace))


def _among_the_others(store: Store, record: RunRecord, may_replace: bool) -> RunRecord:
    """The record, as a draft if the plan must not be in force, and with any warning due."""
    standing = day_ahead_in_force(store, record.day)
    if record.draft or standing is None:
        return record
    if not may_replace:
        return record.warned(
            "This day has begun and already has a plan, so this one is a draft. "
            "--replace puts a new plan in force.",
            draft=True,
        )
    if standing.record.as_of > record.as_of:
        return record.warned(
            f"Plan {standing.record.id} was decided later than this one's gate closure "
            "and stays in force, so this one is a draft.",
            draft=True,
        )
    if standing_plans(store, record.day)[-1].record.kind == "real-time":
        record = record.warned("The day's amendments were decided later and stay in force.")
    if settlement_in_force(store, record.day):
        record = record.warned("The day is settled. Settle it again to bill this plan.")
    return record
