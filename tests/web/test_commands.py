"""`token`, `status` and `web` as an operator runs them, on the real clock."""

import shlex
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta

import httpx
import pytest

import fairfeeder
from fairfeeder.commands.listening import how_to_open_pages, web_beside
from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.device_reports import read_reports
from fairfeeder.storage.in_force import day_ahead_in_force
from fairfeeder.web import server
from fairfeeder.web.sites import WebService
from tests.deployments.live import LiveSite
from tests.support.cli import run
from tests.support.sites import METERS, copy_of
from tests.web.running import Running, eventually


@contextmanager
def web_process(site):
    command = [sys.executable, "-m", "fairfeeder", "web", str(site), "--port", "0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            yield process, process.stdout.readline().split()[-1]
        finally:
            process.kill()


def test_a_token_is_printed_alone_and_a_link_carries_one(plain):
    with Running(plain) as web:
        ran = run("token", plain, " ASH ")
        assert (ran.code, ran.err, len(ran.out.splitlines())) == (0, "", 1)
        home = web.client(ran.out.strip())
        assert home.get("/v1/home/devices").json() == []
        link = run("token", plain, "--operator", "--url", "https://example.org/").out.strip()
        address, token = link.split("#")
        assert address == "https://example.org/sign-in"
        ran = run("token", plain, "ash", "--revoke")
        assert (ran.code, ran.out, ran.err) == (0, "", "Revoked 1 token of 'ash'.\n")
        assert home.get("/v1/home/devices").status_code == 401
        assert web.client(token).get("/metrics").status_code == 200


def test_only_a_member_gets_a_token_but_anyone_can_lose_one(plain):
    assert run("token", plain, "cedar").code == 0
    text = "household,bus,from,until\nash,near,,2020-01-31\nbirch,far,2199-01-01,\n"
    (plain.path / "households.csv").write_text(text)
    for arguments, code, message in (
        ([], 2, "Name a household"),
        (["ash", "--operator"], 2, "not both"),
        (["brich"], 2, "Did you mean 'birch'?"),
        (["brich", "--revoke"], 2, "Did you mean 'birch'?"),
        (["ash"], 2, "ended on 2020-01-31"),
        (["birch", "--url", "example.org"], 2, "not a web address"),
        (["birch"], 0, "works from 2199-01-01"),
        (["cedar", "--revoke"], 0, "Revoked 1 token"),
    ):
        ran = run("token", plain, *arguments)
        assert ran.code == code and message in ran.err


def test_status_exits_with_3_until_every_site_is_well(tmp_path):
    sites = [LiveSite(tmp_path / name, name) for name in ("elm", "oak")]
    sites[1].edit("site.toml", METERS, "")
    for site in sites:
        site.plan()
    ran = run("status", *sites)
    assert ran.code == 3
    assert "elm: needs attention (checked)" in ran.out and "oak: all is well" in ran.out
    fairfeeder.real_time(sites[0].path)
    assert run("status", *sites).code == 0
    assert run("status", tmp_path / "gone").code == 2


def test_web_refuses_what_it_cannot_use(plain, tmp_path):
    twin = copy_of(plain, tmp_path / "twin")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for arguments, message in (
            (["--port", taken.getsockname()[1]], "already in use"),
            (["--certificate", plain.path / "site.toml"], "cannot be read"),
            (["--key", "key.pem"], "needs its --certificate"),
            ([twin, "--set", f"store={tmp_path / 'one'}"], "shares its store"),
        ):
            ran = run("web", plain, *arguments)
            assert ran.code == 2 and message in ran.err


def test_serve_runs_the_service_beside_it(plain, capsys):
    with web_beside([plain.path], {}, "127.0.0.1", 0):
        url = httpx.URL(capsys.readouterr().out.split()[2])
        assert httpx.get(url.join("health")).status_code == 200
        ran = run("serve", plain, "--web-port", url.port)
        assert ran.code == 2 and "The web service cannot listen" in ran.err
    with pytest.raises(httpx.ConnectError):
        httpx.get(url)


def test_the_demos_last_words_open_both_pages(web, lane):
    plan = day_ahead_in_force(load_site(lane.path).store, lane.day)
    *tokens, start = (shlex.split(line)[1:] for line in how_to_open_pages(lane.path, plan)[1:])
    assert start == ["web", str(lane)]
    for arguments, shown in zip(tokens, ("Your devices", "fairfeeder operator"), strict=True):
        form = {"token": run(*arguments).out}
        assert shown in web.client().post("/sign-in", data=form, follow_redirects=True).text


@pytest.mark.parametrize(("host", "warns"), [("127.0.0.1", False), ("0.0.0.0", True)])
def test_it_warns_when_it_is_exposed_without_tls(plain, monkeypatch, caplog, host, warns):
    class Reporting(socket.socket):
        """Listens on loopback, whatever it says."""

        def getsockname(self):
            return host, super().getsockname()[1]

    def listen(_address):
        return Reporting(fileno=socket.create_server(("127.0.0.1", 0)).detach())

    monkeypatch.setattr(server, "_listen", listen)
    with server.WebServer(WebService([plain.path], {}), server.Address(host, 0)).in_background():
        assert ("without TLS" in caplog.text) == warns


@pytest.mark.slow
def test_a_kill_loses_no_acknowledged_report_and_no_token_is_logged(lane):
    token, acknowledged = run("token", lane, "cedar").out.strip(), []
    headers, began = {"Authorization": f"Bearer {token}"}, datetime.now(UTC) - timedelta(seconds=1)

    def report(url, levels):
        with httpx.Client(headers=headers, verify=False) as client, suppress(httpx.TransportError):
            for level in levels:
                path = f"{url}v1/home/devices/cedar-battery"
                if client.put(path, json={"stored_kwh": level / 1000}).status_code == 200:
                    acknowledged.append(level / 1000)

    with web_process(lane) as (process, url), ThreadPoolExecutor(4) as threads:
        assert url.startswith("http://127.0.0.1:")
        for first in range(4):
            threads.submit(report, url, range(first, 10_000, 4))
        eventually(lambda: len(acknowledged) >= 30, seconds=120)
        process.kill()
    stored = read_reports(load_site(lane.path).store, began, datetime.now(UTC))
    assert set(acknowledged) <= {each.stored_kwh for each in stored}

    with web_process(lane) as (process, url), httpx.Client(base_url=url, timeout=60) as client:
        (device,) = client.get("/v1/home/devices", headers=headers).json()
        assert device["reports"][0]["stored_kwh"] == stored[-1].stored_kwh
        client.get(f"/{token}?token={token}", headers=headers)
        client.post("/sign-in", data={"token": token})
        process.send_signal(signal.SIGTERM)
        assert process.stdout.read() == f"Operator's page: {url}operator\n"
        assert process.wait(60) == 0
