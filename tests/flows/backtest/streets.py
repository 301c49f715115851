"""A congested three-home site with several days of noisy meters, and ways to compare runs."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

import fairfeeder
from fairfeeder.readers.timegrid import delivery_days
from tests.support.sites import DAY, HOMES, METERS, SmallSite

ZONE = "Europe/Berlin"
# How a clearing got to its answer, and not the answer.
_EFFORT = ["solve_ms", "rounds", "residual", "started_from"]


class Street(SmallSite):
    """Data from three days before `first`. The meters stray from the forecasts by `noise`."""

    def __init__(self, path, days=1, first=DAY, noise=0.15, minutes=60, min_voltage=0.97):
        super().__init__(path, first, minutes, min_voltage)
        self.last = first + timedelta(days - 1)
        starts = delivery_days(first - timedelta(3), self.last, ZONE, minutes).starts
        hour = starts.tz_convert(ZONE).hour.to_numpy()
        random = np.random.default_rng(7)
        shape = np.where((hour >= 17) & (hour < 21), 2.0, 1.0) * random.uniform(0.9, 1.1, len(hour))
        self.demand = pd.DataFrame(np.outer(shape, [4.0, 3.0, 5.0]), starts, HOMES)
        self.pv = pd.DataFrame({"cedar": 8 * np.maximum(0, 1 - np.abs(hour - 12) / 6)}, starts)
        self.price = pd.DataFrame({"price": np.where(hour == 13, -4.0, 60.0 + 2 * hour)}, starts)
        self.metered_demand, self.metered_pv = (
            frame * (1 + noise * random.uniform(-1, 1, frame.shape))
            for frame in (self.demand, self.pv)
        )
        for name in ("demand", "pv", "price", "metered_demand", "metered_pv"):
            self.write(f"{name}.csv", getattr(self, name))

    @property
    def arguments(self):
        return ["backtest", self.path, "--from", self.day, "--to", self.last]

    def backtest(self, **options):
        return fairfeeder.backtest(self.path, self.day, self.last, **options)

    def rows(self, name, result=None, **wanted):
        """A table of a backtest, by default the newest, where columns have these values."""
        table = self.table(name, kind="backtest", run=result and result.run)
        for column, value in wanted.items():
            table = table[table[column] == value]
        return table.reset_index(drop=True)

    def without_meters(self):
        self.edit("site.toml", METERS, "")

    def forecast_from_history(self):
        for name in ("demand", "pv"):
            self.edit("site.toml", f'path = "{name}.csv"\nunit = "kW"', 'source = "history"')

    def moment(self, clock, day=None):
        return pd.Timestamp(f"{day or self.day} {clock}", tz=ZONE).tz_convert("UTC")

    def on(self, frame, day: date):
        return frame.index.tz_convert(ZONE).date == day


def assert_same(found, expected, tolerance=1e-9):
    assert len(expected)
    names = [name for name in expected if name not in (*_EFFORT, "run")]
    found, expected = (rows[names].reset_index(drop=True) for rows in (found, expected))
    pd.testing.assert_frame_equal(found, expected, rtol=0, atol=tolerance)


def newest_tables(site):
    names = "prices allocations households settlement readings outcomes scores bills elements days"
    return {name: fairfeeder.load_table(site, name, kind="backtest") for name in names.split()}


def assert_same_tables(found, expected):
    for name, table in expected.items():
        assert_same(found[name], table)
