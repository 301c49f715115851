"""Small sites and files for the tests of this package."""

import io
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl

from fairfeeder.forecasts.households import read_roster
from fairfeeder.forecasts.interface import SourceContext
from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.forecasts.sources import open_forecast, open_measurement
from fairfeeder.readers.timegrid import delivery_day

BERLIN = "Europe/Berlin"
LATER = datetime(2030, 1, 1, tzinfo=UTC)
MAY_23 = date(2024, 5, 23)
THREE_HOMES = "household,bus\nH1,a\nH2,a\nH3,b\n"


class Site:
    def __init__(self, folder, households=THREE_HOMES, zone=BERLIN, currency="EUR"):
        self.folder, self.zone = folder, zone
        roster = read_roster(self.write("households.csv", households))
        self.context = SourceContext(folder, zone, currency, roster)

    def write(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def forecast(self, quantity, measurements=None, **keys):
        return open_forecast(SourceSettings(**keys), quantity, self.context, measurements)

    def measurement(self, quantity, **keys):
        return open_measurement(SourceSettings(**keys), quantity, self.context)

    def day(self, day=MAY_23, minutes=60):
        return delivery_day(day, self.zone, minutes)

    def read(self, quantity, content, day=MAY_23, minutes=60, **keys):
        self.write("data.csv", content)
        keys.setdefault("unit", "EUR/kWh" if quantity == "price" else "kW")
        return self.forecast(quantity, path="data.csv", **keys).read(self.day(day, minutes), LATER)


def moments(first, days=1, minutes=60, zone=BERLIN):
    """Every interval's start and the last end, worked out without the product's time grid."""
    start, end = (
        datetime(day.year, day.month, day.day, tzinfo=ZoneInfo(zone)).astimezone(UTC)
        for day in (first, first + timedelta(days=days))
    )
    step = timedelta(minutes=minutes)
    return [(start + n * step).astimezone(ZoneInfo(zone)) for n in range((end - start) // step + 1)]


def text(header, rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in [header, *rows])


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def loads(count):
    return np.round(np.random.default_rng(count).uniform(0.1, 3, (count, 3)), 2)


def wide_rows(first=MAY_23, days=1, minutes=60):
    starts = moments(first, days, minutes)[:-1]
    values = loads(len(starts))
    return [[at.isoformat(), *row] for at, row in zip(starts, values, strict=True)], values


WIDE = ["time", "H1", "H2", "H3"]
