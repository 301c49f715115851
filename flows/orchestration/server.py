"""Which Prefect server runs go through: the configured one, `serve`'s, or a temporary one."""

import logging
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
from filelock import FileLock, Timeout
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)
from pydantic import SecretStr

from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.orchestration.empty_database import (
    keep_empty_database,
    restore_empty_database,
)
from fairfeeder.flows.orchestration.passwords import new_password, password_file, password_to_offer
from fairfeeder.forecasts.addresses import redact

_START_SECONDS = 300
_LOG_BYTES = 5_000_000
_DATABASE = "prefect.db"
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


def running_server() -> tuple[str, SecretStr | None] | None:
    """The API and the password of the configured server, or else of a `serve`'s."""
    configured, announced = configured_url(), announced_url()
    if (
        announced
        and (configured or announced).replace("//localhost:", "//127.0.0.1:").rstrip("/")
        == announced
    ):
        return announced, password_to_offer()
    # Any other server is sent only what Prefect's own settings give it.
    return (configured, None) if configured else None


@dataclass(frozen=True)
class _Temporary:
    """A server with a database of its own, which may still be starting."""

    server: LocalServer
    password: SecretStr
    new_database: Path | None

    def ready(self, meanwhile: Callable[[], object]) -> tuple[str, SecretStr]:
        logger.info("Starting a temporary Prefect server. --local runs without one.")
        meanwhile()
        _await_start(self.server)
        if self.new_database:
            keep_empty_database(self.new_database)
        return self.server.api_url, self.password


_started_early: ContextVar[_Temporary | None] = ContextVar("started early", default=None)


@contextmanager
def head_start() -> Iterator[None]:
    """If `prefect_server` would need a temporary server, have it start now, without a word.

    A command then imports its job and reads its site while the server starts on another core.
    """
    with ExitStack() as stack:
        if not running_server():
            token = _started_early.set(stack.enter_context(_temporary_server()))
            stack.callback(_started_early.reset, token)
        yield


@contextmanager
def prefect_server(meanwhile: Callable[[], object] = lambda: None) -> Iterator[str]:
    """Point Prefect at the server to use, for the length of the block, and give its API's URL.

    `meanwhile` is called while a temporary server is starting.
    """
    with ExitStack() as stack:
        if not (found := running_server()):
            temporary = _started_early.get() or stack.enter_context(_temporary_server())
            found = temporary.ready(meanwhile)
        stack.enter_context(using(*found))
        yield found[0]


@contextmanager
def _temporary_server() -> Iterator[_Temporary]:
    with tempfile.TemporaryDirectory(prefix="fairfeeder-", ignore_cleanup_errors=True) as scratch:
        database, password = Path(scratch, _DATABASE), new_password()
        # Prefect builds a new database by replaying years of migrations, which takes longest.
        is_ready = restore_empty_database(database)
        settings = {**_TEMPORARY, "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": str(not is_ready)}
        with _launched(Path(scratch), 0, settings, password) as server:
            try:
                yield _Temporary(server, password, None if is_ready else database)
            finally:
                # Its database is about to be deleted, so an orderly stop would only take time.
                server.process.kill()


@contextmanager
def using(api_url: str, password: SecretStr | None = None) -> Iterator[None]:
    """Send this block's flow runs to a server, and deliver their last logs and events to it."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    if httpx.URL(api_url).host == "127.0.0.1":
        _bypass_proxies()
    credentials: dict[Any, SecretStr] = {PREFECT_API_AUTH_STRING: password} if password else {}
    with temporary_settings({PREFECT_API_URL: api_url, **credentials}):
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
            if isinstance(error, httpx.HTTPStatusError) and error.response.status_code in (
                401,
                403,
            ):
                raise ServerError(refusal_of_credentials(api_url)) from None
            raise ServerError(
                f"The Prefect server at {redact(api_url)} does not answer "
                f"({type(error).__name__}). Start it, unset PREFECT_API_URL, or use --local."
            ) from None


def refusal_of_credentials(api_url: str) -> str:
    server = f"The Prefect server at {redact(api_url)}"
    if get_current_settings().api.key and not get_current_settings().api.auth_string:
        return f"{server} refused the API key. Check PREFECT_API_KEY, or log in to it again."
    fault = "refused the password" if get_current_settings().api.auth_string else "needs a password"
    return (
        f"{server} {fault}. Set PREFECT_API_AUTH_STRING to its user:password. If `serve` "
        f"generated that, it is in {password_file()}, and is found with the setting unset."
    )


def _bypass_proxies() -> None:
    hosts = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if hosts != "*" and "127.0.0.1" not in hosts.split(","):
        os.environ["NO_PROXY"] = os.environ["no_proxy"] = f"{hosts},127.0.0.1".lstrip(",")


@contextmanager
def local_server(
    home: Path,
    port: int = 0,
    settings: Mapping[str, str] | None = None,
    password: SecretStr | None = None,
) -> Iterator[LocalServer]:
    """Run a server on loopback, with its database and `server.log` in `home`.

    Port 0 means any free one. `settings` are Prefect's environment variables.
    """
    with _launched(home, port, settings, password) as server:
        _await_start(server)
        yield server


@contextmanager
def _launched(
    home: Path, port: int, settings: Mapping[str, str] | None, password: SecretStr | None
) -> Iterator[LocalServer]:
    home.mkdir(parents=True, exist_ok=True)
    lock = home.absolute() / "database.lock"
    _await_predecessor(lock)
    port = _free_port(port)
    api_url = f"http://127.0.0.1:{port}/api"
    database = f"sqlite+aiosqlite:///{home.absolute() / _DATABASE}"
    environment = {
        **os.environ,
        "PREFECT_HOME": str(home),
        "PREFECT_API_URL": api_url,
        "PREFECT_SERVER_API_PORT": str(port),
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": database,
        "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": f"http://localhost:{port}",
        **(settings or {}),
    }
    if password:
        # In its own home, the server would not see a password from the user's profile.
        names = "PREFECT_SERVER_API_AUTH_STRING", "PREFECT_API_AUTH_STRING"
        environment |= dict.fromkeys(names, password.get_secret_value())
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


def _await_start(server: LocalServer) -> None:
    deadline = time.monotonic() + _START_SECONDS
    with httpx.Client(trust_env=False, timeout=2) as client:
        while server.process.poll() is None and time.monotonic() < deadline:
            try:
                client.get(f"{server.api_url}/health")
            except httpx.TransportError:
                time.sleep(0.05)
            else:
                return
    last_words = " ".join(server.log.read_text("utf-8", "replace").splitlines()[-1:])
    raise ServerError(f"Prefect's server did not start. --local runs without one. {last_words}")
