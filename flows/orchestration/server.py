"""Which Prefect server runs go through: the configured one, `serve`'s, or a temporary one."""

import logging
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
from filelock import FileLock, Timeout
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from fairfeeder.core.errors import FairfeederError
from fairfeeder.forecasts.addresses import redact

_START_SECONDS = 300
_LOG_BYTES = 5_000_000
_ANNOUNCEMENT = "fairfeeder-server"
_TEMPORARY = {"PREFECT_SERVER_UI_ENABLED": "false", "PREFECT__SERVER_EPHEMERAL": "1"}

logger = logging.getLogger("fairfeeder")


class ServerError(FairfeederError):
    """Prefect's server cannot be started or reached."""


class PortTakenError(ServerError):
    """The server cannot listen where it was asked to."""


@dataclass(frozen=True)
class LocalServer:
    api_url: str
    process: subprocess.Popen[bytes]
    log: Path

    def rotate_log(self) -> None:
        """Keep the log, and one older copy of it, to a few megabytes each."""
        with suppress(OSError):
            if self.log.stat().st_size > _LOG_BYTES:
                shutil.copyfile(self.log, self.log.with_suffix(".log.1"))
                os.truncate(self.log, 0)


def configured_url() -> str | None:
    """The server named by PREFECT_API_URL or by Prefect's active profile."""
    return get_current_settings().api.url or None


def announced_url() -> str | None:
    """The server of a `serve` that is running now: one that has ended holds no lock."""
    file = get_current_settings().home / _ANNOUNCEMENT
    if not file.exists():
        return None
    try:
        with FileLock(file.with_suffix(".lock"), timeout=0):
            return None
    except Timeout:
        return file.read_text("utf-8") or None


@contextmanager
def announce(api_url: str) -> Iterator[None]:
    """Have this user's other commands use a server while the block lasts."""
    file = get_current_settings().home / _ANNOUNCEMENT
    file.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(file.with_suffix(".lock"), timeout=1))
        except Timeout:
            raise ServerError("Another `fairfeeder serve` already runs a server.") from None
        file.write_text(api_url, "utf-8")
        stack.callback(file.write_text, "", "utf-8")
        yield


@contextmanager
def prefect_server() -> Iterator[str]:
    """Point Prefect at the server to use, for the length of the block, and give its API's URL."""
    with ExitStack() as stack:
        url = configured_url() or announced_url()
        if url is None:
            logger.info("Starting a temporary Prefect server. --local runs without one.")
            scratch = tempfile.TemporaryDirectory(prefix="fairfeeder-", ignore_cleanup_errors=True)
            home = Path(stack.enter_context(scratch))
            server = stack.enter_context(local_server(home, settings=_TEMPORARY))
            # Its database is about to be deleted, so an orderly stop would only take time.
            stack.callback(server.process.kill)
            url = server.api_url
        stack.enter_context(using(url))
        yield url


@contextmanager
def using(api_url: str) -> Iterator[None]:
    """Send this block's flow runs to a server, and deliver their last logs and events to it."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    if httpx.URL(api_url).host == "127.0.0.1":
        _bypass_proxies()
    with temporary_settings({PREFECT_API_URL: api_url}):
        _require_answer(api_url)
        try:
            yield
        finally:
            APILogWorker.drain_all(timeout=10)
            EventsWorker.drain_all(timeout=10)


def _require_answer(api_url: str) -> None:
    from prefect.client.orchestration import get_client
    from prefect.settings import PREFECT_CLIENT_MAX_RETRIES

    with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}):
        try:
            with get_client(sync_client=True) as client:
                client.hello().raise_for_status()
        except (httpx.HTTPError, httpx.InvalidURL, RuntimeError) as error:
            raise ServerError(
                f"The Prefect server at {redact(api_url)} does not answer "
                f"({type(error).__name__}). Start it, unset PREFECT_API_URL, or use --local."
            ) from None


def _bypass_proxies() -> None:
    hosts = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if hosts != "*" and "127.0.0.1" not in hosts.split(","):
        os.environ["NO_PROXY"] = os.environ["no_proxy"] = f"{hosts},127.0.0.1".lstrip(",")


@contextmanager
def local_server(
    home: Path, port: int = 0, settings: Mapping[str, str] | None = None
) -> Iterator[LocalServer]:
    """Run a server on loopback, with its database and `server.log` in `home`.

    Port 0 means any free one. `settings` are Prefect's environment variables.
    """
    home.mkdir(parents=True, exist_ok=True)
    lock = home.absolute() / "database.lock"
    _await_predecessor(lock)
    port = _free_port(port)
    api_url = f"http://127.0.0.1:{port}/api"
    database = f"sqlite+aiosqlite:///{home.absolute() / 'prefect.db'}"
    environment = {
        **os.environ,
        "PREFECT_HOME": str(home),
        "PREFECT_API_URL": api_url,
        "PREFECT_SERVER_API_PORT": str(port),
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": database,
        "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
        # By default, any page that is open in a browser on this machine could start runs.
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": f"http://localhost:{port}",
        **(settings or {}),
    }
    log = home / "server.log"
    command = [
        sys.executable,
        "-P",
        "-m",
        "fairfeeder.flows.orchestration.server_process",
        str(port),
        str(lock),
    ]
    with (
        log.open("ab") as output,
        # In a session of its own, so that Ctrl-C stops the client first and the server after it.
        subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            env=environment,
            start_new_session=True,
        ) as process,
    ):
        _await_start(process, api_url, log)
        yield LocalServer(api_url, process, log)


def _await_predecessor(lock: Path) -> None:
    """The server of a parent that was killed takes a few seconds to leave its port and database."""
    try:
        with FileLock(lock, timeout=_START_SECONDS):
            pass
    except Timeout:
        raise ServerError(f"Another Prefect server still uses {lock.parent}.") from None


def _free_port(wanted: int) -> int:
    with socket.socket() as probe:
        if os.name != "nt":
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", wanted))
        except OSError as error:
            raise PortTakenError(f"Cannot listen on port {wanted}: {error.strerror}.") from None
        return probe.getsockname()[1]


def _await_start(process: subprocess.Popen[bytes], api_url: str, log: Path) -> None:
    deadline = time.monotonic() + _START_SECONDS
    with httpx.Client(trust_env=False, timeout=2) as client:
        while process.poll() is None and time.monotonic() < deadline:
            try:
                client.get(f"{api_url}/health")
            except httpx.TransportError:
                time.sleep(0.1)
            else:
                return
    last_words = " ".join(log.read_text("utf-8", "replace").splitlines()[-1:])
    raise ServerError(f"Prefect's server did not start. --local runs without one. {last_words}")
