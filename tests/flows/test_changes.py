"""Households, settings and plans that change between the plan, its amendments and its bills."""

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.site.inputs import pull_forecasts
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.market import open_market
from fairfeeder.flows.site.overrides import parse_overrides
from tests.reports.pages import Report
from tests.support.cli import run
from tests.support.sites import DAY, SmallSite

TOO_HIGH = {"feeder.source_voltage_pu": 1.07}


def test_changed_settings_are_named(site):
    changes = {"market.power_factor": 0.8, "supply.max_import_kw": 90, "real_time.threshold": 0.2}
    (checked,) = site.correct("16:00", overrides=changes).warnings
    assert checked.endswith(
        "supply.max_import_kw was not set and is 90.0; market.power_factor was 0.95 and is 0.8."
    )
    site.edit("site.toml", "tariff = 0.20", "tariff = 0.20\npower_factor = 0.8")
    (billed,) = site.settle().warnings
    assert f"settings of run {site.planned}: market.power_factor was 0.95 and is 0.8." in billed


def test_a_household_that_moved_is_billed_where_it_was_and_named(site):
    site.edit("households.csv", "birch,far", "birch,near")
    (warning,) = site.settle().warnings
    assert "billed where they were: birch" in warning
    assert set(site.table("settlement").query("household == 'birch'").aggregator) == {"far"}


@pytest.mark.slow
def test_bills_from_a_plan_that_is_not_optimal_cannot_be_missed(tmp_path):
    site = SmallSite(tmp_path, min_voltage=0.97)
    evening = pd.Timestamp(f"{DAY} 22:00+02:00")
    # Reactive demand cannot be shed, so this hour is infeasible until it is amended.
    site.write("demand.csv", site.demand.mul(np.where(site.demand.index == evening, 40, 1), axis=0))
    ran = run("day-ahead", site, "--date", DAY, "--local")
    assert (ran.code, "wholesale price is billed in their place" in ran.out) == (3, True)
    site.write("demand.csv", site.demand)
    assert site.correct("21:00").optimal

    ran = run("settle", site, "--date", DAY, "--local")
    assert ran.code == 3
    assert ran.out.splitlines()[2].endswith("22:00-23:00: the plan is NOT optimal")
    assert list(site.table("settlement").query("not_optimal").interval_start) == [evening] * 3
    assert fairfeeder.list_runs(site.path).not_optimal.iloc[-1] == 1
    report = Report(site)
    assert "Check these bills: the market did not clear for 1 hour." in report.text
    assert 'class="verdict bad"' in report.markup

    site.plan(replace=True)
    assert "has since replaced this day-ahead run" in Report(site, "--kind", "settlement").text
    assert site.settle().optimal


def test_an_amendment_made_on_wrong_settings_can_be_replaced(site):
    site.meter(1.3 * site.demand, site.pv)
    wrong = site.correct("22:00", overrides=TOO_HIGH)
    assert not site.settle().optimal
    site.meter(site.demand, site.pv)
    assert site.correct("22:00", replace=True).warnings == (
        "The day is settled. Settle it again to bill this amendment.",
    )
    assert site.settle().optimal
    bills = site.table("settlement")
    np.testing.assert_allclose(bills.real_time_dlmp, bills.day_ahead_dlmp, atol=1e-6)
    listed = next(line for line in run("runs", site).out.splitlines() if wrong.run in line)
    assert listed.split()[5] == "replaced"


def test_history_forecasts_look_through_the_response_to_prices(tmp_path):
    site = SmallSite(tmp_path, min_voltage=0.97)
    site.price.iloc[[35, 36], 0] = [-5, -50]
    site.write("price.csv", site.price)
    site.plan()
    site.meter(1.3 * site.demand, site.pv)
    assert site.correct("17:00").run
    prices = site.table("prices", in_force=True).pivot(index="interval_start", columns="aggregator")
    paid = prices["dlmp"][["near", "far", "far"]].to_numpy()
    demand = 1.3 * site.demand[24:] * (1 + 0.2 * (1 - (paid + 0.2) / 0.3))
    pv = site.pv[24:] * np.clip(1 + paid[:, 2:] / 0.01, 0, 1)
    assert pv.cedar.iloc[12] == 0 < pv.cedar.iloc[11] < 6
    site.meter(demand, pv)

    history = [f'forecasts.{name}={{source="history"}}' for name in ("demand", "pv")]
    opened = load_site(site.path, parse_overrides([*history, "real_time.responding=true"]))
    sources, day = open_sources(opened, open_market(opened).roster), opened.period(DAY)
    sources.forecasts.pop("price")
    forecast = pull_forecasts(sources, day.shifted(24, 24), day.end)
    np.testing.assert_allclose(forecast.demand_kw, 1.3 * site.demand[24:])
    np.testing.assert_allclose(forecast.pv_kw[:, 2], site.pv.cedar[24:])


@pytest.mark.parametrize(
    "supply",
    [{"supply.mode": "islanded"}, {"supply.mode": "contracted", "supply.contracted_kw": 9}],
)
def test_a_fixed_supply_that_is_missed_triggers_whatever_the_threshold(tmp_path, supply):
    site = SmallSite(tmp_path)
    site.plan(overrides=supply)
    lax = {**supply, "real_time.threshold": 5, "real_time.floor_kw": 0}
    site.meter(1.02 * site.demand, 0.98 * site.pv)
    assert site.correct("12:00", overrides=lax).run is None
    site.meter(1.09 * site.demand, site.pv)
    assert site.correct("12:00", overrides=lax).run
    assert "against a fixed supply of" in site.table("checks").triggers[0]
