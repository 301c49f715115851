"""The report of a day-ahead plan, a real-time amendment or a settlement."""

from typing import Any
from zoneinfo import ZoneInfo

from fairfeeder.flows.billing.outdated import standing_warnings
from fairfeeder.flows.site.billing import BillingSettings
from fairfeeder.flows.site.wording import count
from fairfeeder.reports import day_findings, households
from fairfeeder.reports.day import ReportDay, plans_behind
from fairfeeder.reports.day_data import amendment_data, billed_data, day_data
from fairfeeder.reports.day_devices import devices_section, safety_section
from fairfeeder.reports.guard_acts import acts_in_all, acts_table, with_the_guards_part
from fairfeeder.reports.home_limits import HomeLimits
from fairfeeder.reports.metered_day import MeteredDay
from fairfeeder.reports.page import Verdict, render, rounded
from fairfeeder.reports.wording import long_date
from fairfeeder.storage.in_force import day_ahead_in_force, settlement_in_force, standing_plans
from fairfeeder.storage.live import read_acts
from fairfeeder.storage.older_runs import settlement_rows
from fairfeeder.storage.store import Store, StoredRun

_TITLES = {"day-ahead": "Day-ahead plan", "real-time": "Amended plan", "settlement": "Settlement"}
_SCRIPTS = ("feeder", "timeline", "explain", "interval", "household", "devices", "day")


def day_page(store: Store, run: StoredRun, with_households: bool) -> str:
    record, day = run.record, ReportDay(plans_behind(store, run))
    data = day_data(day)
    is_settled = record.kind == "settlement"
    billing = BillingSettings.recorded((run if is_settled else day.plans[0]).record.settings)
    bills = settlement_rows(store, run).to_pandas() if is_settled else None
    data |= billed_data(day, billing, bills)
    acts, zone = read_acts(store, record.day).to_pandas(), ZoneInfo(record.timezone)
    # The guard went by the plans in force, and by no what-if.
    acts = acts[acts.interval_start.isin(day.starts) & (not record.draft)]
    home_limits = HomeLimits.of(day, bills, acts)
    verdict, tiles = day_findings.plan_verdict(day, billing), day_findings.plan_tiles(day)
    context: dict[str, Any] = {"amendments": None, "plan_verdict": None}
    planned = ReportDay(day.plans[:1])
    if record.kind != "day-ahead":
        data["planned"] = amendment_data(day, planned)
        context["amendments"] = day_findings.amendments_table(day, planned)
    if record.kind == "real-time":
        change = "Rescheduled at the same prices" if record.keeps_prices else "Amended"
        latest = " ".join([f"{change} at {day.clock(record.as_of)}.", *record.triggers[:1]])
        verdict = Verdict(verdict.tone, verdict.headline, [*verdict.sentences, latest])
    if bills is not None:
        operator = run.read("operator").to_pandas()
        context["plan_verdict"] = verdict
        verdict = households.settlement_verdict(day, planned, bills, operator, billing)
        passing = home_limits.passing_sentences(with_households)
        verdict = MeteredDay.of(day, run, operator).judged(verdict, passing)
        tiles = households.settlement_tiles(day, bills, operator, billing)
        data["meteredImportKw"] = rounded(households.metered_import_kw(day, run), 3)
        if with_households:
            data["households"] = households.billed_households(day, bills, billing)
    elif with_households:
        data["households"] = households.planned_households(day, planned, billing)
    sections = {"devices": devices_section(day, with_households), "safety": safety_section(day)}
    data |= {name: section.data for name, section in sections.items() if section}
    sentences, comparison = day_findings.fairness_findings(day)
    warnings = [
        warning for each in (run, *day.plans) for warning in standing_warnings(store, each.record)
    ]
    return render(
        "day",
        _SCRIPTS,
        record,
        data,
        title=_TITLES[record.kind],
        period=f"{record.day:%A} {long_date(record.day)}",
        notices=[*_standing(store, run, day), *_clock_change(day)],
        warnings=list(dict.fromkeys(warnings)),
        verdict=with_the_guards_part(verdict, acts, record.day, zone),
        tiles=tiles,
        settings=day.settings,
        fairness_sentences=sentences,
        fairness_table=comparison,
        limits=day_findings.limits_table(day),
        home_limits=home_limits.table() if with_households else None,
        guard=acts_in_all(acts, record.day, zone),
        guard_table=acts_table(acts, record.day, zone) if with_households and len(acts) else None,
        all_cleared=not day.failed.any(),
        notes=day_findings.solver_notes(day),
        with_households=with_households,
        **sections,
        **context,
    )


def _standing(store: Store, run: StoredRun, day: ReportDay) -> list[str]:
    """Whatever keeps this run from being the last word on its day."""
    record = run.record
    if record.draft:
        return ["This is a draft: a what-if that is never in force, and changes nobody's bill."]
    pairs = [(day_ahead_in_force(store, record.day), day.plans[0])]
    if record.kind == "settlement":
        pairs.insert(0, (settlement_in_force(store, record.day), run))
    notices = [
        f"Run {ruling.record.id} has since replaced this {shown.record.kind} run."
        for ruling, shown in pairs
        if ruling and ruling.record.id != shown.record.id
    ]
    known = {plan.record.id for plan in day.plans}
    later = [
        plan
        for plan in standing_plans(store, record.day)
        if plan.record.kind == "real-time" and plan.record.id not in known
    ]
    if later:
        notices.append(
            f"This page leaves out {count(len(later), 'later amendment')} to the day's plan. "
            "Report with --kind real-time to see the day as it now stands."
        )
    return notices


def _clock_change(day: ReportDay) -> list[str]:
    hours = len(day.starts) * day.units.interval_hours
    return [] if hours == 24 else [f"The clocks change on this day, so it has {hours:g} hours."]
