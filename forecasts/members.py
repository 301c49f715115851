"""Who is a member when, and through which meter: the dated rows of the households file."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from fairfeeder.core.errors import Problem
from fairfeeder.core.messages import quoted
from fairfeeder.readers.series.stamp_text import Day, parse_stamp
from fairfeeder.readers.tables import Table, is_missing
from fairfeeder.readers.tables.names import fold

_EPOCH = date(1970, 1, 1)
_NO_END = "9999"
"""The year by which databases mean that there is no last day."""
_WRITE_A_DAY = "Write it as 2024-05-23, or leave it empty."


@dataclass(frozen=True)
class MeterLink:
    """On these local days, both included, this meter's readings are this household's."""

    meter: str
    household: int
    """Index into `Roster.households`."""
    first_day: date | None = None
    last_day: date | None = None

    def covers(self, day: date) -> bool:
        return (self.first_day or day) <= day <= (self.last_day or day)


@dataclass(frozen=True)
class Membership:
    """What one row of the households file says of time. None is no bound."""

    household: str
    meter: str
    first_day: date | None
    last_day: date | None

    def covers(self, day: date) -> bool:
        return (self.first_day or day) <= day <= (self.last_day or day)


def read_memberships(
    table: Table,
    columns: Mapping[str, int],
    households: Sequence[str],
    meters: Sequence[str],
    problems: list[Problem],
) -> list[Membership]:
    """One for each row. A household with no meter's ID is metered under its own name."""
    unread: list[Problem] = []
    days = _read_days(table, [columns[n] for n in ("from", "until") if n in columns], unread)
    firsts, lasts = (days.get(columns.get(n, -1), [None] * len(table)) for n in ("from", "until"))
    rows = [
        Membership(household, meter or household, first, last)
        for household, meter, first, last in zip(households, meters, firsts, lasts, strict=True)
    ]
    unread += [
        table.problem(
            at,
            f"Household {quoted(row.household)} leaves on {row.last_day}, "
            f"before it joins on {row.first_day}.",
            "`from` is its first day, and `until` its last.",
        )
        for at, row in enumerate(rows)
        if row.first_day and row.last_day and row.last_day < row.first_day
    ]
    problems += unread or [*_twice_a_member(table, rows), *_shared_meters(table, rows)]
    return rows


def _read_days(
    table: Table, columns: list[int], problems: list[Problem]
) -> dict[int, list[date | None]]:
    """The days in each column. One date that can be read only one way decides for all."""
    written: dict[tuple[int, int], tuple[str, Day]] = {}
    for column in columns:
        for row, text in enumerate(table.text(column)):
            if is_missing(text) or _NO_END in (text[:4], text[-4:]):
                continue
            stamp = parse_stamp(text)
            if stamp is None or stamp.end or stamp.start.day is None:
                message = f"{quoted(text)} is not a day."
                problems.append(table.cell_problem(row, column, message, _WRITE_A_DAY))
            elif stamp.start.second and not text.partition(":")[0].endswith("23"):
                message = f"{quoted(text)} has a time of day, and membership is by whole days."
                problems.append(table.cell_problem(row, column, message, _WRITE_A_DAY))
            else:
                written[row, column] = text, stamp.start.day
    is_day_first = _order([day for _, day in written.values()])
    found: dict[int, list[date | None]] = {column: [None] * len(table) for column in columns}
    for (row, column), (text, day) in written.items():
        number = day.day_first if is_day_first else day.month_first
        is_open = is_day_first is None and day.day_first != day.month_first
        if number is None or is_open or day.may_lead_with_year:
            message = f"The file does not show which part of {quoted(text)} is the day."
            problems.append(table.cell_problem(row, column, message, _WRITE_A_DAY))
        else:
            found[column][row] = _EPOCH + timedelta(number)
    return found


def _order(days: list[Day]) -> bool | None:
    """Whether the day comes before the month; None if the dates leave it open, or disagree."""
    day_first = any(day.month_first is None or day.usually_day_first for day in days)
    month_first = any(day.day_first is None for day in days)
    return None if day_first == month_first else day_first


def _overlaps(keys: Sequence[str], rows: Sequence[Membership]) -> Iterator[tuple[int, int]]:
    """Pairs of rows that have one key and a day in common, the one that begins earlier first."""
    groups = defaultdict(list)
    for at, key in enumerate(keys):
        if key:
            groups[fold(key)].append(at)
    for group in groups.values():
        longest, *others = sorted(group, key=lambda at: rows[at].first_day or date.min)
        for at in others:
            end = rows[longest].last_day or date.max
            if (rows[at].first_day or date.min) <= end:
                yield longest, at
            if (rows[at].last_day or date.max) > end:
                longest = at


def _end_the_earlier(table: Table, rows: Sequence[Membership], earlier: int, later: int) -> str:
    begins = rows[later].first_day
    if begins and begins != rows[earlier].first_day:
        return f"Give {table.place(earlier)} an `until` of {begins - timedelta(1)} or before."
    return "Give the rows `from` and `until` days that do not overlap."


def _twice_a_member(table: Table, rows: Sequence[Membership]) -> Iterator[Problem]:
    for earlier, later in _overlaps([row.household for row in rows], rows):
        name, other = quoted(rows[later].household), table.place(earlier)
        if any(rows[at].first_day or rows[at].last_day for at in (earlier, later)):
            message = f"The days of household {name} overlap those in {other}."
            yield table.problem(later, message, _end_the_earlier(table, rows, earlier, later))
        else:
            fix = "Remove or rename one. For a new meter or a move, give them `from` and `until`."
            yield table.problem(later, f"Household {name} is a duplicate of {other}.", fix)


def _shared_meters(table: Table, rows: Sequence[Membership]) -> Iterator[Problem]:
    for earlier, later in _overlaps([row.meter for row in rows], rows):
        first, second = rows[earlier], rows[later]
        if fold(first.household) != fold(second.household):
            yield table.problem(
                later,
                f"Meter {quoted(second.meter)} is at household {quoted(second.household)} here, "
                f"and on the same days at {quoted(first.household)} in {table.place(earlier)}.",
                f"{_end_the_earlier(table, rows, earlier, later)} Or correct the meter's ID.",
            )
