"""A job hands each of its steps to a `Runner`, which calls it directly or as a Prefect task."""

from collections.abc import Callable
from datetime import date
from typing import Any, Protocol

from fairfeeder.flows.site.loading import Site
from fairfeeder.storage.records import Kind
from fairfeeder.storage.store import StoredRun


class Runner(Protocol):
    def __call__[T](self, step: Callable[..., T], /, *arguments: Any) -> T: ...


def directly[T](step: Callable[..., T], /, *arguments: Any) -> T:
    return step(*arguments)


def already_done(site: Site, kind: Kind, day: date, request: str | None) -> StoredRun | None:
    """The run that an earlier attempt at the same request stored."""
    runs = site.store.runs([kind], day) if request else ()
    return next((run for run in runs if run.record.request == request), None)
