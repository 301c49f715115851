"""Listening: by itself until stopped, or in a thread beside `serve`."""

import gc
import ipaddress
import logging
import signal
import socket
import ssl
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import uvicorn

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import quoted
from fairfeeder.web.app import build_app
from fairfeeder.web.sites import WebService

_STOP_SECONDS = 5
_SWITCH_SECONDS = 0.0005
"""While a thread makes a report, a poll would wait Python's usual 5 ms after each system call."""

logger = logging.getLogger("fairfeeder")


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    """0 is any free one."""
    certificate: Path | None = None
    key: Path | None = None


class WebServer:
    """It has its port from the start, so that a fault shows at once and no request is refused."""

    def __init__(self, service: WebService, address: Address) -> None:
        self._service = service
        _require_usable_certificate(address)
        self._socket = _listen(address)
        host, port = self._socket.getsockname()[:2]
        scheme = "https" if address.certificate else "http"
        self.url = f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"
        if not address.certificate and not ipaddress.ip_address(host).is_loopback:
            logger.warning(
                "Warning: %s is open to other machines without TLS, so tokens and bills cross the "
                "network unencrypted. Listen on loopback behind a TLS proxy, or give "
                "`fairfeeder web` a --certificate.",
                self.url,
            )
        # No access log: an address holds whatever a client puts there, and that may be a token.
        config = uvicorn.Config(
            build_app(service),
            access_log=False,
            log_config=None,
            log_level="error",
            server_header=False,
            lifespan="on",
            ws="none",
            timeout_graceful_shutdown=_STOP_SECONDS,
            ssl_certfile=address.certificate,
            ssl_keyfile=address.key,
        )
        self._server = uvicorn.Server(config)

    def run(self) -> None:
        """Until SIGINT or SIGTERM, each of which is an orderly stop."""
        # uvicorn raises the signal again once it has stopped.
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        # A full collection would walk every imported module, and hold all answers up for 0.1 s.
        gc.freeze()
        try:
            with suppress(KeyboardInterrupt):
                self._run()
        finally:
            signal.signal(signal.SIGTERM, before)

    @contextmanager
    def in_background(self) -> Iterator[None]:
        thread = threading.Thread(target=self._run, name="web", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._server.should_exit = True
            thread.join(2 * _STOP_SECONDS)

    def _run(self) -> None:
        before = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_SECONDS)
        try:
            self._server.run([self._socket])
        finally:
            sys.setswitchinterval(before)
            self._socket.close()
            self._service.threads.close()


def _listen(address: Address) -> socket.socket:
    host = address.host.strip("[]")
    try:
        found = socket.getaddrinfo(host, address.port, type=socket.SOCK_STREAM)
    except OSError, UnicodeError:
        fix = "Give an address of this machine, such as 127.0.0.1, or 0.0.0.0 for all."
        raise InputError(Problem("", "host", f"{quoted(host)} is not known.", fix)) from None
    family, *_, local = min(found, key=lambda each: each[0] != socket.AF_INET)
    try:
        listening = socket.create_server(local, family=family, backlog=2048)
    except OSError as error:
        reason = (error.strerror or "").partition(" (")[0]
        message = f"The web service cannot listen there: {reason}."
        where = f"{host}, port {address.port}"
        raise InputError(Problem("", where, message, "Choose another.")) from None
    # Connections inherit this. Without it, each answer's body waits 40 ms behind its headers.
    listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listening


def _require_usable_certificate(address: Address) -> None:
    if address.certificate is None:
        if address.key:
            raise InputError(Problem("", "--key", "A key needs its --certificate."))
        return
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(address.certificate, address.key, password="")
    except OSError:
        message = "This certificate, or its key, cannot be read."
        fix = "Give both as PEM files, the key with --key and without a password."
        raise InputError(Problem(str(address.certificate), "", message, fix)) from None
