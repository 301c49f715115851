"""The real server on a loopback port, with a clock that a test can set."""

import time
from contextlib import ExitStack
from datetime import datetime
from zoneinfo import ZoneInfo

import httpx

from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.tokens import issue_token
from fairfeeder.web.server import Address, WebServer
from fairfeeder.web.sites import WebService

ZONE = ZoneInfo("Europe/Berlin")
OPENADR = "/openadr3/3.1.0"


def local(day, clock):
    return datetime.fromisoformat(f"{day}T{clock}").replace(tzinfo=ZONE)


class Running(ExitStack):
    def __init__(self, *sites, at="12:20"):
        super().__init__()
        self.sites, self.now = sites, local(sites[0].day, at)
        self.service = WebService([site.path for site in sites], {}, self._utc_now)
        server = WebServer(self.service, Address("127.0.0.1", 0))
        self.url = server.url
        self.enter_context(server.in_background())

    def _utc_now(self):
        return self.now.astimezone(ZoneInfo("UTC"))

    def token(self, household, site=0):
        """None is the operator."""
        return issue_token(load_site(self.sites[site].path).store, household, self.now)

    def client(self, token=None):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        # No TLS is used, and loading the certificates would take longer than most tests.
        client = httpx.Client(base_url=self.url, headers=headers, timeout=60, verify=False)
        return self.enter_context(client)

    def home(self, household, site=0):
        return self.client(self.token(household, site))


def eventually(look, seconds=20):
    """The first true answer. The service looks at the disk ten times a second."""
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def column(response, name):
    assert response.status_code == 200, response.text
    return [interval[name] for interval in response.json()["intervals"]]
