"""The summary of any job's result."""

import math

from fairfeeder.flows.site.wording import clock
from fairfeeder.flows.summaries.layout import Summary
from fairfeeder.flows.summaries.outcomes import NO_PLAN, CheckResult, JobResult
from fairfeeder.flows.summaries.runs import summarise_plan, summarise_settlement


def summarise(result: JobResult) -> Summary:
    if check := result.check:
        moment = check.at.astimezone(check.site.zone)
        title = f"{check.site.settings.name}: real-time check at {moment:%Y-%m-%d %H:%M %Z}"
        return Summary(title, (("Finding", finding(check)),), check.warnings)
    assert result.run is not None
    if result.run.record.kind == "backtest":
        from fairfeeder.flows.summaries.backtest import summarise_backtest

        return summarise_backtest(result.run)
    if result.run.record.kind == "study":
        from fairfeeder.flows.summaries.study import summarise_study

        return summarise_study(result.run)
    if result.run.record.kind == "settlement":
        return summarise_settlement(result.run)
    return summarise_plan(result.run)


def finding(check: CheckResult) -> str:
    site, plan = check.site, check.plan
    if plan is None:
        return "No interval of the day is still to come." if check.is_day_over else f"{NO_PLAN}."
    if check.is_superseded:
        moment = clock(plan.as_of, plan.day, site.zone)
        return f"Run {plan.id} has already amended the plan as of {moment}."
    if check.triggers:
        return " ".join(check.triggers)
    text = f"Nothing triggered, so plan {plan.id} stands."
    if math.isnan(check.deviation):
        return text
    threshold = site.settings.real_time.threshold
    return f"{text} Largest deviation {check.deviation:.1%}, threshold {threshold:.1%}."
