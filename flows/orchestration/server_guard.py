"""Keeping web pages away from the local Prefect server, which can run code.

CORS only hides the answer from another site's page: the request is still carried out. And a page
can point its own host name at 127.0.0.1, after which a browser takes the server for that site.
"""

import os
from collections.abc import Awaitable, Callable, MutableMapping
from dataclasses import dataclass
from typing import Any

MORE_HOSTS = "FAIRFEEDER_SERVER_HOSTS"
_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]


@dataclass(frozen=True)
class PasswordGate:
    """An ASGI application around Prefect's."""

    app: Callable[[Message, Receive, Send], Awaitable[None]]

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        headers = {
            name: value.decode("latin-1").lower() for name, value in scope.get("headers", ())
        }
        reason = None if scope["type"] == "lifespan" else _refusal(headers)
        if reason is None:
            await self.app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            plain = [(b"content-type", b"text/plain")]
            await send({"type": "http.response.start", "status": 403, "headers": plain})
            await send({"type": "http.response.body", "body": reason.encode()})


def _refusal(headers: dict[bytes, str]) -> str | None:
    host, origin = headers.get(b"host", ""), headers.get(b"origin")
    # Any port will do, since a tunnel may have another.
    name, _, port = host.rpartition(":")
    further = os.environ.get(MORE_HOSTS, "").lower().replace(",", " ").split()
    if (name if port.isdecimal() else host) not in (*_LOOPBACK, *further):
        return f"This server answers only as localhost, and by the names in {MORE_HOSTS}."
    if origin not in (None, f"http://{host}", f"https://{host}"):
        return "This server takes no requests from other pages."
    return None
