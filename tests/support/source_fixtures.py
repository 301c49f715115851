import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest

from tests.support.sources import Site


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


class Replay(BaseHTTPRequestHandler):
    """Gives the server's `answers` in turn, and the last one from then on."""

    def do_GET(self):
        server, address = self.server, urlsplit(self.path)
        server.requests.append((address.path, dict(parse_qsl(address.query)), self.headers))
        answer = server.answers[min(len(server.requests), len(server.answers)) - 1]
        try:
            if callable(answer):
                answer(self)
                return
            status, body, *headers = answer if isinstance(answer, tuple) else (200, answer)
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **dict(headers)}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)
        except ConnectionError:
            pass

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("FAIRFEEDER_CACHE", str(tmp_path_factory.mktemp("cache")))
    with ThreadingHTTPServer(("127.0.0.1", 0), Replay) as running:
        running.answers, running.requests, running.done = [], [], threading.Event()
        running.url = f"http://127.0.0.1:{running.server_port}"
        thread = threading.Thread(target=running.serve_forever, args=(0.01,))
        thread.start()
        yield running
        running.done.set()
        running.shutdown()
        thread.join()


@pytest.fixture
def pauses(monkeypatch):
    """The pauses between attempts, which are recorded and not waited for."""
    taken = []
    monkeypatch.setattr("tenacity.nap.time", type("Clock", (), {"sleep": taken.append}))
    return taken


@pytest.fixture
def clock(monkeypatch):
    """The time by which services' limits are kept. Waiting only moves it on."""

    class Clock:
        now = 1.8e9

        def time(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    monkeypatch.setattr("fairfeeder.forecasts.sources.service_cache.time", own := Clock())
    return own
