"""Calendar months, as users give them and as the store names them."""

import re
from dataclasses import dataclass
from datetime import date, timedelta

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import quoted


@dataclass(frozen=True, order=True)
class Month:
    first_day: date

    @classmethod
    def of(cls, day: date) -> Month:
        return cls(date(day.year, day.month, 1))

    def __str__(self) -> str:
        return f"{self.first_day:%Y-%m}"

    @property
    def next(self) -> Month:
        return Month.of(self.first_day + timedelta(31))

    @property
    def previous(self) -> Month:
        return Month.of(self.first_day - timedelta(1))

    @property
    def days(self) -> list[date]:
        count = (self.next.first_day - self.first_day).days
        return [self.first_day + timedelta(later) for later in range(count)]


def parse_month(given: date | str) -> Month:
    """From `2024-05`, or from any day of the month."""
    if isinstance(given, date):
        return Month.of(given)
    if found := re.fullmatch(
        r"(19[7-9]\d|2[01]\d\d)-(0?[1-9]|1[0-2])", str(given).strip(), re.ASCII
    ):
        return Month(date(int(found[1]), int(found[2]), 1))
    message = f"{quoted(str(given))} is not a month from 1970 to 2199."
    raise InputError(Problem("", "month", message, "Write it as 2024-05."))
