import json
import os
import socket
import subprocess
import sys
import time

import httpx
import pytest
from prefect.client.schemas.filters import ArtifactFilter, FlowRunFilter, LogFilter
from prefect.settings import (
    PREFECT_API_URL,
    PREFECT_HOME,
    PREFECT_SERVER_API_AUTH_STRING,
    temporary_settings,
)

import fairfeeder
from fairfeeder.flows.orchestration.prefect_flows import day_ahead
from fairfeeder.flows.orchestration.server import (
    ServerError,
    announce,
    announced_url,
    prefect_server,
)
from fairfeeder.flows.site import inputs
from fairfeeder.forecasts.interface import SourceUnavailableError
from tests.support.cli import run, run_process
from tests.support.prefect_password import PASSWORD
from tests.support.shared import shared_path
from tests.support.sites import DAY, SmallSite

PLAN_TASKS = [
    "read-inputs",
    "pull-forecasts",
    "build-agents",
    "clear",
    "validate-plan",
    "write-plan",
]
pytestmark = pytest.mark.slow


@pytest.fixture
def site(tmp_path):
    return SmallSite(tmp_path, min_voltage=0.97)


def eventually(read, accept):
    deadline = time.monotonic() + 600
    while not accept(found := read()):
        assert time.monotonic() < deadline, found
        time.sleep(0.2)
    return found


def flow_runs(client, folder):
    runs = client.read_flow_runs(sort="START_TIME_DESC")
    return [run for run in runs if str(folder) in json.dumps(run.parameters)][::-1]


def test_the_measured_site_is_planned_through_prefect(tmp_path, through_prefect):
    folder = shared_path("sites/measured-37")
    ran = run("day-ahead", folder, "--date", "2024-05-23", "--set", f"store={tmp_path}")
    assert ran.code == 0, ran.err
    assert "all 24 intervals are optimal" in ran.out
    assert all(line.startswith("Prefect flow run") for line in ran.err.splitlines())
    assert len(list(tmp_path.glob("day-ahead/2024-05-23/*/prices.parquet"))) == 1


def test_each_step_is_a_task_and_the_summary_an_artifact(site, through_prefect):
    result = site.plan(local=False)
    through = site.table("prices")
    (flow_run,) = flow_runs(through_prefect, site)
    assert flow_run.state_name == "Completed"
    of_run = {"any_": [flow_run.id]}
    tasks = eventually(
        lambda: through_prefect.read_task_runs(flow_run_filter=FlowRunFilter(id=of_run)),
        lambda tasks: sum(task.state_name == "Completed" for task in tasks) == 6,
    )
    assert [
        t.name.rpartition("-")[0] for t in sorted(tasks, key=lambda t: t.start_time)
    ] == PLAN_TASKS
    (artifact,) = through_prefect.read_artifacts(artifact_filter=ArtifactFilter(flow_run_id=of_run))
    assert artifact.key == "lane-day-ahead"
    assert "lower voltage limit at far" in artifact.data
    assert result.run in artifact.data
    site.plan(local=True)
    assert site.table("prices").equals(through)


def test_real_time_and_settlement_run_as_flows(site, through_prefect):
    site.meter(1.3 * site.demand, site.pv)
    assert run("real-time", site, "--at", f"{DAY}T16:00").code == 0
    assert run("settle", site, "--date", DAY).code == 0
    assert list(fairfeeder.list_runs(site.path).kind) == ["day-ahead", "real-time", "settlement"]
    assert [run.state_name for run in flow_runs(through_prefect, site)] == ["Completed"] * 2


def test_an_interval_that_is_not_optimal_shows_in_prefect(site, through_prefect):
    site.demand.iloc[-6] *= 12
    site.write("demand.csv", site.demand)
    assert run("day-ahead", site, "--date", DAY).code == 3
    assert flow_runs(through_prefect, site)[0].state_name == "NotOptimal"


def test_bad_input_fails_the_flow_at_once_and_leaks_no_secret(site, through_prefect):
    site.edit("households.csv", "near", "naer")
    secret = "measurements.demand.path=http://127.0.0.1/meters.csv?token=hunter2"
    ran = run("day-ahead", site, "--date", DAY, "--set", secret)
    assert (ran.code, "households.csv, line 2" in ran.err) == (2, True)
    (flow_run,) = flow_runs(through_prefect, site)
    assert flow_run.state_name == "Failed"
    logs = eventually(
        lambda: through_prefect.read_logs(LogFilter(flow_run_id={"any_": [flow_run.id]})),
        lambda logs: any("naer" in log.message for log in logs),
    )
    assert "hunter2" not in f"{ran.err}{flow_run.model_dump_json()}{logs}"


@pytest.mark.parametrize(
    ("error", "failures", "calls"),
    [
        (SourceUnavailableError("Not published yet."), 2, 3),
        (SourceUnavailableError("Not published yet."), 9, 3),
        (fairfeeder.InputError([]), 9, 1),
    ],
)
def test_only_a_source_that_may_answer_later_is_retried(
    site, through_prefect, monkeypatch, error, failures, calls
):
    pull, attempts = inputs._pull, []

    def unreliable(*arguments, **options):
        attempts.append(1)
        if len(attempts) <= failures:
            raise error
        return pull(*arguments, **options)

    monkeypatch.setattr(inputs, "_pull", unreliable)
    monkeypatch.setattr("fairfeeder.flows.orchestration.prefect_flows.RETRY_SECONDS", [0.01] * 2)
    state = day_ahead(str(site), DAY, by_hand=True, return_state=True)
    assert len(attempts) == calls
    assert state.is_completed() == site.store.exists() == (failures < calls)


def test_an_announced_server_is_used_while_it_is_announced(tmp_path, prefect_api_url):
    with temporary_settings({PREFECT_HOME: tmp_path, PREFECT_SERVER_API_AUTH_STRING: PASSWORD}):
        assert announced_url() is None
        with announce(prefect_api_url), prefect_server() as url:
            assert url == prefect_api_url
        assert announced_url() is None
        (tmp_path / "fairfeeder-server").write_text("left behind by a process that was killed")
        assert announced_url() is None


def test_a_configured_server_that_is_down_is_an_error(site):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unanswered.getsockname()[1]}/api"
        with (
            temporary_settings({PREFECT_API_URL: url}),
            pytest.raises(ServerError, match="--local"),
        ):
            site.plan(local=False)


def test_the_demo_runs_on_a_temporary_server_with_clean_output(tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    environment = {name: value for name, value in os.environ.items() if "PREFECT" not in name}
    environment |= {"PREFECT_HOME": str(tmp_path / "home"), "TMPDIR": str(scratch)}
    ran = run_process("demo", cwd=tmp_path, env=environment)
    assert ran.code == 0, ran.err
    first, *steps = ran.err.splitlines()
    assert first.startswith("Starting a temporary Prefect server")
    assert all(line.startswith("Prefect flow run") for line in steps)
    assert [line.rpartition(" task ")[2] for line in steps] == PLAN_TASKS
    assert "intervals are optimal" in ran.out
    assert fairfeeder.load_table(tmp_path / "fairfeeder-demo", "allocations").curtailed_kw.max() > 0
    assert not list(scratch.glob("fairfeeder-*"))

    (kept,) = (tmp_path / "home").rglob("empty-*.db")
    first_made = kept.stat().st_mtime_ns
    site = SmallSite(tmp_path / "site")
    assert run_process("day-ahead", site, "--date", DAY, env=environment).code == 0
    assert kept.stat().st_mtime_ns == first_made
    assert str(tmp_path).encode() not in kept.read_bytes()


def test_telemetry_is_off_unless_it_is_asked_for(prefect_api_url):
    settings = httpx.get(
        f"{prefect_api_url}/admin/settings", auth=tuple(PASSWORD.split(":"))
    ).json()
    assert settings["server"]["analytics_enabled"] is False
    assert settings["cloud"]["enable_orchestration_telemetry"] is False
    script = "import fairfeeder.cli, os; print(os.environ['DO_NOT_TRACK'])"
    bare = {name: value for name, value in os.environ.items() if name != "DO_NOT_TRACK"}
    for given, expected in [({}, b"1"), ({"DO_NOT_TRACK": "0"}, b"0")]:
        printed = subprocess.check_output([sys.executable, "-c", script], env=bare | given)
        assert printed.strip() == expected
