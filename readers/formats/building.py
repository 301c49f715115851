"""What the modules of the standard formats share."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pyarrow as pa

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table
from fairfeeder.readers.tables.cells import Cells
from fairfeeder.readers.tables.parquet import Parquet
from fairfeeder.readers.tables.reading import EmptyTableError


@dataclass(frozen=True)
class FormatSource:
    name: str
    settings: FileSettings
    timezone: str
    """The site's."""

    def error(self, message: str, fix: str = "Download it again.", place: str = "") -> InputError:
        return InputError(Problem(self.name, place, message, fix))

    @contextmanager
    def reading(self, form: str) -> Iterator[None]:
        """Whatever goes wrong within shows that the file does not keep to its format."""
        try:
            yield
        except (
            KeyError,
            IndexError,
            TypeError,
            ValueError,
            AttributeError,
            OverflowError,
        ) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise self.error(f"This is not valid {form}: {reason}.") from None

    def table(
        self,
        form: str,
        starts: Any,
        ends: Any,
        columns: Mapping[str, Any],
        titles: Sequence[str] = (),
        revised: Any = None,
    ) -> Table:
        """`starts` and `ends` are seconds since 1970."""
        if not len(starts):
            raise EmptyTableError(Problem(self.name, "", f"This {form} holds no values."))
        stamps = (
            pa.array(np.array(at, np.int64), pa.timestamp("s", "UTC")) for at in (starts, ends)
        )
        arrays = [pa.chunked_array([pa.array(cells)]) for cells in (*stamps, *columns.values())]
        cells = _Entries(["start", "end", *columns], arrays)
        table = Table(
            self.name, cells, np.arange(cells.count), cells.names, form=form, titles=titles
        )
        table.revised = None if revised is None else np.array(revised, np.int64)
        return table

    def xml(self, text: bytes) -> Element:
        """The document, without namespaces."""
        from defusedxml import DefusedXmlException, ElementTree

        try:
            root: Element = ElementTree.fromstring(text.decode().lstrip())
        except (ParseError, DefusedXmlException) as error:
            raise self.error(f"The XML is broken or declares entities: {error}.") from None
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        return root

    def json(self, text: bytes) -> Any:
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            raise self.error(f"The JSON is broken: {error}.") from None


class _Entries(Parquet):
    def place(self, row: int) -> str:
        return f"the value from {self.row(row)[0]}"


def instant(text: str) -> int:
    """An ISO 8601 stamp with an offset, in seconds since 1970."""
    moment = datetime.fromisoformat(text.strip())
    if moment.tzinfo is None:
        raise ValueError(f"{text!r} has no offset")
    return int(moment.timestamp())


def first_rows(cells: Cells, count: int) -> list[list[str]]:
    return [[cell.strip() for cell in cells.row(row)] for row in range(min(count, cells.count))]
