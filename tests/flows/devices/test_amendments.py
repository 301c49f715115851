"""Real time with devices: what triggers, and the true state that an amendment starts from."""

import pandas as pd
import pytest

from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.device_reports import DeviceReport, add_report, read_reports
from tests.support.device_sites import LOGGED, MEASURED, ZONE, DeviceSite
from tests.support.sites import DAY, METERS, copy_of


def local(clock, day=DAY):
    return pd.Timestamp(f"{day} {clock}", tz=ZONE).to_pydatetime()


@pytest.fixture(scope="module")
def planned_with_devices(tmp_path_factory):
    site = DeviceSite(tmp_path_factory.mktemp("devices"))
    site.plan()
    site.meter_with_devices()
    return site


@pytest.fixture
def site(planned_with_devices, tmp_path):
    return copy_of(planned_with_devices, tmp_path)


def report(site, clock, device, **said):
    add_report(
        load_site(site.path).store, DeviceReport(reported_at=local(clock), device=device, **said)
    )


def triggers(site, result):
    return " ".join(load_site(site.path).store.run(result.run).record.triggers)


def measure(site, change):
    power = site.table("devices").pivot(index="interval_start", columns="device", values="power_kw")
    before = power.copy()
    change(power)
    site.write("device_power.csv", power)
    site.add(MEASURED)
    site.demand += (
        (power - before)
        .rename(columns=lambda name: name.split("-")[0])
        .reindex(site.starts)
        .fillna(0)
    )
    site.meter_with_devices()


@pytest.mark.slow
def test_a_day_that_goes_as_planned_is_not_amended(site):
    assert site.table("households").device_kw.abs().max() > 3
    assert [site.correct(f"{hour:02}:00").run for hour in (0, 3, 13, 19, 23)] == [None] * 5


@pytest.mark.slow
def test_a_car_that_arrives_is_planned_for(site):
    site.add(LOGGED)
    site.sessions("log.csv", (f"{DAY} 09:20", f"{DAY} 15:00", 12))
    assert site.correct("09:00").run is None
    result = site.correct("10:00")
    assert "birch-car needs 12.0 kWh by 15:00" in triggers(site, result)
    assert site.device("birch-car").power_kw[
        f"{DAY} 10:00" : f"{DAY} 14:00"
    ].sum() == pytest.approx(12, abs=1e-3)
    battery = site.device("cedar-battery")
    assert battery.start_kwh.iloc[10] == pytest.approx(battery.stored_kwh.iloc[9], abs=1e-5)
    site.meter_with_devices()
    assert site.correct("11:00").run is None


def test_a_real_session_takes_the_place_of_its_forecast(site):
    site.add(LOGGED)
    site.sessions("log.csv", (f"{DAY} 17:40", f"{DAY} 22:00", 3))
    site.correct("18:00")
    assert site.device("birch-car").power_kw[f"{DAY} 18:00" :].sum() == pytest.approx(3, abs=1e-3)


def test_a_device_that_is_added_during_the_day_is_planned_by_the_next_check(site):
    site.edit("devices.csv", "birch-car", "ash-car,ash,ev,11,,\nbirch-car")
    site.add(LOGGED)
    site.sessions("log.csv", (f"{DAY} 09:20", f"{DAY} 15:00", 12))
    site.edit("log.csv", "birch-car", "ash-car")
    result = site.correct("10:00")
    assert "ash-car is new, and has no schedule" in result.summary and not result.warnings
    assert site.device("ash-car").power_kw.sum() == pytest.approx(12 * 5 / (17 / 3), abs=1e-3)
    site.meter_with_devices()
    assert site.correct("11:00").run is None
    site.edit("devices.csv", "ev,11", "ev,22")
    assert "have been changed or removed" in site.correct("12:00").warnings[0]


def test_a_site_with_no_meters_still_hears_of_its_cars(site):
    site.edit("site.toml", METERS, "")
    assert site.correct("09:00").warnings == ()
    report(
        site, "09:30", "birch-car", arrival=local("09:30"), departure=local("14:00"), energy_kwh=6
    )
    assert "needs 6.0 kWh by 14:00" in triggers(site, site.correct("10:00"))


def test_the_newest_report_of_a_session_counts(site):
    for clock, energy_kwh in (("08:10", 20), ("08:20", 5)):
        report(
            site,
            clock,
            "birch-car",
            arrival=local(clock),
            departure=local("14:00"),
            energy_kwh=energy_kwh,
        )
    site.correct("09:00")
    assert site.device("birch-car").power_kw[
        f"{DAY} 09:00" : f"{DAY} 13:00"
    ].sum() == pytest.approx(5, abs=1e-3)


def test_a_reported_level_triggers_once_and_is_planned_from(site):
    planned = site.device("cedar-battery").start_kwh.iloc[15]
    report(site, "15:00", "cedar-battery", stored_kwh=planned - 0.1)
    assert site.correct("15:00").run is None
    report(site, "16:00", "cedar-battery", stored_kwh=1.5)
    assert "cedar-battery holds 1.5 kWh" in triggers(site, site.correct("16:00"))
    assert site.device("cedar-battery").start_kwh.iloc[16] == pytest.approx(1.5)
    site.meter_with_devices()
    assert site.correct("17:00").run is None
    site.plan_on(1)
    rows = site.device("cedar-battery")
    assert rows.start_kwh.iloc[24] == pytest.approx(rows.stored_kwh.iloc[23], abs=1e-5)


def test_a_measured_battery_that_stood_still_is_found_out(site):
    def idle(power):
        power["cedar-battery"] = 0.0

    assert abs(site.device("cedar-battery").start_kwh.iloc[16] - 4) > 1
    measure(site, idle)
    assert triggers(site, site.correct("16:00")).startswith("cedar-battery holds 4.0 kWh")
    assert site.table("checks").deviation.tolist() == [0]


def test_a_car_that_is_behind_gets_the_rest(site):
    def stalled(power):
        power["birch-car"] = 0.0

    measure(site, stalled)
    result = site.correct("04:00")
    assert "birch-car still needs 7.8 kWh" in triggers(site, result)
    assert site.device("birch-car").power_kw.iloc[4:7].sum() == pytest.approx(
        14 * 7 / 12.5, abs=1e-3
    )


@pytest.mark.slow
def test_devices_power_does_not_feed_the_history_forecast(tmp_path):
    site = DeviceSite(tmp_path, days_before=3)
    for offset in (-3, -2, -1):
        site.plan_on(offset)
    site.meter_with_devices()
    site.edit("site.toml", 'path = "demand.csv"\nunit = "kW"', 'source = "history"')
    site.plan()
    forecast = site.table("forecasts").pivot(index="interval_start", columns="household")
    with_devices = forecast["demand_kw"].to_numpy()
    site.meter(site.demand, site.pv)
    site.edit("site.toml", 'devices = "devices.csv"', "")
    site.plan(draft=True)
    forecast = site.table("forecasts").pivot(index="interval_start", columns="household")
    assert with_devices == pytest.approx(forecast["demand_kw"].to_numpy(), abs=1e-6)


def test_a_report_torn_by_a_crash_spoils_no_other(site):
    store = load_site(site.path).store
    report(site, "10:00", "cedar-battery", stored_kwh=1)
    (file,) = site.store.glob("device-reports/*.jsonl")
    file.write_bytes(file.read_bytes() + b'\n{"reported_at":"2024-05-2')
    report(site, "11:00", "cedar-battery", stored_kwh=2)
    assert [each.stored_kwh for each in read_reports(store, local("00:00"), local("12:00"))] == [
        1,
        2,
    ]
