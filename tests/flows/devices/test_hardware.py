"""Devices behave as real ones do: over many days, at a least power, on one phase, and in want."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog

import fairfeeder
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.site.inputs import pull_forecasts
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.market import site_roster
from fairfeeder.readers.timegrid import delivery_days
from tests.support.cli import run
from tests.support.device_sites import ZONE, DeviceSite
from tests.support.shared import shared_path
from tests.support.sites import DAY, METERS

pytestmark = pytest.mark.slow

COLUMNS = "device,household,kind,power_kw,capacity_kwh,initial_kwh,min_power_kw,phase\n"
TARIFF, WEAR, EFFICIENCY = 0.2, 0.03, 0.95
NIGHT = f"{DAY} 00:00", f"{DAY} 07:00"


def street(path, devices, homes=1, amperes=2000, demand_kw=0.3, minutes=60, **days):
    """Homes on one stout line, so that their prices are the wholesale price until it is full."""
    site = DeviceSite(path, minutes=minutes, min_voltage=0.9, **days)
    names = [f"h{at}" for at in range(homes)]
    (path / "households.csv").write_text("household,bus\n" + "".join(f"{n},end\n" for n in names))
    (path / "feeder.csv").write_text(
        f"from_bus,to_bus,r_ohm,x_ohm,max_current_a\nstation,end,0.001,0.001,{amperes}\n"
    )
    (path / "devices.csv").write_text(
        COLUMNS + "".join(f"{row}{',' * (7 - row.count(','))}\n" for row in devices)
    )
    site.edit("site.toml", METERS, "")
    site.write("demand.csv", pd.DataFrame(demand_kw, site.starts, names))
    site.write("pv.csv", pd.DataFrame(0.0, site.starts, names))
    stays(site)
    return site


def stays(site, *rows):
    lines = "".join(",".join(map(str, row)) + "\n" for row in rows)
    (site.path / "sessions.csv").write_text("device,arrival,departure,energy_kwh\n" + lines)


def cost(price, net_kw, battery_kw):
    grid_kw = net_kw + battery_kw
    return float(
        price @ grid_kw + TARIFF * grid_kw.clip(0).sum() - WEAR * battery_kw.clip(max=0).sum()
    )


def least_cost(price, net_kw, initial_kwh=None):
    """Of a 5 kW, 10 kWh battery's home. Columns: charge, discharge, level, import."""
    count = len(price)
    one, none = sparse.eye(count), sparse.csr_matrix((count, count))
    before = sparse.eye(count, k=-1) + sparse.eye(count, k=count - 1) * (initial_kwh is None)
    found = linprog(
        np.r_[price, WEAR - price, np.zeros(count), np.full(count, TARIFF)],
        sparse.hstack([one, -one, none, -one]),
        -net_kw,
        sparse.hstack([-EFFICIENCY * one, one / EFFICIENCY, one - before, none]),
        np.eye(count)[0] * (initial_kwh or 0),
        [(0, 5)] * 2 * count + [(0, 10)] * count + [(0, None)] * count,
    )
    return found.fun + price @ net_kw


def with_series(site, price, demand_kw, pv_kw):
    site.write("price.csv", pd.DataFrame({"price": 1000 * price}, site.starts))
    site.write("demand.csv", pd.DataFrame({"h0": demand_kw}, site.starts))
    site.write("pv.csv", pd.DataFrame({"h0": pv_kw}, site.starts))


@pytest.mark.parametrize(("initial_kwh", "peak_kw"), [(0, 4.0), (10, 4.0), (10, 0.5), (0, 1.5)])
def test_on_identical_days_a_home_pays_what_a_cyclic_program_does(tmp_path, initial_kwh, peak_kw):
    site = street(tmp_path, [f"bat,h0,battery,5,10,{initial_kwh}"], days_before=0, days_after=5)
    hour = np.arange(24)
    price = 0.08 + 0.1 * np.exp(-((hour - 19) ** 2) / 6) - 0.05 * np.exp(-((hour - 3) ** 2) / 6)
    demand_kw, pv_kw = 0.6 + 1.4 * (abs(hour - 19) < 3), peak_kw * (1 - abs(hour - 12) / 6).clip(0)
    with_series(site, *(np.tile(each, 6) for each in (price, demand_kw, pv_kw)))
    for offset in range(4):
        site.plan_on(offset)
    paid = cost(price, demand_kw - pv_kw, site.device("bat").power_kw.to_numpy()[-24:])
    assert paid == pytest.approx(least_cost(price, demand_kw - pv_kw), rel=0.02)


def test_over_a_measured_month_a_battery_earns_what_one_program_does(tmp_path):
    measured, first = load_site(shared_path("sites/flexible-lv")), date(2017, 4, 1)
    period = delivery_days(first, first + timedelta(31), ZONE, 60)
    given = pull_forecasts(
        open_sources(measured, site_roster(measured, None)), period, period.start
    )
    home = int(given.pv_kw.sum(axis=0).argmax())
    series = given.price, given.demand_kw[:, home], given.pv_kw[:, home]
    site = street(tmp_path, ["bat,h0,battery,5,10,5"], day=first, days_before=0, days_after=31)
    with_series(site, *series)
    for offset in range(30):
        site.plan_on(offset)
    price, net_kw = given.price[:720], (series[1] - series[2])[:720]
    without = cost(price, net_kw, 0 * net_kw)
    earned = without - cost(price, net_kw, site.device("bat").power_kw.to_numpy())
    share = earned / (without - least_cost(price, net_kw, 5))
    assert 0.95 <= share <= 1


def assert_runnable(site, name, least_kw, but_the_last=True):
    running_kw = site.device(name).power_kw.loc[lambda kw: kw > 1e-6]
    assert (running_kw.iloc[: -1 if but_the_last else None] >= least_kw - 1e-6).all()


@pytest.mark.parametrize("seed", range(3))
def test_on_a_tight_night_cars_take_turns_and_a_limit_is_0_or_enough(tmp_path, seed):
    site = street(tmp_path, [f"car{n},h{n},ev,11,,,4.14" for n in range(8)], 8, 35, minutes=30)
    needs_kwh = np.random.default_rng(seed).uniform(5, 22, 8).round(1)
    stays(site, *((f"car{n}", *NIGHT, kwh) for n, kwh in enumerate(needs_kwh)))
    result = site.plan()
    assert result.optimal and "that devices' least powers cost" in " ".join(result.summary.split())
    for n, kwh in enumerate(needs_kwh):
        assert site.device(f"car{n}").power_kw.sum() / 2 == pytest.approx(kwh, abs=1e-3)
        assert_runnable(site, f"car{n}", 4.14)
    limits = site.table("envelopes").dropna(subset="device_limit_kw")
    assert set(limits.device_limit_kw.between(1e-6, 4.14 - 1e-6)) == {False}
    assert limits.groupby("interval_start").device_limit_kw.sum().max() <= 35 * 0.4 * 3**0.5


def test_a_heat_pump_never_runs_below_its_least_power_and_nobody_is_cold(tmp_path):
    site = street(tmp_path, ["ash-heat,h0,heat,3,4,,1.5"], minutes=15)
    site.plan()
    assert_runnable(site, "ash-heat", 1.5, but_the_last=False)
    assert site.device("ash-heat").unmet_kwh.sum() == 0


def test_cars_that_compete_lack_the_same_share(tmp_path):
    site = street(tmp_path, [f"car{n},h{n},ev,11" for n in range(6)], 6, 30)
    needs_kwh = np.array([60, 60, 60, 30, 30, 15])
    stays(site, *((f"car{n}", *NIGHT, kwh) for n, kwh in enumerate(needs_kwh)))
    result = site.plan()
    shares = site.table("devices").groupby("device").unmet_kwh.sum() / needs_kwh
    assert shares.min() > 0.3 and np.ptp(shares) < 0.02
    assert not result.warnings


def test_a_lack_after_midnight_is_not_called_a_need_that_is_met(tmp_path):
    site = street(tmp_path, ["car,h0,ev,3.7"])
    stays(site, ("car", f"{DAY} 20:00", f"{DAY + timedelta(1)} 06:00", 60))
    summary = site.plan().summary
    assert "23.0 kWh that was needed cannot be delivered" in summary
    assert "every need is met" not in summary


THREE_PHASES = """\
New Circuit.street bus1=station basekv=0.4 pu=1 phases=3 mvasc3=1000 mvasc1=1000
New Line.up bus1=station bus2=end phases=3 r1=0.05 x1=0.01 r0=0.2 x0=0.04 c1=0 c0=0 normamps=20
Set VoltageBases=[0.4]
CalcVoltageBases
"""


def on_three_phases(path, devices):
    site = street(path, devices, demand_kw=0.9)
    (path / "street.dss").write_text(THREE_PHASES)
    site.edit("site.toml", '"feeder.csv"\nnominal_kv = 0.4', '"street.dss"')
    return site


def test_a_car_on_one_phase_keeps_that_phase_within_its_rating(tmp_path):
    engine = pytest.importorskip("opendssdirect").NewContext()
    site = on_three_phases(tmp_path, ["car,h0,ev,7.4,,,,2"])
    stays(site, ("car", *NIGHT, 14))
    assert site.plan().optimal
    car, home = site.device("car").power_kw.to_numpy(), site.table("households").consumption_kw
    at = int(car.argmax())
    engine.Text.Commands(
        f"{THREE_PHASES}New Load.home bus1=end kv=0.4 kw={home[at]} kvar={0.9 * 0.3287}\n"
        f"New Load.car bus1=end.2 phases=1 kv=0.231 kw={car[at]} pf=1\nSolve"
    )
    engine.Circuit.SetActiveElement("Line.up")
    amperes = engine.CktElement.CurrentsMagAng()[0:6:2]
    assert car.sum() == pytest.approx(14, abs=1e-3)
    assert amperes[1] == pytest.approx(20, abs=0.1) and amperes[0] < 2
    assert site.table("metrics").max_loading_pct[at] == pytest.approx(5 * amperes[1], abs=0.1)
    assert site.table("envelopes").device_limit_kw[at] == pytest.approx(car[at], abs=0.05)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("car,h0,ev,3.7,,,4.14", r"line 2, column 'min_power_kw'.*above the rating.*6 A"),
        ("car,h0,ev,3.7,,,,4", r"line 2, column 'phase'"),
    ],
)
def test_what_no_device_can_do_is_refused_with_its_row(tmp_path, row, words):
    site = on_three_phases(tmp_path, [row])
    with pytest.raises(fairfeeder.InputError, match=words) as refusal:
        site.plan()
    assert str(refusal.value) in run("check", site.path).err
