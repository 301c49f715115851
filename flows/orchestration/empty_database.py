"""A copy of Prefect's empty database, from which a temporary server starts in half the time."""

import os
import shutil
import sqlite3
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path

from fairfeeder.flows.orchestration.passwords import server_home


def _kept() -> Path:
    return server_home() / f"empty-{version('prefect')}.db"


def restore_empty_database(database: Path) -> bool:
    """False if none is kept for this release of Prefect, or if it is damaged."""
    with suppress(OSError, sqlite3.Error):
        shutil.copyfile(_kept(), database)
        with closing(sqlite3.connect(database)) as copy:
            is_sound = copy.execute("PRAGMA quick_check").fetchone() == ("ok",)
            if is_sound and copy.execute("SELECT * FROM alembic_version").fetchone():
                return True
    database.unlink(missing_ok=True)
    return False


def keep_empty_database(database: Path) -> None:
    """Call before the server is given any work. Failing to keep it costs only time."""
    with suppress(OSError, sqlite3.Error):
        kept = _kept()
        unfinished = kept.with_name(f".{os.getpid()}.unfinished")
        with closing(sqlite3.connect(database)) as old, closing(sqlite3.connect(unfinished)) as new:
            old.backup(new)
        for outdated in kept.parent.glob("empty-*.db"):
            outdated.unlink()
        unfinished.replace(kept)
