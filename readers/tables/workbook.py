"""The sheets of an xlsx workbook."""

import io
import warnings
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.readers.tables.cells import TEXT, Cells
from fairfeeder.readers.tables.names import match_names

_HALF_SECOND = timedelta(milliseconds=500)


class Sheet(Cells):
    """Rows that are not blank, each with its place in the file."""

    def __init__(self, rows: list[Sequence[Any]], places: list[str]) -> None:
        self.rows, self.places, self.count = rows, places, len(rows)

    def row(self, row: int) -> list[str]:
        return [_as_text(value) for value in self.rows[row]]

    def _values(self, rows: Ints, columns: Ints) -> list[Any]:
        indices = columns.tolist()
        picked = (self.rows[row] for row in rows.tolist())
        return [row[column] if column < len(row) else None for row in picked for column in indices]

    def text(self, rows: Ints, columns: Ints) -> pa.Array:
        return pa.array([_as_text(value) for value in self._values(rows, columns)], TEXT)

    def stored_numbers(self, rows: Ints, columns: Ints) -> tuple[Floats, Bools]:
        values = self._values(rows, columns)
        numbers = np.array([v if type(v) in (int, float) else np.nan for v in values], float)
        return numbers, np.isfinite(numbers)

    def place(self, row: int) -> str:
        return self.places[row]


def read_sheets(data: bytes, name: str, sheet: str | None) -> dict[str, Sheet]:
    """The named sheet, or else every visible one that holds something."""
    import openpyxl

    try:
        # openpyxl warns of styles and extensions that it drops; values are all that is needed.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            try:
                sheets = {page.title: _read(page) for page in _choose(book.worksheets, name, sheet)}
            finally:
                book.close()
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in many ways, with no common type.
        message = f"The workbook is damaged ({type(error).__name__})."
        raise InputError(Problem(name, "", message, "Save it again, or as CSV.")) from None
    return {title: cells for title, cells in sheets.items() if cells.count}


def _choose(pages: list[Any], name: str, sheet: str | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    titles = [page.title for page in pages]
    (at,) = match_names([sheet], titles)
    if at < 0:
        raise InputError(
            Problem(name, "", f"No sheet is {sheet!r}.", f"It has {listed_in_quotes(titles)}.")
        )
    return [pages[at]]


def _read(page: Any) -> Sheet:
    # Some programs write a wrong size into the sheet.
    page.reset_dimensions()
    rows, places = [], []
    for number, row in enumerate(page.iter_rows(values_only=True), 1):
        if any(value is not None and str(value).strip() for value in row):
            rows.append(row)
            places.append(f"sheet {page.title}, row {number}")
    return Sheet(rows, places)


def _as_text(value: Any) -> str:
    """The cell as it would be typed. Times are fractions of a day, so they are rounded."""
    if isinstance(value, str):
        # JSON can escape half a character, which has no UTF-8.
        return value if value.isascii() else value.encode(errors="replace").decode()
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        # Past 15 digits, a spreadsheet has lost the end of a meter's number.
        return str(int(value)) if abs(value) < 1e15 else f"{value:.14E}"
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    elif isinstance(value, datetime) and value.year == 1900 and value.month == 1:
        value = value - datetime(1899, 12, 31)  # This is how 24:00 comes back.
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        return (value + _HALF_SECOND).isoformat(" ", "seconds")
    return str(value)
