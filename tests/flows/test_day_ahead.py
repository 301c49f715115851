from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from fairfeeder.core.market.results import COMPONENTS
from fairfeeder.flows.day_ahead import plan_day, validate_plan
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.planning.carry_over import CarryOver
from fairfeeder.flows.planning.making import Brief, make_plan
from fairfeeder.flows.site.inputs import pull_forecasts
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.market import open_market
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.readers.timegrid import delivery_days
from tests.support.cli import run
from tests.support.shared import shared_path
from tests.support.sites import DAY, SmallSite

EFFICIENT = {"fairness.policy": "efficient"}


@pytest.fixture
def site(tmp_path):
    return SmallSite(tmp_path, min_voltage=0.97)


def test_a_congested_day_is_cleared_at_its_limit(site):
    result = site.plan()
    metrics, limits, prices = (site.table(name) for name in ("metrics", "limits", "prices"))
    assert result.optimal
    assert list(metrics.status) == ["optimal"] * 24
    assert metrics.min_voltage_pu.min() == pytest.approx(0.97, abs=1e-6)
    binding = limits[limits.kind == "min_voltage"]
    assert list(binding.interval_start.dt.tz_convert("Europe/Berlin").dt.hour) == [17, 18, 19, 20]
    assert set(binding.bus) == {"far"}
    np.testing.assert_allclose(prices[list(COMPONENTS)].sum(axis=1), prices.dlmp, atol=1e-5)
    starts = ["cold", "previous-interval", "history"]
    assert list(metrics.started_from[[0, 1, 21]]) == starts
    assert "17:00-21:00: lower voltage limit at far" in result.summary


def test_a_shadow_price_is_what_more_room_is_worth_in_an_interval(tmp_path):
    site = SmallSite(tmp_path, minutes=15)
    welfare = []
    for limit_kw in (22.01, 22):
        site.plan(overrides={**EFFICIENT, "supply.max_import_kw": limit_kw})
        welfare.append(site.table("metrics").set_index("interval_start").welfare)
    shadow = site.table("limits").query("kind == 'import'").set_index("interval_start").shadow_price
    assert len(shadow) >= 12
    np.testing.assert_allclose((welfare[0] - welfare[1])[shadow.index] / 0.01, shadow, rtol=0.05)


def test_a_constant_hour_gives_the_same_prices_and_money_at_any_resolution(tmp_path):
    found = []
    for minutes in (60, 15):
        site = SmallSite(tmp_path / str(minutes), minutes=minutes, min_voltage=0.97)
        site.plan()
        site.meter(1.1 * site.demand, site.pv)
        site.settle()
        prices, metrics, bills = (site.table(t) for t in ("prices", "metrics", "settlement"))
        hourly = pd.Grouper(key="interval_start", freq="h")
        found.append(
            [
                prices.groupby([hourly, "aggregator"]).dlmp.agg(["min", "max"]),
                metrics.groupby(hourly)[["welfare", "efficient_welfare", "operator_surplus"]].sum(),
                bills.groupby([hourly, "household"])[["rebate", "total"]].sum(),
            ]
        )
    for hourly, quarterly in zip(*found, strict=True):
        np.testing.assert_allclose(quarterly, hourly, atol=1e-5)


def test_prices_depend_on_neither_the_start_nor_the_order_of_households(site):
    site.plan()
    cold = site.table("prices")
    fairfeeder.day_ahead(site.path, DAY - timedelta(1))
    (site.path / "households.csv").write_text("bus,household\nfar,cedar\nnear,ash\nfar,birch\n")
    site.write("demand.csv", site.demand.iloc[:, ::-1])
    site.plan()
    assert site.table("metrics").started_from[0] in ("previous-day", "history")
    pd.testing.assert_frame_equal(site.table("prices"), cold, atol=1e-5)


@pytest.mark.parametrize(("day", "hours"), [(date(2024, 3, 31), 23), (date(2024, 10, 27), 25)])
def test_days_of_a_clock_change(tmp_path, day, hours):
    site = SmallSite(tmp_path, day, minutes=30)
    site.plan()
    stamps = run("export", site, "metrics").csv().interval_start
    assert stamps.nunique() == 2 * hours
    assert {stamp[:10] for stamp in stamps} == {str(day)}
    assert {stamp[-6:] for stamp in stamps} == {"+01:00", "+02:00"}


@pytest.mark.parametrize(
    "overrides",
    [
        {"supply.mode": "islanded"},
        {"supply.mode": "contracted", "supply.contracted_kw": 9},
        {"market.utility": "log", "market.tariff": 0},
        {"market.utility": "s-shaped"},
        {"market.clearing": "auction"},
        {"fairness.basis": "households", "fairness.policy": "floor"},
        {"fairness.policy": "capped"},
        {"fairness.policy": "common-ascent"},
    ],
    ids=lambda overrides: "-".join(map(str, overrides.values())),
)
def test_every_kind_of_market_passes_validation(site, overrides):
    assert site.plan(overrides=overrides).optimal
    if "supply.mode" in overrides:
        wanted = overrides.get("supply.contracted_kw", 0)
        np.testing.assert_allclose(site.table("metrics").import_kw, wanted, atol=1e-4)


def test_an_interval_with_no_solution_does_not_cost_the_day(site):
    # Reactive demand is fixed, and in this hour it alone is too much for the feeder.
    site.demand.iloc[-6] *= 12
    site.write("demand.csv", site.demand)
    ran = run("day-ahead", site, "--date", DAY, "--local")
    assert ran.code == 3
    assert "18:00-19:00: infeasible" in ran.out
    assert list(site.table("metrics").status) == 18 * ["optimal"] + ["infeasible"] + 5 * ["optimal"]
    assert site.table("limits").broken.any()
    assert site.table("prices").energy.isna().sum() == 2


@pytest.mark.slow
def test_when_a_plan_is_decided_and_whether_it_is_in_force(site):
    opened, gate = load_site(site.path), datetime(2024, 5, 22, 12, tzinfo=UTC)

    def plan(hours_after_gate, **options):
        now = gate + timedelta(hours=hours_after_gate)
        return plan_day(opened, DAY, now=now, **options).run.record

    early, late, what_if = plan(-3), plan(2), plan(3, draft=True)
    assert (early.as_of, late.as_of) == (gate - timedelta(hours=3), gate)
    begun = plan(12)
    assert [run.draft for run in (early, late, what_if, begun)] == [False, False, True, True]
    assert set(site.table("prices", in_force=True).run) == {late.id}
    replacement = plan(13, replace=True)
    assert set(site.table("prices", in_force=True).run) == {replacement.id}


def test_a_repeated_request_stores_nothing_new(site):
    first, again = (plan_day(load_site(site.path), DAY, request="daily") for _ in range(2))
    assert again == first
    assert len(fairfeeder.list_runs(site.path)) == 1


def test_another_site_cannot_plan_over_this_one(site):
    site.plan()
    with pytest.raises(fairfeeder.InputError, match="a store of its own"):
        site.plan(overrides={"name": "other"}, replace=True)


def spoil_demand(site, value):
    site.demand = site.demand.astype(object)
    site.demand.iloc[30, 1] = value
    site.write("demand.csv", site.demand)


FAULTS = {
    "unknown key": (lambda s: s.edit("site.toml", "tariff", "tarif"), "site.toml, line 14"),
    "unknown bus": (lambda s: s.edit("households.csv", "near", "naer"), "households.csv, line 2"),
    "disconnected": (lambda s: s.edit("feeder.csv", "near,far", "isle,far"), "feeder.csv"),
    "duplicate": (
        lambda s: s.edit("households.csv", "cedar,far\n", "cedar,far\ncedar,far\n"),
        "households.csv, line 5",
    ),
    "missing hour": (lambda s: s.write("price.csv", s.price.drop(s.price.index[30])), "price.csv"),
    "infinite": (lambda s: spoil_demand(s, np.inf), "demand.csv, line 32"),
    "negative": (lambda s: spoil_demand(s, -2.0), "demand.csv, line 32"),
    "unknown unit": (lambda s: s.edit("site.toml", "EUR/MWh", "EUR/furlong"), "price.unit"),
}


@pytest.mark.parametrize("command", [("day-ahead", "--local"), ("check",)])
@pytest.mark.parametrize(
    "names",
    [
        *([name] for name in FAULTS),
        ["unknown key", "unknown bus", "duplicate", "missing hour", "negative"],
        ["disconnected", "infinite", "unknown unit"],
    ],
    ids="+".join,
)
def test_bad_input_is_listed_and_leaves_the_store_alone(site, command, names):
    for name in names:
        FAULTS[name][0](site)
    ran = run(*command, site, "--date", DAY)
    assert ran.code == 2
    for name in names:
        assert FAULTS[name][1] in ran.err
    assert not site.store.exists()


@pytest.mark.parametrize("command", [("day-ahead", "--local"), ("check",)])
def test_a_site_past_the_size_limits_is_refused(site, command, monkeypatch):
    monkeypatch.setattr("fairfeeder.flows.site.market.MAX_NODES", 2)
    rows = "".join(f"h{i},far,a{i}\n" for i in range(5001))
    (site.path / "households.csv").write_text("household,bus,aggregator\n" + rows)
    ran = run(*command, site, "--date", DAY)
    assert ran.code == 2
    assert "households.csv: It has 5,001 aggregators; the limit is 5,000." in ran.err
    assert "feeder.csv: The feeder has 3 nodes; the limit is 2." in ran.err


def test_a_date_outside_the_data(site):
    ran = run("day-ahead", site, "--date", "2024-06-01", "--local")
    assert ran.code == 2
    assert all(f"{name}.csv" in ran.err for name in ("demand", "pv", "price"))
    assert not site.store.exists()


def test_a_store_that_cannot_be_made(site):
    ran = run("day-ahead", site, "--date", DAY, "--local", "--set", "store=feeder.csv/store")
    assert ran.code == 2
    assert "feeder.csv is not a folder" in ran.err


@pytest.mark.slow
def test_every_hour_of_the_measured_site_matches_its_confirmed_answer(tmp_path):
    folder, scratch = shared_path("sites/measured-37"), {"store": tmp_path}
    for day in pd.date_range("2024-04-30", periods=40).date:
        assert fairfeeder.day_ahead(folder, day, overrides=scratch).optimal
    found = fairfeeder.load_table(folder, "prices", in_force=True, overrides=scratch)
    expected = pd.read_csv(folder / "expected/clearing.csv", parse_dates=["interval_start"])
    both = expected.merge(found, on=["interval_start", "aggregator"], suffixes=("_expected", ""))
    assert found.interval_start.nunique() == 960
    assert len(both) == len(expected)
    for column in ("dlmp", "efficient_dlmp"):
        np.testing.assert_allclose(both[column], both[f"{column}_expected"], atol=2e-4)


@pytest.mark.slow
def test_every_full_day_of_a_measured_year_clears_and_validates(tmp_path):
    site = load_site(shared_path("sites/year-lv"), parse_overrides([f"store={tmp_path}"]))
    market = open_market(site)
    year = delivery_days(date(2016, 8, 2), date(2017, 7, 30), "Europe/Berlin", 60)
    forecast = pull_forecasts(open_sources(site, market.roster), year, year.start)
    days, start = [], None
    for day in pd.date_range("2016-08-02", "2017-07-30").date:
        given = forecast.during(site.period(day))
        days.append(make_plan(market, Brief(given, carried=CarryOver([start]))))
        start = days[-1].intervals[-1].warm_start
    assert {len(plan.intervals) for plan in days} == {23, 24, 25}
    intervals = tuple(interval for plan in days for interval in plan.intervals)
    tables = validate_plan(market, Plan(forecast, forecast, intervals)).tables
    assert tables["metrics"]["status"].unique().to_pylist() == ["optimal"]


def test_a_limit_shared_with_an_idle_spur_is_named_at_the_bus_with_homes(tmp_path):
    site = SmallSite(tmp_path, min_voltage=0.97)
    site.edit(
        "feeder.csv", "station,near", "end,tip,0.1,0.02,90\nfar,end,0.1,0.02,90\nstation,near"
    )
    site.plan()
    assert set(site.table("limits").query("kind == 'min_voltage'").bus) == {"far"}
