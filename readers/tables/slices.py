"""A large file as a run of tables with one header, of which one is held at a time."""

import gzip
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, cast

import pyarrow as pa

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.tables import limits, parquet
from fairfeeder.readers.tables.delimited import MAX_LINES_IN_A_CELL, Delimited, has_lone_returns
from fairfeeder.readers.tables.header import Header, StampTest, find_header
from fairfeeder.readers.tables.names import column_key
from fairfeeder.readers.tables.reading import is_delimited, text_table, typed_table
from fairfeeder.readers.tables.table import Table
from fairfeeder.readers.tables.text import to_utf8

SLICE_BYTES = 16 * 2**20
_MOST_COLUMNS = 400
_BEST_COMPRESSION = 200
_BEST_OF_READINGS = 100
_LONGEST_LINE = 2**20


@dataclass
class Slices(ABC):
    path: Path
    decimal: str | None

    @abstractmethod
    def tables(self, only: Collection[int] | None = None) -> Iterator[tuple[int, Table]]:
        """Each slice with its position. `only` holds positions that an earlier pass gave."""

    def changed(self) -> InputError:
        message = "The file changed while it was being read."
        return InputError(Problem(str(self.path), "", message, "Run the command again."))


def open_slices(
    path: Path,
    over_bytes: int,
    *,
    expect: Iterable[str],
    encoding: str | None,
    decimal: str | None,
    is_stamp: StampTest,
) -> Slices | None:
    """None unless the file is a narrow table in CSV or Parquet that unpacks to `over_bytes`."""
    name = str(path)
    with _unpacked(path) as stream:
        start = stream.read(_LONGEST_LINE)
        is_packed = isinstance(stream, gzip.GzipFile | zipfile.ZipExtFile)
        size = path.stat().st_size
        limits.check_bytes(name, size, limits.MAX_STREAMED_BYTES)
        if start.startswith(b"PAR1") and not is_packed:
            with parquet.opened(path, name) as file:
                shape, schema = file.metadata, file.schema_arrow
            is_large = shape.num_rows * shape.num_columns * parquet.NUMBER_BYTES > over_bytes
            if not is_large or shape.num_columns > _MOST_COLUMNS:
                return None
            limits.check_shape(name, shape.num_rows, 1)
            return _ParquetSlices(path, decimal, shape, schema)
        start = start[: start.rfind(b"\n") + 1]
        if size * (_BEST_COMPRESSION if is_packed else 1) <= over_bytes:
            return None
        if not start or b"\0" in start or has_lone_returns(start) or not is_delimited(start):
            return None
        stream.seek(over_bytes)
        if not stream.read(1):
            return None
        # No readings shrink this far. Held in memory, such a file is refused within seconds.
        if is_packed and over_bytes > _BEST_OF_READINGS * _packed_bytes_read(path, stream):
            return None
    cells = Delimited(to_utf8(start, name, encoding)[0], name)
    if not cells.count or len(cells.row(cells.count - 1)) > _MOST_COLUMNS:
        return None
    header = find_header(cells, frozenset(map(column_key, expect)), is_stamp)
    heading = b"" if header.row is None else f"{cells.written(header.row)}\n".encode()
    return _TextSlices(path, decimal, encoding, cells.separator, header, heading)


def _packed_bytes_read(path: Path, stream: IO[bytes]) -> float:
    if isinstance(stream, gzip.GzipFile):
        return cast(IO[bytes], stream.fileobj).tell()
    with zipfile.ZipFile(path) as archive:
        (member,) = archive.infolist()
        return stream.tell() * member.compress_size / member.file_size


@contextmanager
def _unpacked(path: Path) -> Iterator[IO[bytes]]:
    try:
        with ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            stream: IO[bytes] = file
            if file.peek(2).startswith(b"\x1f\x8b"):
                stream = cast(IO[bytes], stack.enter_context(gzip.open(file)))
            elif file.peek(4).startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(file))
                file.seek(0)
                if len(archive.namelist()) == 1:
                    stream = stack.enter_context(archive.open(archive.namelist()[0]))
            yield stream
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise InputError(Problem(str(path), "", f"It cannot be read: {reason}.")) from None


@dataclass
class _TextSlices(Slices):
    encoding: str | None
    separator: str
    header: Header
    heading: bytes
    """The header's line, which is put before each later slice."""
    _known: dict[int, tuple[int, int, int]] = field(default_factory=dict)
    """By position: the length, the first line's number and a checksum."""

    def tables(self, only: Collection[int] | None = None) -> Iterator[tuple[int, Table]]:
        with _unpacked(self.path) as stream:
            for position, data in self._all(stream) if only is None else self._some(stream, only):
                yield position, self._table(position, data)

    def _all(self, stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
        position, line = 0, 1
        while data := stream.read(SLICE_BYTES) + stream.readline(_LONGEST_LINE):
            # A line break inside quotes is no place to cut.
            quotes = data.count(b'"') if b'"' in data else 0
            for _ in range(MAX_LINES_IN_A_CELL if quotes % 2 else 0):
                data += (more := stream.readline(_LONGEST_LINE))
                if more.count(b'"') % 2:
                    break
            self._known[position] = len(data), line, zlib.crc32(data)
            yield position, data
            position, line = position + len(data), line + data.count(b"\n")
            limits.check_bytes(str(self.path), position, limits.MAX_STREAMED_BYTES)

    def _some(self, stream: IO[bytes], only: Collection[int]) -> Iterator[tuple[int, bytes]]:
        for position in sorted(only):
            length, _, checksum = self._known[position]
            stream.seek(position)
            if zlib.crc32(data := stream.read(length)) != checksum:
                raise self.changed()
            yield position, data

    def _table(self, position: int, data: bytes) -> Table:
        name, header, line = str(self.path), self.header, self._known[position][1]
        data, codec = to_utf8(data, name, self.encoding, line)
        if position:
            lines = self.heading.count(b"\n")
            data, line = self.heading + data, line - lines
            header = replace(header, row=0 if lines else None, first_data_row=int(lines > 0))
        cells = Delimited(data, name, self.separator, line)
        return text_table(name, cells, header, codec, self.encoding, self.decimal)


@dataclass
class _ParquetSlices(Slices):
    metadata: Any
    schema: pa.Schema

    def tables(self, only: Collection[int] | None = None) -> Iterator[tuple[int, Table]]:
        name, names = str(self.path), self.schema.names
        texts = [at.name for at in self.schema if at.type in (pa.string(), pa.large_string())]
        size = max(SLICE_BYTES // (parquet.NUMBER_BYTES * len(names)), 1)
        options = {"read_dictionary": texts, "buffer_size": 2**20, "pre_buffer": False}
        with parquet.opened(self.path, name, **options) as file:
            if not file.metadata.equals(self.metadata):
                raise self.changed()
            for position, end, groups in self._runs(size):
                if only is not None and not any(position <= at < end for at in only):
                    continue
                if len(groups) > 1:
                    batches = [file.read_row_groups(groups, use_threads=False)]
                else:
                    batches = file.iter_batches(size, groups, use_threads=False)
                for batch in batches:
                    if only is None or position in only:
                        cells = parquet.Parquet(names, pa.table(batch).columns, position)
                        yield position, typed_table(name, cells, self.decimal)
                    position += len(batch)

    def _runs(self, size: int) -> list[tuple[int, int, list[int]]]:
        """Row groups that are read together, with their first row and the row after their last."""
        runs: list[tuple[int, int, list[int]]] = []
        end = 0
        for group in range(self.metadata.num_row_groups):
            start, end = end, end + self.metadata.row_group(group).num_rows
            if runs and end - runs[-1][0] <= size:
                runs[-1] = runs[-1][0], end, [*runs[-1][2], group]
            else:
                runs.append((start, end, [group]))
        return runs
