"""Imagined streets against the same streets written into the files, and the ladder of limits."""

import numpy as np
import pytest

from fairfeeder import InputError
from fairfeeder.core.controls.settling import settle
from fairfeeder.core.grid import Grid
from fairfeeder.flows.backtest.what_if import weakened
from tests.feeders.support import read
from tests.flows.backtest.streets import assert_same
from tests.flows.study.streets import SunnyStreet
from tests.flows.test_controls import LANE
from tests.support.sites import copy_of

pytestmark = pytest.mark.slow


def test_more_pv_and_a_weaker_feeder_are_as_if_the_files_said_so(tmp_path):
    site = SunnyStreet(tmp_path / "real", days=3, r=0.1, x=0.05)
    cloudy = site.pv.mul(np.random.default_rng(1).uniform(0.5, 1, len(site.pv)), axis=0)
    site.meter(site.demand, cloudy)
    site.with_margins()
    site.add('\n[inverters]\nvolt_var = "vde-4105"\n')
    twin = copy_of(site, tmp_path / "written")
    twin.meter(site.demand, 2 * cloudy)
    twin.edit("feeder.csv", *(f"near,{z}\nnear,far,{z}" for z in ("0.1,0.05,400", "0.4,0.2,200")))
    imagined = site.backtest(overrides={"backtest": {"pv_factor": 2, "impedance_factor": 4}})
    twin.backtest()
    assert twin.rows("scores").binding_hours[1] > 0
    for table in ("outcomes", "bills", "margins"):
        assert_same(site.rows(table), twin.rows(table), 1e-5)
    assert "2 times the PV and 4 times the impedance" in " ".join(imagined.warnings)
    # The imagined roofs must not pass for readings later.
    with pytest.raises(InputError, match="No earlier run stored it"):
        site.backtest(stored=True)


def test_a_weakened_three_phase_feeder_acts_as_the_real_one_under_more_load(tmp_path):
    (tmp_path / "lane.dss").write_text(LANE)
    real = read(tmp_path / "lane.dss", existing_loads="drop")
    places, load_kw = [real.connect("near", ""), real.connect("far", "2")], np.array([3.0, 1.0])
    flows = [
        settle(Grid(feeder.network, places), times * load_kw, 0 * load_kw).flow
        for feeder, times in ((real, 2), (weakened(real, 2), 1))
    ]
    assert flows[0].positions == flows[1].positions != real.network.controls.positions
    assert flows[0].voltage_pu == pytest.approx(flows[1].voltage_pu, abs=1e-9)
    assert flows[0].current_a == pytest.approx(2 * flows[1].current_a, abs=1e-5)
    assert flows[0].import_kw == pytest.approx(2 * flows[1].import_kw)


def test_plain_devices_charge_on_arrival_and_store_their_homes_surplus(tmp_path):
    site = SunnyStreet(tmp_path, r=0.02)
    keys = {"cars": 3, "batteries": 1, "smart_devices": False, "envelopes": False}
    site.backtest(overrides={"backtest": keys, "real_time.level_tolerance": 1})
    done = site.rows("device_readings", policy="no-market")
    done = done.set_index(done.interval_start.dt.tz_convert("Europe/Berlin").dt.hour)
    battery, cars = done[done.kind == "battery"], done[done.kind == "ev"]
    assert set(battery.household) == {"cedar"} and cars.household.nunique() == 3
    assert battery.stored_kwh[11] == 10 and battery.discharge_kw.loc[8:16].max() == 0
    evening = cars[(cars.index >= 16) & (cars.power_kw > 0)]
    # At most 18 kWh at 11 kW, which touches three hours at most.
    assert 0 < evening.groupby("device").size().max() <= 3
    assert evening.groupby("device").power_kw.sum().between(6, 18).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_ladder_is_what_replays_under_its_limits_give(tmp_path, seed):
    random = np.random.default_rng(seed)
    site = SunnyStreet(tmp_path, r=random.uniform(0.25, 0.4), x=0.1)
    site.pv["ash"] = site.pv.cedar * random.uniform(0, 1.5, len(site.pv))
    site.demand["birch"] *= random.uniform(0, 8, len(site.pv))
    for name in ("demand", "pv"):
        site.write(f"{name}.csv", getattr(site, name))
    site.meter(site.demand, site.pv)
    (tmp_path / "households.csv").write_text(
        f"household,bus,controlled\nash,near,{seed != 1}\nbirch,far,\ncedar,far,\n"
    )
    site.edit("site.toml", "min_voltage_pu = 0.8", "min_voltage_pu = 0.98")
    curves = {"inverters": {"volt_var": "as-4777", "volt_watt": "ieee-1547"}} if seed == 2 else {}
    for rung in (random.integers(100, 220), *[0] * (seed == 0)):
        quiet = {"real_time": {"threshold": 9}, "backtest.export_limit_kw": rung / 10}
        site.backtest(overrides=curves | quiet)
        step, lived = site.rows("fixed_limits").loc[rung], site.rows("outcomes", policy="no-market")
        assert step.limit_kw == rung / 10
        assert step.exporting_hours == lived.past_margin_exporting.sum()
        assert step.exporting_hours + step.importing_hours == lived.past_margin.sum()
        assert step.clipped_kwh == pytest.approx(lived.clipped_kw.sum())
        near_kwh = 0.005 * lived.pv_kw.sum() if curves else 1e-9
        assert step.curtailed_kwh == pytest.approx(lived.curtailed_kw.sum(), abs=near_kwh)
    assert site.rows("fixed_limits").exporting_hours.nunique() > 2


def test_the_fixed_limit_is_compared_by_all_the_pv_that_is_lost(tmp_path):
    """The market clips nothing here, since its prices curtail first."""
    site = SunnyStreet(tmp_path, days=2)
    site.meter(site.demand, site.pv.mul(np.where(site.on(site.pv, site.day), 1, 0.6), axis=0))
    summary = " ".join(site.backtest().summary.split())
    free, market = (row for _, row in site.rows("scores").iterrows())
    assert market.fixed_curtailed_kwh == pytest.approx(
        market.fixed_clipped_kwh + free.curtailed_kwh
    )
    assert market.curtailed_kwh > market.clipped_kwh + 10
    fixed_kwh, market_kwh = market.fixed_curtailed_kwh, market.curtailed_kwh
    assert f"{fixed_kwh:.0f} kWh of PV lost in all against {market_kwh:.0f}." in summary
    ladder = site.rows("fixed_limits")
    assert market.fixed_export_limit_kw == ladder.limit_kw[ladder.exporting_hours == 0].max()
    assert ladder.limit_kw.diff().max() == pytest.approx(0.1)
