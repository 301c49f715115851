"""A reply of Nord Pool's data portal, with a price for each delivery area."""

from fairfeeder.readers.formats.building import FormatSource, instant
from fairfeeder.readers.tables import Table

_FORM = "Nord Pool's day-ahead prices"


def read(source: FormatSource, text: bytes) -> Table | None:
    if b'"multiAreaEntries"' not in text and b'"multiIndexEntries"' not in text:
        return None
    reply = source.json(text)
    with source.reading("as " + _FORM):
        days = reply if isinstance(reply, list) else [reply]
        entries = [
            e for day in days for e in day.get("multiAreaEntries", day.get("multiIndexEntries"))
        ]
        (currency,) = {day["currency"] for day in days}
        areas = dict.fromkeys(area for entry in entries for area in entry["entryPerArea"])
        starts = [instant(entry["deliveryStart"]) for entry in entries]
        ends = [instant(entry["deliveryEnd"]) for entry in entries]
        prices = {
            f"{area} ({currency}/MWh)": [entry["entryPerArea"].get(area) for entry in entries]
            for area in areas
        }
        return source.table(_FORM, starts, ends, prices)
