"""What all of a user's sites and workers share about outside services: the requests that were
made, the refusals, and replies that cannot change. Losing it costs only requests."""

import hashlib
import json
import logging
import os
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.forecasts.addresses import redact
from fairfeeder.forecasts.interface import SourceUnavailableError
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.forecasts.sources.download import (
    LONGEST_WAIT_SECONDS,
    NotCountedError,
    RefusedError,
    download,
)
from fairfeeder.readers.timegrid import DAY, HOUR, MINUTE

FOLDER_VARIABLE = "FAIRFEEDER_CACHE"
_SLACK_SECONDS = 1.0
"""The service's clock starts a request's minute a little after ours does."""
_REFUSAL_KEPT_SECONDS = HOUR
_LOCK_SECONDS = 900

_log = logging.getLogger("fairfeeder.sources")


@dataclass(frozen=True)
class Allowance:
    requests: int
    seconds: int


def cache_folder() -> Path:
    with suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(os.environ.get(FOLDER_VARIABLE) or home / "fairfeeder")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return Path(_folder_of_this_process().name)


@cache
def _folder_of_this_process() -> tempfile.TemporaryDirectory[str]:
    _log.warning(
        "There is no folder to keep services' replies in, so other runs will ask again and may "
        "pass their limits. Set %s to a folder that can be written.",
        FOLDER_VARIABLE,
    )
    return tempfile.TemporaryDirectory(prefix="fairfeeder-")


def _digest(*texts: Any) -> str:
    """Names files, so that no address or key is written down."""
    return hashlib.sha256(json.dumps(texts, sort_keys=True).encode()).hexdigest()[:24]


class Service:
    """One address of a service. Limits count for its whole host."""

    def __init__(self, role: Role, url: str, allowances: Sequence[Allowance]) -> None:
        self._role, self.url, self.shown = role, url, redact(url)
        if per_minute := role.settings.requests_per_minute:
            allowances = [Allowance(per_minute, MINUTE)]
        self._allowances = allowances
        self._host = _digest(urlsplit(self.shown).netloc)
        self._refused: dict[str, Problem] = {}

    def _path(self, *name: Any) -> Path:
        return cache_folder() / self._host / f"{_digest(*name)}.json"

    def kept(self, *name: Any) -> Any:
        """What `keep` was given under this name; None if nothing, or if it is damaged."""
        try:
            return json.loads(self._path(*name).read_bytes())
        except OSError, ValueError:
            return None

    def keep(self, value: Any, *name: Any) -> None:
        path = self._path(*name)
        with suppress(OSError):  # A full disk must not stop a plan.
            path.parent.mkdir(exist_ok=True)
            staged = path.with_suffix(".tmp")
            staged.write_text(json.dumps(value))
            staged.replace(path)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """One process asks at a time, so that the next finds what it kept."""
        from filelock import FileLock, Timeout

        with ExitStack() as stack:
            try:
                stack.enter_context(FileLock(cache_folder() / f"{self._host}.lock", _LOCK_SECONDS))
            except Timeout:
                raise SourceUnavailableError(f"Another run is still asking {self.shown}.") from None
            yield

    def ask(self, query: Mapping[str, str], key: str | None) -> bytes:
        """One request, within the limits, and never one that was refused. Call it in a `turn`."""
        request = _digest(self.url, query, key)
        refusals = {
            name: said
            for name, said in (self.kept("refusals") or {}).items()
            if said[0] > time.time()
        }
        if request in refusals:
            self._refused[request] = Problem(self.shown, "", *refusals[request][1:])
        if request in self._refused:
            raise InputError(self._refused[request])
        earlier = self._wait_for_a_slot()
        self.keep([*earlier, time.time()], "requests")
        try:
            body = download(self._role, self.url, query, key)
        except NotCountedError:
            self.keep(earlier, "requests")
            raise
        except SourceUnavailableError as error:
            if error.retry_after:
                self.keep(time.time() + min(error.retry_after, DAY), "closed until")
            raise
        except RefusedError as error:
            problem = self._refused[request] = error.problems[0]
            if error.status == 400:  # An account may be mended at any moment.
                said = [time.time() + _REFUSAL_KEPT_SECONDS, problem.message, problem.fix]
                self.keep(refusals | {request: said}, "refusals")
            raise
        self.keep([*earlier, time.time()], "requests")
        return body

    def _wait_for_a_slot(self) -> list[float]:
        """Gives the moments of the earlier requests that still count."""
        now, longest = time.time(), max((each.seconds for each in self._allowances), default=0)
        moments = [
            min(at, now)
            for at in self.kept("requests") or ()
            if at > now - longest - _SLACK_SECONDS
        ]
        free_at = [
            moments[-each.requests] + each.seconds + _SLACK_SECONDS
            for each in self._allowances
            if len(moments) >= each.requests
        ]
        wait = max([*free_at, self.kept("closed until") or 0]) - now
        if wait > LONGEST_WAIT_SECONDS:
            message = f"{self.shown} allows no more requests for {wait / MINUTE:,.0f} minutes."
            raise SourceUnavailableError(message, wait)
        if wait > 0:
            _log.warning("Waiting %.0f s, to stay within the limit of %s.", wait, self.shown)
            time.sleep(wait)
        return moments
