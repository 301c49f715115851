"""Which run rules each interval: the one last decided by the time the interval starts."""

from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.storage.records import PLAN_KINDS
from fairfeeder.storage.store import Store, StoredRun


def standing_plans(store: Store, day: date) -> list[StoredRun]:
    """The day's plans that are not drafts. Each overrules those before it from its `as_of` on."""
    runs = [run for run in store.runs(PLAN_KINDS, day) if not run.record.draft]
    return sorted(runs, key=lambda run: (run.record.as_of, run.record.id))


def day_ahead_in_force(store: Store, day: date) -> StoredRun | None:
    plans = [run for run in standing_plans(store, day) if run.record.kind == "day-ahead"]
    return plans[-1] if plans else None


def settlement_in_force(store: Store, day: date) -> StoredRun | None:
    return next((run for run in store.runs(["settlement"], day) if not run.record.draft), None)


def rows_in_force(plans: list[StoredRun], table: str) -> list[tuple[StoredRun, pa.Table]]:
    """Each plan that rules some interval, with its rows for those intervals, in time order.

    A plan covers every interval of its day from its `as_of` on, so it rules until the next one's.
    """
    found = []
    for run, successor in zip(plans, [*plans[1:], None], strict=False):
        starts = pc.field("interval_start")
        rules = starts >= pa.scalar(run.record.as_of, pa.timestamp("us", "UTC"))
        if successor:
            rules &= starts < pa.scalar(successor.record.as_of, pa.timestamp("us", "UTC"))
        if table in run.record.tables:
            rows = run.read(table).filter(rules)
            if rows.num_rows or run.read("metrics").filter(rules).num_rows:
                found.append((run, rows))
    return found
