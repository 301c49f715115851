"""Finding a run, or a table's rows, from what a user says about them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from itertools import chain
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import did_you_mean
from fairfeeder.storage.backtest_tables import BACKTEST_TABLES
from fairfeeder.storage.in_force import (
    day_ahead_in_force,
    rows_in_force,
    settlement_in_force,
    standing_plans,
)
from fairfeeder.storage.records import KINDS, Kind, RunRecord
from fairfeeder.storage.store import Store, StoredRun
from fairfeeder.storage.tables import CHECKS, OPERATOR, READINGS, SETTLEMENT, TABLES

_SETTLED = (SETTLEMENT.name, OPERATOR.name, READINGS.name)

logger = logging.getLogger("fairfeeder")


@dataclass(frozen=True)
class Selection:
    kind: str | None = None
    day: date | None = None
    run: str | None = None
    in_force: bool = False

    def kinds(self) -> tuple[Kind, ...]:
        kinds = tuple(kind for kind in KINDS if self.kind in (None, kind))
        if not kinds:
            fix = f"The kinds are {', '.join(KINDS)}."
            raise InputError(Problem("", "kind", f"There is no kind {self.kind!r}.", fix))
        return kinds


def select_run(store: Store, selection: Selection, table: str | None = None) -> StoredRun:
    """The newest run, draft or not, that fits the selection and has the table.

    With a day, that day's own runs come before any backtest that covers it.
    """
    kinds = selection.kinds()
    last = [kind for kind in kinds if selection.day and kind == "backtest"]
    groups = [kind for kind in kinds if kind not in last], last
    for run in chain.from_iterable(store.runs(group, selection.day) for group in groups):
        if selection.run == run.record.id:
            return run
        if selection.run is None and table in (None, *run.record.tables):
            return run
    raise _nothing(store, selection, table)


def select_rows(store: Store, table: str, selection: Selection) -> Iterator[pa.Table]:
    """A table's rows, in at least one piece."""
    if table not in TABLES:
        fix = did_you_mean(table, TABLES, f"The tables are {', '.join(TABLES)}.")
        raise InputError(Problem("", "table", f"There is no table {table!r}.", fix))
    if table == CHECKS.name:
        if selection.run or selection.in_force or "real-time" not in selection.kinds():
            raise InputError(Problem("", "checks", "Checks are selected by their date alone."))
        yield store.checks(selection.day)
    elif selection.in_force:
        yield from _in_force(store, table, selection)
    else:
        run = select_run(store, selection, table)
        if what := _unasked_for(run.record, selection, table):
            logger.info("This is run %s, %s. --in-force gives what rules.", run.record.id, what)
        for piece in run.batches(table):
            yield _on_day(piece, selection.day, run.record.timezone)


def _unasked_for(record: RunRecord, selection: Selection, table: str) -> str | None:
    """What the newest run is, if it could be taken for a day's whole plan or its real bills."""
    if selection.run or TABLES[table] in BACKTEST_TABLES:
        return None
    if record.draft:
        return "a draft"
    kinds = {"real-time": "an amendment to the end of its day", "backtest": "a backtest"}
    return None if selection.kind else kinds.get(record.kind)


def _on_day(rows: pa.Table, day: date | None, timezone: str) -> pa.Table:
    if day is None or "interval_start" not in rows.column_names:
        return rows
    start = datetime.combine(day, time(), ZoneInfo(timezone))
    first, end = (pa.scalar(moment.astimezone(UTC)) for moment in (start, start + timedelta(1)))
    return rows.filter((pc.field("interval_start") >= first) & (pc.field("interval_start") < end))


def _in_force(store: Store, table: str, selection: Selection) -> Iterator[pa.Table]:
    kind: Kind = "settlement" if table in _SETTLED else "day-ahead"
    if selection.run or kind not in selection.kinds():
        fix = f"Leave out the run, and give no kind but {kind}."
        raise InputError(Problem("", "in force", "What is in force may span several runs.", fix))
    found = False
    for day in [selection.day] if selection.day else store.days(kind):
        for run, rows in _day_in_force(store, table, day, selection):
            found = True
            yield rows.append_column("run", pa.repeat(run.record.id, rows.num_rows))
    if not found:
        raise _nothing(store, selection, table)


def _day_in_force(
    store: Store, table: str, day: date, selection: Selection
) -> list[tuple[StoredRun, pa.Table]]:
    if table in _SETTLED:
        run = settlement_in_force(store, day)
    elif selection.kind is None and "interval_start" in TABLES[table].schema.names:
        return rows_in_force(standing_plans(store, day), table)
    else:
        run = day_ahead_in_force(store, day)
    return [(run, run.read(table))] if run and table in run.record.tables else []


def _nothing(store: Store, selection: Selection, table: str | None) -> InputError:
    words = [
        "There is no",
        selection.kind,
        "run",
        repr(selection.run) if selection.run else None,
        "in force" if selection.in_force else None,
        f"for {selection.day}" if selection.day else None,
        f"with the table {table}" if table and not selection.run else None,
    ]
    message = " ".join(filter(None, words)) + "."
    fix = "`fairfeeder runs SITE` lists what is stored."
    return InputError(Problem(str(store.path), "", message, fix))
