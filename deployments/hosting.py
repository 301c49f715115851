"""The server that `serve` works through: the configured one, another `serve`'s, or its own."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx
from filelock import FileLock, Timeout
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.filters import DeploymentFilter
from prefect.settings import PREFECT_UI_URL, get_current_settings, temporary_settings
from pydantic import SecretStr

from fairfeeder.flows.orchestration.names import TAG
from fairfeeder.flows.orchestration.passwords import password_to_require, server_home
from fairfeeder.flows.orchestration.server import (
    LocalServer,
    PortTakenError,
    announce,
    configured_url,
    local_server,
    running_server,
    using,
)

_USUAL_PORT = 4200


@dataclass(frozen=True)
class Host:
    client: SyncPrefectClient
    ui_url: str
    is_configured: bool
    own: LocalServer | None


@contextmanager
def host(port: int | None) -> Iterator[Host]:
    with ExitStack() as stack:
        configured, own = configured_url(), None
        while (found := running_server()) is None:
            if started := _start(stack, port):
                own, password = started
                found = own.api_url, password
                break
            time.sleep(0.5)
        url = found[0]
        stack.enter_context(using(*found))
        if not configured:
            stack.enter_context(temporary_settings({PREFECT_UI_URL: url.removesuffix("/api")}))
        client = stack.enter_context(get_client(sync_client=True))
        if own:
            pause_all(client)
            stack.enter_context(announce(url))
        ui_url = httpx.URL(get_current_settings().ui_url or url).copy_with(userinfo=b"")
        yield Host(client, str(ui_url), configured is not None, own)


def _start(stack: ExitStack, port: int | None) -> tuple[LocalServer, SecretStr] | None:
    """None while another `serve` is starting or stopping its own."""
    home = server_home()
    try:
        stack.enter_context(FileLock(home / "host.lock", timeout=0))
    except Timeout:
        return None
    settings, password = _settings(home), password_to_require()
    try:
        wanted = _USUAL_PORT if port is None else port
        return stack.enter_context(local_server(home, wanted, settings, password)), password
    except PortTakenError:
        if port is not None:
            raise
    return stack.enter_context(local_server(home, 0, settings, password)), password


def _settings(home: Path) -> dict[str, str]:
    defaults = {
        # Prefect keeps runs and their logs for ever. Results are in the store, not here.
        "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
        "PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD": "P30D",
        # Prefect would write it into its own package, which a service may only read.
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        # Relative, so that the UI works through a tunnel from any port.
        "PREFECT_SERVER_UI_API_URL": "/api",
    }
    return {name: os.environ.get(name, value) for name, value in defaults.items()}


def pause_all(client: SyncPrefectClient) -> None:
    """Serving a site resumes it. One that is served no more would pile up late runs for ever."""
    ours, offset = DeploymentFilter.model_validate({"tags": {"all_": [TAG]}}), 0
    while page := client.read_deployments(deployment_filter=ours, offset=offset):
        offset += len(page)
        for deployment in page:
            if not deployment.paused:
                client.pause_deployment(deployment.id)
