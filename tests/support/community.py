"""A small community over several days, for tests of bills and statements. Its data is synthetic."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

import fairfeeder
from fairfeeder.readers.timegrid import delivery_days
from tests.support.sites import Folder, SmallSite

BUSES = {"ash": "near", "birch": "far", "cedar": "far", "twin": "far", "empty": "near"}
FAIR = {"billing.rule": "metered", "billing.rebate": "energy"}
DAYS = [date(2024, 3, 30), date(2024, 3, 31), date(2024, 4, 1), date(2024, 5, 1)]
"""In three months. The second has 23 hours."""


class Community(SmallSite):
    """Birch's twin reads as birch does, on another forecast. Cedar has PV; one home is empty."""

    def __init__(self, path, first=DAYS[0] - timedelta(1), last=DAYS[-1]):
        super().__init__(path, first, min_voltage=0.97)
        starts = delivery_days(first, last, "Europe/Berlin", 60).starts
        hour = starts.tz_convert("Europe/Berlin").hour.to_numpy()
        shape = np.where((hour >= 17) & (hour < 21), 2.0, 1.0)
        forecast = pd.DataFrame(np.outer(shape, [4, 3, 4, 1, 0.5]), starts, list(BUSES))
        noise = np.random.default_rng(0).uniform(0.7, 1.3, forecast.shape)
        self.demand = (forecast * noise).round(3)
        self.demand = self.demand.assign(twin=self.demand.birch, empty=0.0)
        self.pv = pd.DataFrame({"cedar": 8 * np.maximum(0, 1 - np.abs(hour - 12) / 6)}, starts)
        self.price = pd.DataFrame({"price": 60.0 + 2 * hour}, starts)
        for name, frame in {"demand": forecast, "pv": self.pv, "price": self.price}.items():
            self.write(f"{name}.csv", frame)
        self.meter(self.demand, self.pv)
        self.list_members()

    def list_members(self, *rows, without=()):
        """Further rows are `household,bus,meter,from,until`."""
        usual = [f"{name},{bus},,," for name, bus in BUSES.items() if name not in without]
        text = "\n".join(["household,bus,meter,from,until", *usual, *rows, ""])
        (self.path / "households.csv").write_text(text)

    def on(self, day):
        return Folder(self.path, day)

    def during(self, day):
        return self.demand.index.tz_convert("Europe/Berlin").date == day

    def state(self, month, **options):
        return fairfeeder.statements(self.path, month, skip_unplanned=True, **options)

    def bills(self, day):
        """Each household's sums for the day, as they are in force."""
        rows = self.table("settlement", date=day, in_force=True)
        return rows.groupby("household").sum(numeric_only=True)
