"""How each home's readings have been arriving: `meter-habits.json`, which may be deleted."""

import threading
from contextlib import suppress

from pydantic import BaseModel, ConfigDict, TypeAdapter

from fairfeeder.storage.disk import write_whole
from fairfeeder.storage.store import Store

_FILE = "meter-habits.json"
_WRITING = threading.Lock()


class Habit(BaseModel):
    """Times are seconds since 1970."""

    model_config = ConfigDict(frozen=True)

    end: int
    """Of the newest reading."""
    seen: int
    """When that was last found to be the newest."""
    waits: tuple[int, ...] = ()
    """For each of the last deliveries: how old the newest reading had become before it."""


_HABITS = TypeAdapter(dict[str, Habit])


def read_habits(store: Store) -> dict[str, Habit]:
    """By household."""
    with suppress(OSError, ValueError):
        return _HABITS.validate_json((store.path / _FILE).read_bytes())
    return {}


def write_habits(store: Store, habits: dict[str, Habit]) -> None:
    """A store that is missing, or may only be read, stays as it is."""
    with suppress(OSError), _WRITING:
        write_whole(store.path / _FILE, _HABITS.dump_json(habits))
