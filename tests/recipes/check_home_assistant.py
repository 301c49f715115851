"""The package and the blueprint, between the real guard and stand-ins for a home's devices."""

import math
import time
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

from tests.recipes.programs import home_assistant
from tests.support.device_sites import DeviceSite
from tests.web.running import eventually

ROOF_KW, LINE_KW = 20, 16 * 0.4 * math.sqrt(3)
NUMBERS = {
    "charger": {"min": 6, "max": 16, "step": 1, "initial": 6, "unit_of_measurement": "A"},
    "inverter": {"min": 0, "max": 100, "step": 1, "initial": 100, "unit_of_measurement": "%"},
    "discharge": {"min": 0, "max": 5000, "step": 50, "unit_of_measurement": "W"},
    "wallbox": {"min": 0, "max": 11000, "step": 1, "unit_of_measurement": "W"},
    "feed_in": {"min": 0, "max": 20, "step": 0.1, "unit_of_measurement": "kW"},
}
INPUTS = {
    "grid_power": "sensor.feed_in",
    "export_is_positive": True,
    "export_power": "sensor.export",
    "pv_power": "sensor.roof",
    "voltage": "sensor.volts",
    "charger_limit": "input_number.charger",
    "charger_switch": "input_boolean.charging",
    "charger_power": "sensor.car",
    "charger_name": "car",
    "inverter_limit": "input_number.inverter",
    "inverter_kw": ROOF_KW,
    "battery_power": "sensor.battery",
    "battery_name": "my battery",
    "battery_discharge": "input_number.discharge",
}
# Other makes, which are set but connected to nothing.
OTHER_INPUTS = {
    "charger_limit": "input_number.wallbox",
    "other_devices": ["sensor.heat_pump", "sensor.absent"],
    "inverter_limit": "input_number.feed_in",
    "limits_production": False,
}
BLUEPRINT = "fairfeeder/fairfeeder-blueprint.yaml"
CONFIGURATION = {
    "input_number": NUMBERS,
    "input_boolean": {"charging": None},
    "automation": [
        {"alias": name, "use_blueprint": {"path": BLUEPRINT, "input": inputs}}
        for name, inputs in (("home", INPUTS), ("other makes", OTHER_INPUTS))
    ],
}


@pytest.fixture
def street(tmp_path, today):
    """Two homes behind 16 A. The sun is forecast to shine at any hour at which this is run."""
    site = DeviceSite(tmp_path / "site", today, min_voltage=0.9, days_after=2)
    files = {
        "households.csv": "household,bus\nash,end\nbirch,end\n",
        "feeder.csv": "from_bus,to_bus,r_ohm,x_ohm,max_current_a\nstation,end,0.01,0.004,16\n",
        "devices.csv": "device,household,kind,power_kw,capacity_kwh,initial_kwh,callable_kwh\n"
        "car,birch,ev,11,,,\nmy battery,birch,battery,5,10,10,5\n",
    }
    for name, text in files.items():
        (site.path / name).write_text(text)
    site.sessions("sessions.csv")
    site.edit("site.toml", '[forecasts.heat]\npath = "heat.csv"\nunit = "kW"\n', "")
    site.add("\n[guard]\nenabled = true\nperiod_seconds = 10\n")
    demand = pd.DataFrame(1.0, site.starts, ["ash", "birch"])
    pv = pd.DataFrame({"birch": float(ROOF_KW)}, site.starts)
    site.write("demand.csv", demand), site.write("pv.csv", pv), site.meter(demand, pv)
    site.plan_on(0), site.plan_on(1)
    return site


class House:
    """Birch uses 1 kW. Its devices do what Home Assistant has set, and its sensors read that."""

    def __init__(self, hass):
        self.hass = hass

    def state(self, entity):
        return self.hass.get("/api/states").json()[entity]["state"]

    def number(self, entity):
        text = self.state(entity)
        return math.nan if text in ("unknown", "unavailable") else float(text)

    def show(self, name, value, unit):
        body = {"state": value, "attributes": {"unit_of_measurement": unit}}
        self.hass.post(f"/api/states/sensor.{name}", json=body).raise_for_status()

    def net_kw(self, sun_kw, has_car):
        is_charging = has_car and self.state("input_boolean.charging") == "on"
        car_kw = is_charging * 0.69 * self.number("input_number.charger")
        pv_kw = min(sun_kw, ROOF_KW * self.number("input_number.inverter") / 100)
        battery_kw = -self.number("input_number.discharge") / 1000
        net_kw = 1 + car_kw + battery_kw - pv_kw
        self.show("roof", pv_kw, "kW"), self.show("car", 1000 * car_kw, "W")
        self.show("battery", battery_kw, "kW"), self.show("heat_pump", 1500, "W")
        (
            self.show("feed_in", -1000 * max(net_kw, 0), "W"),
            self.show("export", max(-net_kw, 0), "kW"),
        )
        return net_kw


def test_a_home_follows_the_plan_then_the_guard_and_then_the_plan_again(street, serve, tmp_path):
    with (
        serve(street) as web,
        home_assistant(tmp_path / "hass", CONFIGURATION, web.url, web.token("birch")) as hass,
    ):
        house, ash, birch = House(hass), web.home("ash"), web.home("birch")

        def planned():
            return birch.get("/v1/home").json()["intervals"][0]

        def follows_the_plan(interval):
            return (
                house.number("sensor.fairfeeder_import_price")
                == pytest.approx(interval["import_price"], abs=1e-5)
                and house.number("input_number.inverter")
                == math.floor(100 * interval["export_limit_kw"] / ROOF_KW)
                and house.number("input_number.charger") == 16
                and house.state("input_boolean.charging") == "on"
                and house.number("input_number.discharge") == 0
            )

        def until(is_reached, ash_kw, sun_kw=0.0, has_car=True):
            """The line's power, once this holds."""

            def look():
                time.sleep(2)
                ash.post("/v1/home/readings", json={"power_kw": ash_kw}).raise_for_status()
                line_kw = ash_kw + house.net_kw(sun_kw, has_car)
                is_live = house.state("binary_sensor.fairfeeder_live") == "on"
                return is_live and is_reached(line_kw)

            eventually(look, 240)

        eventually(lambda: follows_the_plan(planned()), 60)
        assert house.number("input_number.inverter") < 75
        limit_kw = planned()["export_limit_kw"]
        eventually(lambda: 0 <= limit_kw - house.number("input_number.feed_in") < 0.1)

        # The interval is planned again after it has begun.
        before = planned()["export_limit_kw"]
        street.write("demand.csv", pd.DataFrame({"ash": 3.0, "birch": 1.0}, street.starts))
        street.plan_on(0, replace=True), street.plan_on(1, replace=True)
        eventually(lambda: planned()["export_limit_kw"] > before + 1)
        eventually(lambda: follows_the_plan(planned()), 30)

        # The neighbour is out, so less may be fed in than was planned.
        until(lambda kw: -LINE_KW < kw < 2 - LINE_KW, 0.0, ROOF_KW, has_car=False)
        assert house.number("sensor.fairfeeder_export_limit") < planned()["export_limit_kw"] - 1
        # No sun, and the car is plugged in. The neighbour takes more and more.
        until(lambda kw: LINE_KW - 2 < kw < LINE_KW, 3.0)
        assert 6 <= house.number("input_number.charger") < 16
        eventually(
            lambda: (
                1.5
                <= house.number("sensor.fairfeeder_device_limit")
                - house.number("input_number.wallbox") / 1000
                + 1e-6
                < 1.75
            )
        )
        until(lambda kw: kw < LINE_KW and house.state("input_boolean.charging") == "off", 8.0)
        until(lambda kw: kw < LINE_KW, 12.0)
        assert house.number("input_number.discharge") > 1900

        report = {"device": "my battery", "report": {"stored_kwh": 6.5}}
        answer = hass.post("/api/services/rest_command/fairfeeder_report", json=report).json()
        assert (answer["status"], answer["content"]["stored_kwh"]) == (200, 6.5)

        assert hass.get("/notifications").json() == []
        house.show("feed_in", 9000, "kW")
        assert "Give kW" in eventually(lambda: hass.get("/notifications").json(), 30)[0]
        house.show("feed_in", "unavailable", "W")
        last = birch.get("/v1/home").json()
        assert house.state("binary_sensor.fairfeeder_live") == "on"
        web.close()

        def interval_now():
            now = datetime.now(UTC)
            return next(i for i in last["intervals"] if datetime.fromisoformat(i["end"]) > now)

        eventually(lambda: house.state("binary_sensor.fairfeeder_connection") == "off", 30)
        valid_until = datetime.fromisoformat(last["now"]["valid_until"])
        if datetime.now(UTC) < valid_until - timedelta(seconds=11):
            assert house.state("input_boolean.charging") == "off"
        eventually(lambda: follows_the_plan(interval_now()), 60)
        assert datetime.now(UTC) < valid_until + timedelta(seconds=15)
        assert house.state("binary_sensor.fairfeeder_live") == "off"
    log = (tmp_path / "hass" / "output.log").read_text()
    assert [line for line in log.splitlines() if "emplate" in line and "Error ex" not in line] == []
