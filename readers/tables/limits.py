"""The largest tables read. A year of quarter hours for 10,000 homes is 350 million values."""

from collections.abc import Iterator
from contextlib import contextmanager

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.tables.memory import memory_bytes

GIB = 2**30
MAX_BYTES = 32 * GIB
MAX_CELLS = 2_000_000_000
MAX_COLUMNS = 1_000_000
MAX_WORKBOOK_BYTES = 2 * GIB
"""Unpacked."""
MAX_STREAMED_BYTES = 128 * GIB
MAX_STREAMED_STAMPS = 1_000_000
_MEMORY_SHARE = 0.5
_BYTES_PER_LINE = 32
_BYTES_PER_STAMPED_ROW = 256


def byte_limit() -> int:
    """The stated limit, or less where this process could not hold such a file."""
    memory = memory_bytes()
    return MAX_BYTES if memory is None else min(MAX_BYTES, int(memory * _MEMORY_SHARE))


@contextmanager
def within_memory(name: str) -> Iterator[None]:
    """The last guard, for a file whose size did not show what it takes to read."""
    try:
        yield
    except MemoryError:
        _refuse(name, "There is not enough memory to read it.")


def check_unpacked(name: str, size: int) -> None:
    """While a file is unpacked, it is held twice."""
    if 2 * size > (limit := byte_limit()):
        _refuse(name, f"It unpacks to over {limit / 2 / GIB:,.1f} GiB, which is the limit here.")


def check_lines(name: str, lines: int) -> None:
    if lines > (limit := byte_limit() // _BYTES_PER_LINE):
        _refuse(name, f"It has {lines:,} lines; the limit here is {limit:,}.")


def check_bytes(name: str, size: int, limit: int | None = None) -> None:
    limit = byte_limit() if limit is None else limit
    if size > limit:
        _refuse(name, f"It holds {size / GIB:,.1f} GiB; the limit here is {limit / GIB:,.1f} GiB.")


def check_shape(name: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        _refuse(name, f"It has {columns:,} columns; the limit is {MAX_COLUMNS:,}.")
    if rows * columns > MAX_CELLS:
        _refuse(name, f"It has {rows * columns:,} cells; the limit is {MAX_CELLS:,}.")


def check_stamped_rows(name: str, rows: int) -> None:
    limit = byte_limit() // _BYTES_PER_STAMPED_ROW
    if rows > limit:
        fix = "Save it as Parquet or as CSV in UTF-8, or keep only the part that is needed."
        _refuse(name, f"It has {rows:,} rows; the limit here is {limit:,}.", fix)


def check_streamed(name: str, stamps: int, households: int) -> None:
    """While a table is first streamed, a byte says whether a household has a row at a stamp."""
    if stamps > MAX_STREAMED_STAMPS:
        _refuse(name, f"It has over {MAX_STREAMED_STAMPS:,} different stamps, which is the limit.")
    if stamps * households > (limit := min(MAX_CELLS, byte_limit())):
        _refuse(name, f"Its stamps times the households come to over {limit:,}, the limit here.")


def _refuse(name: str, message: str, fix: str = "Keep only the part that is needed.") -> None:
    raise InputError(Problem(name, "", message, fix)) from None
