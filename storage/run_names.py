"""What the store holds, from its folders' names alone: cheap enough to ask many times a second.

Runs never change, so whatever was read from them holds for as long as these answers do.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from pathlib import Path

from fairfeeder.storage.disk import readable
from fairfeeder.storage.records import Kind
from fairfeeder.storage.store import Store


def run_names(store: Store, kinds: Iterable[Kind], day: date) -> tuple[str, ...]:
    return tuple(name for kind in kinds for name in _names(store.path / kind / str(day)))


def days_with_runs(store: Store, kind: Kind) -> list[date]:
    """In order. Drafts count."""
    days = []
    for name in _names(store.path / kind):
        with suppress(ValueError):
            days.append(date.fromisoformat(name))
    return days


def _names(folder: Path) -> list[str]:
    with readable(folder):
        try:
            return sorted(os.listdir(folder))  # noqa: PTH208  Paths would take ten times as long.
        except FileNotFoundError:
            return []
