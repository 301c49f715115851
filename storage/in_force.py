"""Which run rules each interval: the one last decided by the time the interval starts."""

from collections.abc import Sequence
from datetime import date, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.arrays import Ints
from fairfeeder.storage.columns import pick
from fairfeeder.storage.records import PLAN_KINDS
from fairfeeder.storage.store import Store, StoredRun
from fairfeeder.storage.tables import TABLES

_START = "interval_start"
_ROW_NAMES = {
    **dict.fromkeys(("households", "envelopes", "forecasts"), "household"),
    **dict.fromkeys(("prices", "allocations"), "aggregator"),
    "devices": "device",
}
"""The tables that have a row for everyone in every interval, and the column that says who."""


def standing_plans(store: Store, day: date) -> list[StoredRun]:
    """The day's plans that are not drafts. Each overrules those before it from its `as_of` on."""
    runs = [run for run in store.runs(PLAN_KINDS, day) if not run.record.draft]
    return sorted(runs, key=lambda run: run.record.rank)


def day_ahead_in_force(store: Store, day: date) -> StoredRun | None:
    plans = [run for run in store.runs(["day-ahead"], day) if not run.record.draft]
    return max(plans, key=lambda run: run.record.rank, default=None)


def settlement_in_force(store: Store, day: date) -> StoredRun | None:
    return next((run for run in store.runs(["settlement"], day) if not run.record.draft), None)


class Overlay:
    """A day's plans laid over one another, and read like one run.

    A plan covers every interval of its day from its `as_of` on, so it rules until the next one's.
    Whom an amendment does not know stays as the day-ahead plan has them: that plan was then made
    again for other members. If it was made for other intervals, the amendment no longer counts.
    """

    def __init__(self, plans: Sequence[StoredRun], earlier: Overlay | None = None) -> None:
        """`plans` are in order of rank. What an `earlier` overlay has read is not read again."""
        first = max((at for at, run in enumerate(plans) if _is_day_ahead(run)), default=0)
        self.plans = tuple(
            run
            for run in plans[first:]
            if run.record.interval_minutes == plans[first].record.interval_minutes
        )
        self._read: dict[tuple[str, str, datetime | None], pa.Table] = (
            dict(earlier._read) if earlier else {}
        )

    @classmethod
    def of_day(cls, store: Store, day: date, earlier: Overlay | None = None) -> Overlay | None:
        """None if the day has no day-ahead plan in force."""
        plans = standing_plans(store, day)
        return cls(plans, earlier) if any(map(_is_day_ahead, plans)) else None

    def read(self, table: str) -> pa.Table:
        """Empty if no plan has the table."""
        parts = [rows for _, rows in self.parts(table)]
        return pa.concat_tables(parts) if parts else TABLES[table].schema.empty_table()

    def parts(self, table: str) -> list[tuple[StoredRun, pa.Table]]:
        found = []
        for run, successor in zip(self.plans, [*self.plans[1:], None], strict=False):
            end = successor.record.as_of if successor else None
            if table not in run.record.tables:
                continue
            rows = self._rows(run, table, end)
            if rows.num_rows or self._rows(run, "metrics", end).num_rows:
                found.append((run, rows))
            if (unknown := self._unknown_to(run, table, rows)).num_rows:
                found.append((self.plans[0], unknown))
        return found

    def _rows(self, run: StoredRun, table: str, end: datetime | None) -> pa.Table:
        if (key := (run.record.id, table, end)) not in self._read:
            self._read[key] = _starting(run.read(table), run.record.as_of, end)
        return self._read[key]

    def _unknown_to(self, run: StoredRun, table: str, rows: pa.Table) -> pa.Table:
        """The day-ahead plan's rows, in the intervals of `rows`, for names that those lack."""
        base, name = self.plans[0], _ROW_NAMES.get(table)
        if run is base or not (name and _is_day_ahead(base) and table in base.record.tables):
            return rows[:0]
        planned = self._rows(base, table, None)
        planned = planned.filter(pc.is_in(planned[_START], rows[_START].unique()))
        if planned[name].equals(rows[name]):
            return rows[:0]
        keys = [_START, name]
        return planned.join(rows.select(keys), keys, join_type="left anti").sort_by(_START)


def _is_day_ahead(run: StoredRun) -> bool:
    return run.record.kind == "day-ahead"


def day_in_force(store: Store, day: date, table: str) -> list[tuple[StoredRun, pa.Table]]:
    """The day's rows in force, with a further column `run`: the plan that each is from.

    A pack gives in one piece what would take a read of each of its runs.
    """
    pack, day_ahead = store.pack(day), day_ahead_in_force(store, day)
    if pack is None or day_ahead is None or pack.record.as_of <= day_ahead.record.as_of:
        ruling = Overlay(standing_plans(store, day)).parts(table)
        return [(run, with_run(rows, run)) for run, rows in ruling]
    ruling = Overlay([day_ahead] if pack.record.draft else [day_ahead, pack]).parts(table)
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
