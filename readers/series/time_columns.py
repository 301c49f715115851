"""Which columns tell the time."""

import re
from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.readers.series import headers
from fairfeeder.readers.series.stamp_text import has_date, is_bare_number, parse_count, parse_stamp
from fairfeeder.readers.series.units import without_unit
from fairfeeder.readers.tables import Table, is_missing, match_names
from fairfeeder.readers.tables.header import edge_columns
from fairfeeder.readers.tables.names import column_key, fold, tidy
from fairfeeder.readers.timegrid import DAY
from fairfeeder.readers.zones import parse_offset, parse_zone

_SAMPLE_ROWS = 60
_SAMPLE_CELLS = 300_000
_ALSO_WORDS = frozenset({"WEST", "IST", "Z"})
_MOST_PERIODS = 300
_DOTTED_TIME = re.compile(r"\d\d\.\d\d")


@dataclass(frozen=True)
class TimeColumns:
    """Column indices. The date is one column, or a year, a month and a day."""

    date: tuple[int, ...]
    clock: int | None = None
    numbered: bool = False
    """Whether the clock column counts hours or periods instead of telling the time."""
    minute: int | None = None
    end: int | None = None
    zone: int | None = None
    repeated: int | None = None
    others: tuple[int, ...] = ()
    """Time columns that are not used, and cannot be values either."""

    @property
    def telling(self) -> list[int]:
        return [*self.date, *(at for at in (self.clock, self.minute) if at is not None)]

    @property
    def every(self) -> set[int]:
        marks = (at for at in (self.end, self.zone, self.repeated) if at is not None)
        return {*self.telling, *marks, *self.others}


def sample(table: Table, rows: Ints, columns: list[int], size: int) -> dict[int, list[str]]:
    """The cells that are not missing, from the first rows and from rows all through the table."""
    size = max(4, min(size, _SAMPLE_CELLS // len(table.columns))) // 2
    spread = np.linspace(0, len(rows) - 1, size).astype(int)
    picked = rows[np.union1d(spread, np.arange(min(size, len(rows))))]
    cells = table.cells(picked, columns).to_pylist()
    return {
        column: [tidy(cell) for cell in cells[at :: len(columns)] if not is_missing(cell)]
        for at, column in enumerate(columns)
    }


def find_column(table: Table, given: str, key: str) -> int:
    """The column that a site key names: in full, without its unit, or by a part that is unique."""
    part = column_key(given)
    tests = (
        lambda name: name == given,
        lambda name: column_key(name) == part,
        lambda name: column_key(without_unit(name)) == part,
        lambda name: bool(part) and column_key(name).startswith(part),
        lambda name: len(part) > 2 and part in column_key(name),
    )
    for test in tests:
        found = [at for at, name in enumerate(table.columns) if test(name)]
        if len(found) == 1:
            return found[0]
        if found:
            rivals = listed_in_quotes(table.columns[at] for at in found)
            message = f"`{key}` {quoted(given)} fits {rivals}."
            raise InputError(Problem(table.name, "header", message, "Give the whole name."))
    message = f"There is no column {quoted(given)} for `{key}`."
    raise InputError(
        Problem(table.name, "header", message, f"It has {listed_in_quotes(table.columns, 8)}.")
    )


def find_time_columns(
    table: Table, rows: Ints, named: str | tuple[str, ...] | None, households: tuple[str, ...]
) -> TimeColumns:
    names = [named] if isinstance(named, str) else named or ()
    chosen = [find_column(table, name, "time_column") for name in names]
    edges = edge_columns(len(table.columns))
    owners = match_names([table.columns[at] for at in edges], households)
    unowned = [at for at, owner in zip(edges, owners, strict=True) if owner < 0]
    cells = sample(table, rows, sorted({*unowned, *chosen}) or [0], _SAMPLE_ROWS)
    kinds = {at: _kind(table.columns[at], cells[at], at in chosen) for at in cells}
    if not {"moment", "date", "year"} & set(kinds.values()):
        # Only now is 20240523 a date; beside another it may be a meter's number.
        for at, kind in kinds.items():
            if kind == "number like a moment" and len(cells[at][0]) == len("20240523"):
                kinds[at] = "date"

    def of_kind(*sought: str) -> list[int]:
        found = [at for at in kinds if kinds[at] in sought]
        return [at for at in found if at in chosen] or found

    def best(candidates: list[int]) -> int:
        return _best(table, cells, candidates)

    def end_among(candidates: list[int], start: int) -> int | None:
        ends = [at for at in candidates if at != start and headers.edge(table.columns[at]) == "end"]
        same_zone = [at for at in ends if _is_utc(table, cells, at) == _is_utc(table, cells, start)]
        if not same_zone or headers.edge(table.columns[start]) == "end":
            return None
        # Of two tables side by side, each has its own end after its start.
        return next((at for at in same_zone if at > start), same_zone[0])

    timely = tuple(at for at, kind in kinds.items() if kind in ("moment", "date", "clock"))
    counts = tuple(at for at, kind in kinds.items() if kind in ("number", *headers.DATE_PARTS))
    zone, repeated = (next(iter(of_kind(kind)), None) for kind in ("zone", "repeated"))
    moments = of_kind("moment")
    if of_kind("date") and (clocks := of_kind("clock", "number")):
        # A time of publication or revision is shared by many intervals.
        split = set(zip(cells[of_kind("date")[0]], cells[clocks[0]], strict=False))
        moments = [at for at in moments if at in chosen or 2 * len(set(cells[at])) > len(split)]
        moments = [at for at in moments if not _is_bookkeeping(table, cells, at)]
    if chosen:
        moments = [at for at in moments if at in chosen]
        if not any(kinds[at] for at in chosen):
            raise _no_stamps(table, cells[chosen[0]])
    if not moments and not chosen and not timely and not of_kind("year"):
        moments = of_kind("number like a moment")[:1]
    if moments:
        start = best(moments)
        end = end_among([at for at in kinds if kinds[at] == "moment"], start)
        return TimeColumns((start,), end=end, zone=zone, repeated=repeated, others=timely + counts)

    parts = [of_kind(part) for part in ("year", "month", "day")]
    if of_kind("date"):
        date: tuple[int, ...] = (best(of_kind("date")),)
    elif all(parts):
        date = tuple(found[0] for found in parts)
    else:
        raise _no_stamps(table, cells[min(cells)])
    clocks = of_kind("clock", "number")
    clock = best([at for at in clocks if kinds[at] == "clock"] or clocks) if clocks else None
    numbered = clock is not None and kinds[clock] == "number"
    minute = next(iter(of_kind("minute")), None) if numbered else None
    end = None if clock is None else end_among([at for at in kinds if kinds[at] == "clock"], clock)
    return TimeColumns(date, clock, numbered, minute, end, zone, repeated, timely + counts)


def _no_stamps(table: Table, examples: list[str]) -> InputError:
    example = f" The first cell is {quoted(examples[0])}." if examples else ""
    fix = "Write stamps like 2024-05-23 14:00, or name their column with `time_column`."
    return InputError(Problem(table.name, "", f"No column holds dates and times.{example}", fix))


def _kind(header: str, cells: list[str], chosen: bool) -> str | None:
    def mostly(flags: list[bool]) -> bool:
        return 2 * sum(flags) > len(cells)

    words = headers.words(header)
    if any(word.startswith("repeat") for word in words):
        return "repeated"
    if not cells:
        return None
    if _holds_zones(words, cells):
        return "zone"
    is_count = mostly([parse_count(cell) is not None for cell in cells])
    if is_count:
        if any(letter.isdigit() for letter in header) and not chosen:
            return None  # A household such as HR12.
        for part, vocabulary in headers.DATE_PARTS.items():
            if words and words <= vocabulary:
                return part
        if not chosen and not words & (headers.HOUR | headers.PERIOD | {"time", "zeit"}):
            return None
        if words & headers.NOT_A_COUNT and not chosen:
            return None
        return "clock" if _are_packed_times(cells) else "number"

    numeric = mostly([is_bare_number(cell) for cell in cells])
    if numeric and not (chosen or words & {"time", "uhrzeit"} or any(map(has_date, cells))):
        return None
    stamps = [stamp.start for stamp in map(parse_stamp, cells) if stamp]
    dated = [point for point in stamps if point.day]
    if 2 * len(dated) > len(cells):
        if numeric and not (chosen or words & headers.TIME or headers.edge(header)):
            return "number like a moment"
        # A daily series has offsets or a clock of its own; a date beside an hour column has none.
        return (
            "moment" if any(point.second or point.offset is not None for point in dated) else "date"
        )
    if 2 * len(stamps) > len(cells):
        return "clock"
    return None


def _holds_zones(words: frozenset[str], cells: list[str]) -> bool:
    if words & {"zone", "tz", "timezone"} and "/" in cells[0] and parse_zone(cells[0]):
        return True
    if any(parse_offset(cell) is None for cell in cells):
        return False
    if words & {"offset", "tz", "timezone", "zeitzone"} or {"time", "zone"} <= words:
        return True
    # With no such header, WEST is a bidding zone and +1 a number.
    is_word = (cell.upper() in _ALSO_WORDS or cell.istitle() for cell in cells)
    return not all(is_word) and not any(cell.lstrip("+-").isdigit() for cell in cells)


def _are_packed_times(cells: list[str]) -> bool:
    """Such as `09.00` and `0030`, or 30 to 2330 once a spreadsheet has dropped the zeros."""
    if all(_DOTTED_TIME.fullmatch(cell) for cell in cells):
        return True
    if not all(map(str.isdecimal, cells)):
        return False
    numbers = set(map(int, cells))
    if any(number % 100 >= 60 for number in numbers):
        return False
    is_padded = all(len(cell) == 4 for cell in cells)
    return is_padded or (len(numbers) > 1 and max(numbers) > _MOST_PERIODS)


def _is_utc(table: Table, cells: dict[int, list[str]], at: int) -> bool:
    stamp = parse_stamp(cells[at][0])
    return bool(headers.words(table.columns[at]) & {"utc", "gmt"}) or (
        stamp is not None and stamp.start.offset is not None
    )


def _is_bookkeeping(table: Table, cells: dict[int, list[str]], at: int) -> bool:
    constant = len(cells[at]) > 3 and len(set(cells[at])) == 1
    # In a download of one day, the date on which its intervals start never changes.
    constant &= ":" in cells[at][0] or headers.edge(table.columns[at]) != "start"
    return constant or bool(headers.words(table.columns[at]) & headers.BOOKKEEPING)


def _best(table: Table, cells: dict[int, list[str]], candidates: list[int]) -> int:
    def rank(at: int) -> tuple[bool, int, bool]:
        edge = {"start": 2, None: 1, "end": 0}[headers.edge(table.columns[at])]
        return not _is_bookkeeping(table, cells, at), edge, _is_utc(table, cells, at)

    top = max(map(rank, candidates))
    tied = [at for at in candidates if rank(at) == top]
    if len({tuple(map(fold, cells[at])) for at in tied}) > 1 and not _same_moments(cells, tied):
        message = (
            f"Any of {listed_in_quotes(table.columns[at] for at in tied)} could hold the stamps."
        )
        raise InputError(Problem(table.name, "header", message, "Choose with `time_column`."))
    return tied[0]


def _same_moments(cells: dict[int, list[str]], columns: list[int]) -> bool:
    """Whether the columns give the same instants, as a UTC and a local column with offsets do."""

    def instant(cell: str) -> int | None:
        stamp = parse_stamp(cell)
        if stamp is None or stamp.start.day is None or stamp.start.offset is None:
            return None
        day, second, offset = stamp.start.day, stamp.start.second, stamp.start.offset
        return (day.day_first or day.month_first or 0) * DAY + (second or 0) - offset

    instants = {tuple(map(instant, cells[at])) for at in columns}
    return len(instants) == 1 and None not in instants.pop()
