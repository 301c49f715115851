"""From a file of any supported format to a table. The content decides, not the name."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from fairfeeder.core.arrays import Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.readers.tables import limits
from fairfeeder.readers.tables.cells import Cells
from fairfeeder.readers.tables.delimited import SEPARATORS, Delimited
from fairfeeder.readers.tables.header import Header, StampTest, find_header
from fairfeeder.readers.tables.json_tables import Records
from fairfeeder.readers.tables.names import column_key, fold, is_totals_row
from fairfeeder.readers.tables.parquet import Parquet, read_parquet
from fairfeeder.readers.tables.table import Table
from fairfeeder.readers.tables.text import WESTERN, read_bytes, to_utf8
from fairfeeder.readers.tables.workbook import Sheet, read_sheets

_MARKUP = re.compile(rb"\s*<(?:!doctype|html|\?xml|!--|[\w:]+\s+xmlns)", re.IGNORECASE)
_JSON = re.compile(rb'\s*(?:\{\s*["}]|\[\s*[{\]])')
_SAVE_AGAIN = "Save it as CSV, xlsx or Parquet."
_UNPACK_STEP = 2**24


def read_table(
    source: Path | bytes,
    *,
    name: str | None = None,
    expect: Iterable[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    is_stamp: StampTest | None = None,
    recognise: Callable[[bytes | Cells], Table | None] = lambda content: None,
) -> Table:
    """Read a table whose header holds the names in `expect`, or whose rows hold time stamps.

    `recognise` is first shown the XML, the JSON or the rows, and may know their format.
    """
    name = name or (str(source) if isinstance(source, Path) else "the table")
    with limits.within_memory(name):
        data = unpack(read_bytes(source, name) if isinstance(source, Path) else source, name)
        keys = frozenset(map(column_key, expect))
        return _as_table(data, name, keys, encoding, decimal, sheet, is_stamp, recognise)


def _as_table(
    data: bytes,
    name: str,
    keys: frozenset[str],
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
    is_stamp: StampTest | None,
    recognise: Callable[[bytes | Cells], Table | None],
) -> Table:
    if data.startswith(b"PAR1"):
        return typed_table(name, read_parquet(data, name), decimal)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        message = "This is an old or password-protected Excel file."
        raise InputError(Problem(name, "", message, _SAVE_AGAIN))
    if data.startswith(b"PK\x03\x04"):
        sheets = read_sheets(data, name, sheet)
        for page in sheets.values():
            if (table := recognise(page)) is not None:
                return table
        joined, header, form = _join_sheets(sheets, name, keys, is_stamp)
        return _under_header(name, joined, np.arange(joined.count), header, form, decimal, [])
    data, codec = to_utf8(data, name, encoding)
    if not is_delimited(data) and (table := recognise(data)) is not None:
        return table
    if _MARKUP.match(data):
        raise InputError(Problem(name, "", "This is a web page or XML.", _SAVE_AGAIN))
    cells = Records(data, name) if _JSON.match(data) else Delimited(data, name)
    if not cells.count:
        raise _empty(name)
    if isinstance(cells, Records):
        return typed_table(name, cells, decimal)
    if (table := recognise(cells)) is not None:
        return table
    return text_table(name, cells, find_header(cells, keys, is_stamp), codec, encoding, decimal)


def is_delimited(start: bytes) -> bool:
    return not (_MARKUP.match(start) or _JSON.match(start.removeprefix(codecs.BOM_UTF8)))


def typed_table(name: str, cells: Parquet | Records, decimal: str | None) -> Table:
    form = "JSON" if isinstance(cells, Records) else "Parquet"
    return Table(name, cells, np.arange(cells.count), cells.names, form=form, decimal=decimal)


def text_table(
    name: str,
    cells: Delimited,
    header: Header,
    codec: str,
    encoding: str | None,
    decimal: str | None,
) -> Table:
    form = f"text in {codec}, separated by {SEPARATORS.get(cells.separator, cells.separator)}"
    notes = []
    if codec == WESTERN and encoding is None:
        notes.append(f"{name} is not UTF-8 and was read as Western European text ({WESTERN}).")
    rows = cells.body(header.row, header.first_data_row)
    return _under_header(name, cells, rows, header, form, decimal, notes)


def _under_header(
    name: str,
    cells: Cells,
    rows: Ints,
    header: Header,
    form: str,
    decimal: str | None,
    notes: list[str],
) -> Table:
    if len(names := list(filter(None, header.names))) == 1 and re.search("[,;\t]", names[0]):
        message = (
            "Each row is in one cell, as when a spreadsheet opens CSV with the wrong separator."
        )
        raise InputError(Problem(name, "", message, "Use the original file, or split the column."))
    limits.check_shape(name, len(rows), len(header.names))
    rows, totals = _without_totals(cells, rows)
    notes += [f"{name}, {cells.place(row)}: left out a row of totals." for row in totals]
    return Table(
        name,
        cells,
        rows,
        header.names,
        header.units,
        form=form,
        decimal=decimal,
        notes=notes,
        titles=header.titles,
    )


class EmptyTableError(InputError):
    """The file holds no rows, as a meter export does before its first reading."""


def _empty(name: str) -> EmptyTableError:
    return EmptyTableError(Problem(name, "", "The file holds no rows.", "Export it again."))


def unpack(data: bytes, name: str) -> bytes:
    """What a gzip file, or a zip archive of one file, holds. Anything else is left as it is."""
    try:
        if data.startswith(b"\x1f\x8b"):
            parts, size = [], 0
            with gzip.open(io.BytesIO(data)) as stream:
                while part := stream.read(_UNPACK_STEP):
                    parts.append(part)
                    size += len(part)
                    limits.check_unpacked(name, size)
            return b"".join(parts)
        if data.startswith(b"PK\x03\x04"):
            return _unzip(data, name)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        message = f"The archive or workbook is damaged: {error}."
        raise InputError(Problem(name, "", message, "Save or download it again.")) from None
    return data


def _unzip(data: bytes, name: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not member.filename.startswith("__MACOSX")
        ]
        size = sum(member.file_size for member in members)
        if any(member.filename == "xl/workbook.xml" for member in members):
            limits.check_bytes(name, size, limits.MAX_WORKBOOK_BYTES)
            return data
        if len(members) != 1:
            message = f"This is an archive of {len(members)} files, not an xlsx workbook."
            raise InputError(Problem(name, "", message, f"Unpack it. {_SAVE_AGAIN}"))
        limits.check_bytes(name, size)
        return archive.read(members[0])


def _join_sheets(
    sheets: dict[str, Sheet], name: str, keys: frozenset[str], is_stamp: StampTest | None
) -> tuple[Sheet, Header, str]:
    """The data rows of the sheets that hold the table, such as one for each month."""
    if not sheets:
        raise _empty(name)
    headers = {title: find_header(cells, keys, is_stamp) for title, cells in sheets.items()}
    best = max(header.fit for header in headers.values())
    headers = {title: header for title, header in headers.items() if header.fit == best}
    first = next(iter(headers.values()))
    if not best:
        headers = dict([next(iter(headers.items()))])
    layouts = {fold("\n".join((*header.names, *header.units))) for header in headers.values()}
    if len(layouts) > 1:
        message = f"Sheets {listed_in_quotes(headers)} hold different tables."
        raise InputError(Problem(name, "", message, "Set `sheet`, or keep only one."))
    rows, places = [], []
    for title, header in headers.items():
        rows += sheets[title].rows[header.first_data_row :]
        places += sheets[title].places[header.first_data_row :]
    return Sheet(rows, places), first, f"xlsx, from {listed_in_quotes(headers, 3)}"


def _without_totals(cells: Cells, rows: Ints) -> tuple[Ints, list[int]]:
    totals: list[int] = []
    for row in rows[:0:-1].tolist():
        if not is_totals_row(cells.row(row)):
            break
        totals.append(row)
    return rows[: len(rows) - len(totals)], totals
