"""Green Button, North America's meter download: as ESPI XML, and as CSV in blocks."""

import re
from xml.etree.ElementTree import Element

import numpy as np

from fairfeeder.readers.formats.building import FormatSource, first_rows
from fairfeeder.readers.tables import Table
from fairfeeder.readers.tables.cells import Cells
from fairfeeder.readers.tables.names import tidy
from fairfeeder.readers.tables.workbook import Sheet

_XML = "Green Button XML"
_WATT_HOURS = "72"
_FLOWS = {"1": "usage", "4": "net", "19": "export"}
# ESPI's QualityOfReading: edited, from a reference day, interpolated, questionable, derived,
# projected and mixed.
_ESTIMATED = {"7", "8", "9", "10", "11", "12", "13"}
_BLOCK = re.compile(r"Energy (\w+) time period", re.IGNORECASE)
_BLOCK_FLOWS = {"delivered": "usage", "consumption": "usage", "received": "export", "net": "net"}
_TITLE_ROWS = 40


def read_xml(source: FormatSource, text: bytes) -> Table | None:
    if not text.lstrip().startswith(b"<") or b"naesb.org/espi" not in text:
        return None
    entries = list(source.xml(text).iter("entry"))
    types = {_link(e, "self"): kind for e in entries for kind in e.iter("ReadingType")}
    readings = [entry for entry in entries if entry.find(".//MeterReading") is not None]
    rows, latest = [], None
    with source.reading(_XML):
        for entry in entries:
            latest = next(entry.iter("ReadingType"), latest)
            if entry.find(".//IntervalReading") is None:
                continue
            kind = _reading_type(entry, readings, types, latest)
            if kind is None:
                raise ValueError("some readings have no ReadingType")
            rows += _rows(entry, kind)
    # A meter's daily totals may stand beside its intervals.
    shortest: dict[tuple[str, str], int] = {}
    for point, flow, _, duration, *_ in rows:
        shortest[point, flow] = min(duration, shortest.get((point, flow), duration))
    rows = [row for row in rows if row[3] < 82_800 or shortest[row[:2]] >= 82_800]
    points, flows, starts, durations, values, quality = (
        zip(*rows, strict=True) if rows else [()] * 6
    )
    columns = {"direction": flows, "Wh": values, "quality": quality}
    titles = [title.text or "" for entry in entries for title in entry.findall("title")]
    if len(set(points)) > 1:
        columns = {"meter": points, **columns}
    ends = np.add(starts, durations)
    return source.table(_XML, starts, ends, columns, [*set(points), *dict.fromkeys(titles)])


def _link(entry: Element, relation: str) -> str:
    links = (link for link in entry.findall("link") if link.get("rel") == relation)
    return next((link.get("href", "") for link in links), "") or f"#{id(entry)}"


def _reading_type(
    block: Element, readings: list[Element], types: dict[str, Element], latest: Element | None
) -> Element | None:
    """By the links from the block's MeterReading; in a feed that has none, the nearest above."""
    own = {_link(block, "self"), _link(block, "up")}
    for reading in readings:
        links = [link.get("href", "") for link in reading.findall("link")]
        prefix = _link(reading, "self") + "/"
        is_parent = own.intersection(links) or any(link.startswith(prefix) for link in own)
        if is_parent and (linked := [types[link] for link in links if link in types]):
            return linked[0]
    return next(iter(types.values())) if len(types) == 1 else latest


def _rows(block: Element, kind: Element) -> list[tuple[str, str, int, int, float, str]]:
    def text(element: Element, path: str, default: str = "") -> str:
        return (element.findtext(path) or default).strip()

    flow = _FLOWS.get(text(kind, "flowDirection", "1"))
    if flow is None or text(kind, "uom", _WATT_HOURS) != _WATT_HOURS:
        return []  # Gas, water or reactive energy.
    scale = 10.0 ** int(text(kind, "powerOfTenMultiplier", "0"))
    point = re.search(r"UsagePoint/([^/]+)", _link(block, "self"))
    return [
        (
            point[1] if point else "",
            flow,
            int(text(reading, "timePeriod/start")),
            int(text(reading, "timePeriod/duration", text(kind, "intervalLength"))),
            float(text(reading, "value", "nan")) * scale,
            "estimated" if text(reading, "ReadingQuality/quality") in _ESTIMATED else "",
        )
        for reading in block.iter("IntervalReading")
    ]


def read_blocks(source: FormatSource, cells: Cells) -> Table | None:
    """Each day has a block of energy delivered to the home, and one of energy received from it."""
    head = first_rows(cells, _TITLE_ROWS)
    first = next((at for at, row in enumerate(head) if _BLOCK.match(_spaced(row[0]))), None)
    if first is None:
        return None
    rows, places, flow = [], [], ""
    for at in range(first, cells.count):
        period, value, quality, *_ = [*cells.row(at), "", ""]
        period = _spaced(period)
        if block := _BLOCK.match(period):
            if block[1].lower() not in _BLOCK_FLOWS or "kilowatt-hours" not in value.lower():
                message = "This block is not of kilowatt-hours delivered or received."
                raise source.error(message, "Remove it.", cells.place(at))
            flow = _BLOCK_FLOWS[block[1].lower()]
        elif period[:1].isdigit():
            rows.append([period, flow, value, quality])
            places.append(cells.place(at))
    sheet = Sheet(list(rows), places)
    sheet.points_by_default = cells.points_by_default
    return Table(
        source.name,
        sheet,
        np.arange(len(rows)),
        ["time period", "direction", "Usage (kWh)", "quality"],
        form="Green Button CSV",
        decimal=source.settings.decimal,
        titles=[tidy(cell) for row in head[:first] for cell in row if "period" not in cell],
    )


def _spaced(text: str) -> str:
    return " ".join(text.split())
