"""Three homes with grid meters, each meter with a file of its own."""

from datetime import timedelta

import pandas as pd

import fairfeeder
from fairfeeder.readers.timegrid import delivery_days
from tests.support.sites import DAY, METERS, SmallSite

ZONE = "Europe/Berlin"
HEADER = "household,bus,meter,from,until\n"


class MeteredLane(SmallSite):
    """Demand is forecast from one file for any household, so that names can come and go."""

    def __init__(self, path, first=DAY, days=1):
        super().__init__(path, first)
        self.starts = delivery_days(first - timedelta(1), first + timedelta(days), ZONE, 60).starts
        self.edit("site.toml", METERS, '\n[measurements.grid]\npath = "meters"\n')
        self.add('\n[billing]\nrule = "metered"\n')
        self.write("price.csv", pd.DataFrame({"price": 100.0}, self.starts))
        (path / "meters").mkdir()
        self.members("ash,near,M1", "birch,far,M2", "cedar,far,M3")

    def members(self, *rows):
        lines = [row + "," * (4 - row.count(",")) + "\n" for row in rows]
        (self.path / "households.csv").write_text(HEADER + "".join(lines))
        names = list(dict.fromkeys(row.split(",")[0] for row in rows))
        self.write("demand.csv", pd.DataFrame(1.0, self.starts, names))
        self.write("pv.csv", pd.DataFrame(0.0, self.starts, names))

    def hours(self, day=None):
        return self.starts[self.starts.tz_convert(ZONE).date == (day or self.day)]

    def download(self, name, imported, exported=0.0, day=None):
        columns = {"import (kWh)": imported, "export (kWh)": exported}
        self.write(
            f"meters/{name}.csv", pd.DataFrame(columns, self.hours(day)).rename_axis("start")
        )

    def billed(self, column="billed_kwh", day=None):
        bills = self.table("settlement", kind="settlement", date=day or self.day)
        return bills.groupby("household")[column].sum().round(6).to_dict()

    def statements(self, month="2024-05", **options):
        return fairfeeder.statements(self.path, month, skip_unplanned=True, **options)
