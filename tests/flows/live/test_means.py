"""Live readings amend a plan, and never reach a bill."""

from datetime import timedelta

import numpy as np
import pytest

from fairfeeder.core.guard.model import Cause
from fairfeeder.flows.homes.live_offers import export_limits_kw
from fairfeeder.flows.live.acts import Doing, IntervalActs
from fairfeeder.flows.live.samples import PendingMeans, Sample
from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.live import write_interval
from fairfeeder.storage.live_tables import GUARD_ACTS
from fairfeeder.storage.verification import verify_store
from tests.support.device_sites import DeviceSite
from tests.support.sites import HOMES, METERS, SmallSite, copy_of
from tests.web.running import local


@pytest.fixture(scope="module")
def planned_once(tmp_path_factory):
    """Its utility sends each day's file the morning after."""
    site = SmallSite(tmp_path_factory.mktemp("daily"))
    site.meter(site.demand[:24], site.pv[:24])
    site.add("\n[guard]\nenabled = true\n")
    site.plan()
    return site


@pytest.fixture
def site(planned_once, tmp_path):
    return copy_of(planned_once, tmp_path)


def send(site, until, minutes=60, **samples):
    loaded, means, end = load_site(site.path), PendingMeans(), local(site.day, until).timestamp()
    for name, values in samples.items():
        sample = Sample(end, **values) if isinstance(values, dict) else Sample(end, values)
        means.add(loaded, name, sample, end - 60 * minutes)
    means.store(loaded)


def hold_export(site, hour, limit_kw, act="limited_export"):
    loaded = load_site(site.path)
    acts = IntervalActs(interval := loaded.period(site.day)[hour : hour + 1])
    acts.add([Doing("cedar", act, Cause("far", "max_voltage"), limit_kw, 2, 1)], *interval.edges)
    write_interval(loaded.store, GUARD_ACTS, site.day, interval.first_second, acts.table())
    return loaded


def demand_at(site, hour, name):
    rows = site.table("households", in_force=True, date=site.day)
    return rows[rows.household == name].demand_forecast_kw.iloc[hour]


@pytest.mark.parametrize("setup", ["daily files", "a day's delay", "no meters"])
def test_live_readings_amend_the_plan(site, setup):
    if setup == "no meters":
        site.edit("site.toml", METERS, "")
    elif setup == "a day's delay":
        site.add("\n[real_time]\nreading_delay_minutes = 1440\n")
    assert site.correct("03:00").run is None
    send(site, "04:00", ash=4.0, birch=3.0, cedar=5.0)
    assert site.correct("04:00").run is None
    send(site, "05:00", minutes=10, ash=8.0, birch=3.0, cedar=5.0)
    assert site.correct("05:00").run is None
    send(site, "05:00", minutes=10, ash=4.0, birch=3.0, cedar=5.0)
    assert site.correct("05:00").run and demand_at(site, 5, "ash") == pytest.approx(6.0)


def test_the_meters_come_first_and_alone_make_the_bill(site, tmp_path_factory):
    site.meter(site.demand, site.pv)
    twin = copy_of(site, tmp_path_factory.mktemp("twin"))
    send(site, "05:00", minutes=300, **dict.fromkeys(HOMES, 20.0))
    assert site.correct("05:00").run is None
    gaps = site.demand.copy()
    gaps.iloc[26:28, 0] = np.nan
    for each in (site, twin):
        each.meter(gaps, site.pv)
        each.settle()
    bills, others = (
        each.table("settlement").drop(columns="run", errors="ignore") for each in (site, twin)
    )
    assert bills.equals(others) and bills.total.sum() > 0


def test_a_net_reading_of_a_sunny_hour_is_on_plan_and_held_pv_is_no_dull_day(site):
    send(site, "13:00", ash=4.0, birch=3.0, cedar=5.0 - 8.0)
    assert site.correct("13:00").run is None
    send(site, "14:00", ash=4.0, birch=3.0, cedar={"power_kw": 0.0, "pv_kw": 5.0})
    assert site.correct("14:00", draft=True).run
    hold_export(site, 13, 0.0)
    assert site.correct("14:00").run is None


def test_forecasts_learn_of_the_export_limits_that_homes_really_had(site):
    hold_export(site, 11, 1.5)
    loaded = hold_export(site, 12, 9.0, "raised_export")
    limits_kw = export_limits_kw(loaded, loaded.period(site.day), HOMES, 2.0)
    np.testing.assert_array_equal(limits_kw[10:13, 2], [2.0, 1.5, np.nan])
    assert (limits_kw[:, :2] == 2).all()
    acts = site.table("guard_acts", date=site.day, household="Cedar")
    assert acts.act.tolist() == ["limited_export", "raised_export"]
    assert site.table("guard_acts", date=site.day + timedelta(1)).empty


def test_a_damaged_file_stops_no_check_and_is_found_by_verify(site):
    send(site, "14:00", ash=4.0)
    store = hold_export(site, 13, 0.0).store
    assert not verify_store(store).damage
    for file in (site.store / "live").rglob("*.parquet"):
        file.write_bytes(file.read_bytes()[:100])
    assert site.correct("14:00").run is None
    send(site, "14:00", ash=9.0, birch=3.0, cedar=0.0)
    assert site.correct("14:00").run
    assert [path.name for path in verify_store(store).damage] == [str(site.day)]


@pytest.mark.slow
def test_a_car_that_charged_early_is_not_planned_to_charge_again(tmp_path):
    site = DeviceSite(tmp_path)
    site.meter(site.demand[:24], site.pv[:24])
    site.keep_callable(0)
    site.plan_on(0)
    assert site.device("birch-car").power_kw.iloc[19:21].sum() < 1
    send(site, "21:00", minutes=120, birch={"power_kw": 10.6, "device_kw": {"birch-car": 7.0}})
    assert site.correct("21:00").run
    assert site.table("sessions").due_kwh.iloc[0] == pytest.approx(0, abs=0.01)
