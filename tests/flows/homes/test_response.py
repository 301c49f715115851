"""Homes are offered one price and answer it in one way, in operation and in backtests."""

from datetime import timedelta

import numpy as np
import pytest

import fairfeeder
from fairfeeder.core.market.terms import Households, Rules
from fairfeeder.flows.homes.offer import Offer
from fairfeeder.flows.homes.response import HomeResponse
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.market import open_market
from fairfeeder.front import read_interval
from tests.support.device_sites import ZONE, DeviceSite
from tests.support.sites import DAY, SmallSite


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("tariff_on", ["consumption", "import"])
def test_undoing_a_response_gives_back_a_right_forecast(seed, tariff_on):
    random, count = np.random.default_rng(seed), 200
    demand_kw, pv_kw, device_kw, limit_kw = random.uniform(0, 6, (4, count))
    homes = Households(
        np.arange(count), demand_kw, pv_kw, np.full(count, 0.2), device_kw=device_kw - 3
    )
    offer = Offer(random.uniform(-0.03, 0.5, count), limit_kw, limit_kw, limit_kw / 3)
    response = HomeResponse(Rules(0.3, 0.1, tariff_on=tariff_on))
    did = response.to(offer, homes)
    assert (did.clipped_kw > 0.1).any()
    found = response.undone(offer, homes, did.consumption_kw, did.pv_kw, homes.device_kw)
    assert np.array(found) == pytest.approx(np.array([demand_kw, pv_kw]))


@pytest.mark.slow
def test_simulated_homes_answer_the_price_that_a_failed_hour_is_billed_at(tmp_path):
    site = SmallSite(tmp_path)
    contract = {"supply.mode": "contracted", "supply.contracted_kw": -5}
    fairfeeder.backtest(site.path, DAY, DAY, overrides=contract)
    bills = site.table("settlement", kind="backtest").query("policy == 'balanced'")
    ash = bills[
        (bills.household == "ash") & (bills.interval_start.dt.tz_convert(ZONE).dt.hour == 18)
    ]
    assert ash.not_optimal.item()
    assert ash.billed_price.item() == pytest.approx(0.096)
    # demand * (1 - elasticity * (price + tariff - retail) / retail)
    assert ash.billed_kwh.item() == pytest.approx(8 * (1 - 0.2 * (0.296 - 0.3) / 0.3))


@pytest.fixture
def clipped(tmp_path):
    """The noon meters show cedar held at its export limit, of a roof that was forecast at 32 kW."""
    site = SmallSite(tmp_path)
    site.write("pv.csv", site.pv * 4)
    site.edit("site.toml", "[market]", "max_voltage_pu = 1.02\n\n[market]")
    site.add("\n[real_time]\nresponding = true\n\n[envelopes]\nkept = true\n")
    site.plan()
    planned = site.table("households").pivot(index="interval_start", columns="household")
    site.meter(planned["consumption_kw"], planned["pv_kw"] * 0.99)
    return site


@pytest.mark.parametrize(("kept", "is_whole"), [(True, True), (False, False)])
def test_forecasts_do_not_learn_from_clipped_pv(clipped, kept, is_whole):
    site = load_site(clipped.path, {"envelopes.kept": kept})
    period, sources = site.period(DAY), open_sources(site, open_market(site).roster)
    noon_kw = sources.unprompted["pv"].read(period, period.end).values[12, 2]
    assert noon_kw == pytest.approx(32 if is_whole else 32 * 0.99)


def test_keys_for_backtests_change_no_live_amendment(clipped):
    planned = clipped.table("households").pivot(index="interval_start", columns="household")
    clipped.meter(planned["consumption_kw"] * 1.3, planned["pv_kw"])
    runs = [
        clipped.correct("12:00", draft=True, overrides={"envelopes.kept": False, **keys}).run
        for keys in ({}, {"backtest.people": "ignore"}, {"backtest.envelopes": True})
    ]
    first, *others = (
        clipped.table("households", run=run).drop(columns="run", errors="ignore") for run in runs
    )
    assert all(first.equals(other) for other in others)


@pytest.mark.slow
def test_a_backtest_runs_devices_only_while_their_home_is_a_member(tmp_path):
    site = DeviceSite(tmp_path, days_after=3)
    days = [DAY + timedelta(offset) for offset in range(3)]
    (tmp_path / "households.csv").write_text(
        f"household,bus,from,until\nash,near,,\nbirch,far,,{days[0]}\ncedar,far,{days[1]},\n"
    )
    assert fairfeeder.backtest(site.path, days[0], days[-1]).optimal
    did = site.table("device_readings", kind="backtest")
    on = did.groupby("household").interval_start.agg(lambda at: set(at.dt.tz_convert(ZONE).dt.date))
    assert on.to_dict() == {"ash": set(days), "birch": {days[0]}, "cedar": set(days[1:])}
    battery = did.query("device == 'cedar-battery' and policy == 'balanced'")
    assert battery.start_kwh.iloc[0] == 4


@pytest.mark.slow
def test_the_front_is_of_the_interval_as_it_is_planned(tmp_path):
    site = DeviceSite(tmp_path, min_voltage=0.982, days_before=6)
    site.meter(site.demand * np.random.default_rng(1).uniform(0.8, 1.3, site.demand.shape), site.pv)
    overrides = {"margins.confidence": 0.9}
    site.plan(overrides=overrides)
    found = read_interval(load_site(site.path, overrides), f"{DAY}T19:30").planned
    prices = site.table("prices")
    assert found.clear().chosen.dlmp == pytest.approx(
        prices.dlmp[prices.interval_start.dt.tz_convert(ZONE).dt.hour == 19].to_numpy()
    )
    assert found.households.device_kw.any()
    assert any(limit.margin > 0 for limit in found.clear().limits)


def test_whom_an_amendment_does_not_know_stays_as_planned_in_every_table(tmp_path):
    site = SmallSite(tmp_path)
    roster = (tmp_path / "households.csv").read_text()
    (tmp_path / "households.csv").write_text(roster.replace("ash,near\n", ""))
    site.plan()
    site.meter(site.demand * 1.5, site.pv)
    assert site.correct("12:00").run
    (tmp_path / "households.csv").write_text(roster)
    site.plan(replace=True)
    site.settle()
    prices = site.table("prices", in_force=True)
    assert prices.groupby("aggregator").run.nunique().to_dict() == {"far": 2, "near": 1}
    bills = site.table("settlement").merge(prices, on=["interval_start", "aggregator"])
    assert len(bills) == 72
    assert bills.real_time_dlmp.equals(bills.dlmp)
