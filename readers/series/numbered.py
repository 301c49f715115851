"""Hours and periods that are numbered through the day."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import quoted
from fairfeeder.readers.series import clock, headers
from fairfeeder.readers.series.local_stamps import LocalStamps
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.time_columns import TimeColumns
from fairfeeder.readers.tables import Table
from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.timegrid import DAY, HOUR, MINUTE

_PERIODS_A_DAY = (24, 48, 96, 144, 288)
_NAMED_PERIODS = {
    48: re.compile(r"half|halb|demi|media hora|30.?min"),
    96: re.compile(r"quart|viertel|kwartier|cuarto|15.?min"),
}


@dataclass(frozen=True)
class Numbering:
    """How far a file's periods count, where its header does not say how long they are."""

    first_day: int
    last_day: int
    periods: int
    has_odd_day: bool

    @property
    def per_day(self) -> int | None:
        """The periods of an ordinary day, if the file holds a whole one."""
        slack = self.has_odd_day or self.last_day > self.first_day
        near = (n for n in _PERIODS_A_DAY if abs(self.periods - n) <= slack * (n // 24 + 1))
        return next(near, None)


class PeriodLengthError(InputError):
    """The numbers may stop before the day does."""

    numbering: Numbering | None = None


def settled_by_neighbours(numberings: Iterable[Numbering]) -> dict[int, int]:
    """The periods in each day that has files of its own, where the days around it show them."""
    by_day = {(n.first_day, n.last_day): n for n in sorted(numberings, key=lambda n: n.periods)}
    days = [by_day[key] for key in sorted(by_day)]
    settled, before = {}, None
    for today, following in zip(days, [*days[1:], None], strict=False):
        own, after = today.per_day, following and following.per_day
        if today.last_day > today.first_day:
            before = own
            continue
        if own and own in (before, after):
            before = own
        elif before and today.periods < before:
            pass  # A day that is cut short, as today is.
        elif after and not before and today.periods < after:
            before = after
        else:
            before = own
            continue
        settled[today.first_day] = before
    return settled


def _periods_a_day(
    table: Table,
    header: str,
    highest: float,
    numbering: Numbering,
    request: SeriesRequest,
    warnings: list[str],
) -> int:
    if request.periods_a_day:
        return request.periods_a_day
    per_day, words = numbering.per_day, headers.words(header)
    if per_day and (numbering.last_day > numbering.first_day or per_day == _PERIODS_A_DAY[-1]):
        return per_day
    is_settlement = bool(words & {"settlement", "sp", "trading"})
    if per_day == 48 and is_settlement:
        return per_day
    doubt = Problem(
        table.name,
        f"column {quoted(header)}",
        f"The periods run to {highest:g}, which does not tell how long one is.",
        "Head the column Hour, Half hour or Quarter hour, or give clock times or a second day.",
    )
    # Prices are published by the whole day; a meter's file may stop at any moment.
    may_be_noon = per_day == 24 and (request.quantity != "price" or is_settlement)
    if per_day is None or may_be_noon or DAY // per_day > request.site_seconds:
        error = PeriodLengthError(doubt)
        error.numbering = numbering
        raise error
    warnings.append(
        f"{doubt.file}, {doubt.place}: the {numbering.periods} periods were taken for a whole day, "
        f"of {DAY // per_day // MINUTE} minutes each."
    )
    return per_day


def from_numbers(
    table: Table,
    rows: Ints,
    series: Ints,
    columns: TimeColumns,
    local: LocalStamps,
    edge: str | None,
    zone: tzinfo,
    request: SeriesRequest,
    warnings: list[str],
) -> tuple[LocalStamps, Numbering | None]:
    """Starts and lengths in place of the numbers."""
    assert columns.clock is not None
    header, numbers = table.columns[columns.clock], local.second
    lowest, highest = numbers.min(), numbers.max()
    midnight = clock.candidates(local.day * DAY, zone)[0]
    is_odd = clock.candidates((local.day + 1) * DAY, zone)[0] - midnight != DAY
    named = [n for n, pattern in _NAMED_PERIODS.items() if pattern.search(fold(header))]
    named += [24] if headers.words(header) & headers.HOUR or columns.minute is not None else []
    numbering = None
    if named and highest <= named[0] * 25 / 24:
        per_day = named[0]
    else:
        days = int(local.day.min()), int(local.day.max())
        numbering = Numbering(*days, int(highest + (lowest == 0)), bool(is_odd.any()))
        per_day = _periods_a_day(table, header, highest, numbering, request, warnings)
    # Hours count from 0 as often as from 1; other periods that begin with 1 count from it.
    is_hour = per_day == 24 and not numbering
    if lowest > (0 if is_hour else 1) and highest < per_day and edge is None:
        message = f"They run from {lowest:g} to {highest:g}, so they may count from 0 or from 1."
        fix = 'Set `stamps` to "start" if number 0 begins at midnight, or to "end" if 1 does.'
        raise InputError(Problem(table.name, f"column {quoted(header)}", message, fix))
    from_one = lowest > 0 and (highest >= per_day or edge != "start")
    step = DAY // per_day
    second = (numbers - from_one) * step
    if columns.minute is not None:
        minutes, _ = table.numbers(columns.minute)
        if np.isnan(minutes[rows]).any():
            row = int(rows[np.isnan(minutes[rows]).argmax()])
            raise InputError(table.cell_problem(row, columns.minute, "The minute is unreadable."))
        if edge == "end" and not from_one:
            second = second - (clock.usual_step(minutes[rows].astype(int)) or 60) * 60
        return replace(local, second=second + 60 * minutes[rows]), numbering
    if edge == "end" and not from_one:
        second = second - step

    offset, folds = local.offset.copy(), local.fold.copy()
    odd = is_odd & ~clock.is_skipped(midnight) & np.isnan(offset)
    for day in np.unique(local.day[odd]):
        today = np.flatnonzero(odd & (local.day == day))
        if _counts_elapsed_time(second[today], series[today], folds[today], step, day, zone):
            offset[today] = day * DAY - midnight[today]
            extra = today[second[today] == DAY]
            if per_day == 24 and len(extra):
                own = second[today[series[today] == series[extra[0]]]]
                if (repeated := _squeezed_in(own)) is not None:
                    offset[today], second[extra], folds[extra] = np.nan, repeated, 1
    length = second * 0 + step
    return replace(local, second=second, offset=offset, fold=folds, length=length), numbering


def _counts_elapsed_time(
    seconds: Floats, series: Ints, folds: Floats, step: int, day: float, zone: tzinfo
) -> bool:
    """Whether the numbers of a 23- or 25-hour day just count on, or follow the clock."""
    if seconds.max() >= DAY:
        return True
    repeats = clock.occurrence(seconds.astype(np.int64) * (series.max() + 1) + series).any()
    if repeats or (folds == 1).any() or seconds.max() == DAY - step:
        return False
    whole_day = np.arange(0, seconds.max() + 1, step)
    skipped = whole_day[clock.is_skipped(clock.candidates(day * DAY + whole_day, zone)[0])]
    return not len(skipped) or bool(np.isin(skipped, seconds).any())


def _squeezed_in(seconds: Floats) -> float | None:
    """The hour that hour 25 repeats, if it stands among the small hours of a household's day."""
    at = int(seconds.argmax())
    beside = seconds[[at - 1, at + 1]] if 0 < at < len(seconds) - 1 else np.array([DAY])
    return float(beside.min()) if beside.max() <= 4 * HOUR else None
