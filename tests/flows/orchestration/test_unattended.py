"""The unattended flows, run in this process against a real server."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from prefect.flow_engine import run_flow
from prefect.states import Pending, Scheduled

from fairfeeder.flows.day_ahead import plan_day
from fairfeeder.flows.orchestration import backlog, prefect_flows
from fairfeeder.flows.site import inputs
from fairfeeder.forecasts.interface import SourceUnavailableError
from tests.deployments.live import ONE_DAY


@pytest.fixture
def start(live, client):
    def start(flow, scheduled=None, early=False, **parameters):
        parameters["site"] = str(live)
        state = Scheduled(scheduled_time=scheduled or datetime.now(UTC))
        run = client.create_flow_run(flow, parameters=parameters, state=state)
        if early:
            client.set_flow_run_state(run.id, Pending(), force=True)
            run = client.read_flow_run(run.id)
        run_flow(flow, flow_run=run, parameters=parameters, return_type="state")
        return client.read_flow_run(run.id)

    return start


def test_late_runs_do_their_own_day_once(live, start, webhook):
    day = live.day - 3 * ONE_DAY
    gate = live.site.gate_closure(day)
    morning = live.site.settings.schedule.settlement_of(day, live.zone)
    assert start(prefect_flows.settlement, morning).state_name == "Skipped"
    for flow, moment in [(prefect_flows.day_ahead, gate), (prefect_flows.settlement, morning)]:
        first, again = start(flow, moment), start(flow, moment)
        assert (first.state_name, again.state_name) == ("Completed", "Skipped")
        assert first.name == f"{live.name} {day}"
        assert live.days(flow.name) == [-3]
    assert webhook.posts == []


@pytest.mark.parametrize("name", ["day_ahead", "monitor", "settlement", "catch_up"])
def test_a_run_that_prefect_starts_early_waits_for_its_time(live, start, monkeypatch, name):
    waited = []

    class Clock(datetime):
        @classmethod
        def now(cls, zone):
            return due - timedelta(seconds=30 - sum(waited))

    due = datetime.now(UTC) + timedelta(seconds=30)
    monkeypatch.setattr(prefect_flows, "datetime", Clock)
    monkeypatch.setattr(prefect_flows, "time", SimpleNamespace(sleep=waited.append))
    assert start(getattr(prefect_flows, name), due, early=True).state.is_completed()
    assert waited == [30]


def test_a_run_brought_forward_by_hand_does_not_wait_or_take_the_gates_place(live, start):
    start(prefect_flows.day_ahead, live.site.gate_closure(live.day + ONE_DAY), early=True)
    (plan,) = live.records("day-ahead")
    assert (plan.day, plan.request) == (live.day + ONE_DAY, None)


def test_stale_runs_change_nothing(live, start, webhook):
    live.edit("site.toml", "max_delay_minutes = 60", "max_delay_minutes = 5")
    live.plan()
    live.meter(1.3 * live.demand, live.pv)
    stale = datetime.now(UTC) - timedelta(minutes=6)
    assert start(prefect_flows.monitor, stale).state_name == "Skipped"
    assert start(prefect_flows.real_time, at=stale).state_name == "TooLate"
    assert start(prefect_flows.catch_up, stale - ONE_DAY).state_name == "Skipped"
    assert (live.records("real-time"), live.site.store.checks().num_rows) == ([], 0)
    assert webhook.states() == [("real-time", "TooLate")]


@pytest.mark.parametrize(("factor", "state"), [(1.02, "Completed"), (1.3, "Deviation")])
def test_the_monitor_checks_as_of_its_scheduled_time(live, start, factor, state):
    live.plan()
    live.meter(factor * live.demand, live.pv)
    at = datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=3)
    assert start(prefect_flows.monitor, at).state_name == state
    assert live.site.store.checks()["as_of"].to_pylist() == [at]
    assert live.records("real-time") == []


def test_a_day_with_no_plan_gets_one(live, start):
    assert start(prefect_flows.monitor).state_name == "Deviation"
    assert start(prefect_flows.real_time).state_name == "Unchanged"
    assert [record.request for record in live.records("day-ahead")] == [backlog.SCHEDULED]


def test_catch_up_plans_and_bills_the_days_of_an_outage(live, start, webhook):
    live.edit("site.toml", "[schedule]", "[schedule]\ncatch_up_days = 2")
    plan_day(live.site, live.day - 5 * ONE_DAY, request=backlog.SCHEDULED)
    state = start(prefect_flows.catch_up).state
    assert f"2 days from {live.day - 4 * ONE_DAY} to {live.day - 3 * ONE_DAY}" in state.message
    assert start(prefect_flows.catch_up).state.message == "Nothing is overdue."
    assert (live.days("day-ahead"), live.days("settlement")) == ([-5, -2, -1, 0], [-2, -1])
    assert webhook.states() == [("catch-up", "DaysMissed")]


def test_late_readings_are_billed_as_they_come(live, start, webhook):
    yesterday = live.site.period(live.day - ONE_DAY).starts
    live.plan()
    plan_day(live.site, live.day - ONE_DAY)
    metered = 1.25 * live.demand
    live.meter(metered[metered.index < yesterday[0]], live.pv)
    assert start(prefect_flows.settlement).state_name == "Failed"
    assert start(prefect_flows.catch_up).state_name == "Incomplete"
    for last in (yesterday[11], yesterday[11], yesterday[-1], yesterday[-1]):
        live.meter(metered[:last], live.pv)
        start(prefect_flows.catch_up)
    assert live.days("settlement") == [-1, -1]
    bills = live.table("settlement", in_force=True)
    assert bills.billed_kwh.sum() == pytest.approx(24 * (1.25 * 12 - 1))
    assert webhook.states() == [("settlement", "Failed"), ("settlement", "ReadingsMissing")]


def test_late_prices_are_waited_for(live, start, monkeypatch, webhook):
    pull, refusals = inputs._pull, [SourceUnavailableError("Not published yet.")] * 4

    def late(*arguments, **options):
        if refusals:
            raise refusals.pop()
        return pull(*arguments, **options)

    monkeypatch.setattr(inputs, "_pull", late)
    monkeypatch.setattr(prefect_flows, "_PATIENT_SECONDS", [0.01] * 5)
    assert start(prefect_flows.day_ahead).state_name == "Completed"
    assert (live.days("day-ahead"), refusals, webhook.posts) == ([1], [], [])


def test_a_plan_that_failed_is_made_when_its_prices_come(live, start, webhook):
    live.edit("site.toml", '"23:00"', '"09:00"')
    live.write("price.csv", live.price[live.price.index < live.site.period(live.day).end])
    assert start(prefect_flows.day_ahead).state_name == "Failed"
    assert start(prefect_flows.catch_up).state_name == "Incomplete"
    assert live.days("day-ahead") == [0]
    live.write("price.csv", live.price)
    assert start(prefect_flows.catch_up).state_name == "Completed"
    assert live.days("day-ahead") == [0, 1]
    assert webhook.states() == [("day-ahead", "Failed")]
    assert webhook.posts[0]["message"].startswith(str(live.path / "price.csv"))


def test_an_interval_that_is_not_optimal_is_posted(live, start, webhook):
    live.demand.loc[live.site.period(live.day + ONE_DAY).starts[18]] *= 40
    live.write("demand.csv", live.demand)
    run = start(prefect_flows.day_ahead)
    (post,) = webhook.posts
    assert (run.state_name, post["state"], post["site"]) == ("NotOptimal", "NotOptimal", str(live))
    assert post["url"].endswith(str(run.id))


def test_a_site_file_that_cannot_be_read_is_posted(live, start, webhook):
    live.edit("site.toml", "[market]", "[market")
    assert start(prefect_flows.monitor).state_name == "Failed"
    assert "site.toml, line" in webhook.posts[0]["message"]


def test_a_backtest_runs_as_a_deployment_would_run_it(live, start):
    day = live.day - 2 * ONE_DAY
    assert start(prefect_flows.backtest, first_day=day, last_day=day).state_name == "Completed"
    assert (live.days("backtest"), live.days("day-ahead")) == ([-2], [])
