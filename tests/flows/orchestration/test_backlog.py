from datetime import UTC, date, datetime, timedelta

import pytest

from fairfeeder.flows.day_ahead import plan_day
from fairfeeder.flows.orchestration import backlog
from fairfeeder.flows.settlement import settle_day
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.overrides import parse_overrides
from tests.deployments.live import ONE_DAY
from tests.support.sites import SmallSite

AT_ONCE = timedelta(0)


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


@pytest.mark.parametrize(
    ("gate", "tomorrow"),
    [
        ("2024-03-30 13:00", date(2024, 3, 31)),
        ("2024-03-31 12:00", date(2024, 4, 1)),
        ("2024-10-26 12:00", date(2024, 10, 27)),
        ("2024-10-27 13:00", date(2024, 10, 28)),
    ],
)
def test_tomorrow_falls_due_at_two_by_the_local_clock(tmp_path, gate, tomorrow):
    site, today = load_site(SmallSite(tmp_path).path), tomorrow - ONE_DAY
    assert backlog.days_to_plan(site, utc(gate) - timedelta(seconds=1), AT_ONCE) == [today]
    assert backlog.days_to_plan(site, utc(gate), AT_ONCE) == [today, tomorrow]
    assert backlog.days_to_plan(site, utc(gate), timedelta(minutes=15)) == [today]


@pytest.mark.parametrize("due", ["2024-03-31 04:00", "2024-10-27 05:00"])
def test_yesterday_falls_due_at_six_by_the_local_clock(tmp_path, due):
    site = load_site(SmallSite(tmp_path).path, parse_overrides(["schedule.catch_up_days=1"]))
    assert backlog.days_past_settlement(site, utc(due) - timedelta(seconds=1), AT_ONCE) == []
    assert backlog.days_past_settlement(site, utc(due), AT_ONCE) == [utc(due).date() - ONE_DAY]


def test_both_repeated_hours_have_their_own_start(tmp_path):
    site = load_site(SmallSite(tmp_path).path)
    for hour in ("00", "01"):
        assert backlog.interval_start(site, utc(f"2024-10-27 {hour}:59")) == utc(
            f"2024-10-27 {hour}:00"
        )


def test_only_days_since_the_site_was_first_served_are_planned_afterwards(live):
    site, now = live.site, datetime.now(UTC)
    plan_day(site, live.day - 6 * ONE_DAY)
    assert backlog.days_to_plan(site, now, AT_ONCE) == [live.day]
    plan_day(site, live.day - 3 * ONE_DAY, request=backlog.SCHEDULED)
    plan_day(site, live.day - 2 * ONE_DAY, draft=True)
    plan_day(site, live.day - ONE_DAY)
    assert backlog.days_to_plan(site, now, AT_ONCE) == [live.day, live.day - 2 * ONE_DAY]
    assert backlog.days_out_of_reach(site, now) == []
    forgetful = load_site(live.path, parse_overrides(["schedule.catch_up_days=0"]))
    assert backlog.days_to_plan(forgetful, now, AT_ONCE) == [live.day]
    assert backlog.days_out_of_reach(forgetful, now) == [live.day - 2 * ONE_DAY]


def test_an_early_plan_is_replaced_at_gate_closure_and_only_once(live):
    site, tomorrow, now = live.site, live.day + ONE_DAY, datetime.now(UTC)
    gate = site.gate_closure(tomorrow)
    early = plan_day(site, tomorrow, request=backlog.plan_request(site, tomorrow, now)).run
    assert backlog.final_plan(site, tomorrow, gate) is None
    assert backlog.final_plan(site, tomorrow, site.period(tomorrow).start) == early
    slow_clock = gate - timedelta(seconds=2)
    request = backlog.plan_request(site, tomorrow, slow_clock)
    final = plan_day(site, tomorrow, request=request, now=slow_clock).run
    assert backlog.final_plan(site, tomorrow, gate) == final != early


def test_bills_made_before_the_day_ended_are_made_again(live):
    site = live.site
    plan_day(site, live.day)
    assert "not over" in backlog.reason_not_to_settle(site, live.day, datetime.now(UTC))
    settle_day(site, live.day)
    assert backlog.reason_not_to_settle(site, live.day, datetime.now(UTC) + ONE_DAY) is None


def test_a_day_is_billed_again_when_readings_come_or_are_corrected(live):
    site, day, now = live.site, live.day - ONE_DAY, datetime.now(UTC)
    starts = site.period(day).starts
    assert "no plan" in backlog.reason_not_to_settle(site, day, now)
    plan_day(site, day)
    live.meter(live.demand.drop(starts[10:20]), live.pv)
    assert backlog.missing_readings(settle_day(site, day).run) == 30
    assert "already settled" in backlog.reason_not_to_settle(site, day, now)
    live.meter(live.demand.drop(starts[:20]), live.pv)
    assert "already settled" in backlog.reason_not_to_settle(site, day, now)
    live.meter(live.demand.drop(starts[:15]), live.pv)
    assert backlog.reason_not_to_settle(site, day, now) is None
    assert backlog.missing_readings(settle_day(site, day).run) == 15
    assert "already settled" in backlog.reason_not_to_settle(site, day, now)
    live.demand.loc[starts[22], "ash"] += 0.001
    live.meter(live.demand.drop(starts[:15]), live.pv)
    assert backlog.reason_not_to_settle(site, day, now) is None


def test_a_day_is_billed_again_when_its_measured_prices_come(live):
    keys = ["measurements.price.path=imbalance.csv", "measurements.price.unit=EUR/MWh"]
    site, day, now = (
        load_site(live.path, parse_overrides(keys)),
        live.day - ONE_DAY,
        datetime.now(UTC),
    )
    plan_day(site, day)
    settle_day(site, day)
    assert "already settled" in backlog.reason_not_to_settle(site, day, now)
    live.write("imbalance.csv", 2 * live.price)
    assert backlog.reason_not_to_settle(site, day, now) is None
