"""Figures as a report sets them."""

import math
from dataclasses import dataclass
from datetime import date

from fairfeeder.flows.site.wording import count
from fairfeeder.storage.records import RunRecord

UNKNOWN = "n/a"
DASH = "\N{EN DASH}"
POLICIES = {
    "balanced": "gives up a little welfare to bring the fairness index near its target",
    "efficient": "seeks the most welfare, with no regard to fairness",
    "floor": "seeks the most welfare that keeps the fairness index at its target",
    "capped": "is as fair as it can be for a capped loss of welfare",
    "common-ascent": "raises welfare and fairness together until one would have to fall",
}


def number(value: float | None, digits: int = 0, *, signed: bool = False) -> str:
    if value is None or not math.isfinite(value):
        return UNKNOWN
    sign = "+" if signed and round(value, digits) else ""
    return typeset(f"{value:{sign}z,.{digits}f}")


def typeset(figure: str) -> str:
    return UNKNOWN if figure == "-" else figure.replace("-", "\N{MINUS SIGN}")


def amount(value: float, *, signed: bool = False) -> str:
    """Energy or power: whole when large, and with a decimal when small."""
    return number(value, 1 if 0.05 <= abs(value) < 100 else 0, signed=signed)


def share(part: float, whole: float) -> str:
    if not (whole > 0 and math.isfinite(part)):
        return UNKNOWN
    percent = 100 * part / whole
    return f"{number(percent, 2 if 0.005 <= abs(percent) < 1 else 1)}%"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def long_date(day: date) -> str:
    return f"{day.day} {day:%B %Y}"


@dataclass(frozen=True)
class Units:
    currency: str
    price_digits: int
    """Enough to show the retail price to three figures, in any currency."""
    interval_hours: float

    @classmethod
    def of(cls, record: RunRecord) -> Units:
        magnitude = math.floor(math.log10(record.settings["market"]["retail_price"]))
        return cls(record.currency, max(2 - magnitude, 0), record.interval_minutes / 60)

    @property
    def per_kwh(self) -> str:
        return f"{self.currency}/kWh"

    @property
    def interval(self) -> str:
        return {1.0: "hour", 0.5: "half-hour", 0.25: "quarter-hour"}[self.interval_hours]

    def price(self, value: float, *, signed: bool = False) -> str:
        return number(value, self.price_digits, signed=signed)

    def money(self, value: float, *, signed: bool = False) -> str:
        return f"{number(value, 2, signed=signed)} {self.currency}"

    def duration(self, intervals: int) -> str:
        return count(intervals * self.interval_hours, "hour")
