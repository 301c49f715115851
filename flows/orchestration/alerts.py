"""Telling the operator how each run ended: a line on standard error, and a webhook for trouble."""

import hashlib
import html
import logging
import os
import re
import sys
import time
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path

import httpx
from prefect import Flow
from prefect.client.orchestration import get_client
from prefect.client.schemas.objects import FlowRun
from prefect.exceptions import ObjectNotFound
from prefect.settings import get_current_settings
from prefect.states import State
from tenacity import Retrying, retry_if_exception, stop_after_attempt, wait_exponential

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.summaries.text import printable

WEBHOOK = "FAIRFEEDER_WEBHOOK_URL"
"""Not a site key: the address is a secret, and a broken site file must be reported too."""
_TROUBLE = {"NotOptimal", "Unrelieved", "ReadingsMissing", "TooLate", "DaysMissed"}
_REPEAT_SECONDS = 6 * 3600
_MESSAGE_CHARACTERS = 1500

_posting = ContextVar("posting", default=False)
# httpx logs each address in full.
logging.getLogger("httpx").addFilter(lambda record: not _posting.get())


@dataclass(frozen=True)
class Alert:
    site: str
    flow: str
    state: str
    message: str
    run: str = ""
    url: str | None = None

    def __str__(self) -> str:
        return printable(f"{self.flow} {self.run or self.site}: {self.state}. {self.message}")


def note(line: str) -> None:
    with suppress(OSError):
        print(f"{datetime.now():%Y-%m-%d %H:%M:%S} {printable(line)}", file=sys.stderr, flush=True)


def report(flow: Flow, flow_run: FlowRun, state: State) -> None:
    """The hook for every way in which a run can end. A command tells its own user."""
    if flow_run.parameters.get("by_hand"):
        return
    if state.is_crashed():
        # The runner's copy is from before the run took its name.
        with suppress(httpx.HTTPError, ObjectNotFound), get_client(sync_client=True) as client:
            flow_run = client.read_flow_run(flow_run.id)
    announce_end(flow.name, flow_run, state)


def announce_end(flow: str, run: FlowRun, state: State) -> None:
    message = re.sub(
        r"^Flow run encountered an exception: (InputError: )?", "", state.message or ""
    )
    ui = get_current_settings().ui_url
    alert = Alert(
        site=str(run.parameters.get("site", "")),
        flow=flow,
        state=state.name or "",
        message=" ".join(message.splitlines())[:_MESSAGE_CHARACTERS],
        run=run.name,
        url=str(httpx.URL(f"{ui}/runs/flow-run/{run.id}").copy_with(userinfo=b"")) if ui else None,
    )
    if state.is_failed() or state.is_crashed() or state.name in _TROUBLE:
        raise_alert(alert)
    else:
        note(str(alert))


def raise_alert(alert: Alert) -> None:
    """Log it and call the webhook, unless that has just been told the same. Never raises."""
    note(str(alert))
    call_webhook(alert)


def call_webhook(alert: Alert) -> None:
    try:
        url, marker = webhook_url(), _marker(alert)
        if url is None or _is_recent(marker):
            return
        _post(url, alert)
    except InputError as error:
        note(str(error))
    except httpx.HTTPStatusError as error:
        note(f"The webhook answered with status {error.response.status_code}.")
    except (httpx.HTTPError, UnicodeError) as error:
        note(f"The webhook cannot be reached ({type(error).__name__}).")
    else:
        _remember(marker)


def webhook_url() -> httpx.URL | None:
    text = os.environ.get(WEBHOOK, "").strip()
    if not text:
        return None
    with suppress(httpx.InvalidURL):
        if (url := httpx.URL(text)).scheme in ("http", "https") and url.host:
            return url
    fix = "Give one that starts with https://, or unset it."
    raise InputError(Problem("", WEBHOOK, "This is not a web address.", fix))


def _post(url: httpx.URL, alert: Alert) -> None:
    # Chat services show `text`, and would act on <...> in a user's names.
    text = html.escape(f"fairfeeder {alert} {alert.url or ''}".strip(), quote=False)
    attempts = Retrying(
        retry=retry_if_exception(_may_pass),
        stop=stop_after_attempt(3),
        wait=wait_exponential(0.5),
        reraise=True,
    )
    token = _posting.set(True)
    try:
        for attempt in attempts:
            with attempt:
                httpx.post(url, json={"text": text, **asdict(alert)}, timeout=5).raise_for_status()
    finally:
        _posting.reset(token)


def _may_pass(error: BaseException) -> bool:
    if isinstance(error, httpx.HTTPStatusError):
        return error.response.is_server_error or error.response.status_code == 429
    return isinstance(error, httpx.TransportError)


def _marker(alert: Alert) -> Path:
    """Alerts are the same if they differ only in times and counts. Their days must agree."""
    days = re.findall(r"\d{4}-\d\d-\d\d", alert.run)
    gist = [alert.site, alert.flow, alert.state, days, re.sub(r"\d+", "", alert.message)]
    name = hashlib.sha256(ascii(gist).encode()).hexdigest()[:16]
    return get_current_settings().home / "fairfeeder" / "alerts" / name


def _is_recent(marker: Path) -> bool:
    try:
        return abs(time.time() - marker.stat().st_mtime) < _REPEAT_SECONDS
    except OSError:
        return False


def _remember(marker: Path) -> None:
    with suppress(OSError):
        marker.parent.mkdir(parents=True, exist_ok=True)
        marker.touch()
        for other in marker.parent.iterdir():
            if not _is_recent(other):
                other.unlink()
