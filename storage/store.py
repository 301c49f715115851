"""The Parquet store: `KIND/DAY/RUN/TABLE.parquet`, with a `run.json` beside the tables.

A run is written in a hidden folder and renamed into place, so it appears whole or not at all.
"""

import json
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from importlib.metadata import version
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.storage.disk import StoreError, entries, flush, readable, writable
from fairfeeder.storage.kept_files import keep_feeder
from fairfeeder.storage.records import (
    FORMAT_VERSION,
    KINDS,
    PLAN_KINDS,
    SPANNING_KINDS,
    Kind,
    RunRecord,
)
from fairfeeder.storage.tables import CHECKS, conform
from fairfeeder.storage.validation import Validated, validate

__all__ = ["StagedRun", "Store", "StoreError", "StoredRun"]

_RECORD = "run.json"
_ID_FORMAT = "%Y%m%dT%H%M%S-%f"
_RUN_NAME = r"\d{8}T\d{6}-\d{6}"
_DAY_NAME = r"\d{4}-\d\d-\d\d"


@dataclass(frozen=True)
class StoredRun:
    path: Path
    record: RunRecord

    def read(self, table: str, filters: list[tuple] | None = None) -> pa.Table:
        """One table, or the rows of it that pass pyarrow's `filters`."""
        return conform(table, _read_parquet(self._file(table), filters))

    def batches(self, table: str) -> Iterator[pa.Table]:
        """One table in pieces, for those too large to hold at once."""
        with readable(self._file(table)), _open_parquet(self._file(table)) as file:
            if file.metadata.num_rows == 0:
                yield conform(table, file.schema_arrow.empty_table())
            for batch in file.iter_batches():
                yield conform(table, pa.Table.from_batches([batch]))

    def _file(self, table: str) -> Path:
        if table not in self.record.tables:
            message = f"This {self.record.kind} run has no table {table!r}."
            fix = f"It has {', '.join(self.record.tables)}."
            raise InputError(Problem(str(self.path), "", message, fix))
        return self.path / f"{table}.parquet"


class Store:
    """Reading creates nothing on disk."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def runs(self, kinds: Iterable[Kind] = KINDS, day: date | None = None) -> Iterator[StoredRun]:
        """Runs of these kinds that cover the day, newest first. Records are read on demand."""
        folders = [folder for kind in kinds for folder in self._folders(kind, day)]
        for folder in sorted(folders, key=lambda folder: folder.name, reverse=True):
            run = _open(folder)
            if day is None or run.record.day <= day <= run.record.last_day:
                yield run

    def run(self, run_id: str) -> StoredRun | None:
        folders = (folder for kind in KINDS for folder in self._folders(kind, None))
        return next((_open(folder) for folder in folders if folder.name == run_id), None)

    def days(self, kind: Kind) -> list[date]:
        """The days, in order, on which runs of a kind begin."""
        return sorted({_open_day(folder) for folder in self._folders(kind, None)})

    def _folders(self, kind: Kind, day: date | None) -> list[Path]:
        one_day = day is not None and kind not in SPANNING_KINDS
        days = [self.path / kind / str(day)] if one_day else entries(self.path / kind, _DAY_NAME)
        return [folder for each in days for folder in entries(each, _RUN_NAME)]

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Keep other writers out, so that what was read still holds when a run is published."""
        with FileLock(self.path / ".lock", is_singleton=True):
            yield

    @contextmanager
    def stage(self) -> Iterator["StagedRun"]:
        """A run in the making. Unless it is published inside the block, nothing of it is left."""
        staging = self.path / ".staging"
        folder = staging / uuid.uuid4().hex
        with writable(self.path):
            staging.mkdir(parents=True, exist_ok=True)
            _sweep(staging)
            with _claim(folder):
                folder.mkdir()
                staged = StagedRun(self, folder)
                try:
                    yield staged
                finally:
                    staged.close()

    def checks(self, day: date | None = None) -> pa.Table:
        """The log of real-time checks, for one day or for all."""
        files = sorted(entries(self.path / "checks", rf"{day or _DAY_NAME}\.parquet"))
        parts = [conform(CHECKS.name, _read_parquet(file)) for file in files]
        return pa.concat_tables(parts or [CHECKS.schema.empty_table()])

    def checked_days(self) -> list[date]:
        files = entries(self.path / "checks", rf"{_DAY_NAME}\.parquet")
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
        self._folder = folder
        self._writers: dict[str, pq.ParquetWriter] = {}

    def append(self, validated: Validated) -> None:
        """Write these rows now, so that a long run needs no more memory than one piece of it."""
        for name, table in validated.tables.items():
            if name not in self._writers:
                file = self._folder / f"{name}.parquet"
                repeating = [field.name for field in table.schema if field.type != pa.float64()]
                self._writers[name] = pq.ParquetWriter(
                    file,
                    table.schema,
                    compression="zstd",
                    use_dictionary=repeating,
                    write_page_checksum=True,
                )
            self._writers[name].write_table(table)

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()

    def publish(self, record: RunRecord) -> StoredRun:
        self.close()
        with self._store.lock():
            if record.kind in ("day-ahead", "settlement"):
                keep_feeder(self._store.path, record.inputs.get("feeder", {}), self._folder)
            created_at = self._later_than_others(record)
            stamped: Mapping[str, object] = {
                "id": created_at.strftime(_ID_FORMAT),
                "created_at": created_at,
                "as_of": record.as_of.astimezone(UTC),
                "software_version": version("fairfeeder"),
                "tables": tuple(self._writers),
            }
            record = record.model_copy(update=stamped)
            (self._folder / _RECORD).write_text(record.model_dump_json(indent=2), "utf-8")
            for file in (*self._folder.iterdir(), self._folder):
                flush(file)
            target = self._store.path / record.kind / str(record.day) / record.id
            target.parent.mkdir(parents=True, exist_ok=True)
            self._folder.rename(target)
            flush(target.parent)
        return _open(target)

    def _later_than_others(self, record: RunRecord) -> datetime:
        """Now, unless the clock was set back: the newest run of a day must sort last."""
        now = datetime.now(UTC)
        newest = next(self._store.runs({*PLAN_KINDS, record.kind}, record.day), None)
        if newest is None or newest.record.created_at is None:
            return now
        return max(now, newest.record.created_at + timedelta(microseconds=1))


def _open_day(folder: Path) -> date:
    return date.fromisoformat(folder.parent.name)


def _open(folder: Path) -> StoredRun:
    file = folder / _RECORD
    with readable(file):
        fields = json.loads(file.read_bytes())
        if isinstance(fields, dict) and fields.get("format_version", 0) > FORMAT_VERSION:
            raise StoreError(
                f"{file} has store format {fields['format_version']}, and this release reads up "
                f"to format {FORMAT_VERSION}. Upgrade fairfeeder."
            )
        return StoredRun(folder, RunRecord.model_validate(fields))


def _read_parquet(file: Path, filters: list[tuple] | None = None) -> pa.Table:
    with readable(file):
        if filters:
            return pq.read_table(
                file, filters=filters, partitioning=None, page_checksum_verification=True
            )
        with _open_parquet(file) as parquet:
            return parquet.read()


def _open_parquet(file: Path) -> pq.ParquetFile:
    return pq.ParquetFile(file, page_checksum_verification=True)


@contextmanager
def _claim(folder: Path) -> Iterator[None]:
    """Own a staging folder, and remove it afterwards. A killed owner's claim lapses by itself."""
    lock = folder.with_suffix(".lock")
    with FileLock(lock, timeout=0):
        try:
            yield
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        lock.unlink()


def _sweep(staging: Path) -> None:
    for folder in staging.iterdir():
        if folder.is_dir():
            with suppress(Timeout), _claim(folder):
                pass
