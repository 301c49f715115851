"""A backtest is operation, replayed: the same results, and no knowledge of what came later."""

from datetime import timedelta

import pandas as pd
import pytest

from tests.flows.backtest.streets import Street, assert_same

PLANS = ("prices", "allocations", "households", "metrics")

pytestmark = pytest.mark.slow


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
