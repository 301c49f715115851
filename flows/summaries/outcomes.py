"""What the day-ahead, real-time and settlement jobs give back."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.store import StoredRun

NO_PLAN = "The day had no day-ahead plan"


@dataclass(frozen=True)
class CheckResult:
    """What a real-time check found."""

    site: Site
    at: datetime
    plan: RunRecord | None = None
    """The plan that was checked, or the amendment that supersedes the check."""
    is_day_over: bool = False
    is_superseded: bool = False
    triggers: tuple[str, ...] = ()
    deviation: float = math.nan
    """The largest share of forecast demand by which anything is off; NaN if nothing is known."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class JobResult:
    """What a job did. `flows/summaries/results.py` puts it in words."""

    run: StoredRun | None
    """None after a real-time check that stored nothing."""
    not_optimal: int = 0
    """How many of the intervals that the job planned or billed are not optimal."""
    check: CheckResult | None = None
    """Set after a real-time check that led to no amendment."""


def interval_counts(plan: Plan) -> dict[str, Any]:
    failed = sum(interval.published.status != "optimal" for interval in plan.intervals)
    details = {"passes": plan.scheduling.passes} if plan.scheduling else {}
    if unrelieved := sum(interval.published.unrelieved_kw > 0 for interval in plan.intervals):
        details["unrelieved"] = unrelieved
    details |= {"keeps_prices": True} if plan.keeps_prices else {}
    return {"intervals": len(plan.intervals), "not_optimal": failed, "details": details}


def plan_warnings(plan: Plan) -> tuple[str, ...]:
    return plan.scheduling.warnings if plan.scheduling else ()
