"""What every test shares: no network beyond loopback, and one real Prefect server."""

import gc
import os
import shutil
import socket
import tempfile
from pathlib import Path

import pytest
from pydantic import SecretStr

import fairfeeder.flows  # noqa: F401  Turns Prefect's telemetry off before any test imports it.
from tests.support.prefect_password import PASSWORD

# With every library loaded, frequent searches for garbage are a large part of the suite's time.
gc.set_threshold(50_000)
# The suite runs on several processes, whose BLAS threads would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Tests must not see, or write to, the Prefect set-up of whoever runs them.
for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    if "TELEMETRY" not in name and "ANALYTICS" not in name:
        del os.environ[name]
_PREFECT_HOME = tempfile.mkdtemp(prefix="fairfeeder-tests-")
os.environ["PREFECT_HOME"] = _PREFECT_HOME
os.environ["FAIRFEEDER_CACHE"] = str(Path(_PREFECT_HOME) / "services")
# A flow run outside the `through_prefect` fixture fails, and does not start a server of its own.
os.environ["PREFECT_SERVER_EPHEMERAL_ENABLED"] = "false"
os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "CRITICAL"
for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
    del os.environ[name]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The long tests of processes go first, or one worker would be left with them at the end."""

    def rank(item):
        is_long = item.path.name in ("test_serve.py", "test_worker.py", "test_workers.py")
        return not is_long, "prefect_api_url" not in item.fixturenames

    items.sort(key=rank)
    for item in items:
        if {"prefect_api_url", "browser"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


def pytest_unconfigure():
    shutil.rmtree(_PREFECT_HOME, ignore_errors=True)


@pytest.fixture(autouse=True, scope="session")
def loopback_only():
    """Refuse, in this process, to look up or connect to any host but this machine's loopback."""
    from tests.support.loopback import require_loopback

    def guarded(method):
        def call(self, address):
            if self.family in (socket.AF_INET, socket.AF_INET6):
                require_loopback(address[0])
            return method(self, address)

        return call

    look_up = socket.getaddrinfo

    def guarded_look_up(host, *arguments, **options):
        require_loopback(host)
        return look_up(host, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket.socket, "connect", guarded(socket.socket.connect))
        patch.setattr(socket.socket, "connect_ex", guarded(socket.socket.connect_ex))
        patch.setattr(socket, "getaddrinfo", guarded_look_up)
        yield


@pytest.fixture(scope="session")
def prefect_api_url():
    """A real server, with its scheduler and automations: one for each xdist worker that asks."""
    from fairfeeder.flows.orchestration.server import local_server

    settings = {
        "PREFECT_SERVER_UI_ENABLED": "false",
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2",
        "PREFECT_SERVER_SERVICES_SCHEDULER_RECENT_DEPLOYMENTS_LOOP_SECONDS": "1",
        "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "0.5",
        # Prefect rounds this one down to whole seconds, and spins at 0.
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
        # The server fetches metadata for work pools; a proxy on a closed port keeps it home.
        "HTTPS_PROXY": f"http://127.0.0.1:{_closed_port()}",
    }
    with local_server(Path(_PREFECT_HOME) / "server", 0, settings, SecretStr(PASSWORD)) as server:
        yield server.api_url


def _closed_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def through_prefect(prefect_api_url, monkeypatch):
    """Point this process and its children at the server, and give a client of it."""
    from prefect.client.orchestration import get_client

    from fairfeeder.flows.orchestration.server import using

    monkeypatch.setenv("PREFECT_API_URL", prefect_api_url)
    monkeypatch.setenv("PREFECT_API_AUTH_STRING", PASSWORD)
    with using(prefect_api_url, SecretStr(PASSWORD)), get_client(sync_client=True) as client:
        yield client
