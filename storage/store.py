"""The Parquet store: `KIND/DAY/RUN/TABLE.parquet`, with a `run.json` beside the tables.

A run is written in a hidden folder and renamed into place, so it appears whole or not at all.
"""

import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from importlib.metadata import version
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock

from fairfeeder.storage.disk import StoreError, entries, flush, readable, writable
from fairfeeder.storage.kept_files import keep_feeder
from fairfeeder.storage.records import ID_FORMAT, KINDS, PLAN_KINDS, SPANNING_KINDS, Kind, RunRecord
from fairfeeder.storage.runs import (
    PACK,
    RUN_NAME,
    StoredRun,
    open_run,
    pack_among,
    packed_folders,
    read_parquet,
)
from fairfeeder.storage.staging import RunWriter, workspace
from fairfeeder.storage.tables import CHECKS, conform
from fairfeeder.storage.validation import Validated, validate

__all__ = ["StagedRun", "Store", "StoreError", "StoredRun"]

DAY_NAME = r"\d{4}-\d\d-\d\d"


class Store:
    """Reading creates nothing on disk."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def runs(self, kinds: Iterable[Kind] = KINDS, day: date | None = None) -> Iterator[StoredRun]:
        """Runs of these kinds that cover the day, newest first. Records are read on demand."""
        folders = [folder for kind in kinds for folder in self._folders(kind, day)]
        for folder in sorted(folders, key=lambda folder: folder.name, reverse=True):
            run = open_run(folder)
            if day is None or run.record.day <= day <= run.record.last_day:
                yield run

    def run(self, run_id: str, day: date | None = None) -> StoredRun | None:
        """Its `day`, if that is known, spares a search of the whole store."""
        folders = (folder for kind in KINDS for folder in self._folders(kind, day))
        return next((open_run(folder) for folder in folders if folder.name == run_id), None)

    def days(self, kind: Kind) -> list[date]:
        """The days, in order, on which runs of a kind begin."""
        found = (day for day in entries(self.path / kind, DAY_NAME) if entries(day, RUN_NAME))
        return sorted(date.fromisoformat(day.name) for day in found)

    def pack(self, day: date) -> StoredRun | None:
        """The day's real-time runs as one, if they have been packed."""
        folder = pack_among(entries(self.path / "real-time" / str(day), RUN_NAME))
        return open_run(folder) if folder else None

    def _folders(self, kind: Kind, day: date | None) -> list[Path]:
        one_day = day is not None and kind not in SPANNING_KINDS
        days = [self.path / kind / str(day)] if one_day else entries(self.path / kind, DAY_NAME)
        found = []
        for each in days:
            folders = entries(each, RUN_NAME)
            if kind == "real-time" and (pack := pack_among(folders)):
                folders = list({*folders, *packed_folders(pack)} - {pack})
            found += folders
        return found

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Keep other writers out, so that what was read still holds when a run is published."""
        with FileLock(self.path / ".lock", is_singleton=True):
            yield

    @contextmanager
    def stage(self) -> Iterator[StagedRun]:
        """A run in the making. Unless it is published inside the block, nothing of it is left."""
        with workspace(self.path) as folder:
            staged = StagedRun(self, folder)
            try:
                yield staged
            finally:
                staged.close()

    def checks(self, day: date | None = None) -> pa.Table:
        """The log of real-time checks, for one day or for all."""
        files = sorted(entries(self.path / "checks", rf"{day or DAY_NAME}\.parquet"))
        parts = []
        for file in files:
            with readable(file):
                parts.append(conform(CHECKS.name, read_parquet(file)))
        return pa.concat_tables(parts or [CHECKS.schema.empty_table()])

    def checked_days(self) -> list[date]:
        files = entries(self.path / "checks", rf"{DAY_NAME}\.parquet")
        return sorted(date.fromisoformat(file.stem) for file in files)

    def log_check(self, day: date, row: pa.Table) -> None:
        """Add to the day's one file, replacing any row that has the same key."""
        file = self.path / "checks" / f"{day}.parquet"
        with writable(self.path):
            file.parent.mkdir(parents=True, exist_ok=True)
            with self.lock():
                rows = [*self.checks(day).to_pylist(), *row.to_pylist()]
                latest = {tuple(row[name] for name in CHECKS.key): row for row in rows}
                table = pa.Table.from_pylist(list(latest.values()), CHECKS.schema)
                validate({CHECKS.name: table})
                hidden = file.with_name(".staged")
                pq.write_table(table.sort_by("as_of"), hidden, write_page_checksum=True)
                flush(hidden)
                hidden.replace(file)


class StagedRun:
    def __init__(self, store: Store, folder: Path) -> None:
        self._store = store
        self._writer = RunWriter(store.path, folder)

    def append(self, validated: Validated) -> None:
        """Write these rows now, so that a long run needs no more memory than one piece of it."""
        self._writer.write(validated.tables)

    def close(self) -> None:
        self._writer.close()

    def publish(self, record: RunRecord) -> StoredRun:
        store = self._store
        with store.lock():
            if record.kind in ("day-ahead", "settlement"):
                keep_feeder(store.path, record.inputs.get("feeder", {}), self._writer.folder)
            if record.kind == "real-time" and (pack := store.pack(record.day)):
                _unpack(store, pack)
            created_at = self._later_than_others(record)
            stamped = {
                "id": created_at.strftime(ID_FORMAT),
                "created_at": created_at,
                "as_of": record.as_of.astimezone(UTC),
                "software_version": version("fairfeeder"),
            }
            return open_run(self._writer.move_into_place(record.model_copy(update=stamped)))

    def _later_than_others(self, record: RunRecord) -> datetime:
        """Now, unless the clock was set back: the newest run of a day must sort last."""
        now = datetime.now(UTC)
        newest = next(self._store.runs({*PLAN_KINDS, record.kind}, record.day), None)
        if newest is None or newest.record.created_at is None:
            return now
        return max(now, newest.record.created_at + timedelta(microseconds=1))


def _unpack(store: Store, pack: StoredRun) -> None:
    """A pack has the rows that were in force, which a further amendment would make wrong."""
    with workspace(store.path) as folder:
        with readable(pack.path / PACK), zipfile.ZipFile(pack.path / PACK) as archive:
            archive.extractall(folder)
        for file in folder.rglob("*"):
            flush(file)
        # Latest first, so that each step leaves the same rows in force.
        for run_id in reversed(pack.record.packed):
            if not (target := pack.path.with_name(run_id)).exists():
                (folder / run_id).rename(target)
        flush(pack.path.parent)
        pack.path.rename(folder / pack.record.id)
