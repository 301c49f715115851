"""A device that leaves its plan gets a new schedule, and prices move only if the feeder must."""

from datetime import timedelta

import pandas as pd
import pytest

import fairfeeder
from tests.support.device_sites import LOGGED, ZONE, DeviceSite
from tests.support.sites import DAY


def with_an_unexpected_car(path, min_voltage, leaves, kwh):
    site = DeviceSite(path, min_voltage=min_voltage, days_after=2)
    site.sessions("sessions.csv", (f"{DAY + timedelta(2)} 18:00", f"{DAY + timedelta(2)} 23:00", 5))
    site.sessions("log.csv", (f"{DAY} 16:40", leaves, kwh))
    site.add(LOGGED)
    site.plan()
    site.meter_with_devices()
    return site


def test_a_car_that_arrives_is_planned_at_the_published_prices_across_midnight(tmp_path):
    site = with_an_unexpected_car(tmp_path, 0.94, f"{DAY + timedelta(1)} 07:00", 20)
    site.plan_on(1)
    published = site.table("prices", in_force=True)
    result = site.correct("17:00")
    assert "real-time rescheduling from 17:00" in result.summary
    assert site.table("checks").outcome.tolist() == ["rescheduled"]
    site.meter_with_devices()
    fairfeeder.real_time(site.path, f"{DAY + timedelta(1)}T00:00")

    columns = published.columns.drop("run", errors="ignore")
    pd.testing.assert_frame_equal(site.table("prices", in_force=True)[columns], published[columns])
    assert site.device("birch-car").charge_kw.sum() == pytest.approx(20, abs=1e-3)
    homes = site.table("households", in_force=True).groupby("interval_start").power_kw.sum()
    metrics = site.table("metrics", in_force=True).set_index("interval_start")
    assert (metrics.import_kw - metrics.losses_kw).tolist() == pytest.approx(homes.tolist())


def test_a_car_that_the_feeder_cannot_carry_at_those_prices_amends_them(tmp_path):
    site = with_an_unexpected_car(tmp_path, 0.975, f"{DAY} 20:00", 18)
    evening = pd.Timestamp(f"{DAY} 18:00", tz=ZONE)

    def highest_price():
        prices = site.table("prices", in_force=True)
        return prices.dlmp[prices.interval_start == evening].max()

    before, summary = highest_price(), " ".join(site.correct("17:00").summary.split())
    assert "real-time amendment" in summary
    assert "At the published prices for 17:00-18:00, the voltage at far is" in summary
    assert highest_price() > before + 0.005
    assert site.table("metrics", in_force=True).min_voltage_pu.min() >= 0.975 - 1e-6
