"""Export limits, homes with no controller, curves and the bound on prices, through the jobs."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from tests.flows.planning.test_margins import MARGINS, far_voltage_pu
from tests.support.cli import run
from tests.support.device_sites import ZONE, DeviceSite
from tests.support.sites import DAY, SmallSite, copy_of

NOON = pd.Timestamp(f"{DAY} 12:00", tz=ZONE)
SUNNY = MARGINS | {"feeder.max_voltage_pu": 1.012, "feeder.min_voltage_pu": 0.9}
STEEP = {"inverters.volt_var": [[1.0, 0], [1.01, -0.44]]}


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """Cedar's roof is forecast at 12 kW, and gives 6 or 18 on alternate days, today 18."""
    site = DeviceSite(tmp_path_factory.mktemp("street"), days_before=21)
    site.edit("site.toml", 'devices = "devices.csv"', "")
    site.edit("site.toml", 'tariff_on = "import"', "")
    site.write("pv.csv", 1.5 * site.pv)
    site.write("price.csv", 0 * site.price + 100)
    is_dull = np.array([(DAY - day).days % 2 for day in site.starts.tz_convert(ZONE).date])
    site.meter(site.demand, site.pv.mul(np.where(is_dull, 0.75, 2.25), axis=0))
    return site


@pytest.fixture
def site(street, tmp_path):
    return copy_of(street, tmp_path)


def at_noon(site, name="households"):
    rows = site.table(name)
    if name == "households":
        rows = rows.merge(site.table("envelopes")).set_index("household")
    return rows[rows.interval_start == NOON]


def test_the_export_limit_carries_the_risk_and_the_price_does_not(site):
    site.plan(overrides=SUNNY)
    homes = at_noon(site)
    assert homes.pv_kw["cedar"] == 12
    assert at_noon(site, "prices").voltage.tolist() == [0, 0]
    limit_kw = homes.export_limit_kw["cedar"]
    assert -homes.power_kw["cedar"] < limit_kw < 18 - homes.consumption_kw["cedar"]
    at_limit = homes.power_kw.where(homes.index != "cedar", -limit_kw)
    assert far_voltage_pu(at_limit, homes.demand_forecast_kw) == pytest.approx(1.012, abs=1e-5)


def test_where_homes_do_not_keep_to_limits_the_margin_carries_it(site):
    site.plan(overrides=SUNNY | {"envelopes.kept": False})
    assert at_noon(site).pv_kw["cedar"] < 11


def test_a_home_with_no_controller_gets_no_limit_and_its_whole_error_counts(site):
    (site.path / "households.csv").write_text(
        "household,bus,controlled\nash,near,\nbirch,far,\ncedar,far,false\n"
    )
    site.plan(overrides=SUNNY)
    homes = at_noon(site)
    assert (homes.pv_kw["cedar"], np.isnan(homes.export_limit_kw["cedar"])) == (12, True)
    margins = at_noon(site, "margins").set_index(["element", "kind"]).margin
    power_kw, demand_kw = homes.demand_forecast_kw - [0, 0, 12], homes.demand_forecast_kw
    rise_pu = far_voltage_pu(power_kw - [0, 0, 6], demand_kw) - far_voltage_pu(power_kw, demand_kw)
    assert margins["far", "max_voltage"] == pytest.approx(rise_pu, rel=0.02)


def test_a_margin_is_never_wider_than_the_room_at_no_load(site):
    site.plan(overrides=SUNNY | {"envelopes.kept": False, "feeder.max_voltage_pu": 1.004})
    margins = site.table("margins").query("kind == 'max_voltage'").margin
    assert margins.max() == pytest.approx(0.004)


def test_curves_raise_the_export_limit_and_rate_a_roof_by_its_highest_reading(site):
    site.plan(overrides=SUNNY, draft=True)
    without_kw = at_noon(site).export_limit_kw["cedar"]
    site.plan(overrides=SUNNY | STEEP)
    assert site.table("roster").highest_pv_kw.tolist() == [0, 0, 18]
    assert at_noon(site).export_limit_kw["cedar"] > without_kw + 0.5
    voltage_pu = at_noon(site, "voltages").set_index("element").voltage_pu["far"]
    kvar = at_noon(site, "allocations").set_index("bus").inverter_kvar
    assert kvar.to_dict() == pytest.approx({"far": -18 * 44 * (voltage_pu - 1), "near": 0})


def test_curves_act_in_a_backtest_with_no_market_and_in_the_bills_of_a_real_day(site):
    keys = {"feeder.min_voltage_pu": 0.9, "inverters.volt_watt": [[1.005, 1], [1.015, 0.2]]} | STEEP
    fairfeeder.backtest(site.path, DAY - timedelta(1), DAY, overrides=keys)
    noon = (
        site.table("outcomes", kind="backtest").query("interval_start == @NOON").set_index("policy")
    )
    share = np.interp(noon.max_voltage_pu, [1.005, 1.015], [1, 0.2])
    assert (18 - noon.curtailed_kw).tolist() == pytest.approx(18 * share, rel=1e-3)
    assert (noon.curtailed_kw > 2).all()

    costs = []
    for overrides in ({"feeder.min_voltage_pu": 0.9}, keys):
        site.plan(overrides=overrides, replace=True)
        site.settle()
        costs.append(site.table("operator").cost.sum())
    assert costs[1] > costs[0] + 0.01, "Reactive power costs losses."


def test_the_stated_worth_of_more_room_is_what_granting_it_gains(site):
    def backtest(max_voltage_pu):
        keys = SUNNY | {"feeder.max_voltage_pu": max_voltage_pu}
        summary = fairfeeder.backtest(site.path, DAY, DAY, overrides=keys).summary
        return summary, site.table("scores", kind="backtest").welfare.iloc[-1]

    (summary, welfare), (_, with_room) = backtest(1.012), backtest(1.013)
    assert with_room - welfare > 0.1
    assert f"0.001 pu more room is worth {with_room - welfare:.2f} EUR" in " ".join(summary.split())


def test_the_import_limit_is_never_below_the_forecast_net_load(tmp_path):
    site = DeviceSite(tmp_path, min_voltage=0.99)
    site.plan()
    rows = site.table("households").merge(site.table("envelopes")).dropna(subset="import_limit_kw")
    net_kw = rows.demand_forecast_kw - rows.pv_forecast_kw
    assert (rows.import_limit_kw >= net_kw - 1e-9).all()
    assert (rows.power_kw - rows.device_kw + rows.device_limit_kw < net_kw - 0.1).any()


def test_an_unrelieved_interval_is_optimal_billed_at_its_prices_and_pointed_out(tmp_path):
    site = SmallSite(tmp_path, min_voltage=0.97)
    assert "NOT held" not in site.plan(overrides={"market.max_premium": 5}, draft=True).summary
    result = site.plan(overrides={"market.max_premium": 0.05})
    assert result.optimal
    assert "18:00-21:00: a limit is NOT held" in result.summary
    metrics = site.table("metrics").set_index("interval_start")
    assert ((metrics.unrelieved_kw > 0) == (metrics.min_voltage_pu < 0.97 - 1e-6)).all()
    prices = site.table("prices").set_index("interval_start")
    assert (prices.dlmp - metrics.wholesale_price).max() == pytest.approx(0.05, abs=3e-4)
    site.settle()
    bills = site.table("settlement")
    assert (bills.billed_price == bills.real_time_dlmp).all()


@pytest.mark.parametrize("floor_kw", [0, 4.2])
def test_devices_that_would_make_it_worse_get_nothing_but_the_legal_floor(tmp_path, floor_kw):
    site = DeviceSite(tmp_path, min_voltage=0.983)
    (tmp_path / "devices.csv").write_text("device,household,kind,power_kw\nbirch-car,birch,ev,7\n")
    site.edit("site.toml", '[forecasts.heat]\npath = "heat.csv"\nunit = "kW"', "")
    site.sessions("sessions.csv", (f"{DAY} 18:00", f"{DAY} 23:00", 30))
    site.plan(overrides={"market.max_premium": 0.1, "envelopes.min_device_kw": floor_kw})
    metrics = site.table("metrics").set_index("interval_start")
    birch = site.table("households").merge(site.table("envelopes")).query("household == 'birch'")
    birch, is_short = birch.set_index("interval_start"), metrics.unrelieved_kw > 0
    assert is_short.index[is_short].tz_convert(ZONE).hour.tolist() == [18, 19, 20]
    assert birch.device_kw[is_short].max() == pytest.approx(0, abs=1e-4)
    assert birch.device_limit_kw[is_short].tolist() == pytest.approx([floor_kw] * 3, abs=1e-4)
    # Afterwards the car takes the room that there is, and no more.
    late = metrics.index.tz_convert(ZONE).hour.isin([21, 22])
    assert birch.device_kw[late].min() > 2
    assert metrics.min_voltage_pu[late].tolist() == pytest.approx([0.983] * 2, abs=2e-4)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("market.max_premium=0", "must be above 0"),
        ("market.max_premium=-1", "leave it out"),
        ("inverters.volt_var=[[0.9,0.4],[1.0,0],[1.1,0.1]]", "not monotonic: it rises to 0.1"),
        ("inverters.volt_var=[[1.1,0.4],[1.0,0]]", "by rising voltage"),
        ("inverters.volt_var=[[207,0.44],[220,0]]", "253 V of 230 is 1.1"),
        ("inverters.volt_watt=[[1.0,100],[1.1,20]]", "44% is 0.44"),
        ("inverters.volt_var=[1.0,0]", "each a voltage in pu and a share"),
        ("inverters.volt_var=ieee1547", "ieee-1547"),
    ],
)
def test_a_bad_curve_or_bound_is_refused_with_the_fix(street, setting, words):
    ran = run("check", str(street), "--set", setting)
    assert (ran.code, words in " ".join(ran.err.split())) == (2, True), ran.err
