"""Bytes kept under keys, in one SQLite file. Losing it, or failing to write it, costs only time."""

import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path
from types import TracebackType
from typing import Self

from fairfeeder.readers.timegrid import DAY

_UNUSED_DAYS = 60
_BATCH = 500


class DiskCache:
    """Use it as a context. What is put is written in batches, so an interrupted run keeps most."""

    def __init__(self, file: Path) -> None:
        self._file, self._today = file, int(time.time() // DAY)
        self._pending: dict[str, bytes] = {}
        self._database: sqlite3.Connection | None = None

    def __enter__(self) -> Self:
        for _ in range(2):
            try:
                self._database = self._open()
                break
            except OSError, sqlite3.OperationalError:
                break
            except sqlite3.DatabaseError:
                with suppress(OSError):
                    self._file.unlink()
        return self

    def _open(self) -> sqlite3.Connection:
        self._file.parent.mkdir(mode=0o700, exist_ok=True)
        if not self._file.exists():
            for other in self._file.parent.iterdir():
                if other.stat().st_mtime < (self._today - _UNUSED_DAYS) * DAY:
                    other.unlink()
        database = sqlite3.connect(self._file, timeout=10)
        try:
            database.execute("pragma synchronous = off")
            database.execute("create table if not exists kept (key primary key, used, data)")
            database.execute("create index if not exists by_use on kept (used)")
        except sqlite3.Error:
            database.close()
            raise
        return database

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if self._database:
            with closing(self._database):
                self._flush()

    def get(self, key: str) -> bytes | None:
        if key in self._pending or self._database is None:
            return self._pending.get(key)
        with suppress(sqlite3.Error):
            query = "select used, data from kept where key = ?"
            for used, data in self._database.execute(query, [key]).fetchall():
                if used < self._today - _UNUSED_DAYS // 2:
                    self.put(key, data)
                return data
        return None

    def put(self, key: str, data: bytes) -> None:
        self._pending[key] = data
        if len(self._pending) >= _BATCH:
            self._flush()

    def _flush(self) -> None:
        rows, self._pending = [(k, self._today, v) for k, v in self._pending.items()], {}
        if rows and self._database:
            with suppress(sqlite3.Error), self._database:
                self._database.executemany("replace into kept values (?, ?, ?)", rows)
                self._database.execute(
                    "delete from kept where used < ?", [self._today - _UNUSED_DAYS]
                )
