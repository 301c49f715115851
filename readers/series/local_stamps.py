"""The stamps of a table's rows as they are written, before a zone makes instants of them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import InputError
from fairfeeder.core.messages import quoted
from fairfeeder.readers.series.stamp_text import Day, Stamp, StampPoint, parse_count, parse_stamp
from fairfeeder.readers.series.time_columns import TimeColumns
from fairfeeder.readers.tables import Table
from fairfeeder.readers.tables.names import fold, tidy
from fairfeeder.readers.timegrid import DAY, MINUTE
from fairfeeder.readers.zones import parse_offset

_YES = frozenset({"y", "yes", "true", "1", "x", "ja"})
_MAX_OFFSETS = 3
_ISO = r"^(?:19[1-9]|2[01]\d)\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:Z|[+-]\d\d:\d\d)?$"


class DateOrderError(InputError):
    """Nothing in the file says whether the day or the month comes first."""


@dataclass(frozen=True)
class LocalStamps:
    """One entry for each row. NaN stands for what is unreadable or not written."""

    day: Floats
    """Days since 1970."""
    second: Floats
    offset: Floats
    fold: Floats
    length: Floats
    """From the stamp to the end that is written with it, on the wall clock."""
    day_first: bool | None = None
    """What the dates proved, if they could have been either."""
    zone_names: frozenset[str] = frozenset()

    @property
    def wall(self) -> Floats:
        return self.day * DAY + self.second

    def only(self, kept: Bools) -> LocalStamps:
        arrays = ("day", "second", "offset", "fold", "length")
        return replace(self, **{name: getattr(self, name)[kept] for name in arrays})


def group_rows(codes: list[Ints]) -> tuple[Ints, Ints]:
    """Rows numbered by their cells in order of appearance, and the first row with each number."""
    numbers = pd.factorize(codes[0])[0]
    for more in codes[1:]:
        numbers = pd.factorize(numbers * (int(more.max(initial=0)) + 1) + more)[0]
    return numbers, np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))


def joined_cells(table: Table, rows: Ints, columns: list[int], separator: str = "") -> pa.Array:
    parts = [pc.utf8_trim_whitespace(table.cells(rows, [column])) for column in columns]
    return pc.binary_join_element_wise(*parts, pa.scalar(separator, parts[0].type))


def distinct(
    table: Table, rows: Ints, columns: list[int], separator: str = ""
) -> tuple[pa.Array, Ints]:
    """The different texts in the rows, and which of them each row has."""
    encoded = joined_cells(table, rows, columns, separator).dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()


def read_local_stamps(
    table: Table, rows: Ints, columns: TimeColumns, day_first: bool | None
) -> LocalStamps:
    """In a numbered column, `second` holds the number itself."""
    local = _read(table, rows, list(columns.date), day_first)
    if columns.clock is not None and np.isnan(local.day).mean() > 0.5:
        local = _read(table, _dated_rows(table, columns)[rows], list(columns.date), day_first)
    order = day_first if local.day_first is None else local.day_first
    if columns.clock is not None:
        clock = (
            _read_numbers(table, rows, columns.clock)
            if columns.numbered
            else _read(table, rows, [columns.clock], order)
        )
        local = replace(clock, day=local.day, day_first=local.day_first)
    else:
        local = replace(local, second=np.nan_to_num(local.second))
    if columns.end is not None:
        end = _read(table, rows, [columns.end], order, strict=False)
        length = _length(local.day, local.second, end.day, np.nan_to_num(end.second))
        local = replace(local, length=length)
    if columns.zone is not None:
        texts, codes = distinct(table, rows, [columns.zone])
        names = [tidy(text).upper() for text in texts.to_pylist()]
        offsets = np.array([parse_offset(name) for name in names], float)[codes]
        offsets = np.where(np.isnan(local.offset), offsets, local.offset)
        local = replace(local, offset=offsets, zone_names=frozenset(names))
    if columns.repeated is not None:
        texts, codes = distinct(table, rows, [columns.repeated])
        flags = np.array([fold(text) in _YES for text in texts.to_pylist()], float)
        local = replace(local, fold=flags[codes])
    return local


def _dated_rows(table: Table, columns: TimeColumns) -> Ints:
    """For each row, the nearest at or above it with a date, as under merged cells."""
    rows = np.arange(len(table))
    texts, codes = distinct(table, rows, list(columns.date))
    is_blank = pc.equal(texts, "").to_numpy(zero_copy_only=False)[codes]
    return np.maximum.accumulate(np.where(is_blank, 0, rows))


def _length(day: Floats, second: Floats, end_day: Floats, end_second: Floats) -> Floats:
    dated = (end_day - day) * DAY + end_second - second
    length = np.where(np.isnan(dated), (end_second - second) % DAY, dated)
    # An end such as 00:59:59 or 00:14 is the last moment inside the interval.
    length = length + (length % MINUTE == MINUTE - 1)
    return length + MINUTE * (length % (5 * MINUTE) == 4 * MINUTE)


def _read_numbers(table: Table, rows: Ints, column: int) -> LocalStamps:
    texts, codes = distinct(table, rows, [column])
    counts = [parse_count(text) or (None, None) for text in texts.to_pylist()]
    numbers, folds = np.array(counts, float).T
    unknown = np.full(len(rows), np.nan)
    return LocalStamps(unknown, numbers[codes], unknown, folds[codes], unknown)


def _read_iso(texts: pa.Array, codes: Ints) -> LocalStamps | None:
    """The usual form, without a loop in Python."""
    if pc.match_substring_regex(texts, _ISO).false_count:
        return None
    try:
        walls = pc.utf8_slice_codeunits(texts, 0, 19).cast(pa.timestamp("s")).cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    tails = pc.utf8_slice_codeunits(texts, 19, 25).dictionary_encode()
    offsets = np.array([parse_offset(tail) for tail in tails.dictionary.to_pylist()], float)
    if len(offsets) > _MAX_OFFSETS:
        return None
    day, second = np.divmod(walls.to_numpy().astype(float)[codes], DAY)
    unknown = np.full(len(codes), np.nan)
    return LocalStamps(day, second, offsets[tails.indices.to_numpy()][codes], unknown, unknown)


def _read(
    table: Table, rows: Ints, columns: list[int], day_first: bool | None, strict: bool = True
) -> LocalStamps:
    spellings, codes = distinct(table, rows, columns, "-")
    if iso := _read_iso(spellings, codes):
        return iso
    texts = spellings.to_pylist()
    if any(len(text) == 4 and text.isdecimal() for text in texts):
        texts = [text.zfill(4) if text.isdecimal() else text for text in texts]
    stamps = [parse_stamp(text) for text in texts]
    starts = [stamp.start for stamp in stamps if stamp]
    if len({point.offset for point in starts}) > _MAX_OFFSETS:
        stamps = [parse_stamp(text, dash_is_range=True) for text in texts]

    def error(kind: type[InputError], at: int, message: str, fix: str) -> InputError:
        row = int(rows[np.argmax(codes == at)])
        return kind(table.problem(row, f"{quoted(texts[at])} {message}", fix))

    days = {stamp.start.day: at for at, stamp in enumerate(stamps) if stamp and stamp.start.day}
    open_days = {day: at for day, at in days.items() if day.day_first != day.month_first}
    only_day_first = [at for day, at in open_days.items() if day.month_first is None]
    only_month_first = [at for day, at in open_days.items() if day.day_first is None]
    proved = None
    if not strict:
        pass
    elif day_first is not None:
        if wrong := (only_month_first if day_first else only_day_first):
            message = f"is no date with the {'day' if day_first else 'month'} first."
            raise error(InputError, wrong[0], message, "Correct it, or `day_first`.")
    elif only_day_first and only_month_first:
        message = f"has the month first, but {quoted(texts[only_day_first[0]])} has the day first."
        raise error(InputError, only_month_first[0], message, "Write all dates one way.")
    elif unsure := [at for day, at in days.items() if day.may_lead_with_year]:
        message = "could begin with the year, the month or the day."
        raise error(InputError, unsure[0], message, "Write the year in full, or set `day_first`.")
    elif only_day_first or only_month_first:
        proved = bool(only_day_first)
    elif unsure := [at for day, at in open_days.items() if not day.usually_day_first]:
        message = "can be read day first or month first, and no other date settles it."
        raise error(DateOrderError, unsure[0], message, "Set `day_first` to true or false.")
    order = proved if proved is not None else day_first is not False

    def ordinal(day: Day | None) -> int | None:
        return day and (day.day_first if order else day.month_first)

    nothing = StampPoint(None, None)

    def fields(stamp: Stamp | None) -> tuple[int | None, ...]:
        start, end = (stamp.start, stamp.end or nothing) if stamp else (nothing, nothing)
        mark = None if start.fold < 0 else start.fold
        return ordinal(start.day), start.second, start.offset, mark, ordinal(end.day), end.second

    day, second, offset, mark, *end = np.array([fields(stamp) for stamp in stamps], float).T
    length = _length(day, second, *end)
    names = frozenset(stamp.start.zone_name for stamp in stamps if stamp)
    return LocalStamps(
        day[codes], second[codes], offset[codes], mark[codes], length[codes], proved, names
    )
