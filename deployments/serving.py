"""`serve`: run the sites' deployments until told to stop, through any loss of the server."""

import asyncio
import contextvars
import itertools
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

import httpx
from prefect.deployments.runner import DeploymentApplyError
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner

from fairfeeder.core.errors import InputError
from fairfeeder.deployments.hosting import Host, host
from fairfeeder.deployments.registry import Registration, timetable
from fairfeeder.deployments.sites import ServedSite, claim, open_sites
from fairfeeder.flows.orchestration.alerts import (
    Alert,
    call_webhook,
    note,
    raise_alert,
    webhook_url,
)
from fairfeeder.flows.orchestration.passwords import chosen_password, password_file
from fairfeeder.flows.orchestration.server import ServerError, refusal_of_credentials
from fairfeeder.flows.site.overrides import Overrides

_LOOK_SECONDS = 2
_LOOKS_PER_ROLL_CALL = 30
_RECONNECT_SECONDS = 10
_STOP_SECONDS = 60


def serve(
    paths: Sequence[Path],
    overrides: Overrides,
    port: int | None,
    say: Callable[[str], None],
    beside: AbstractContextManager[None] | None = None,
) -> None:
    """`beside` runs once the sites are claimed, and goes on while Prefect's server is lost."""
    webhook_url()
    # Each run is `python -m prefect.engine`, which must not import from the working folder.
    os.environ.setdefault("PYTHONSAFEPATH", "1")
    with ExitStack() as stack:
        stopping = stack.enter_context(_stop_signals())
        stack.enter_context(_alert_on_refusal(paths))
        sites = []
        for site in open_sites(paths, overrides):
            sites.append(served := ServedSite(site, overrides, claim(site)))
            stack.callback(_release, served)
        stack.enter_context(beside or nullcontext())
        _keep_serving(sites, port, say, stopping)
    note("Stopped.")


def _release(served: ServedSite) -> None:
    served.lock.release()


def _keep_serving(
    sites: list[ServedSite], port: int | None, say: Callable[[str], None], stopping: threading.Event
) -> None:
    has_served = is_lost = False
    is_generated = chosen_password() is None
    while not stopping.is_set():
        try:
            with host(port) as server, _session(server, sites) as (registrations, running):
                has_served, is_lost = True, False
                for served in sites:
                    say(timetable(served.site))
                say(f"Prefect UI: {server.ui_url}")
                if server.own and is_generated:
                    say(f"Its password is the line in {password_file()}")
                _watch(server, registrations, running, stopping)
        except (ServerError, httpx.HTTPError, DeploymentApplyError, ObjectNotFound) as error:
            reason = str(error) if isinstance(error, ServerError) else _failure(error)
            if not has_served:
                raise ServerError(reason) from None
            if not is_lost and not stopping.is_set():
                files = ", ".join(str(served.site.file) for served in sites)
                raise_alert(Alert(files, "serve", "ServerLost", f"{reason} Trying again."))
            stopping.wait(_RECONNECT_SECONDS if is_lost else 0)
            is_lost = True


def _failure(error: BaseException | None) -> str:
    """Not the error's own text, which may quote an address with its password."""
    cause = error.__cause__ if isinstance(error, DeploymentApplyError) else error
    if isinstance(cause, httpx.HTTPStatusError):
        status, path = cause.response.status_code, cause.request.url.path
        if status == 401:
            return refusal_of_credentials(str(cause.request.url.copy_with(path="/", query=None)))
        return f"Prefect's server answered {path} with status {status}."
    return f"Prefect's server does not answer ({type(cause).__name__})."


@contextmanager
def _session(
    server: Host, sites: Sequence[ServedSite]
) -> Iterator[tuple[list[Registration], Future[None]]]:
    # Room for each site's monitor, even beside its backtest, its plan and its catch-up.
    runner = Runner(name="fairfeeder", limit=4 * len(sites), pause_on_shutdown=False)
    registrations = [Registration(served, server, runner) for served in sites]
    for registration in registrations:
        registration.require_free_name(registration.served.site)
    for registration in registrations:
        registration.start()
    with ThreadPoolExecutor(1, "runner") as thread:
        running = thread.submit(contextvars.copy_context().run, lambda: asyncio.run(runner.start()))
        try:
            yield registrations, running
        finally:
            _stop(runner, running)


def _stop(runner: Runner, running: Future[None]) -> None:
    """Runs under way are cancelled: each stores all or nothing, and the next start redoes them."""
    while not running.done() and not runner.started:
        time.sleep(0.05)
    if not running.done():
        with suppress(RuntimeError):
            runner.execute_in_background(runner.astop)
    wait([running], _STOP_SECONDS)


def _watch(
    server: Host,
    registrations: Sequence[Registration],
    running: Future[None],
    stopping: threading.Event,
) -> None:
    for look in itertools.count(1):
        if stopping.wait(_LOOK_SECONDS):
            break
        if server.own and server.own.process.poll() is not None:
            raise ServerError(f"Prefect's server has stopped: see {server.own.log}.")
        if running.done():
            raise ServerError(_failure(running.exception()))
        if server.own:
            server.own.rotate_log()
        for one in registrations:
            one.refresh([other.served.site for other in registrations if other is not one])
            if look % _LOOKS_PER_ROLL_CALL == 0:
                one.restore()
    note("Stopping.")


@contextmanager
def _stop_signals() -> Iterator[threading.Event]:
    """The first signal asks for an orderly stop. A second ends the process at once."""
    stopping = threading.Event()

    def stop(number: int, _frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        # From a thread, since the interrupted code may hold the event's own lock.
        threading.Thread(target=stopping.set).start()

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stopping
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _alert_on_refusal(paths: Sequence[Path]) -> Iterator[None]:
    """After a reboot, nobody is there to read why `serve` did not start."""
    try:
        yield
    except (InputError, ServerError) as error:
        message = " ".join(str(error).splitlines())
        call_webhook(Alert(", ".join(map(str, paths)), "serve", "NotServing", message))
        raise
