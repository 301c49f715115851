"""The guard in a backtest, over several days."""

from datetime import timedelta

import pytest

import fairfeeder
from fairfeeder.core.errors import InputError
from tests.flows.backtest.streets import Street
from tests.support.device_sites import DeviceSite

pytestmark = pytest.mark.slow
IGNORING = {"backtest.people": "ignore"}


@pytest.fixture(scope="module")
def lane(tmp_path_factory):
    """On both evenings people use far more than was forecast, and ignore the price."""
    site = DeviceSite(tmp_path_factory.mktemp("lane"), min_voltage=0.98, days_after=2)
    site.keep_callable(8)
    site.edit("devices.csv", "10,4,8", "10,8,8")
    hour = site.starts.tz_convert("Europe/Berlin").hour
    site.meter(site.demand.mul(1 + 0.3 * (hour == 19), axis=0), site.pv)
    site.result = fairfeeder.backtest(
        site.path, site.day, site.day + timedelta(1), overrides=IGNORING
    )
    return site


def rows(site, name, policy="balanced"):
    table = site.table(name, run=site.result.run)
    return table[table.policy == policy]


def test_a_call_holds_the_peak_and_is_refilled_afterwards(lane):
    assert rows(lane, "scores", "no-market").past_margin_hours.item() >= 2
    score, acts = rows(lane, "scores").iloc[0], rows(lane, "guard_acts")
    assert score.violation_hours == 0 and score.shed_kwh == 0 and score.car_undelivered_kwh < 1e-3
    calls, refills = (acts[acts.act == act] for act in ("called", "refilled"))
    assert calls.start.dt.tz_convert("Europe/Berlin").dt.hour.tolist() == [19, 19]
    outcomes = rows(lane, "outcomes").set_index("interval_start")
    assert outcomes.min_voltage_pu[calls.start].tolist() == pytest.approx([0.98] * 2, abs=1e-5)
    assert set(calls.element) == {"far"} and refills.start.min() > calls.start.min()
    battery = rows(lane, "device_readings").query("kind == 'battery'").set_index("interval_start")
    assert battery.stored_kwh.min() < 7 and battery.stored_kwh.iloc[-1] >= 8 - 1e-3
    falls = battery[battery.stored_kwh < battery.start_kwh.clip(upper=8) - 1e-3]
    assert set(falls.index) <= set(calls.start)
    assert any("flatters" in text for text in lane.result.warnings)


def test_no_schedule_touches_the_callable_energy_but_with_no_market_homes_have_it_all(lane):
    assert rows(lane, "devices").query("kind == 'battery'").stored_kwh.min() >= 8 - 1e-4
    free = rows(lane, "device_readings", "no-market").query("kind == 'battery'")
    assert free.stored_kwh.min() < 1 and rows(lane, "guard_acts", "no-market").empty


def test_callable_energy_counts_only_with_the_guard_and_must_fit_the_battery(tmp_path):
    site = DeviceSite(tmp_path)
    site.keep_callable(4)
    site.plan(overrides={"guard.enabled": False})
    assert site.device("cedar-battery").stored_kwh.min() < 1
    site.edit("devices.csv", "10,4,4", "10,4,50")
    with pytest.raises(InputError, match=r"line 2, column 'callable_kwh'.*not in percent"):
        site.plan()


def test_export_is_cut_to_the_limit_and_no_further_when_the_sun_beats_the_forecast(tmp_path):
    site = Street(tmp_path, days=2, min_voltage=0.9)
    site.edit("site.toml", "min_voltage_pu", "max_voltage_pu = 1.01\nmin_voltage_pu")
    site.write("metered_pv.csv", 4 * site.pv)
    site.result = site.backtest(overrides=IGNORING | {"guard.enabled": True})
    assert rows(site, "scores", "no-market").past_margin_hours.item() >= 6
    outcomes, acts = rows(site, "outcomes"), rows(site, "guard_acts")
    clipped = outcomes[outcomes.clipped_kw > 1e-3]
    assert len(clipped) >= 6 and not outcomes.violated.any()
    assert clipped.max_voltage_pu.tolist() == pytest.approx([1.01] * len(clipped), abs=1e-5)
    held_kwh = acts[acts.act == "limited_export"].kwh.sum()
    assert held_kwh == pytest.approx(outcomes.clipped_kw.sum(), abs=0.01)
