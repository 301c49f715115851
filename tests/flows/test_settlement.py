import math
from datetime import date

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from fairfeeder.core.settlement import Position, settle
from fairfeeder.flows.settlement import settle_day
from fairfeeder.flows.site.loading import load_site
from tests.reports.pages import Report
from tests.support.cli import run
from tests.support.sites import DAY, HOMES, SharedSite, SmallSite

TAN = math.tan(math.acos(0.95))


def test_a_bill_worked_by_hand():
    homes = Position(*np.array([[[2, 1, -3]], [[0.1, 0.2, 0.2]], [[3, 1, -1]], [[0.1, 0.4, 0.4]]]))
    bills = settle(homes, Position(*np.array([[0.5], [0.1], [3.5], [0.15]])))
    # Charged 0.3, 0.2 and 0.2 against a cost of 0.05 + 0.45, which leaves 0.2 to give back.
    np.testing.assert_allclose(bills.day_ahead_amount, [[0.2, 0.2, -0.6]])
    np.testing.assert_allclose(bills.real_time_amount, [[0.1, 0.0, 0.8]])
    np.testing.assert_allclose(bills.operator_cost, [0.5])
    np.testing.assert_allclose(bills.total, np.array([[0.3, 0.2, 0.2]]) - 0.2 / 3)


def lane_import_kw(near_kva, far_kva):
    """The small site's two lines, by a backward and forward sweep in volts and amperes."""
    source = near = far = 400 / math.sqrt(3)
    for _ in range(60):
        outer = (far_kva * 1000 / 3 / far).conjugate()
        inner = outer + (near_kva * 1000 / 3 / near).conjugate()
        near = source - inner * (0.08 + 0.02j)
        far = near - outer * (0.18 + 0.03j)
    return 3 * (source * inner.conjugate()).real / 1000


def test_three_homes_are_billed_as_worked_out_here(site):
    demand, pv = site.demand * [1.3, 0.9, 1.2], 0.8 * site.pv
    site.meter(demand, pv)
    site.write("metered_price.csv", (site.price + 25).iloc[:-3])
    measured = {"measurements.price": {"path": "metered_price.csv", "unit": "EUR/MWh"}}
    amendment = site.correct("17:00").run
    result = site.settle(overrides=measured)
    assert "price is missing in 3 of 24 intervals" in result.warnings[0]

    def by(name, key, run):
        return site.table(name, run=run).set_index(["interval_start", key])

    planned = by("households", "household", site.planned).power_kw
    first, second = (by("prices", "aggregator", run).dlmp for run in (site.planned, amendment))
    planned_import = site.table("metrics", run=site.planned).set_index("interval_start").import_kw
    bills = by("settlement", "household", result.run)
    buses = dict(zip(HOMES, ["near", "far", "far"], strict=True))
    assert (second - first).abs().max() > 0.05
    for hour, start in enumerate(planned_import.index):
        metered = demand.loc[start] - [0, 0, pv.cedar[start]]
        kva = metered + 1j * TAN * demand.loc[start]
        wholesale = site.price.price[start] / 1000
        deviation = lane_import_kw(kva.ash, kva.birch + kva.cedar) - planned_import[start]
        cost = planned_import[start] * wholesale + deviation * (wholesale + 0.025 * (hour < 21))
        ruling = second if hour >= 17 else first
        ahead = {home: planned[start, home] * first[start, buses[home]] for home in HOMES}
        late = {h: (metered[h] - planned[start, h]) * ruling[start, buses[h]] for h in HOMES}
        rebate = (sum(ahead.values()) + sum(late.values()) - cost) / 3
        for home in HOMES:
            bill = bills.loc[start, home]
            assert [bill.day_ahead_amount, bill.real_time_amount, bill.rebate, bill.total] == (
                pytest.approx([ahead[home], late[home], rebate, ahead[home] + late[home] - rebate])
            )


def test_a_missing_reading_is_flagged_and_a_zero_is_billed_as_read(site):
    site.demand.iloc[30, 0] = np.nan
    site.demand.iloc[31, 1] = 0.0
    site.pv.iloc[36, 0] = np.nan
    site.meter(site.demand, site.pv)
    ran = run("settle", site, "--date", DAY, "--local")
    assert ran.code == 0
    assert "2 of 72 readings are missing, first ash at 2024-05-23 06:00" in ran.err
    bills = site.table("settlement")
    missing = bills[bills.reading_missing]
    assert list(missing.household) == ["ash", "cedar"]
    assert missing.metered_kwh.isna().all()
    assert missing.billed_kwh.iloc[0] == missing.day_ahead_kwh.iloc[0] > 3
    assert missing.billed_kwh.iloc[1] == pytest.approx(5 - 8)
    assert (bills.metered_kwh[7 * 3 + 1], bills.reading_missing[7 * 3 + 1]) == (0, False)


def test_a_meter_that_reads_nothing_all_day_is_named(site):
    site.meter(site.demand.assign(birch=0.0), site.pv)
    assert site.settle().warnings[0].startswith("Meters that read 0 all day: birch.")
    assert site.table("settlement").query("household == 'birch'").billed_kwh.eq(0).all()


def test_a_planned_roof_with_no_meter_is_flagged(site):
    site.meter(site.demand, site.pv.rename(columns={"cedar": "ash"}))
    site.settle()
    flagged = site.table("settlement").groupby("household").reading_missing.sum()
    assert flagged.to_dict() == {"ash": 0, "birch": 0, "cedar": 24}


def test_a_roof_with_no_forecast_and_no_reading_is_flagged(tmp_path):
    site = SmallSite(tmp_path)
    homes = "household,bus,pv_kwp\nash,near,5\nbirch,far,\ncedar,far,8\n"
    (tmp_path / "households.csv").write_text(homes)
    site.plan()
    site.settle()
    flagged = site.table("settlement").groupby("household").reading_missing.sum()
    assert flagged.to_dict() == {"ash": 24, "birch": 0, "cedar": 0}


def test_nothing_is_settled_without_a_plan_or_any_reading(site):
    ran = run("settle", site, "--date", "2024-05-22", "--local")
    assert (ran.code, "no day-ahead plan in force for 2024-05-22" in ran.err) == (2, True)
    site.meter(site.demand[:24], site.pv[:24])
    ran = run("settle", site, "--date", DAY, "--local")
    assert (ran.code, "There is no reading for 2024-05-23" in ran.err) == (2, True)
    assert len(fairfeeder.list_runs(site.path)) == 1


def test_readings_that_no_feeder_could_carry_are_refused(site):
    site.meter(50 * site.demand, site.pv)
    with pytest.raises(fairfeeder.InputError, match="Check their unit"):
        site.settle()


@pytest.mark.slow
def test_a_what_if_changes_no_bill(site):
    site.meter(1.3 * site.demand, site.pv)
    site.correct("16:00")
    before = site.table("settlement", run=site.settle().run)
    what_if = {"fairness.policy": "efficient", "market.retail_price": 0.5}
    assert site.plan(overrides=what_if).draft
    assert site.correct("18:00", overrides={**what_if, "real_time.threshold": 0}).draft
    pd.testing.assert_frame_equal(site.table("settlement", run=site.settle().run), before)
    site.settle(draft=True, overrides={"market.power_factor": 0.7})
    assert not site.table("settlement").equals(before)
    in_force = site.table("settlement", in_force=True)
    pd.testing.assert_frame_equal(in_force.drop(columns="run"), before)


def test_a_day_is_billed_to_the_households_it_was_planned_for(site):
    before = site.table("settlement", run=site.settle().run)
    site.edit("households.csv", "birch,far", "dogwood,near")
    result = site.settle()
    assert "not billed: dogwood" in result.warnings[0]
    assert "billed where they were: birch" in result.warnings[-1]
    pd.testing.assert_frame_equal(site.table("settlement"), before)


def test_a_replaced_plan_takes_in_new_households_under_older_amendments(site):
    site.meter(1.3 * site.demand, site.pv)
    site.correct("16:00")
    site.edit("households.csv", "ash,near", "ash,near\ndogwood,station")
    site.write("demand.csv", site.demand.assign(dogwood=1.0))
    site.meter(1.3 * site.demand.assign(dogwood=1.0), site.pv)
    assert "amendments were decided later" in site.plan(replace=True).warnings[0]
    site.settle()
    newcomer = site.table("settlement").query("household == 'dogwood'")
    np.testing.assert_allclose(newcomer.metered_kwh, [1.3] * 24)
    np.testing.assert_allclose(newcomer.real_time_dlmp, newcomer.day_ahead_dlmp)
    shown = Report(site).data
    column = shown["aggregators"]["names"].index("station")
    np.testing.assert_allclose(
        np.array(shown["dlmp"])[:, column], newcomer.real_time_dlmp, atol=1e-6
    )


def test_a_repeated_request_settles_once(site):
    first, again = (settle_day(load_site(site.path), DAY, request="daily") for _ in range(2))
    assert again.run == first.run


def pandapower_import_kw(site, power_kw, demand_kw):
    """The import for each row of these frames, which have a column for each household."""
    pandapower = pytest.importorskip("pandapower")
    lines = pd.read_csv(site.path / "feeder.csv", dtype={"from_bus": str, "to_bus": str})
    bus_of = pd.read_csv(site.path / "households.csv", dtype=str).set_index("household").bus
    net, kv = pandapower.create_empty_network(), load_site(site.path).settings.feeder.nominal_kv
    names = sorted({*lines.from_bus, *lines.to_bus})
    # A copy of the feeder for each row, so that one power flow solves them all.
    copies, place = len(power_kw), pd.Series(range(len(names)), names)
    buses = pandapower.create_buses(net, copies * len(names), kv).reshape(copies, -1)
    for source in buses[:, place[lines.from_bus[0]]]:
        pandapower.create_ext_grid(net, source)
    ends = [buses[:, place[column]].ravel() for column in (lines.from_bus, lines.to_bus)]
    ohms = [np.tile(column, copies) for column in (lines.r_ohm, lines.x_ohm)]
    pandapower.create_lines_from_parameters(net, *ends, 1, *ohms, 0, 1)
    megawatts = [frame.to_numpy().ravel() / 1000 for frame in (power_kw, TAN * demand_kw)]
    pandapower.create_loads(net, buses[:, place[bus_of[power_kw.columns]]].ravel(), *megawatts)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    return 1000 * net.res_ext_grid.p_mw.to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "day", "hours"),
    [
        ("measured-37", date(2024, 5, 23), 24),
        ("year-lv", date(2016, 10, 30), 25),
        ("year-lv", date(2017, 3, 26), 23),
    ],
)
def test_households_pay_the_cost_that_pandapower_finds(tmp_path, name, day, hours):
    site = SharedSite(tmp_path, name, day)
    site.plan()
    demand, pv = site.forecast()
    planned = site.table("households").pivot(index="interval_start", columns="household").power_kw
    random = np.random.default_rng(1)
    metered_demand = demand * random.uniform(0.9, 1.6, demand.shape)
    metered_pv = pv * random.uniform(0.6, 1.1, pv.shape)
    site.meter(metered_demand, metered_pv)
    assert site.correct("12:00").run
    wholesale = site.table("metrics", kind="day-ahead").set_index("interval_start").wholesale_price
    measured = wholesale + random.uniform(-0.02, 0.05, hours)
    site.write("metered_price.csv", 1000 * measured.to_frame("price"))
    site.settle(overrides={"measurements.price": {"path": "metered_price.csv", "unit": "EUR/MWh"}})

    bought = pandapower_import_kw(site, planned, demand)
    taken = pandapower_import_kw(site, metered_demand - metered_pv, metered_demand)
    cost = bought * wholesale + (taken - bought) * measured
    paid = site.table("settlement").groupby("interval_start").total.sum()
    assert len(paid) == hours
    np.testing.assert_allclose(paid, cost, atol=1e-5)


@pytest.mark.slow
def test_background_load_is_not_billed_to_the_households(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    site = SmallSite(tmp_path)
    net = pandapower.create_empty_network()
    station, near, far = pandapower.create_buses(net, 3, 0.4, name=["station", "near", "far"])
    pandapower.create_ext_grid(net, station)
    pandapower.create_line_from_parameters(net, station, near, 1, 0.08, 0.02, 0, 0.2)
    pandapower.create_line_from_parameters(net, near, far, 1, 0.18, 0.03, 0, 0.12)
    pandapower.create_load(net, near, 0.01)
    pandapower.to_json(net, str(tmp_path / "feeder.json"))
    site.edit("site.toml", 'path = "feeder.csv"\nnominal_kv = 0.4', 'path = "feeder.json"')
    site.plan()
    site.settle()
    expected = lane_import_kw(10 + 4 + 4j * TAN, 8 + 8j * TAN) - lane_import_kw(10, 0)
    assert site.table("metrics").background_kw[0] == pytest.approx(10)
    assert site.table("operator").actual_import_kwh[0] == pytest.approx(expected)
    assert site.table("settlement").total[:3].sum() == pytest.approx(expected * 0.06)
    bought = site.table("operator").planned_import_kwh
    site.settle(overrides={"feeder.existing_loads": "drop"})
    assert site.table("operator").actual_import_kwh[0] == pytest.approx(
        lane_import_kw(4 + 4j * TAN, 8 + 8j * TAN)
    )
    pd.testing.assert_series_equal(site.table("operator").planned_import_kwh, bought)
