"""The energy community report of EDA, Austria's exchange for energy data.

Each metering point has several pairs of columns, a quantity and its quality, under a stack of
header rows. Only the totals are what the meter read: the rest is how the community shared them.
"""

import numpy as np

from fairfeeder.readers.formats.building import FormatSource, first_rows
from fairfeeder.readers.series.stamp_text import has_date
from fairfeeder.readers.tables import Table
from fairfeeder.readers.tables.cells import Cells
from fairfeeder.readers.tables.names import column_key, tidy

_TOTALS = {
    "gesamtverbrauch": "import: Gesamtverbrauch lt. Messung",
    "gesamtegemeinschaftlicheerzeugung": "export: Gesamte Erzeugung lt. Messung",
}
_HEADER_ROWS = 40


def read(source: FormatSource, cells: Cells) -> Table | None:
    labels = [column_key(row[0]) for row in first_rows(cells, 6)]
    if "meteringpointid" not in labels:
        return None
    head = first_rows(cells, _HEADER_ROWS)
    by_label = {column_key(row[0]): row for row in head}
    if "metercode" not in by_label:
        return None
    points, codes = by_label["meteringpointid"], by_label["metercode"]
    columns = ["Period start", *[""] * len(points)]
    for at, (point, code) in enumerate(zip(points, codes, strict=False)):
        total = next(
            (name for key, name in _TOTALS.items() if column_key(code).startswith(key)), ""
        )
        if not total or not any(map(str.isdigit, point)):
            continue
        if not column_key(code).endswith("kwh"):
            raise source.error(f"The column {code!r} is not in kWh.")
        columns[at] = f"{tidy(point)} ({total}) [kWh]"
        if at + 1 >= len(points) or points[at + 1] in ("MM", ""):
            columns[at + 1] = f"{tidy(point)} (quality)"
    first = next((at for at, row in enumerate(head) if has_date(row[0])), cells.count)
    width = max(map(len, head))
    return Table(
        source.name,
        cells,
        np.arange(first, cells.count),
        [name or f"#{at}" for at, name in enumerate([*columns, *[""] * width][:width])],
        form="EDA energy community report",
        decimal=source.settings.decimal,
    )
