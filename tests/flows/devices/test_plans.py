"""Day-ahead plans with devices, through the store."""

from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import fairfeeder
from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.device_reports import DeviceReport, add_report
from fairfeeder.storage.validation import Bounds, InvalidRunError, validate
from tests.support.cli import run
from tests.support.device_sites import LOGGED, DeviceSite
from tests.support.sites import DAY, copy_of


@pytest.fixture(scope="module")
def planned_days(tmp_path_factory):
    site = DeviceSite(tmp_path_factory.mktemp("devices"))
    site.results = [site.plan_on(0), site.plan_on(1)]
    return site


@pytest.fixture
def site(tmp_path):
    return DeviceSite(tmp_path)


def test_a_plan_publishes_its_own_day_and_nobody_regrets_it(planned_days):
    result = planned_days.results[0]
    assert (result.optimal, result.warnings) == (True, ())
    rows = planned_days.table("devices", run=result.run)
    assert (len(rows), rows.interval_start.nunique()) == (3 * 24, 24)
    assert planned_days.table("look_ahead", run=result.run).start.nunique() == 12
    regret = planned_days.table("regret", run=result.run)
    assert (list(regret.household), regret.regret.max() < 0.01) == (["ash", "birch", "cedar"], True)
    homes = planned_days.table("households", run=result.run)
    assert homes.device_kw.sum() == pytest.approx(rows.power_kw.sum())
    assert np.allclose(homes.power_kw, homes.consumption_kw - homes.pv_kw + homes.device_kw)
    assert "1 battery: in " in result.summary
    assert "every need is met" in result.summary


def test_levels_and_sessions_carry_over_midnight(planned_days):
    for name in ("cedar-battery", "ash-heat"):
        rows = planned_days.device(name)
        assert rows.start_kwh.to_numpy()[1:] == pytest.approx(
            rows.stored_kwh.to_numpy()[:-1], abs=1e-5
        )
    assert planned_days.device("cedar-battery").start_kwh.iloc[0] == 4
    car = planned_days.device("birch-car").power_kw
    assert car["2024-05-23 18:00":"2024-05-24 06:00"].sum() == pytest.approx(14, abs=1e-3)
    assert not car["2024-05-23 07:00":"2024-05-23 17:00"].any()
    # With no plan for the day before, the first night's car has had its share by midnight.
    assert car[:"2024-05-23 06:00"].sum() == pytest.approx(14 * 7 / 12.5, abs=1e-3)


def test_a_level_outlasts_days_with_no_plan(tmp_path):
    site = DeviceSite(tmp_path, days_after=5)
    site.plan_on(0), site.plan_on(5)
    rows = site.device("cedar-battery")
    assert rows.start_kwh.iloc[24] == pytest.approx(rows.stored_kwh.iloc[23])
    assert rows.start_kwh.iloc[24] != pytest.approx(4)


def test_a_plan_knows_neither_tomorrows_prices_nor_what_comes_after_its_gate(planned_days, site):
    site.price.loc["2024-05-23T22:00Z":] = -500.0
    site.write("price.csv", site.price)
    site.add(LOGGED)
    site.sessions("log.csv", ("2024-05-22 14:05", "2024-05-23 12:00", 60))
    late = datetime(2024, 5, 22, 12, 1, tzinfo=UTC)
    add_report(
        load_site(site.path).store,
        DeviceReport(reported_at=late, device="cedar-battery", stored_kwh=9),
    )
    site.plan()
    pd.testing.assert_frame_equal(
        site.table("devices"), planned_days.table("devices", run=planned_days.results[0].run)
    )


def test_sessions_are_expected_from_history(tmp_path):
    site = DeviceSite(tmp_path, days_before=9)
    (site.path / "sessions.csv").rename(site.path / "log.csv")
    site.edit("site.toml", 'path = "sessions.csv"', 'source = "history"')
    site.add(LOGGED)
    site.plan()
    sessions = site.table("sessions")
    assert sessions.expected.all()
    assert sessions.energy_kwh.tolist() == [14, 14]
    assert sessions.arrival.max() == pd.Timestamp("2024-05-23 18:30+02:00")


@pytest.mark.parametrize(
    ("day", "minutes", "count"), [(date(2024, 10, 27), 30, 50), (date(2024, 3, 31), 15, 92)]
)
def test_a_car_is_filled_across_a_clock_change(tmp_path, day, minutes, count):
    site = DeviceSite(tmp_path, day, minutes)
    site.sessions("sessions.csv", (f"{day} 00:10", f"{day} 06:50", 20))
    assert site.plan().optimal
    car = site.device("birch-car")
    assert len(car) == count
    assert car.power_kw.sum() * minutes / 60 == pytest.approx(20, abs=1e-3)


def test_what_cannot_be_met_is_reported_and_is_no_error(site):
    site.sessions("sessions.csv", (f"{DAY} 02:00", f"{DAY} 02:30", 10))
    (site.path / "devices.csv").write_text(
        "device,household,kind,power_kw,capacity_kwh,reserve_kwh,initial_kwh\n"
        "cedar-battery,cedar,battery,2,10,5,0\nbirch-car,birch,ev,4,,,\n"
    )
    ran = run("day-ahead", site, "--date", DAY, "--local")
    assert ran.code == 0, ran.err
    assert "8.0 kWh that was needed cannot be delivered: birch-car" in ran.out
    assert site.device("cedar-battery").stored_kwh.iloc[3:].min() > 5 - 1e-4


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("devices.csv", "battery,5", "cell,5", "devices.csv, line 2, column 'kind'"),
        ("sessions.csv", "device,", "thing,", "`household_column`"),
        ("heat.csv", "ash-heat", "elm-heat", "heat.csv"),
        ("site.toml", "[forecasts.heat]", "[measurements.heat]", "Add [forecasts.heat]"),
    ],
)
@pytest.mark.parametrize("command", ["check", "day-ahead"])
def test_bad_input_is_refused_with_its_place(site, command, file, old, new, words):
    site.edit(file, old, new)
    if file == "heat.csv":
        site.edit("devices.csv", "ash-heat,", "oak-heat,ash,heat,3,4,\nash-heat,")
    ran = run(command, site, "--date", DAY, *(["--local"] if command == "day-ahead" else []))
    assert (ran.code, words in ran.err, site.store.exists()) == (2, True, False), ran.err


@pytest.mark.parametrize(
    ("table", "column", "row", "change", "rule"),
    [
        ("devices", "charge_kw", 0, 9, "keeps to its rating"),
        ("devices", "stored_kwh", 2, 0.1, "the level follows from the power"),
        ("devices", "stored_kwh", 2, 20, "within the capacity"),
        ("devices", "power_kw", 1, 0.1, "sum over the home's devices"),
        ("sessions", "due_kwh", 0, 1, "a car that leaves has its energy"),
    ],
)
def test_a_schedule_that_contradicts_itself_is_not_stored(
    planned_days, table, column, row, change, rule
):
    stored = load_site(planned_days.path).store.run(planned_days.results[0].run)
    tables = {name: stored.read(name) for name in stored.record.tables}
    validate(tables, Bounds())
    values = tables[table][column].to_numpy().copy()
    values[row] += change
    at = tables[table].schema.get_field_index(column)
    tables[table] = tables[table].set_column(at, column, pa.array(values))
    with pytest.raises(InvalidRunError, match=rule):
        validate(tables, Bounds())


def test_devices_are_billed_as_metered_and_as_planned(planned_days, tmp_path):
    site = copy_of(planned_days, tmp_path)
    site.meter_with_devices()
    site.settle()
    bills, homes = site.table("settlement"), site.table("households", date=DAY, kind="day-ahead")
    assert not bills.reading_missing.any()
    assert bills.day_ahead_kwh.to_numpy() == pytest.approx(homes.power_kw.to_numpy())
    metered = homes.demand_forecast_kw - homes.pv_forecast_kw + homes.device_kw
    assert bills.billed_kwh.to_numpy() == pytest.approx(metered.to_numpy())


def test_scheduling_is_a_step_of_the_prefect_flow(site, through_prefect):
    ran = run("day-ahead", site, "--date", DAY)
    assert (ran.code, "task clear" in ran.err) == (0, True), ran.err
    assert len(fairfeeder.load_table(site.path, "devices")) == 3 * 24
