"""Sites for tests: three homes on a short feeder, and writable copies of the shared ones."""

import copy
import shutil
from datetime import date, timedelta

import numpy as np
import pandas as pd

import fairfeeder
from fairfeeder.readers.timegrid import delivery_days
from tests.support.shared import shared_path

DAY = date(2024, 5, 23)
HOMES = ["ash", "birch", "cedar"]

SITE = """\
name = "lane"
timezone = "Europe/Berlin"
currency = "EUR"
interval_minutes = {minutes}
households = "households.csv"

[feeder]
path = "feeder.csv"
nominal_kv = 0.4
min_voltage_pu = {min_voltage}

[market]
retail_price = 0.30
tariff = 0.20

[forecasts.demand]
path = "demand.csv"
unit = "kW"

[forecasts.pv]
path = "pv.csv"
unit = "kW"

[forecasts.price]
path = "price.csv"
unit = "EUR/MWh"
"""
METERS = """
[measurements.demand]
path = "metered_demand.csv"
unit = "kW"

[measurements.pv]
path = "metered_pv.csv"
unit = "kW"
"""


class Folder:
    """A site's folder, with short ways to run it and to change its files."""

    def __init__(self, path, day):
        self.path = path
        self.day = day
        self.store = path / "store"

    def __str__(self):
        return str(self.path)

    def write(self, name, frame):
        frame.to_csv(self.path / name, date_format="%Y-%m-%dT%H:%M:%S%z")

    def edit(self, name, old, new):
        text = (self.path / name).read_text()
        assert old in text
        (self.path / name).write_text(text.replace(old, new, 1))

    def add(self, text):
        with (self.path / "site.toml").open("a") as file:
            file.write(text)

    def meter(self, demand, pv):
        self.write("metered_demand.csv", demand)
        self.write("metered_pv.csv", pv)

    def meter_the_plan(self):
        """Have the meters read what the plan in force expects of homes that follow it."""
        planned = self.table("households", in_force=True)
        wide = planned.pivot(index="interval_start", columns="household")
        self.meter(wide["consumption_kw"], wide["pv_kw"])

    def plan(self, **options):
        return fairfeeder.day_ahead(self.path, self.day, **options)

    def correct(self, clock, **options):
        return fairfeeder.real_time(self.path, f"{self.day}T{clock}", **options)

    def settle(self, **options):
        return fairfeeder.settle(self.path, self.day, **options)

    def table(self, name, **selectors):
        return fairfeeder.load_table(self.path, name, **selectors)


class SmallSite(Folder):
    """Data for a day and the one before. With `min_voltage=0.97`, the evening is congested."""

    def __init__(self, path, day=DAY, minutes=60, min_voltage=0.9):
        super().__init__(path, day)
        path.mkdir(parents=True, exist_ok=True)
        starts = delivery_days(day - timedelta(1), day, "Europe/Berlin", minutes).starts
        hour = starts.tz_convert("Europe/Berlin").hour.to_numpy()
        shape = np.where((hour >= 17) & (hour < 21), 2.0, 1.0)
        sun = np.maximum(0, 1 - np.abs(hour - 12) / 6)
        self.demand = pd.DataFrame(np.outer(shape, [4.0, 3.0, 5.0]), starts, HOMES)
        self.pv = pd.DataFrame({"cedar": 8 * sun}, starts)
        self.price = pd.DataFrame({"price": 60.0 + 2 * hour}, starts)
        text = SITE.format(minutes=minutes, min_voltage=min_voltage)
        (path / "site.toml").write_text(text + METERS)
        (path / "households.csv").write_text("household,bus\nash,near\nbirch,far\ncedar,far\n")
        (path / "feeder.csv").write_text(
            "from_bus,to_bus,r_ohm,x_ohm,max_current_a\n"
            "station,near,0.08,0.02,200\nnear,far,0.18,0.03,120\n"
        )
        for name in ("demand", "pv", "price"):
            self.write(f"{name}.csv", getattr(self, name))
        self.meter(self.demand, self.pv)


def copy_of(site, path):
    """Quicker than planning the same day again."""
    twin = copy.deepcopy(site)
    twin.path, twin.store = shutil.copytree(site.path, path, dirs_exist_ok=True), path / "store"
    return twin


class SharedSite(Folder):
    """A copy of a shared site, with meters that are yet to be written."""

    def __init__(self, path, name, day):
        super().__init__(path, day)
        path.mkdir(parents=True, exist_ok=True)
        for file in shared_path(f"sites/{name}").glob("*.*"):
            shutil.copyfile(file, path / file.name)
        with (path / "site.toml").open("a") as site:
            site.write(METERS)

    def forecast(self):
        """The planned day's demand and PV."""
        given = self.table("forecasts", kind="day-ahead", date=self.day)
        wide = given.pivot(index="interval_start", columns="household")
        return wide["demand_kw"], wide["pv_kw"]
