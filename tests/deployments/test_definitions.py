import asyncio
import re
import shutil
import subprocess
import sys
from datetime import UTC, date

import pytest
from prefect.server.schemas.schedules import CronSchedule

from fairfeeder.deployments.definitions import define
from fairfeeder.flows.orchestration.names import deployment_name
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.overrides import parse_overrides
from tests.deployments.live import ONE_DAY, ROOT
from tests.support.sites import SmallSite


def runs_on(site, flow, day):
    """The times that Prefect's own scheduler gives."""
    (schedule,) = next(d for d in define(site) if d.flow.name == flow).deployment().schedules
    period, cron = site.period(day), CronSchedule(**schedule.schedule.model_dump())
    times = asyncio.run(cron.get_dates(start=period.start, end=period.end))
    return [time.astimezone(UTC) for time in times if time.timestamp() < period.end.timestamp()]


@pytest.mark.parametrize("day", [date(2027, 3, 28), date(2027, 10, 31)])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Kolkata", "Asia/Kathmandu"])
@pytest.mark.parametrize("minutes", [15, 30, 60])
def test_the_monitor_runs_at_the_start_of_every_interval(tmp_path, day, zone, minutes):
    site = load_site(
        SmallSite(tmp_path).path,
        parse_overrides([f"timezone={zone}", f"interval_minutes={minutes}"]),
    )
    assert runs_on(site, "monitor", day) == list(site.period(day).starts)


@pytest.mark.parametrize("day", [date(2027, 3, 28), date(2027, 10, 31)])
@pytest.mark.parametrize("clock", ["00:00", "02:30", "14:00"])
def test_daily_jobs_run_once_when_the_clocks_change(tmp_path, day, clock):
    keys = [f"schedule.gate_closure={clock}", f"schedule.settlement={clock}"]
    site = load_site(SmallSite(tmp_path).path, parse_overrides(keys))
    assert runs_on(site, "day-ahead", day) == [site.gate_closure(day + ONE_DAY)]
    due = site.settings.schedule.settlement_of(day - ONE_DAY, "Europe/Berlin")
    assert runs_on(site, "settlement", day) == [due]


def test_the_names_that_servers_store_stay_as_they_are(live):
    deployments = [definition.deployment() for definition in define(live.site)]
    released = {
        "day-ahead": ["site", "day", "overrides", "wait", "draft", "replace", "by_hand"],
        "monitor": ["site", "overrides"],
        "real-time": ["site", "at", "overrides", "draft", "replace", "by_hand"],
        "settlement": ["site", "day", "overrides", "draft", "replace", "by_hand"],
        "catch-up": ["site", "overrides", "head_start_minutes"],
        "backtest": [
            *("site", "first_day", "last_day", "policies", "workers", "dask", "stored"),
            *("overrides", "by_hand"),
        ],
    }
    assert {
        each.flow_name: list(each._parameter_openapi_schema.properties) for each in deployments
    } == released
    assert [each.entrypoint for each in deployments] == [
        f"fairfeeder.deployments.entrypoints.{name.replace('-', '_')}" for name in released
    ]


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("Elm Street", "elm-street"),
        ("A/B & <c> 100%*", "a-b-c-100"),
        ("Su\u0308dstraße_7", "südstraße-7"),
        ("東区 2", "東区-2"),
        ("{{ x }}.py", "x-py"),
        ("!!!", "site"),
    ],
)
def test_any_name_gives_one_that_prefect_takes(live, given, name):
    site = load_site(live.path, parse_overrides([f'name="{given}"']))
    assert deployment_name(site) == define(site)[0].deployment().name == name


def test_the_guide_names_every_deployment(live):
    guide = (ROOT / "docs/operating.md").read_text("utf-8")
    listed = re.findall(r"^\| `([a-z-]+)` \| .* \| .* \|$", guide, re.MULTILINE)
    assert listed == [definition.flow.name for definition in define(live.site)]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed.")
def test_systemd_accepts_the_unit(tmp_path):
    text = (ROOT / "deployments/fairfeeder.service").read_text("utf-8")
    unit = tmp_path / "fairfeeder.service"
    unit.write_text(
        text.replace("/opt/fairfeeder/bin/fairfeeder", f"{sys.executable} -m fairfeeder")
    )
    checked = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (checked.returncode, unit.name in checked.stderr) == (0, False), checked.stderr
