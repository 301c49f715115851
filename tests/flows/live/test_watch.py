"""The guard in operation, on a street with a history and on one with three phases."""

from datetime import timedelta

import numpy as np
import pytest

from benchmarks.guard.street import Played, swings
from fairfeeder.flows.live.outlook import read_errors, read_outlook
from fairfeeder.flows.live.samples import Sample
from fairfeeder.flows.live.watch import News, Watch
from fairfeeder.flows.site.loading import load_site
from tests.flows.backtest.streets import Street
from tests.support.sites import SmallSite
from tests.web.running import local

GUARDED = {"guard.enabled": True}


def step(site, outlook, clock, errors=None, listening=(), **readings):
    at = local(site.day, clock)
    samples = {
        name: Sample(at.timestamp(), **told)
        if isinstance(told, dict)
        else Sample(at.timestamp(), told)
        for name, told in readings.items()
    }
    return Watch().step(outlook, News(at, samples, None, set(listening), {}), errors)


@pytest.mark.slow
def test_a_silent_home_counts_as_its_forecast_and_its_margin(tmp_path):
    """Birch has always used 2 kW less than its forecast, and cedar is at the same bus."""
    site = Street(tmp_path, first=(day := Street(tmp_path).day) - timedelta(6), days=7, noise=0)
    site.day = day
    site.edit("site.toml", "min_voltage_pu", "max_voltage_pu = 1.01\nmin_voltage_pu")
    site.write("metered_demand.csv", site.demand - [0, 2, 0])
    site.add("\n[margins]\nconfidence = 0.9\n")
    site.plan()
    outlook = read_outlook(load_site(site.path, GUARDED), day)
    heard = {"ash": 0.0, "cedar": {"power_kw": -20.0, "pv_kw": 20.0}}
    bare, state = step(site, outlook, "12:30", **heard)
    kept, _ = step(site, outlook, "12:30", read_errors(outlook), **heard)
    planned_kw = outlook.plan.intervals[12].published.consumption_kw[1]
    told, _ = step(site, outlook, "12:30", read_errors(outlook), birch=planned_kw, **heard)
    limits_kw = [each.ruling.export_limit_kw[2] for each in (bare, kept, told)]
    assert limits_kw[0] - limits_kw[1] == pytest.approx(2, abs=0.01)
    assert limits_kw[0] == pytest.approx(limits_kw[2], abs=1e-3)
    assert state.silent == ("birch",) and bare.is_live.tolist() == [True, False, True]


def test_homes_without_a_controller_get_no_limit_and_impossible_readings_give_none(tmp_path):
    site = SmallSite(tmp_path)
    (tmp_path / "households.csv").write_text(
        "household,bus,controlled\nash,near,\nbirch,far,\ncedar,far,no\n"
    )
    site.plan()
    outlook = read_outlook(load_site(site.path, GUARDED), site.day)
    limits, state = step(site, outlook, "12:30", ash=0.0, birch=-5.0, cedar=-40.0)
    assert limits.is_live.tolist() == [True, True, False] and state.unrelieved == "far"
    np.testing.assert_array_equal(limits.ruling.export_limit_kw[1:], [0, np.nan])
    limits, state = step(site, outlook, "12:30", ash=100.0, birch=100.0, cedar=100.0)
    assert limits is None and "cannot carry" in state.problem


@pytest.mark.slow
def test_a_car_on_one_phase_is_limited_by_that_phases_voltage(tmp_path):
    engine = pytest.importorskip("opendssdirect").NewContext()
    circuit = (
        "New Circuit.lane basekv=0.4 pu=1 bus1=station r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6\n"
        "New Line.first bus1=station bus2=near r1=0.08 x1=0.02 r0=0.3 x0=0.08 c1=0 c0=0 length=1\n"
        "New Line.second bus1=near bus2=far r1=0.18 x1=0.03 r0=0.7 x0=0.1 c1=0 c0=0 length=1\n"
        "Set voltagebases=[0.4]\nCalcvoltagebases\n"
    )
    site = SmallSite(tmp_path, min_voltage=0.96)
    (tmp_path / "feeder.dss").write_text(circuit)
    (tmp_path / "devices.csv").write_text(
        "device,household,kind,power_kw,phase\ncar,birch,ev,7.4,2\n"
    )
    site.edit(
        "site.toml",
        '[feeder]\npath = "feeder.csv"\nnominal_kv = 0.4',
        'devices = "devices.csv"\n[feeder]\npath = "feeder.dss"',
    )
    site.edit("site.toml", "[market]", "[market]\npower_factor = 1")
    site.plan()
    outlook = read_outlook(load_site(site.path, GUARDED), site.day)
    birch = {"power_kw": 10.4, "device_kw": {"car": 7.4}}
    limit_kw = step(site, outlook, "02:30", ash=0.0, birch=birch, cedar=0.0)[
        0
    ].ruling.device_limit_kw[1]
    engine.Text.Commands(
        f"{circuit}New Load.home bus1=far kv=0.4 kw=3 pf=1 vminpu=0.5\n"
        f"New Load.car bus1=far.2 phases=1 kv=0.231 kw={limit_kw} pf=1 vminpu=0.5\n"
        "Set tolerance=1e-9\nSolve"
    )
    assert 2 < limit_kw < 7 and min(engine.Circuit.AllBusMagPu()) == pytest.approx(0.961, abs=1e-4)


def test_the_benchmark_counts_a_swing_and_not_a_ramp():
    def counted(*kw):
        limits = np.full((1440, 1, 2), np.nan)
        limits[: len(kw), 0, 0] = kw
        return swings(Played(*[None] * 4, limits, None))[0]

    assert counted(5, 2, 5, 2) == 1 and counted(5, 4, 3, 2, 3, 4, 5) == 0
