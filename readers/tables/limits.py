"""The largest tables read. A year of quarter hours for 10,000 homes is 350 million values."""

import os

from fairfeeder.core.errors import InputError, Problem

GIB = 2**30
MAX_BYTES = 32 * GIB
MAX_CELLS = 2_000_000_000
MAX_COLUMNS = 1_000_000
MAX_WORKBOOK_BYTES = 2 * GIB
"""Unpacked."""
MAX_STREAMED_BYTES = 128 * GIB
MAX_STREAMED_STAMPS = 1_000_000
_MEMORY_SHARE = 0.5
_BYTES_PER_STAMPED_ROW = 256


def byte_limit() -> int:
    """The stated limit, or less on a machine that could not hold such a file."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return MAX_BYTES
    return min(MAX_BYTES, int(memory * _MEMORY_SHARE))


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
    raise InputError(Problem(name, "", message, fix))
