from datetime import date

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from fairfeeder.flows.checking.check import amend_plan, check_plan
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.planning.making import Brief, make_plan
from fairfeeder.flows.real_time import monitor
from fairfeeder.flows.site.inputs import pull_forecasts, pull_readings
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.market import open_market
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.flows.stored.recall import recall_day
from fairfeeder.storage.in_force import day_ahead_in_force
from tests.support.cli import run
from tests.support.sites import DAY, SharedSite, SmallSite

RESPONDING = {"real_time.responding": True}


def local(clock, day=DAY):
    return pd.Timestamp(f"{day} {clock}", tz="Europe/Berlin")


def ash(site, **selectors):
    homes = site.table("households", **selectors).query("household == 'ash'")
    return homes.demand_forecast_kw.to_numpy()


def record(site, result):
    return load_site(site.path).store.run(result.run).record


def triggering_hours(site, *overrides):
    """Check a planned day at every hour, amending nothing."""
    opened = load_site(site.path, parse_overrides(overrides))
    day = recall_day(opened, day_ahead_in_force(opened.store, site.day))
    period = day.in_force.forecast.period
    readings = pull_readings(open_sources(opened, day.market.roster), period, period.end)
    verdicts = (
        check_plan(day.market, day.in_force, at, readings, day.in_force.uncorrected)
        for at in period.starts
    )
    return [hour for hour, verdict in enumerate(verdicts) if verdict.triggers]


def test_a_small_error_is_recorded_and_changes_nothing(site):
    site.meter(1.02 * site.demand, site.pv)
    ran = run("real-time", site, "--at", f"{DAY}T18:00", "--local")
    assert ran.code == 0
    assert f"Nothing triggered, so plan {site.planned} stands." in ran.out
    assert len(fairfeeder.list_runs(site.path)) == 1
    check = site.table("checks").iloc[0]
    assert (check.as_of, check.outcome, check.plan) == (local("18:00"), "unchanged", site.planned)


def test_a_large_error_amends_the_future_alone_and_fades(site):
    before = site.table("prices")
    site.meter(1.3 * site.demand, site.pv)
    result = site.correct("16:00")
    assert record(site, result).amends == site.planned
    assert record(site, result).as_of == local("16:00")
    assert record(site, result).triggers[0].startswith("Readings for 15:00-16:00 put demand at")
    assert record(site, result).triggers[0].endswith("a deviation of 30%.")
    growth = ash(site, run=result.run) / ash(site, run=site.planned)[16:]
    np.testing.assert_allclose(growth, [1.3, 1.225, 1.15, 1.075, 1, 1, 1, 1])
    assert set(site.table("metrics").started_from) == {"plan"}
    assert list(site.table("readings").demand_kw) == pytest.approx([5.2, 3.9, 6.5])
    after = site.table("prices", in_force=True)
    assert list(after.run) == 32 * [site.planned] + 16 * [result.run]
    pd.testing.assert_frame_equal(after.drop(columns="run")[:32], before[:32])
    assert after.dlmp[36] > before.dlmp[36] + 0.01
    assert site.table("checks").run[0] == result.run


def test_an_interval_that_has_begun_is_left_alone(site):
    site.meter(1.3 * site.demand, site.pv)
    site.correct("16:20")
    assert site.table("metrics").interval_start[0] == local("17:00")
    assert "No interval of the day is still to come" in site.correct("23:20").summary


def test_readings_of_intervals_not_yet_ended_are_not_seen(site):
    site.demand.loc[local("16:00") :] *= 2
    site.meter(site.demand, site.pv)
    assert site.correct("16:59").run is None
    assert site.correct("17:00", overrides={"real_time.reading_delay_minutes": 5}).run is None
    assert site.correct("17:00").run


def test_one_aggregator_triggers_though_the_feeder_is_on_forecast(site):
    site.meter(site.demand + np.array([1.0, -1.0, 0.0]), site.pv)
    (trigger,) = record(site, site.correct("03:00")).triggers
    assert "aggregator near above the plan's forecast by 1.0 kW, a deviation of 25%" in trigger


def test_the_feeder_triggers_though_each_aggregator_is_below_the_floor(site):
    site.meter(1.2 * site.demand, site.pv)
    assert site.correct("03:00", overrides={"real_time.floor_kw": 2.5}).run is None
    result = site.correct("03:00", overrides={"real_time.floor_kw": 2})
    assert "the feeder above the plan's forecast by 2.4 kW" in record(site, result).triggers[0]


def test_a_shortfall_of_pv_triggers_and_makes_none_at_night(site):
    site.meter(site.demand, 0.5 * site.pv)
    assert (
        "demand less PV at aggregator far above" in record(site, site.correct("13:00")).triggers[0]
    )
    pv = site.table("households").query("household == 'cedar'").pv_forecast_kw.to_numpy()
    planned = site.pv.cedar.to_numpy()[-11:]
    np.testing.assert_allclose(pv, planned * [0.5, 0.625, 0.75, 0.875, *[1] * 7])


def test_a_limit_triggers_whatever_the_threshold(site):
    site.meter(1.15 * site.demand, site.pv)
    lax = {"real_time.threshold": 5}
    assert site.correct("03:00", overrides=lax).run is None
    assert site.correct("18:00", overrides={**lax, "real_time.voltage_margin_pu": 0.01}).run is None
    result = site.correct("18:00", overrides=lax)
    assert "18:00-19:00, the voltage at far is 0.96" in record(site, result).triggers[0]
    assert site.table("metrics").min_voltage_pu.min() == pytest.approx(0.97, abs=1e-6)


@pytest.mark.parametrize(
    ("rating", "overrides", "words"),
    [("32", {}, "station-near carries"), ("200", {"supply.max_import_kw": 22}, "the import is")],
)
def test_current_and_supply_limits_trigger_too(tmp_path, rating, overrides, words):
    site = SmallSite(tmp_path)
    site.edit("feeder.csv", "200", rating)
    site.plan(overrides=overrides)
    lax = {**overrides, "real_time.threshold": 5}
    site.meter(1.02 * site.demand, site.pv)
    assert site.correct("19:00", overrides=lax).run is None
    site.meter(1.08 * site.demand, site.pv)
    assert words in record(site, site.correct("19:00", overrides=lax)).triggers[0]


def test_a_newer_forecast_triggers_once_and_is_not_counted_twice(site):
    site.write("demand.csv", 1.3 * site.demand)
    site.meter(1.3 * site.demand, site.pv)
    result = site.correct("10:00")
    assert any("Newer forecasts" in trigger for trigger in record(site, result).triggers)
    np.testing.assert_allclose(ash(site, run=result.run), 1.3 * ash(site, run=site.planned)[10:])
    assert site.correct("11:00").run is None


def test_a_correction_is_not_mistaken_for_a_newer_forecast(site):
    site.meter(1.3 * site.demand, site.pv)
    assert site.correct("03:00").run
    assert site.correct("04:00").run is None


def test_a_meter_that_comes_back_to_life_is_planned_for(tmp_path):
    site = SmallSite(tmp_path)
    site.write("demand.csv", site.demand.assign(ash=0.0))
    site.plan()
    site.correct("03:00")
    np.testing.assert_allclose(ash(site)[:5], [4, 3, 2, 1, 0])


def test_repeated_and_reordered_checks_do_no_harm(site):
    site.meter(1.3 * site.demand, site.pv)
    amended = site.correct("15:30").run
    for clock in ("15:30", "12:00", "15:45"):
        assert site.correct(clock).run is None
    assert list(fairfeeder.list_runs(site.path).run) == [site.planned, amended]
    assert list(site.table("checks").outcome) == ["amended", "unchanged"]


def test_the_monitor_reports_and_amends_nothing(site):
    site.meter(1.3 * site.demand, site.pv)
    at = local("16:00").to_pydatetime()
    assert monitor(load_site(site.path), at).triggers
    assert list(site.table("checks").outcome) == ["triggered"]
    assert len(fairfeeder.list_runs(site.path)) == 1
    site.correct("16:00")
    assert monitor(load_site(site.path), at).triggers == ()
    assert list(site.table("checks").outcome) == ["amended"]


@pytest.mark.parametrize("fault", ["late", "partial", "absent", "no pv"])
def test_missing_readings_warn_and_leave_the_plan(site, fault):
    demand = 1.5 * site.demand
    site.meter(demand[: local("12:00")] if fault == "late" else demand, site.pv)
    if fault == "partial":
        site.meter(demand.drop(columns="birch"), site.pv)
    if fault in ("absent", "no pv"):
        (site.path / f"metered_{'demand' if fault == 'absent' else 'pv'}.csv").unlink()
    ran = run("real-time", site, "--at", f"{DAY}T16:00", "--local")
    assert ran.code == 0
    assert "Warning: Readings for 2024-05-23 15:00 +02:00 are missing" in ran.err
    assert len(fairfeeder.list_runs(site.path)) == 1


def test_a_few_missing_readings_count_as_on_forecast(site):
    site.meter(1.5 * site.demand.drop(columns="ash"), site.pv)
    result = site.correct("03:00", overrides={"real_time.min_coverage": 0.6})
    assert "missing for 1 of 3 households" in result.warnings[0]
    assert list(site.table("allocations").demand_forecast_kw[:2]) == pytest.approx([12, 4])


def test_the_forecast_files_may_be_gone(site):
    (site.path / "demand.csv").unlink()
    site.meter(1.3 * site.demand, site.pv)
    result = site.correct("16:00")
    assert "There is no newer forecast" in result.warnings[0]
    assert ash(site, run=result.run)[0] == pytest.approx(5.2)


def test_with_no_plan_one_is_made(tmp_path):
    site = SmallSite(tmp_path)
    site.meter(1.3 * site.demand, site.pv)
    assert "The day had no day-ahead plan" in site.correct("16:00").summary
    runs = fairfeeder.list_runs(site.path)
    assert list(runs.kind) == ["day-ahead", "real-time"]
    assert not runs.draft.any()


def test_a_draft_is_never_in_force(site):
    site.meter(1.3 * site.demand, site.pv)
    assert site.correct("16:00", draft=True).draft
    assert set(site.table("prices", in_force=True).run) == {site.planned}
    assert site.table("checks").empty


def test_it_needs_measurements(site):
    text = (site.path / "site.toml").read_text()
    (site.path / "site.toml").write_text(text.split("[measurements")[0])
    ran = run("real-time", site, "--at", f"{DAY}T16:00")
    assert ran.code == 2
    assert "Add [measurements.demand]" in ran.err


def test_a_responding_home_s_error_is_seen_through_the_price(site):
    site.meter_the_plan()
    metered = site.table("households").pivot(index="interval_start", columns="household")
    site.meter(1.3 * metered["consumption_kw"], metered["pv_kw"])
    site.correct("19:00", overrides=RESPONDING)
    assert ash(site)[0] == pytest.approx(1.3 * 8)


def test_an_island_that_sheds_all_demand_keeps_its_forecast(tmp_path):
    site = SmallSite(tmp_path)
    site.plan(overrides={"supply.mode": "islanded"})
    assert site.table("households").consumption_kw[:9].max() < 1e-6
    site.meter_the_plan()
    assert triggering_hours(site, "supply.mode=islanded", "real_time.responding=true") == []
    assert 3 in triggering_hours(site, "supply.mode=islanded")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "day"),
    [
        ("measured-37", date(2024, 5, 12)),
        ("measured-37", date(2024, 5, 23)),
        ("year-lv", date(2016, 10, 30)),
    ],
)
def test_triggers_on_measured_homes(tmp_path, name, day):
    site = SharedSite(tmp_path, name, day)
    site.plan()
    demand, pv = site.forecast()
    for demand_share, pv_share in [(1.02, 1.02), (0.98, 1.02), (1.02, 0.98)]:
        site.meter(demand_share * demand, pv_share * pv)
        assert triggering_hours(site) == []
    for share in (1.3, 0.7):
        site.meter(share * demand, share * pv)
        assert triggering_hours(site) == list(range(1, len(demand)))
    site.meter_the_plan()
    assert triggering_hours(site, "real_time.responding=true") == []
    if site.table("limits").kind.ne("budget").any():
        assert triggering_hours(site) != []


@pytest.mark.slow
@pytest.mark.parametrize(("day", "minutes"), [(date(2024, 10, 27), 60), (DAY, 30)])
def test_a_replay_in_memory_equals_the_day_run_through_the_store(tmp_path, day, minutes):
    site = SmallSite(tmp_path, day, minutes, min_voltage=0.97)
    noise = np.random.default_rng(0).uniform(0.8, 1.25, site.demand.shape)
    site.meter(site.demand * noise, site.pv * noise[:, :1])
    opened = load_site(site.path)
    market, period = open_market(opened), opened.period(day)
    sources = open_sources(opened, market.roster)
    forecast = pull_forecasts(sources, period, opened.gate_closure(day))
    readings = pull_readings(sources, period, period.end)
    plan = make_plan(market, Brief(forecast))
    site.plan()
    for at in period.starts[-9:].to_pydatetime():
        verdict = check_plan(market, plan, at, readings, forecast)
        if verdict.triggers:
            plan = plan.overlaid(amend_plan(market, plan, verdict))
        assert bool(fairfeeder.real_time(site.path, at).run) == bool(verdict.triggers)
    stored = site.table("prices", in_force=True)
    assert stored.run.nunique() > 2
    replayed = np.concatenate([interval.publish().dlmp for interval in plan.intervals])
    np.testing.assert_allclose(stored.dlmp, replayed, atol=1e-6)
