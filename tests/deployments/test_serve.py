"""`fairfeeder serve` as a process, against real Prefect servers."""

import os
import re
import signal
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import httpx
import psutil
import pytest
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import DeploymentFilter
from prefect.events import emit_event

from tests.deployments.live import ONE_DAY, SECRET, LiveSite, eventually, started
from tests.support.cli import run

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Sends POSIX signals.")

ENDED = {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED", "CANCELLED"]}}


def children(process, module):
    found = []
    for child in psutil.Process(process.popen.pid).children():
        with suppress(psutil.Error):
            if module in child.cmdline():
                found.append(child)
    return found


def is_writing(site):
    return list(site.store.glob(".staging/*/prices.parquet"))


def schedule_a_plan(live, client, serve):
    """Move gate closure to the next minute, and again if the scheduler was too slow for it."""
    clock = "23:00"
    for _ in range(5):
        gate = (datetime.now(UTC) + timedelta(seconds=66)).replace(second=0, microsecond=0)
        before, clock = clock, f"{gate.astimezone(live.site.zone):%H:%M}"
        live.edit("site.toml", f'"{before}"', f'"{clock}"')
        at_the_gate = {"expected_start_time": {"after_": gate, "before_": gate}}
        runs = serve.until(
            partial(live.flow_runs, client, "day-ahead", **at_the_gate),
            lambda runs, gate=gate: runs or datetime.now(UTC) > gate,
        )
        if runs:
            return gate, runs[0]
    pytest.fail(serve.output())


def test_a_schedule_plans_and_a_deviation_amends(tmp_path, live, client, webhook):
    today = live.plan()
    with started(tmp_path, "quiet_hour", "serve", live) as serve:
        serve.until_said("Prefect UI: http://127.0.0.1")
        ours = DeploymentFilter(tags={"all_": [live.name]})
        ids = {
            client.read_flow(each.flow_id).name: each.id
            for each in client.read_deployments(deployment_filter=ours)
            if each.name == live.name
        }
        assert set(ids) == {
            "day-ahead",
            "monitor",
            "real-time",
            "settlement",
            "catch-up",
            "backtest",
        }
        second = run("serve", live)
        assert (second.code, "already serving" in second.err) == (1, True)
        due = {"expected_start_time": {"before_": datetime.now(UTC)}}
        for flow in ("catch-up", "monitor"):
            serve.until(
                partial(live.flow_runs, client, flow, **due),
                lambda runs: all(run.state.is_completed() for run in runs),
            )
        assert (live.days("day-ahead"), live.days("real-time")) == ([0], [])

        gate, scheduled = schedule_a_plan(live, client, serve)
        assert scheduled.auto_scheduled

        live.meter(1.3 * live.demand, live.pv)
        client.create_flow_run_from_deployment(ids["monitor"])
        (amendment, *_) = serve.until(lambda: live.records("real-time"))
        assert amendment.amends == today.run
        assert amendment.triggers
        amended = live.table("allocations", run=amendment.id)
        first = amended[amended.interval_start == amended.interval_start.min()]
        # A check in mid-hour amends from the next hour, when a quarter of the error has faded.
        error = 0.3 if first.interval_start.min() == amendment.as_of else 0.3 * 0.75
        assert first.demand_forecast_kw.sum() == pytest.approx(12 * (1 + error))

        name = {"prefect.resource.name": live.name}
        query = {"event": {"name": ["fairfeeder.deviation"]}, "resource": {"labels": name}}
        serve.until(
            lambda: client.request("POST", "/events/filter", json={"filter": query}).json(),
            lambda page: (
                amendment.as_of.isoformat() in [e["payload"]["at"] for e in page["events"]]
            ),
        )

        earlier = amendment.as_of - timedelta(seconds=1)
        for at in (amendment.as_of, earlier):
            resource = {"prefect.resource.id": f"fairfeeder.site.{live.name}", **name}
            emit_event("fairfeeder.deviation", resource, payload={"at": at.isoformat()})
        serve.until_said("has already amended the plan", times=2)
        triggered = live.flow_runs(client, "real-time", state=ENDED)
        assert {run.created_by.type for run in triggered} == {"AUTOMATION"}
        assert [r.id for r in live.records("real-time") if r.as_of <= amendment.as_of] == [
            amendment.id
        ]

        serve.until(lambda: client.read_flow_run(scheduled.id).state.is_final())
        (plan,) = [
            record for record in live.records("day-ahead") if record.day == live.day + ONE_DAY
        ]
        assert client.read_flow_run(scheduled.id).state.message == f"Stored run {plan.id}."
        assert (plan.as_of, plan.draft) == (gate, False)
        assert plan.created_at >= gate

        assert webhook.posts == []
        live.edit("site.toml", "retail_price", "retail_prize")
        serve.until(lambda: ("serve", "BadInput") in webhook.states())
        live.edit("site.toml", "retail_prize", "retail_price")
        serve.until_said("is in order again")

        assert serve.stop() == 0
    assert not client.read_deployment(ids["day-ahead"]).paused
    assert "Traceback" not in serve.output()
    assert not (tmp_path / "refused-hosts").exists()


@pytest.mark.slow
def test_a_kill_in_mid_run_loses_nothing_and_duplicates_nothing(tmp_path, webhook):
    """Two runs are caught with their tables staged. One is killed with `serve`; one outlives it."""
    sites = [
        LiveSite(tmp_path / "north", "lane", gate_closure="09:00"),
        LiveSite(tmp_path / "south", "lane", gate_closure="09:00", deployment="Lane South"),
    ]
    sites[1].name = "lane-south"
    for site in sites:
        site.store.mkdir()
        # With no meters there is no monitor, so only catch-up runs.
        site.edit(
            "site.toml", '[measurements.demand]\npath = "metered_demand.csv"\nunit = "kW"', ""
        )
    command = tmp_path, "quiet_hour", "serve", *sites, "--port", 0

    with ExitStack() as processes, ExitStack() as locks:
        for site in sites:
            locks.enter_context(site.site.store.lock())
        first = processes.enter_context(started(*command))
        first.until(lambda: all(map(is_writing, sites)))
        victim = children(first, "prefect.engine")[0]
        first.popen.kill()
        victim.kill()
        first.popen.wait()
        assert [site.records("day-ahead") for site in sites] == [[], []]

        serve = processes.enter_context(started(*command))
        serve.until_said("Prefect UI: ")
        ui = re.search(r"Prefect UI: (\S+)", serve.output())[1]
        assert "<html" in httpx.get(ui, follow_redirects=True, timeout=60).text.lower()
        serve.until(lambda: sum(len(is_writing(site)) for site in sites) >= 3)
        locks.close()
        for site in sites:
            serve.until(
                lambda site=site: re.search(rf"catch-up {site.name} .*: Completed", serve.output())
            )
        for site in sites:
            assert site.days("day-ahead") == [0, 1]
            assert not any(record.draft for record in site.records("day-ahead"))
            assert len(site.table("allocations", in_force=True)) == 2 * 24 * 2
        assert webhook.states() == [("catch-up", "Crashed")] * 2

        file = Path(re.search(r"Its password is the line in (.+)", serve.output())[1])
        password = file.read_text().strip()
        assert [each.stat().st_mode & 0o077 for each in (file, file.parent)] == [0, 0]
        assert httpx.post(f"{ui}/api/deployments/filter", timeout=60).status_code == 401
        with SyncPrefectClient(f"{ui}/api", auth_string=password) as client:
            for site in sites:
                states = {run.state_name for run in site.flow_runs(client, "day-ahead")}
                assert states >= {"Crashed", "Completed"}
            settings = client.request("GET", "/admin/settings").json()["server"]
            assert settings["analytics_enabled"] is False
            assert "flow_runs" in settings["services"]["db_vacuum"]["enabled"]

            with started(tmp_path, "fairfeeder", "day-ahead", sites[0], "--draft") as other:
                assert other.popen.wait(400) == 0, other.output()
            assert "temporary" not in other.output()
            assert any(run.parameters.get("draft") for run in client.read_flow_runs())

        (server,) = children(serve, "fairfeeder.flows.orchestration.server_process")
        server.send_signal(signal.SIGKILL)
        serve.until_said("Prefect UI: ", times=2)
        assert ("serve", "ServerLost") in webhook.states()
        (server,) = children(serve, "fairfeeder.flows.orchestration.server_process")
        assert serve.stop() == 0
        assert not server.is_running()
        assert [site.days("day-ahead") for site in sites] == [[0, 1, 1], [0, 1]]

    assert "Traceback" not in serve.output()
    assert not (tmp_path / "refused-hosts").exists()
    kept = [file for file in tmp_path.rglob("*") if file.is_file() and "ui" not in file.parts]
    assert [file for file in kept if SECRET.encode() in file.read_bytes()] == []
    secret = password.partition(":")[2].encode()
    assert [each for each in kept if secret in each.read_bytes()] == [file]


def test_a_run_that_dies_is_reported_and_sigterm_cancels_one(tmp_path, client, webhook):
    live = LiveSite(tmp_path / "site")
    live.edit("site.toml", '[measurements.demand]\npath = "metered_demand.csv"\nunit = "kW"', "")
    live.store.mkdir()
    with live.site.store.lock(), started(tmp_path, "quiet_hour", "serve", live) as serve:
        (staged, *_) = serve.until(lambda: is_writing(live))
        for child in children(serve, "prefect.engine"):
            child.kill()
        serve.until(lambda: ("catch-up", "Crashed") in webhook.states())
        assert webhook.posts[0]["run"].startswith(live.name)
        serve.until(
            lambda: live.flow_runs(client, "day-ahead", state={"type": {"any_": ["CRASHED"]}})
        )

        deployment = client.read_deployment_by_name(f"day-ahead/{live.name}")
        again = client.create_flow_run_from_deployment(deployment.id)
        serve.until(lambda: client.read_flow_run(again.id).state.is_running())
        serve.until(lambda: set(is_writing(live)) - {staged})
        runs = children(serve, "prefect.engine")
        assert serve.stop() == 0
        assert not any(child.is_running() for child in runs)
    eventually(lambda: client.read_flow_run(again.id).state_name == "Cancelled", seconds=30)
    assert live.records("day-ahead") == []
    assert "Traceback" not in serve.output()
