"""Downloads with a time-out, a size cap and back-off, which keep their secrets out of messages."""

import json
import logging
import os
import time
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from typing import TYPE_CHECKING
from urllib.parse import quote

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import quoted
from fairfeeder.forecasts.addresses import redact
from fairfeeder.forecasts.interface import SourceUnavailableError
from fairfeeder.forecasts.sources.base import Role

if TYPE_CHECKING:
    import ssl

    import httpx


LONGEST_WAIT_SECONDS = 120
"""A service that asks for a longer pause is left to the scheduler."""
_MAY_PASS = {404, 408, 425, 429}
_MEGABYTE = 1_000_000
_ERROR_BYTES = 10_000

_log = logging.getLogger("fairfeeder.sources")
_downloading: ContextVar[bool] = ContextVar("downloading", default=False)
# httpx logs each address in full, key included.
logging.getLogger("httpx").addFilter(lambda record: not _downloading.get())


class NotCountedError(SourceUnavailableError):
    """The service was down or never reached, so the request does not count against its limits."""


class RefusedError(InputError):
    """The same request would be refused again."""

    status = 400


def api_key(role: Role, default_variable: str | None = None) -> str | None:
    variable = role.settings.api_key_env
    key = os.environ.get(variable or default_variable or "", "").strip()
    if variable and not key:
        message = "The environment variable that it names is not set."
        raise role.error(message, "Give the variable's name here, not the key.", "api_key_env")
    if not (key.isascii() and key.isprintable()):
        raise role.error("The API key holds characters that no key has.", "", "api_key_env")
    return key or None


def endpoint(base_url: str, path: str) -> str:
    """The service's address, whether the site gives its host, part of the path or all of it."""
    base, mark, query = base_url.partition("?")
    base = base.rstrip("/")
    given = max(size for size in range(len(path) + 1) if base.endswith(path[:size]))
    return base + path[given:] + mark + query


def with_retries[Answer](role: Role, attempt: Callable[[], Answer]) -> Answer:
    """Try again after pauses that double, and never sooner than the service asks."""
    import tenacity

    settings = role.settings
    back_off = tenacity.wait_exponential(
        settings.retry_seconds, max=max(settings.retry_seconds, 600)
    )

    def failure(state: tenacity.RetryCallState) -> SourceUnavailableError:
        error = state.outcome and state.outcome.exception()
        assert isinstance(error, SourceUnavailableError)
        return error

    def may_pass(error: BaseException) -> bool:
        if not isinstance(error, SourceUnavailableError):
            return False
        return (error.retry_after or 0) <= LONGEST_WAIT_SECONDS

    return tenacity.Retrying(
        retry=tenacity.retry_if_exception(may_pass),
        stop=tenacity.stop_after_attempt(settings.retries + 1),
        wait=lambda state: max(back_off(state), failure(state).retry_after or 0),
        before_sleep=lambda state: _log.warning(
            "%s Trying again in %g s.", failure(state), state.upcoming_sleep
        ),
        reraise=True,
    )(attempt)


def download(
    role: Role, url: str, query: Mapping[str, str] | None = None, key: str | None = None
) -> bytes:
    """One attempt. The key replaces `{api_key}` in the address, or else goes as a bearer token."""
    import httpx

    shown, seconds = redact(url), role.settings.timeout_seconds
    headers = {"User-Agent": "fairfeeder"}
    if "{api_key}" in url:
        if key is None:
            raise role.error("The address has {api_key}, but no key.", "Set `api_key_env`.")
        url = url.replace("{api_key}", quote(key, safe=""))
    elif key and key not in (query or {}).values():
        headers["Authorization"] = f"Bearer {key}"
    deadline = time.monotonic() + seconds
    token = _downloading.set(True)
    try:
        address = httpx.URL(url).copy_merge_params(query) if query else httpx.URL(url)
        secrets = [key or "", address.password, *httpx.URL(url).params.values()]
        with (
            httpx.Client(
                timeout=seconds, follow_redirects=True, max_redirects=5, verify=_trust()
            ) as client,
            client.stream("GET", address, headers=headers) as reply,
        ):
            if reply.status_code == 204:
                raise SourceUnavailableError(f"{shown} has nothing to give yet.")
            if not reply.is_success:
                raise _refusal(reply, shown, secrets)
            return _body(reply, role, shown, deadline)
    except httpx.TimeoutException:
        raise SourceUnavailableError(f"{shown} timed out after {seconds:g} s.") from None
    except httpx.InvalidURL, httpx.UnsupportedProtocol, httpx.TooManyRedirects, UnicodeError:
        raise InputError(Problem(shown, "", "The address leads nowhere.", "Check it.")) from None
    except httpx.HTTPError as error:
        reason = str(error) if isinstance(error, httpx.ConnectError) else type(error).__name__
        kind = NotCountedError if isinstance(error, httpx.ConnectError) else SourceUnavailableError
        raise kind(f"{shown} could not be downloaded ({reason}).") from None
    finally:
        _downloading.reset(token)


@cache
def _trust() -> ssl.SSLContext:
    """Loading the certificates takes longer than most downloads."""
    import httpx

    return httpx.create_ssl_context()


def _body(reply: httpx.Response, role: Role, shown: str, deadline: float) -> bytes:
    import httpx

    cap = role.settings.max_download_mb
    too_large = InputError(
        Problem(shown, "", f"The download is larger than {cap:g} MB.", "Raise `max_download_mb`.")
    )
    announced = reply.headers.get("Content-Length", "")
    if announced.isdecimal() and int(announced) > cap * _MEGABYTE:
        raise too_large
    body = bytearray()
    for chunk in reply.iter_bytes():
        body += chunk
        if len(body) > cap * _MEGABYTE:
            raise too_large
        if time.monotonic() > deadline:
            raise httpx.ReadTimeout("The reply is too slow.")
    return bytes(body)


def _refusal(reply: httpx.Response, shown: str, secrets: list[str]) -> Exception:
    status = reply.status_code
    reason = _reason(next(reply.iter_bytes(), b"")[:_ERROR_BYTES])
    for secret in secrets:
        if len(secret) > 3:
            reason = reason.replace(secret, "***").replace(quote(secret, safe=""), "***")
    answer = f"answered {status}" + (f": {reason[:300]!r}." if reason else ".")
    if status in _MAY_PASS or status >= 500:
        hint = " The data may not be published yet." if status == 404 else ""
        wait = _retry_after(reply.headers.get("Retry-After", ""))
        kind = NotCountedError if status >= 500 and not wait else SourceUnavailableError
        return kind(f"{shown} {answer}{hint}", wait)
    fix = "Check the API key." if status in (401, 403) else "Check the source's keys and the date."
    error = RefusedError(Problem(shown, "", f"The server {answer}", fix))
    error.status = status
    return error


def _reason(body: bytes) -> str:
    try:
        document = json.loads(body)
    except ValueError, RecursionError:
        return ""
    keys = ("reason", "detail", "message") if isinstance(document, dict) else ()
    return next((str(document[key]) for key in keys if key in document), "")


def _retry_after(header: str) -> float | None:
    try:
        if header.replace(".", "", 1).isdecimal():
            return float(header)
        return max((parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds(), 0)
    except TypeError, ValueError:
        return None


def json_object(body: bytes, shown: str) -> dict:
    """A service's reply. Anything but JSON is a proxy's error page or a reply cut short."""
    try:
        document = json.loads(body)
    except ValueError, RecursionError:
        document = None
    if isinstance(document, list) and len(document) == 1:
        document = document[0]
    if not isinstance(document, dict):
        start = quoted(body[:1].decode(errors="replace"))
        raise SourceUnavailableError(f"{shown} did not answer in JSON: its reply begins {start}.")
    return document
