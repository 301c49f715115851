"""Standard formats. Each module turns its own into a table that leaves nothing to be guessed."""

from fairfeeder.readers.formats import (
    eda,
    entsoe,
    forecast_solar,
    green_button,
    nem12,
    nord_pool,
    omie,
    sdat,
)
from fairfeeder.readers.formats.building import FormatSource
from fairfeeder.readers.tables import Table
from fairfeeder.readers.tables.cells import Cells

_OF_ROWS = (nem12.read, green_button.read_blocks, eda.read, omie.read)
_OF_DOCUMENTS = (green_button.read_xml, entsoe.read, sdat.read, nord_pool.read, forecast_solar.read)


def recognise(source: FormatSource, content: bytes | Cells) -> Table | None:
    """`content` is XML or JSON in UTF-8, or the rows of a CSV file or a sheet."""
    if isinstance(content, bytes):
        return next((t for read in _OF_DOCUMENTS if (t := read(source, content)) is not None), None)
    return next((t for read in _OF_ROWS if (t := read(source, content)) is not None), None)
