"""One stored run, wherever its files are: in its folder, among the shared tables, or in a pack."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.storage.disk import StoreError, checksum, entries, readable
from fairfeeder.storage.records import FORMAT_VERSION, RunRecord
from fairfeeder.storage.tables import conform

RECORD = "run.json"
PACK = "runs.zip"
RUN_NAME = r"\d{8}T\d{6}-\d{6}"
_HELD_BYTES = 2**24
"""A larger table is read in parts, on the strength of Parquet's own page checksums."""
_NOT_AS_WRITTEN = "it is not the file that was stored"


@dataclass(frozen=True)
class StoredRun:
    path: Path
    """Its folder; for a run in a pack, the folder that it had."""
    record: RunRecord

    def read(self, table: str, filters: list[tuple] | None = None) -> pa.Table:
        """One table, or the rows of it that pass pyarrow's `filters`."""
        with readable(self.file(table)):
            return conform(table, read_parquet(self._source(table), filters))

    def batches(self, table: str) -> Iterator[pa.Table]:
        """One table in pieces, for those too large to hold at once."""
        with readable(self.file(table)), _open_parquet(self._source(table)) as file:
            if file.metadata.num_rows == 0:
                yield conform(table, file.schema_arrow.empty_table())
            for batch in file.iter_batches():
                yield conform(table, pa.Table.from_batches([batch]))

    def verify(self, table: str) -> None:
        """By its checksum, or by reading all of it if the run is from before checksums."""
        if table not in self.record.checksums:
            for _ in self.batches(table):
                pass
            return
        with readable(self.file(table)):
            source = self._source(table)
            if isinstance(source, Path) and checksum(source) != self.record.checksums[table]:
                raise ValueError(_NOT_AS_WRITTEN)

    def file(self, table: str) -> Path:
        if table not in self.record.tables:
            message = f"This {self.record.kind} run has no table {table!r}."
            fix = f"It has {', '.join(self.record.tables)}."
            raise InputError(Problem(str(self.path), "", message, fix))
        if table in self.record.shared:
            return shared_file(self.path.parents[2], table, self.record.checksums[table])
        return self.path / f"{table}.parquet"

    def _source(self, table: str) -> Path | pa.BufferReader:
        file, expected = self.file(table), self.record.checksums.get(table)
        if self.record.kind != "real-time" and file.stat().st_size > _HELD_BYTES:
            return file
        content = content_of(file)
        if expected and hashlib.sha256(content).hexdigest() != expected:
            raise ValueError(_NOT_AS_WRITTEN)
        return pa.BufferReader(content)


def shared_file(store: Path, table: str, digest: str) -> Path:
    return store / "shared" / f"{table}-{digest[:20]}.parquet"


def open_run(folder: Path) -> StoredRun:
    file = folder / RECORD
    with readable(file):
        fields = json.loads(content_of(file))
        if isinstance(fields, dict) and fields.get("format_version", 0) > FORMAT_VERSION:
            raise StoreError(
                f"{file} has store format {fields['format_version']}, and this release reads up "
                f"to format {FORMAT_VERSION}. Upgrade fairfeeder."
            )
        return StoredRun(folder, RunRecord.model_validate(fields))


def content_of(file: Path) -> bytes:
    """A file of a run's folder, even if the run has been packed since it was found."""
    try:
        return file.read_bytes()
    except FileNotFoundError:
        if not (pack := pack_among(entries(file.parents[1], RUN_NAME))):
            return file.read_bytes()
    with readable(pack / PACK):
        archive, member = _archive(pack), f"{file.parent.name}/{file.name}"
        if member in archive.NameToInfo:
            return archive.read(member)
    return file.read_bytes()


def pack_among(folders: list[Path]) -> Path | None:
    """The pack among the run folders of one day. It is always the newest."""
    newest = max(folders, default=None)
    return newest if newest and (newest / PACK).exists() else None


def packed_folders(pack: Path) -> list[Path]:
    """The folders that the runs in a pack had."""
    with readable(pack / PACK):
        names = {name.partition("/")[0] for name in _archive(pack).namelist()}
    return [pack.with_name(name) for name in sorted(names)]


def _archive(pack: Path) -> zipfile.ZipFile:
    found = (pack / PACK).stat()
    return _open_archive(pack / PACK, found.st_mtime_ns, found.st_size, os.getpid())


@lru_cache(maxsize=4)
def _open_archive(file: Path, *_version: int) -> zipfile.ZipFile:
    """Its list of files is read once. A forked process must not share the place in the file."""
    return zipfile.ZipFile(file)


def read_parquet(source: Path | pa.BufferReader, filters: list[tuple] | None = None) -> pa.Table:
    if filters:
        return pq.read_table(
            source, filters=filters, partitioning=None, page_checksum_verification=True
        )
    with _open_parquet(source) as parquet:
        # Threads cost more than they save on all but a large table.
        return parquet.read(use_threads=isinstance(source, Path))


def _open_parquet(source: Path | pa.BufferReader) -> pq.ParquetFile:
    return pq.ParquetFile(source, page_checksum_verification=True)
