"""Which run rules each interval: the one last decided by the time the interval starts."""

from datetime import date, datetime

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Ints
from fairfeeder.storage.columns import pick
from fairfeeder.storage.records import PLAN_KINDS
from fairfeeder.storage.store import Store, StoredRun


def standing_plans(store: Store, day: date) -> list[StoredRun]:
    """The day's plans that are not drafts. Each overrules those before it from its `as_of` on."""
    runs = [run for run in store.runs(PLAN_KINDS, day) if not run.record.draft]
    return sorted(runs, key=lambda run: run.record.rank)


def day_ahead_in_force(store: Store, day: date) -> StoredRun | None:
    plans = [run for run in store.runs(["day-ahead"], day) if not run.record.draft]
    return max(plans, key=lambda run: run.record.rank, default=None)


def settlement_in_force(store: Store, day: date) -> StoredRun | None:
    return next((run for run in store.runs(["settlement"], day) if not run.record.draft), None)


def rows_in_force(plans: list[StoredRun], table: str) -> list[tuple[StoredRun, pa.Table]]:
    """Each plan that rules some interval, with its rows for those intervals, in time order.

    A plan covers every interval of its day from its `as_of` on, so it rules until the next one's.
    """
    found = []
    for run, successor in zip(plans, [*plans[1:], None], strict=False):
        during = run.record.as_of, successor.record.as_of if successor else None
        if table in run.record.tables:
            rows = _starting(run.read(table), *during)
            if rows.num_rows or _starting(run.read("metrics"), *during).num_rows:
                found.append((run, rows))
    return found


def day_in_force(store: Store, day: date, table: str) -> list[tuple[StoredRun, pa.Table]]:
    """The day's rows in force, with a further column `run`: the plan that each is from.

    A pack gives in one piece what would take a read of each of its runs.
    """
    pack, day_ahead = store.pack(day), day_ahead_in_force(store, day)
    if pack is None or day_ahead is None or pack.record.as_of <= day_ahead.record.as_of:
        ruling = rows_in_force(standing_plans(store, day), table)
        return [(run, with_run(rows, run)) for run, rows in ruling]
    ruling = rows_in_force([day_ahead] if pack.record.draft else [day_ahead, pack], table)
    return [(day_ahead, with_run(rows, run)) for run, rows in ruling]


def with_run(rows: pa.Table, run: StoredRun) -> pa.Table:
    if not run.record.packed:
        return rows.append_column("run", pa.repeat(run.record.id, rows.num_rows))
    standing = {name: as_of for name, as_of in run.record.packed.items() if as_of}
    moments = [_microseconds(as_of) for as_of in standing.values()]
    ruling = np.searchsorted(moments, _starts(rows), side="right") - 1
    return rows.append_column("run", pick(list(standing), ruling))


def _starting(rows: pa.Table, first: datetime, end: datetime | None) -> pa.Table:
    starts = _starts(rows)
    kept = starts >= _microseconds(first)
    return rows.filter(kept & (starts < _microseconds(end)) if end else kept)


def _starts(rows: pa.Table) -> Ints:
    return rows["interval_start"].to_numpy().astype("datetime64[us]").astype(np.int64)


def _microseconds(moment: datetime) -> int:
    return round(moment.timestamp() * 1e6)
