"""Registering sites on a real server, and what `serve` refuses."""

import shutil
import socket
from datetime import UTC, datetime, timedelta

import pytest
from prefect.runner import Runner
from prefect.settings import PREFECT_API_URL, PREFECT_HOME, temporary_settings
from prefect.states import Scheduled

from fairfeeder.core.errors import InputError
from fairfeeder.deployments.hosting import Host, pause_all
from fairfeeder.deployments.registry import Registration
from fairfeeder.deployments.sites import ServedSite, claim, is_served
from fairfeeder.flows.orchestration.alerts import WEBHOOK
from fairfeeder.flows.orchestration.server import LocalServer
from fairfeeder.flows.site.loading import load_site
from tests.deployments.live import SECRET, LiveSite
from tests.support.cli import run

WAITING = {"type": {"any_": ["SCHEDULED"]}}


@pytest.fixture
def register(client):
    taken = []

    def register(folder):
        for served in taken:
            served.lock.release()
        site = load_site(folder)
        taken.append(ServedSite(site, (), claim(site)))
        registration = Registration(taken[-1], Host(client, "", True, None), Runner())
        registration.require_free_name(site)
        registration.start()
        return registration

    yield register
    for served in taken:
        served.lock.release()


def test_edits_are_followed(live, client, register):
    registration = register(live.path)
    untouched = client.read_deployment_by_name(f"day-ahead/{live.name}").updated
    live.edit("site.toml", "interval_minutes = 60", "interval_minutes = 30")
    registration.refresh([])
    (schedule,) = client.read_deployment_by_name(f"monitor/{live.name}").schedules
    assert schedule.schedule.cron == "0,30 * * * *"
    assert client.read_deployment_by_name(f"day-ahead/{live.name}").updated == untouched

    before = live.site
    live.edit("site.toml", live.name, f'{live.name}-b"\nstore = "elsewhere')
    registration.refresh([])
    assert client.read_deployment_by_name(f"monitor/{live.name}").paused
    assert not client.read_deployment_by_name(f"monitor/{live.name}-b").paused
    assert (is_served(before), is_served(live.site)) == (False, True)


def test_a_deployment_that_the_server_has_lost_comes_back(live, client, register):
    registration = register(live.path)
    client.delete_deployment(client.read_deployment_by_name(f"settlement/{live.name}").id)
    registration.restore()
    assert client.read_deployment_by_name(f"settlement/{live.name}").schedules[0].active


def test_an_edit_cannot_take_another_sites_name(tmp_path, live, client, register, webhook):
    registration, other = register(live.path), LiveSite(tmp_path / "other")
    live.edit("site.toml", live.name, other.name)
    for _ in range(2):
        registration.refresh([other.site])
    assert webhook.states() == [("serve", "BadInput")]
    assert not client.read_deployment_by_name(f"monitor/{live.name}").paused


def test_a_restart_skips_stale_runs_and_keeps_a_schedule_off(live, client, register):
    register(live.path)
    found = {
        flow: client.read_deployment_by_name(f"{flow}/{live.name}")
        for flow in ("monitor", "day-ahead", "catch-up")
    }
    long_ago = datetime.now(UTC) - timedelta(hours=5)
    late = {
        flow: client.create_flow_run_from_deployment(
            each.id, state=Scheduled(scheduled_time=long_ago)
        ).id
        for flow, each in found.items()
    }
    (schedule,) = found["catch-up"].schedules
    client.update_deployment_schedule(found["catch-up"].id, schedule.id, active=False)
    pause_all(client)
    assert client.read_deployment(found["monitor"].id).paused

    register(live.path)
    assert not client.read_deployment(found["monitor"].id).paused
    assert client.read_flow_run(late["monitor"]).state_name == "Skipped"
    assert client.read_flow_run(late["day-ahead"]).state.is_scheduled()
    assert not client.read_deployment(found["catch-up"].id).schedules[0].active
    assert live.flow_runs(client, "catch-up", state=WAITING) == []
    assert (
        len(
            client.read_resource_related_automations(
                f"prefect.deployment.{client.read_deployment_by_name(f'real-time/{live.name}').id}"
            )
        )
        == 1
    )


def test_a_name_on_a_shared_server_passes_only_to_a_site_that_moved(
    tmp_path, live, client, register
):
    register(live.path)
    deployment = client.read_deployment_by_name(f"day-ahead/{live.name}")
    late = client.create_flow_run_from_deployment(deployment.id)
    moved = shutil.copytree(live.path, tmp_path / "moved")
    with pytest.raises(InputError, match=f"belongs to {live.path}"):
        register(moved)
    (live.path / "site.toml").unlink()
    register(moved)
    assert client.read_deployment(deployment.id).parameters == {"site": str(moved / "site.toml")}
    assert client.read_flow_run(late.id).state_name == "Skipped"


def test_every_fault_is_named_before_anything_starts(tmp_path, webhook):
    north, south = LiveSite(tmp_path / "north", "Lane"), LiveSite(tmp_path / "south", "lane!")
    south.edit("site.toml", "[feeder]", 'store = "../north/store"\n[feeder]')
    south.edit("households.csv", "near", "naer")
    secret = f"measurements.demand.path=http://127.0.0.1/meters.csv?key={SECRET}"
    ran = run("serve", north, north, south, tmp_path / "absent", "--set", secret)
    assert (ran.code, ran.err.splitlines()[0]) == (2, "5 problems in the input:")
    for cause in ("both be 'lane'", "shares its store", "naer", "no site file", "hold a secret"):
        assert cause in ran.err
    assert SECRET not in f"{ran.err}{webhook.posts}"
    assert webhook.states() == [("serve", "NotServing")]
    assert not north.store.exists()


def test_a_misspelt_webhook_is_refused(live, monkeypatch):
    monkeypatch.setenv(WEBHOOK, f"hooks/{SECRET}")
    ran = run("serve", live)
    assert (ran.code, WEBHOOK in ran.err, SECRET in ran.err) == (2, True, False)


@pytest.mark.slow
def test_a_port_that_is_taken_or_a_server_that_is_down_is_an_error(tmp_path, live):
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        port = taken.getsockname()[1]
        with temporary_settings({PREFECT_API_URL: f"http://127.0.0.1:{port}/api"}):
            ran = run("serve", live)
        assert (ran.code, "does not answer" in ran.err) == (1, True)
        with temporary_settings({PREFECT_HOME: tmp_path}):
            ran = run("serve", live, "--port", port)
        assert (ran.code, f"Cannot listen on port {port}" in ran.err) == (1, True)
    assert not is_served(live.site)


def test_the_servers_log_stays_small(tmp_path):
    server = LocalServer("", None, tmp_path / "server.log")
    with server.log.open("ab", buffering=0) as output:
        for _ in range(20):
            output.write(b"x" * 1_000_000)
            server.rotate_log()
    assert sorted(file.stat().st_size for file in tmp_path.iterdir()) == [2_000_000, 6_000_000]
