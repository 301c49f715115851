"""What holds for every request: a limit on its size and rate, and the headers of its answer."""

import asyncio
import math
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fairfeeder.web.refusals import RefusalError

MAX_BODY_BYTES = 16_384
_BODY_SECONDS = 10
_CLIENTS_KEPT = 50_000
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
}


class RateLimit:
    """Each client may make `burst` requests at once, and regains `per_second` of them."""

    def __init__(
        self, what: str, burst: int, per_second: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._what, self._burst, self._per_second, self._clock = what, burst, per_second, clock
        self._left = OrderedDict[Hashable, tuple[float, float]]()

    def take(self, client: Hashable, cost: int = 1) -> None:
        now = self._clock()
        left, then = self._left.pop(client, (self._burst, now))
        left = min(left + max(now - then, 0) * self._per_second, self._burst)
        self._left[client] = left - cost if left >= cost else left, now
        if len(self._left) > _CLIENTS_KEPT:
            self._left.popitem(last=False)
        if left < cost:
            seconds = math.ceil((cost - left) / self._per_second)
            detail = f"Too many {self._what}. Try again in {seconds} s."
            raise RefusalError(429, detail, headers={"Retry-After": str(seconds)})


class RequestGate:
    """Reads the whole body before any route runs, so that none can be made to read a long one."""

    def __init__(self, app: ASGIApp, answered: Counter[int]) -> None:
        self._app, self._answered = app, answered

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._answered[message["status"]] += 1
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        try:
            pending = [await _whole_body(scope, receive)]
        except RefusalError as refusal:
            return await refusal.response()(scope, receive, send_with_headers)
        if pending[0]["type"] == "http.disconnect":
            return None

        async def replay() -> Message:
            return pending.pop() if pending else await receive()

        return await self._app(scope, replay, send_with_headers)


async def _whole_body(scope: Scope, receive: Receive) -> Message:
    declared, body = int(Headers(scope=scope).get("content-length", 0)), b""
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            while max(declared, len(body)) <= MAX_BODY_BYTES:
                message = await receive()
                body += message.get("body", b"")
                if not message.get("more_body") and len(body) <= MAX_BODY_BYTES:
                    return {**message, "body": body}
    except TimeoutError:
        detail = f"The body did not arrive within {_BODY_SECONDS} s."
        raise RefusalError(408, detail, headers={"Connection": "close"}) from None
    raise RefusalError(413, f"A body may have {MAX_BODY_BYTES:,} bytes at most.")
