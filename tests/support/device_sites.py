"""The small site, with a battery, a car and a heat pump, and three days of data."""

from datetime import timedelta

import pandas as pd

import fairfeeder
from fairfeeder.readers.timegrid import delivery_days
from tests.support.sites import DAY, SmallSite

ZONE = "Europe/Berlin"
DEVICES = """\
device,household,kind,power_kw,capacity_kwh,initial_kwh
cedar-battery,cedar,battery,5,10,4
birch-car,birch,ev,7,,
ash-heat,ash,heat,3,4,
"""
SOURCES = """
[forecasts.sessions]
path = "sessions.csv"

[forecasts.heat]
path = "heat.csv"
unit = "kW"
"""
LOGGED = '\n[measurements.sessions]\npath = "log.csv"\n'
MEASURED = '\n[measurements.devices]\npath = "device_power.csv"\nunit = "kW"\n'


class DeviceSite(SmallSite):
    """The car comes home at 18:30 each day, and needs 14 kWh by 07:00."""

    def __init__(self, path, day=DAY, minutes=60, min_voltage=0.96, days_before=1, days_after=1):
        super().__init__(path, day, minutes, min_voltage)
        self.days = [day + timedelta(offset) for offset in range(-days_before, days_after + 1)]
        self.starts = delivery_days(self.days[0], self.days[-1], ZONE, minutes).starts
        hour = self.starts.tz_convert(ZONE).hour
        for name in ("demand", "pv", "price"):
            frame = getattr(self, name)
            by_hour = frame.groupby(frame.index.tz_convert(ZONE).hour).first()
            setattr(self, name, by_hour.loc[hour].set_axis(self.starts))
        self.demand *= 0.6
        for name in ("demand", "pv", "price"):
            self.write(f"{name}.csv", getattr(self, name))
        self.meter(self.demand, self.pv)
        self.write("heat.csv", pd.DataFrame({"ash-heat": 1.0}, self.starts))
        (path / "devices.csv").write_text(DEVICES)
        nights = [(f"{d} 18:30", f"{d + timedelta(1)} 07:00", 14) for d in self.days]
        self.sessions("sessions.csv", *nights)
        self.edit("site.toml", "\n[feeder]", 'devices = "devices.csv"\n\n[feeder]')
        self.edit("site.toml", "[market]", '[market]\ntariff_on = "import"')
        self.add(SOURCES)

    def sessions(self, name, *rows):
        lines = [f"birch-car,{arrival},{departure},{kwh}\n" for arrival, departure, kwh in rows]
        (self.path / name).write_text("device,arrival,departure,energy_kwh\n" + "".join(lines))

    def keep_callable(self, kwh):
        """Turn the guard on, with this much of the battery at its call."""
        header, battery, *others = DEVICES.splitlines()
        rows = [f"{header},callable_kwh", f"{battery},{kwh}", *(f"{row}," for row in others)]
        (self.path / "devices.csv").write_text("\n".join([*rows, ""]))
        self.add("\n[guard]\nenabled = true\n")

    def plan_on(self, offset, **options):
        return fairfeeder.day_ahead(self.path, self.day + timedelta(offset), **options)

    def device(self, name, **selectors):
        """Its rows of the plans in force, by local time."""
        rows = self.table("devices", **(selectors or {"in_force": True}))
        rows = rows[rows.device == name]
        return rows.set_index(rows.interval_start.dt.tz_convert(ZONE))

    def meter_with_devices(self):
        """People use what was forecast, and devices follow the plans in force."""
        planned = self.table("households", in_force=True)
        drawn = planned.pivot(index="interval_start", columns="household", values="device_kw")
        self.meter(self.demand + drawn.reindex(self.demand.index).fillna(0), self.pv)
