"""Backtests in which homes have devices, and keep to their envelopes."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from tests.support.device_sites import LOGGED, ZONE, DeviceSite
from tests.support.sites import DAY, METERS

LAST = DAY + timedelta(1)

pytestmark = pytest.mark.slow


def backtest(site, last=LAST, workers=None, **keys):
    overrides = {key.replace("__", "."): value for key, value in keys.items()}
    return fairfeeder.backtest(site.path, DAY, last, overrides=overrides, workers=workers)


def scores(site, result):
    return site.table("scores", run=result.run).set_index("policy")


def did(site, result, policy, device):
    rows = site.table("device_readings", run=result.run).query(
        "policy == @policy and device == @device"
    )
    return rows.set_index(rows.interval_start.dt.tz_convert(ZONE))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The car comes unannounced, and the cheapest hour cannot carry it at full power."""
    site = DeviceSite(
        tmp_path_factory.mktemp("devices"), min_voltage=0.982, days_before=8, days_after=3
    )
    (site.path / "sessions.csv").rename(site.path / "log.csv")
    site.edit("site.toml", 'path = "sessions.csv"', 'source = "history"')
    site.add(LOGGED)
    return site


@pytest.fixture(scope="module")
def result(site):
    return backtest(site)


def test_envelopes_hold_the_limit_that_the_wholesale_price_breaks(site, result):
    found = scores(site, result)
    assert result.optimal
    assert found.past_margin_hours["no-market"] >= 2
    assert found.past_margin_hours["balanced"] == 0
    assert found.car_possible_kwh.tolist() == [28, 28]
    assert found.car_undelivered_kwh.tolist() == pytest.approx([0, 0], abs=1e-3)
    assert site.table("regret", run=result.run).regret.max() < 0.01
    limits = site.table("envelopes", run=result.run).query("stage == 'real-time'")
    drawn = site.table("device_readings", run=result.run).query("policy == 'balanced'")
    both = drawn.merge(limits, on=["interval_start", "household"]).dropna(subset="device_limit_kw")
    assert (both.power_kw <= both.device_limit_kw + 1e-6).all()
    assert np.isclose(both.power_kw, both.device_limit_kw).any()


def test_with_no_market_a_car_takes_the_cheapest_hours(site, result):
    car = did(site, result, "no-market", "birch-car").power_kw[
        "2024-05-23 18:00":"2024-05-24 06:00"
    ]
    assert {str(at.time()): round(kw, 3) for at, kw in car[car > 1e-3].items()} == {
        "00:00:00": 7,
        "01:00:00": 7,
    }


def test_levels_pass_from_day_to_day_and_the_meters_see_the_devices(site, result):
    battery = did(site, result, "balanced", "cedar-battery")
    assert battery.start_kwh.to_numpy()[1:] == pytest.approx(battery.stored_kwh.to_numpy()[:-1])
    outcomes = site.table("outcomes", run=result.run).query("policy == 'balanced'")
    billed = site.table("settlement", run=result.run).query("policy == 'balanced'").billed_kwh.sum()
    net = outcomes.consumption_kw + outcomes.device_kw - outcomes.pv_kw + outcomes.curtailed_kw
    assert billed == pytest.approx(net.sum())


def test_the_fixed_limit_that_is_as_safe_is_named(site, result):
    ladder = site.table("fixed_limits", run=result.run).groupby("device_limit_kw").min()
    chosen = scores(site, result).fixed_device_limit_kw["balanced"]
    assert ladder.importing_hours[chosen] == 0 < ladder.importing_hours[ladder.index > chosen].min()
    assert ladder.car_undelivered_kwh[0.0] == pytest.approx(14 + 14 * 7 / 12.5)
    assert f"With no market, {chosen:g} kW on every home's devices' draw" in result.summary


def test_devices_can_follow_the_schedule_and_people_can_ignore_prices(site):
    result = backtest(site, DAY, backtest__devices="schedule", backtest__people="ignore")
    planned = site.table("devices", run=result.run).query("stage == 'real-time' and kind != 'ev'")
    done = site.table("device_readings", run=result.run).query(
        "policy == 'balanced' and kind != 'ev'"
    )
    assert done.power_kw.to_numpy() == pytest.approx(planned.power_kw.to_numpy(), abs=1e-4)
    assert scores(site, result).shed_kwh.tolist() == [0, 0]


def test_the_first_day_is_planned_as_in_operation(tmp_path):
    site = DeviceSite(tmp_path)
    site.edit("site.toml", METERS, "")
    replayed = site.table("devices", run=backtest(site, DAY).run).query("stage == 'day-ahead'")
    operated = site.table("devices", run=site.plan().run)
    assert replayed.power_kw.to_numpy() == pytest.approx(operated.power_kw.to_numpy(), abs=1e-6)


def test_any_number_of_workers_gives_the_same_result(site):
    runs = [backtest(site, workers=workers, backtest__chunk_days=1).run for workers in (None, 2)]
    for table in ("device_readings", "bills", "fixed_limits"):
        pd.testing.assert_frame_equal(
            *(site.table(table, run=run) for run in runs), check_exact=True
        )


def test_pv_is_clipped_at_its_export_limit_only_where_the_site_asks(tmp_path):
    site = DeviceSite(tmp_path, min_voltage=0.9)
    site.edit("site.toml", 'devices = "devices.csv"', "")
    site.edit(
        "site.toml",
        "[market]",
        "max_voltage_pu = 1.008\n\n[real_time]\nthreshold = 9\nvoltage_margin_pu = 9\n\n[market]",
    )
    site.write("pv.csv", 2 * site.pv)
    site.meter(site.demand, 2.6 * site.pv)
    free, kept = (
        scores(site, backtest(site, DAY, **keys)).loc["balanced"]
        for keys in ({}, {"backtest__envelopes": True})
    )
    assert (free.clipped_kwh, kept.clipped_kwh > 1) == (0, True)
    assert kept.voltage_excess_pu_hours < free.voltage_excess_pu_hours
