"""Finding a run, or a table's rows, from what a user says about them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from itertools import chain
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import did_you_mean, quoted
from fairfeeder.readers.days import listed_days
from fairfeeder.readers.tables import match_names
from fairfeeder.storage.backtest_tables import BACKTEST_TABLES
from fairfeeder.storage.in_force import (
    day_ahead_in_force,
    day_in_force,
    settlement_in_force,
    with_run,
)
from fairfeeder.storage.live import live_days, read_acts
from fairfeeder.storage.live_tables import GUARD_ACTS
from fairfeeder.storage.records import KINDS, Kind, RunRecord
from fairfeeder.storage.statement_tables import STATEMENT_TABLES
from fairfeeder.storage.store import Store, StoredRun
from fairfeeder.storage.study_tables import STUDY_TABLES
from fairfeeder.storage.tables import CHECKS, OPERATOR, READINGS, SETTLEMENT, TABLES

_SETTLED = (SETTLEMENT.name, OPERATOR.name, READINGS.name)
_STATED = tuple(spec.name for spec in STATEMENT_TABLES)
_REPLAYS = ("backtest", "study")
_REPLAYED = tuple(spec.name for spec in (*BACKTEST_TABLES, *STUDY_TABLES))
_FIRST_DAY, _LAST_DAY = date(1970, 1, 1), date(2199, 12, 31)

logger = logging.getLogger("fairfeeder")


@dataclass(frozen=True)
class RunSelection:
    kind: str | None = None
    day: date | None = None
    run: str | None = None
    in_force: bool = False
    first_day: date | None = None
    last_day: date | None = None
    """A range, both ends included. An end that is not given is as far as the store goes."""
    household: str | None = None

    def __post_init__(self) -> None:
        if self.day and self.is_range:
            message = "Both a day and a range of days are given."
            raise InputError(Problem("", "date", message, "Give --date, or --from and --to."))
        if self.first_day and self.last_day and self.last_day < self.first_day:
            message = f"The range ends on {self.last_day}, before it begins on {self.first_day}."
            raise InputError(Problem("", "to", message, "Swap the two days."))

    @property
    def is_range(self) -> bool:
        return bool(self.first_day or self.last_day)

    @property
    def bounds(self) -> tuple[date, date]:
        return self.day or self.first_day or _FIRST_DAY, self.day or self.last_day or _LAST_DAY

    def meets(self, record: RunRecord) -> bool:
        first, last = self.bounds
        return record.day <= last and first <= record.last_day

    def kinds(self) -> tuple[Kind, ...]:
        kinds = tuple(kind for kind in KINDS if self.kind in (None, kind))
        if not kinds:
            fix = f"The kinds are {', '.join(KINDS)}."
            raise InputError(Problem("", "kind", f"There is no kind {self.kind!r}.", fix))
        return kinds


def select_run(store: Store, selection: RunSelection, table: str | None = None) -> StoredRun:
    """The newest run, draft or not, that fits the selection and has the table.

    With a day, that day's own runs come before any backtest or study that covers it.
    """
    is_named = table or selection.kind or selection.run
    kinds = [kind for kind in selection.kinds() if is_named or kind != "statements"]
    last = [kind for kind in kinds if selection.day and kind in _REPLAYS]
    groups = [kind for kind in kinds if kind not in last], last
    for run in chain.from_iterable(store.runs(group, selection.day) for group in groups):
        if selection.run == run.record.id:
            return run
        if (
            selection.run is None
            and table in (None, *run.record.tables)
            and selection.meets(run.record)
        ):
            return run
    raise _nothing(store, selection, table)


@dataclass
class QueryRows:
    """A table's rows, in at least one piece. `missing_days` is known once all have been taken."""

    store: Store
    table: str
    selection: RunSelection
    missing_days: list[date] = field(default_factory=list)

    def __iter__(self) -> Iterator[pa.Table]:
        selection, days, names = self.selection, set[date](), set[str]()
        self._require_sense()
        is_found = False
        for run, rows in self._pieces():
            if run and (selection.day or selection.is_range):
                rows = _during(rows, *selection.bounds, run.record.timezone)
            is_there = True
            if run and selection.household is not None:
                rows, is_there = _of_household(run, rows, selection.household, names)
            is_found |= is_there
            if is_there and selection.is_range:
                days |= _days_of(run, rows, self._is_one_run())
            yield rows
        if not is_found:
            assert selection.household is not None
            message = f"These runs have no household {quoted(selection.household)}."
            fix = did_you_mean(selection.household, names, "Check the name and the days.", quoted)
            raise InputError(Problem(str(self.store.path), "household", message, fix))
        # A day with no act of the guard lacks nothing.
        if selection.is_range and self.table != GUARD_ACTS.name:
            self._note_missing(days)

    def _require_sense(self) -> None:
        table, selection = self.table, self.selection
        if table not in TABLES:
            fix = did_you_mean(table, TABLES, f"The tables are {', '.join(TABLES)}.")
            raise InputError(Problem("", "table", f"There is no table {table!r}.", fix))
        is_by_day = not (selection.run or selection.in_force) and "real-time" in selection.kinds()
        if table == CHECKS.name and not is_by_day:
            raise InputError(Problem("", "checks", "Checks are selected by their date alone."))
        keys = {"household", "aggregator"} & set(TABLES[table].schema.names)
        if selection.household is not None and not keys:
            message = f"The table {table} is not by household or by aggregator."
            raise InputError(Problem("", "household", message, "Leave out the household."))

    def _is_one_run(self) -> bool:
        """A range of days is taken from what is in force, unless one run or a backtest is meant."""
        selection = self.selection
        is_meant = selection.run or selection.kind in _REPLAYS or self.table in _REPLAYED
        return not selection.in_force and bool(is_meant or not selection.is_range)

    def _pieces(self) -> Iterator[tuple[StoredRun | None, pa.Table]]:
        store, table, selection = self.store, self.table, self.selection
        if table == CHECKS.name:
            yield None, CHECKS.schema.empty_table()
            first, last = selection.bounds
            yield from ((None, store.checks(d)) for d in store.checked_days() if first <= d <= last)
        elif table == GUARD_ACTS.name and not (selection.run or selection.kind in _REPLAYS):
            yield None, GUARD_ACTS.schema.empty_table()
            first, last = selection.bounds
            days = (day for day in live_days(store, GUARD_ACTS) if first <= day <= last)
            yield from ((None, read_acts(store, day, selection.household)) for day in days)
        elif self._is_one_run():
            run = select_run(store, selection, table)
            if what := _unasked_for(run.record, selection, table):
                logger.info("This is run %s, %s. --in-force gives what rules.", run.record.id, what)
            yield from ((run, piece) for piece in run.batches(table))
        else:
            yield from _in_force(store, table, selection)

    def _note_missing(self, days: set[date]) -> None:
        selection = self.selection
        days = set(self.store.checked_days()) if self.table == CHECKS.name else days
        first = selection.first_day or min(days, default=_LAST_DAY)
        last = selection.last_day or max(days, default=_FIRST_DAY)
        self.missing_days = [day for day in _each_day(first, last) if day not in days]
        if self.missing_days:
            whose = f" of {quoted(selection.household)}" if selection.household else ""
            missing = listed_days(self.missing_days)
            logger.warning("Warning: the %s table%s lacks %s.", self.table, whose, missing)


def _each_day(first: date, last: date) -> list[date]:
    return [first + timedelta(later) for later in range((last - first).days + 1)]


def _days_of(run: StoredRun | None, rows: pa.Table, is_one_run: bool) -> set[date]:
    """The days that these rows of a run stand for."""
    if run is None:
        return set()
    record = run.record
    if is_one_run and "interval_start" in rows.column_names:
        starts, zone = rows["interval_start"].unique().to_pylist(), ZoneInfo(record.timezone)
        return {start.astimezone(zone).date() for start in starts}
    unsettled = map(date.fromisoformat, record.details.get("unsettled", ()))
    return set(_each_day(record.day, record.last_day)).difference(unsettled)


def _of_household(
    run: StoredRun, rows: pa.Table, household: str, seen: set[str]
) -> tuple[pa.Table, bool]:
    """Its own rows, or those of its aggregator, and whether the run knows it at all."""
    members = run.read("statements" if run.record.kind == "statements" else "roster")
    names = members["household"].to_pylist()
    seen.update(names)
    (at,) = match_names([household], names)
    if at < 0:
        return rows.slice(0, 0), False
    key = "household" if "household" in rows.column_names else "aggregator"
    return rows.filter(pc.field(key) == members[key][at]), True


def _unasked_for(record: RunRecord, selection: RunSelection, table: str) -> str | None:
    """What the newest run is, if it could be taken for a day's whole plan or its real bills."""
    if selection.run or table in _REPLAYED:
        return None
    if record.draft:
        return "a draft"
    kinds = {"real-time": "an amendment to the end of its day", "backtest": "a backtest"}
    return None if selection.kind else kinds.get(record.kind)


def _during(rows: pa.Table, first: date, last: date, timezone: str) -> pa.Table:
    if "day" in rows.column_names:
        return rows.filter((pc.field("day") >= str(first)) & (pc.field("day") <= str(last)))
    if "interval_start" not in rows.column_names:
        return rows
    start, end = (
        pa.scalar(datetime.combine(day, time(), ZoneInfo(timezone)).astimezone(UTC))
        for day in (first, last + timedelta(1))
    )
    return rows.filter((pc.field("interval_start") >= start) & (pc.field("interval_start") < end))


def _in_force(
    store: Store, table: str, selection: RunSelection
) -> Iterator[tuple[StoredRun, pa.Table]]:
    kind: Kind = (
        "settlement" if table in _SETTLED else "statements" if table in _STATED else "day-ahead"
    )
    if selection.run or kind not in selection.kinds():
        fix = f"Leave out the run, and give no kind but {kind}."
        raise InputError(Problem("", "in force", "What is in force may span several runs.", fix))
    first, last = selection.bounds
    first = first.replace(day=1) if kind == "statements" else first
    found = False
    for day in [first] if selection.day else [d for d in store.days(kind) if first <= d <= last]:
        for piece in _day_in_force(store, table, day, selection):
            found = True
            yield piece
    if not found:
        raise _nothing(store, selection, table)


def _day_in_force(
    store: Store, table: str, day: date, selection: RunSelection
) -> list[tuple[StoredRun, pa.Table]]:
    if table in _SETTLED:
        run = settlement_in_force(store, day)
    elif table in _STATED:
        # A month is not drawn up again once it is closed, so its newest run is the one.
        runs = store.runs(["statements"], day)
        run = next((each for each in runs if not (selection.in_force and each.record.draft)), None)
    elif selection.kind is None and "interval_start" in TABLES[table].schema.names:
        return day_in_force(store, day, table)
    else:
        run = day_ahead_in_force(store, day)
    return [(run, with_run(run.read(table), run))] if run and table in run.record.tables else []


def _nothing(store: Store, selection: RunSelection, table: str | None) -> InputError:
    words = [
        "There is no",
        selection.kind,
        "run",
        repr(selection.run) if selection.run else None,
        "in force" if selection.in_force else None,
        f"for {selection.day}" if selection.day else None,
        f"from {selection.first_day}" if selection.first_day else None,
        f"up to {selection.last_day}" if selection.last_day else None,
        f"with the table {table}" if table and not selection.run else None,
    ]
    message = " ".join(filter(None, words)) + "."
    fix = "`fairfeeder runs SITE` lists what is stored."
    return InputError(Problem(str(store.path), "", message, fix))
