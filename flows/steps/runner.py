"""What the day-ahead, real-time and settlement jobs share.

A job hands each of its steps to a `Runner`, which calls it directly or as a Prefect task.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Any, Protocol, TypeVar

from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.steps.plan import Plan
from fairfeeder.flows.summaries.layout import Summary
from fairfeeder.storage.records import Kind
from fairfeeder.storage.store import StoredRun

T = TypeVar("T")


class Runner(Protocol):
    def __call__(self, step: Callable[..., T], /, *arguments: Any) -> T: ...


def directly(step: Callable[..., T], /, *arguments: Any) -> T:
    return step(*arguments)


@dataclass(frozen=True)
class JobResult:
    run: StoredRun | None
    """None after a real-time check that stored nothing."""
    summary: Summary
    not_optimal: int = 0
    """How many of the intervals that the job planned or billed are not optimal."""


def interval_counts(plan: Plan) -> dict[str, Any]:
    failed = sum(interval.published.status != "optimal" for interval in plan.intervals)
    return {"intervals": len(plan.intervals), "not_optimal": failed}


def already_done(site: Site, kind: Kind, day: date, request: str | None) -> StoredRun | None:
    """The run that an earlier attempt at the same request stored."""
    runs = site.store.runs([kind], day) if request else ()
    return next((run for run in runs if run.record.request == request), None)
