"""A server that takes only five deployments, as Prefect Cloud's free tier does."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
from prefect.client.orchestration import get_client
from prefect.runner import Runner

from fairfeeder.deployments.hosting import Host
from fairfeeder.deployments.registry import Registration
from fairfeeder.deployments.sites import ServedSite, claim
from fairfeeder.flows.orchestration.server import using
from tests.deployments.live import LiveSite
from tests.support.cli import run


@pytest.fixture
def limited(client, prefect_api_url):
    """The real server, behind a relay that counts deployments. Gives those that were asked for."""
    asked, last = [], []

    class Relay(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            is_new = (self.command, self.path) == ("POST", "/api/deployments/")
            # The client asks again when a busy server answers 503.
            if is_new and last != [body]:
                last[:] = [body]
                asked.append(json.loads(body)["entrypoint"].rpartition(".")[2])
            if is_new and len(asked) > 5:
                answer = httpx.Response(403, json={"detail": "No more deployments."})
            else:
                url = prefect_api_url.removesuffix("/api") + self.path
                answer = upstream.request(
                    self.command, url, content=body, headers=dict(self.headers)
                )
            self.send_response(answer.status_code)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(answer.content)))
            self.end_headers()
            self.wfile.write(answer.content)

        do_GET = do_POST = do_PATCH = do_DELETE = relay

        def log_message(self, *arguments):
            pass

    with (
        httpx.Client(timeout=120) as upstream,
        ThreadingHTTPServer(("127.0.0.1", 0), Relay) as relay,
    ):
        threading.Thread(target=relay.serve_forever, args=[0.02], daemon=True).start()
        with using(f"http://127.0.0.1:{relay.server_port}/api"):
            yield asked
        relay.shutdown()


def test_one_site_is_served_without_its_backtest(live, limited, capsys):
    served = ServedSite(live.site, {}, claim(live.site))
    with get_client(sync_client=True) as client:
        registration = Registration(served, Host(client, "", True, None), Runner())
        registration.start()
        registration.refresh([])
        registration.restore()
        assert live.flow_runs(client, "catch-up")
    served.lock.release()
    assert limited[5:] == ["backtest"]
    assert "served without it: use `fairfeeder backtest`" in capsys.readouterr().err


def test_a_second_site_is_refused_with_the_reason(tmp_path, live, limited):
    second = LiveSite(tmp_path / "second")
    ran = run("serve", live, second)
    assert ran.code == 1
    assert f"day-ahead/{second.name}: No more deployments. Prefect Cloud's free tier" in ran.err
