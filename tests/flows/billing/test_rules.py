import itertools
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from tests.flows.test_settlement import TAN, lane_import_kw
from tests.reports.pages import Report
from tests.support.cli import run
from tests.support.community import BUSES, DAYS, FAIR, Community
from tests.support.sites import DAY, SmallSite

AMENDED = DAYS[1]
RULES = list(itertools.product(["two-settlement", "metered"], ["equal", "energy"]))


@pytest.mark.parametrize(("seed", "rules"), list(enumerate(RULES)))
def test_bills_hold_their_promises_with_joiners_leavers_gaps_and_caps(planned, seed, rules):
    random, (rule, rebate) = np.random.default_rng(seed), rules
    demand = planned.demand.assign(joiner=random.uniform(0, 2, len(planned.demand)))
    demand.loc[random.random(len(demand)) < 0.2, ["joiner", "cedar"]] = np.nan
    planned.meter(demand, planned.pv)
    rows = f"joiner,far,,{AMENDED},", f"ash,near,,,{AMENDED - timedelta(1)}"
    planned.list_members(*rows, without=["ash"])
    floor, cap = random.uniform(0.07, 0.08), random.uniform(0.11, 0.15)
    keys = {"rule": rule, "rebate": rebate, "price_cap": cap, "price_floor": floor}
    planned.on(AMENDED).settle(overrides={"billing": keys})

    bills, operator = planned.table("settlement"), planned.table("operator")
    wide = bills.pivot(index="interval_start", columns="household")
    assert set(bills.household) == {*BUSES, "joiner"} - {"ash"}
    assert len(wide) == 23
    kva = wide.billed_kwh + 1j * TAN * wide.tariff_kwh
    taken = [lane_import_kw(row["empty"], row.drop("empty").sum()) for _, row in kva.iterrows()]
    np.testing.assert_allclose(wide.total.sum(axis=1), taken * operator.day_ahead_price, atol=1e-8)
    np.testing.assert_allclose(bills.billed_price, bills.real_time_dlmp.clip(floor, cap))
    assert (bills.billed_price.min(), bills.billed_price.max()) == (floor, cap)
    assert bills.billed_day_ahead_price.between(floor, cap).all()

    sums = planned.bills(AMENDED)
    weights = sums.import_kwh + sums.export_kwh if rebate == "energy" else sums.total * 0 + 1
    np.testing.assert_allclose(sums.rebate, operator.surplus.sum() * weights / weights.sum())
    if rule == "metered":
        charged = bills.day_ahead_amount + bills.real_time_amount
        np.testing.assert_allclose(charged, bills.billed_kwh * bills.billed_price, atol=1e-12)
        assert sums.total.twin == sums.total.birch
    assert (sums.total["empty"] == 0) == (rules == ("metered", "energy"))


def test_the_forecast_moves_a_bill_only_under_two_settlement(planned):
    planned.on(AMENDED).settle()
    sums = planned.bills(AMENDED)
    assert abs(sums.total.twin - sums.total.birch) > 0.1


def test_an_interval_that_is_not_optimal_is_billed_at_the_wholesale_price(tmp_path):
    site = SmallSite(tmp_path, min_voltage=0.97)
    # In this hour, the reactive demand alone is too much for the feeder.
    site.demand.iloc[-6] *= 12
    site.write("demand.csv", site.demand)
    assert not site.plan().optimal
    assert "wholesale price is billed" in site.settle().warnings[0]
    bills = site.table("settlement").query("not_optimal")
    wholesale = site.price.price[bills.interval_start].to_numpy() / 1000
    assert (bills.real_time_dlmp - wholesale).abs().max() > 0.5
    np.testing.assert_allclose(bills.total + bills.rebate, bills.billed_kwh * wholesale)


def test_a_cap_below_the_floor_is_refused_with_its_line(planned):
    with (planned.path / "site.toml").open("a") as file:
        file.write("[billing]\nprice_cap = 0.1\nprice_floor = 0.2\n")
    ran = run("settle", planned, "--date", AMENDED, "--local")
    assert ran.code == 2
    assert "line " in ran.err
    assert "`price_cap` (0.1) is below `price_floor` (0.2). Raise the cap" in ran.err
    assert not (planned.store / "settlement").exists()


def test_a_later_edit_changes_no_old_bill(settled):
    before = settled.bills(AMENDED)
    settled.edit("feeder.csv", "0.18,0.03", "0.5,0.1")
    settled.edit(
        "site.toml", "tariff = 0.20", 'tariff = 0.1\ntariff_on = "import"\npower_factor = 1'
    )
    settled.edit("site.toml", "interval_minutes = 60", "interval_minutes = 15")
    settled.edit("households.csv", "ash,near", "ash,far")
    settled.edit("households.csv", "twin,far,,,", "renamed,far,twin,,")
    settled.edit("households.csv", "cedar,far,,,", "later,station,,,")
    warnings = " ".join(settled.on(AMENDED).settle().warnings)
    pd.testing.assert_frame_equal(settled.bills(AMENDED), before)
    assert "market.tariff was 0.2 and is 0.1" in warnings
    assert "billed where they were: ash, cedar and twin" in warnings


def test_an_override_changes_an_old_bill_for_good(settled):
    before = settled.bills(AMENDED)
    settled.on(AMENDED).settle(overrides={"market.tariff_on": "import"})
    settled.on(AMENDED).settle()
    after = settled.bills(AMENDED)
    assert after.tariff_kwh.cedar == after.import_kwh.cedar < before.tariff_kwh.cedar
    pd.testing.assert_series_equal(after.total, before.total)


def test_a_feeder_that_was_not_kept_is_warned_of(settled):
    next((settled.store / "feeders").glob("*/feeder.csv")).write_text("damaged")
    settled.edit("feeder.csv", "0.18,0.03", "0.2,0.03")
    assert "no copy of the old ones" in " ".join(settled.on(AMENDED).settle().warnings)


def test_a_joiner_at_a_new_aggregator_pays_the_nearest_ones_price(planned):
    planned.meter(planned.demand.assign(M7=1.0), planned.pv)
    planned.list_members(f"joiner,far,M7,{AMENDED},")
    planned.edit("households.csv", "until\n", "until,aggregator\n")
    planned.edit("households.csv", f"{AMENDED},", f"{AMENDED},,own")
    assert "joiner those of far" in " ".join(planned.on(AMENDED).settle().warnings)
    wide = planned.table("settlement").pivot(index="interval_start", columns="household")
    assert (wide.billed_price.joiner == wide.billed_price.birch).all()
    assert wide.billed_kwh.joiner.sum() == 23
    shown = Report(planned).data["households"]
    own = shown["prices"][shown["group"][shown["names"].index("joiner")]]
    np.testing.assert_allclose(own, wide.billed_price.birch, atol=1e-6)


@pytest.mark.slow
def test_a_backtest_bills_by_the_sites_rules_and_homes_see_the_cap(tmp_path):
    site = SmallSite(tmp_path, min_voltage=0.97)
    found = []
    for cap in (10, 0.11):
        result = fairfeeder.backtest(
            site.path, DAY, DAY, overrides=FAIR | {"billing.price_cap": cap}
        )
        assert f"rule metered, rebate energy, cap {cap}" in result.summary
        bills = site.table("settlement").query("policy == 'balanced'")
        np.testing.assert_allclose(
            bills.total + bills.rebate, bills.billed_kwh * bills.billed_price
        )
        found.append((bills.billed_price.max(), bills.billed_kwh.sum()))
    assert found[0][0] > found[1][0] == 0.11
    assert found[0][1] < found[1][1]


def test_check_tells_a_site_that_names_no_rule_of_the_choice(planned):
    assert "names no billing.rule" in run("check", planned).out
    assert "names no billing.rule" not in run("check", planned, "--set", "billing.rule=metered").out


@pytest.mark.slow
def test_a_backtest_bills_each_days_members_alone(planned):
    planned.list_members(f"ash,near,,{AMENDED},", without=["ash"])
    fairfeeder.backtest(planned.path, DAYS[0], AMENDED)
    for day in DAYS[:2]:
        planned_kwh, total = (
            planned.table(table, kind="backtest", date=day, household="ash")[column].abs().sum()
            for table, column in (("households", "power_kw"), ("settlement", "total"))
        )
        assert (planned_kwh > 0, total > 0) == (day == AMENDED, day == AMENDED)


def test_an_hour_of_the_next_auction_costs_the_operator_its_corrected_price(tmp_path):
    site = Community(tmp_path, DAY, DAY + timedelta(1))
    site.edit("site.toml", "Europe/Berlin", "Europe/Lisbon")
    site.plan()
    site.write("price.csv", site.price + 40)
    site.meter(1.3 * site.demand, site.pv)
    assert site.correct("20:00").run
    site.settle()
    planned = site.table("metrics", kind="day-ahead").wholesale_price
    np.testing.assert_allclose(site.table("operator").day_ahead_price - planned, [0] * 23 + [0.04])
