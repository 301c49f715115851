"""SDAT-CH, in which Swiss network operators deliver validated meter data."""

from xml.etree.ElementTree import Element

from fairfeeder.readers.formats.building import FormatSource, instant
from fairfeeder.readers.tables import Table
from fairfeeder.readers.timegrid import DAY, HOUR, MINUTE

_FORM = "SDAT-CH"
_FLOWS = {"ConsumptionMeteringPoint": "import", "ProductionMeteringPoint": "export"}
_KWH = {"KWH": 1.0, "MWH": 1e3, "WHR": 1e-3}
_SECONDS = {"MIN": MINUTE, "HUR": HOUR, "DAY": DAY}
# A temporary value, and an estimated one.
_NOT_MEASURED = ("21", "56")


def read(source: FormatSource, text: bytes) -> Table | None:
    if b"ValidatedMeteredData" not in text[:1000]:
        return None
    with source.reading(_FORM):
        root = source.xml(text)
        rows = [row for series in root.iter("MeteringData") for row in _rows(series)]
        created = root.findtext(".//Creation")
        revised = [instant(created) if created else 0] * len(rows)
    starts, ends, *more = zip(*rows, strict=True) if rows else [()] * 6
    columns = dict(zip(("meter", "channel", "kWh", "quality"), more, strict=True))
    return source.table(_FORM, starts, ends, columns, revised=revised)


def _rows(series: Element) -> list[tuple[int, int, str, str, float, str]]:
    """None for reactive energy."""
    scale = _KWH.get(series.findtext(".//MeasureUnit", "KWH").strip().upper())
    point = next((child for child in series if child.tag in _FLOWS), None)
    if scale is None or point is None:
        return []
    meter = "".join(point.itertext()).strip()
    first = instant(series.findtext("Interval/StartDateTime", ""))
    step = int(series.findtext("Resolution/Resolution", ""))
    step *= _SECONDS[series.findtext("Resolution/Unit", "MIN").strip().upper()]
    rows = []
    for each in series.iter("Observation"):
        start = first + step * (int(each.findtext("Position/Sequence", "")) - 1)
        kwh = scale * float(each.findtext("Volume", "").strip() or "nan")
        quality = "estimated" if each.findtext("Condition", "").strip() in _NOT_MEASURED else ""
        rows.append((start, start + step, meter, _FLOWS[point.tag], kwh, quality))
    return rows
