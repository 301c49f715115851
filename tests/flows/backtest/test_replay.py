"""A backtest is operation, replayed: the same results, and no knowledge of what came later."""

from datetime import date, timedelta

import pandas as pd
import pytest

import fairfeeder
from tests.flows.backtest.streets import Street, assert_same

PLANS = ("prices", "allocations", "households", "metrics")

pytestmark = pytest.mark.slow


def operate(site, overrides):
    """Run the day for real, with meters that show the backtest's simulated readings."""
    readings = site.rows("readings").pivot(index="interval_start", columns="household")
    demand, pv = site.metered_demand.copy(), site.metered_pv.copy()
    demand.loc[readings.index] = readings["demand_kw"][demand.columns].to_numpy()
    pv.loc[readings.index] = readings["pv_kw"][pv.columns].to_numpy()
    site.meter(demand, pv)
    overrides = {**overrides, "real_time.responding": True}
    site.plan(overrides=overrides)
    runs = [fairfeeder.real_time(site.path, at, overrides=overrides).run for at in readings.index]
    site.settle(overrides=overrides)
    return [run is not None for run in runs]


def with_gaps(site):
    site.metered_demand.loc[site.moment("09:00") : site.moment("10:00"), "birch"] = None
    site.meter(site.metered_demand, site.metered_pv)


@pytest.mark.parametrize(
    ("day", "prepare", "overrides"),
    [
        (date(2024, 10, 27), with_gaps, {"real_time.reading_delay_minutes": 30}),
        (date(2024, 5, 23), Street.forecast_from_history, {}),
        (date(2024, 3, 31), lambda site: None, {"fairness.policy": "common-ascent"}),
    ],
    ids=["25 hours with late and missing readings", "history", "23 hours of common ascent"],
)
def test_a_backtested_day_equals_the_same_day_in_operation(tmp_path, day, prepare, overrides):
    site = Street(tmp_path, first=day)
    prepare(site)
    site.backtest(overrides=overrides)
    amended = operate(site, overrides)

    policy = overrides.get("fairness.policy", "balanced")
    assert 0 < sum(amended) < len(amended)
    assert site.rows("outcomes", policy=policy).reoptimised.tolist() == amended
    assert site.rows("limits", stage="real-time").kind.eq("min_voltage").any()
    for name in PLANS:
        planned, in_force = (site.rows(name, stage=stage) for stage in ("day-ahead", "real-time"))
        assert_same(planned, site.table(name, kind="day-ahead"))
        assert_same(in_force, site.table(name, in_force=True), 1e-5)
    for name in ("settlement", "operator"):
        assert_same(site.rows(name, policy=policy), site.table(name, kind="settlement"), 1e-5)


def interpolated(site):
    """The hour before the change is a gap, which only a later reading can fill."""
    site.metered_demand.loc[site.moment("11:00")] = None
    site.edit("site.toml", '"metered_demand.csv"', '"metered_demand.csv"\nmax_gap_minutes = 120')


@pytest.mark.parametrize("prepare", [lambda site: None, Street.forecast_from_history, interpolated])
def test_later_measurements_change_nothing_decided_before_them(tmp_path, prepare):
    site = Street(tmp_path, days=2)
    prepare(site)
    site.meter(site.metered_demand, site.metered_pv)
    before, moment = site.backtest(), site.moment("12:00")
    site.metered_demand.loc[moment:] *= 1.5
    site.metered_pv.loc[moment:] *= 0.5
    site.meter(site.metered_demand, site.metered_pv)
    after = site.backtest()

    def decided(result, name, stage, until):
        rows = site.rows(name, result, stage=stage)
        return rows[rows.interval_start <= until]

    for name in PLANS:
        # The interval that starts at the moment was decided then; so was all of the day's plan.
        for stage, until in (("real-time", moment), ("day-ahead", site.moment("23:00"))):
            assert_same(decided(after, name, stage, until), decided(before, name, stage, until), 0)
    soon = moment + timedelta(hours=1)
    changed, unchanged = (decided(run, "households", "real-time", soon) for run in (after, before))
    assert not changed.equals(unchanged)


def test_a_plan_knows_nothing_measured_after_gate_closure(tmp_path):
    site = Street(tmp_path)
    site.forecast_from_history()
    eve, plans = site.day - timedelta(1), []
    for changed_from in (None, "14:00", "13:00"):
        if changed_from:
            site.metered_demand.loc[site.moment(changed_from, eve) :] *= 1.3
            site.meter(site.metered_demand, site.metered_pv)
        site.backtest()
        plans.append(site.rows("households", stage="day-ahead"))
    assert plans[1].equals(plans[0])
    assert not plans[2].equals(plans[0])


def test_a_reading_longer_than_an_interval_is_not_known_until_it_ends(tmp_path):
    site = Street(tmp_path, noise=0)
    site.metered_demand.loc[site.moment("10:00") :] *= 1.5
    site.meter(site.metered_demand, site.metered_pv)
    site.backtest(overrides={"interval_minutes": 30})
    outcomes = site.rows("outcomes", policy="balanced")
    assert outcomes.interval_start[outcomes.reoptimised].min() == site.moment("11:00")


def test_a_day_is_the_same_in_any_backtest_that_holds_it(tmp_path):
    site = Street(tmp_path, days=5)
    site.forecast_from_history()
    site.backtest(policies=["efficient", "balanced"])
    among_others = site.rows("prices", policy="balanced")
    site.day = site.last = site.day + timedelta(3)
    site.backtest()
    alone = site.rows("prices")
    same_day = pd.Series(among_others.interval_start).isin(alone.interval_start)
    assert_same(among_others[same_day], alone, 0)
