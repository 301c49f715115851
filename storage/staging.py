"""A run in the making: a hidden folder that is renamed into place, or else leaves nothing."""

import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from fairfeeder.storage.disk import checksum, flush, writable
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.runs import RECORD, shared_file

_SITE_TABLES = ("roster", "buses", "branches")
_SHARING_KINDS = ("real-time", "settlement")
"""A day-ahead plan holds all its tables itself. The day's many other runs would repeat them."""


@contextmanager
def workspace(store: Path) -> Iterator[Path]:
    """A hidden folder on the store's own file system, so that a rename out of it is atomic."""
    staging = store / ".staging"
    folder = staging / uuid.uuid4().hex
    with writable(store):
        staging.mkdir(parents=True, exist_ok=True)
        _sweep(staging)
        with _claim(folder):
            folder.mkdir()
            yield folder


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


class RunWriter:
    def __init__(self, store: Path, folder: Path) -> None:
        self.folder = folder
        self._store = store
        self._writers: dict[str, pq.ParquetWriter] = {}

    def write(self, tables: Mapping[str, pa.Table]) -> None:
        for name, table in tables.items():
            if name not in self._writers:
                repeating = [field.name for field in table.schema if field.type != pa.float64()]
                self._writers[name] = pq.ParquetWriter(
                    self.folder / f"{name}.parquet",
                    table.schema,
                    compression="zstd",
                    use_dictionary=repeating,
                    write_page_checksum=True,
                )
            self._writers[name].write_table(table)

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()

    def move_into_place(self, record: RunRecord) -> Path:
        """The store must be locked, and the record must have its id."""
        self.close()
        checksums = {name: checksum(self.folder / f"{name}.parquet") for name in self._writers}
        is_sharing = record.kind in _SHARING_KINDS
        shared = tuple(name for name in _SITE_TABLES if name in checksums and is_sharing)
        for name in shared:
            self._share(name, checksums[name])
        facts = {
            "tables": tuple(checksums),
            "checksums": checksums,
            "shared": shared,
            # The oldest format that can say it, so that older releases read what they can.
            "format_version": 2 if shared or record.packed else 1,
        }
        (self.folder / RECORD).write_text(record.model_copy(update=facts).sealed(), "utf-8")
        for file in (*self.folder.iterdir(), self.folder):
            flush(file)
        target = self._store / record.kind / str(record.day) / record.id
        target.parent.mkdir(parents=True, exist_ok=True)
        self.folder.rename(target)
        for folder in target.parents[:2]:
            flush(folder)
        return target

    def _share(self, name: str, digest: str) -> None:
        own, shared = self.folder / f"{name}.parquet", shared_file(self._store, name, digest)
        if shared.exists() and checksum(shared) == digest:
            own.unlink()
            return
        shared.parent.mkdir(exist_ok=True)
        flush(own)
        own.replace(shared)
        flush(shared.parent)
