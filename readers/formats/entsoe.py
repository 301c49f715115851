"""ENTSO-E's price document. Under curve type A03, a price that repeats is left out."""

import re

import numpy as np

from fairfeeder.readers.formats.building import FormatSource, instant
from fairfeeder.readers.tables import Table
from fairfeeder.readers.timegrid import MINUTE

_FORM = "ENTSO-E's price document"
_DAY_AHEAD = "A01"
_MOST_POINTS = 40_000


def read(source: FormatSource, text: bytes) -> Table | None:
    if b"<Publication_MarketDocument" not in text[:1000]:
        return None
    rows, others = [], set()
    is_chosen = any(key.casefold() == "sequence" for key in source.settings.where)
    with source.reading("as " + _FORM):
        for series in source.xml(text).iter("TimeSeries"):
            said = {child.tag: (child.text or "").strip() for child in series}
            unit = f"{said['currency_Unit.name']}/{said['price_Measure_Unit.name']}"
            sequence = said.get("classificationSequence_AttributeInstanceComponent.position", "1")
            if said.get("contract_MarketAgreement.type", _DAY_AHEAD) != _DAY_AHEAD:
                others.add("an intraday auction")
                continue
            if sequence != "1" and not is_chosen:
                others.add(f"a second exchange (sequence {sequence})")
                continue
            for period in series.iter("Period"):
                first, last = (instant(period.findtext(f"*/{e}", "")) for e in ("start", "end"))
                step = int(re.sub(r"PT(\d+)M", r"\1", period.findtext("resolution", ""))) * MINUTE
                if not step or (last - first) // step > _MOST_POINTS:
                    raise ValueError("a period has too many points")
                given = {
                    int(point.findtext("position", "")): float(point.findtext("price.amount", ""))
                    for point in period.iter("Point")
                }
                price = np.nan
                for position, start in enumerate(range(first, last, step), 1):
                    price = given.get(position, price if said.get("curveType") == "A03" else np.nan)
                    rows.append((start, start + step, f"Sequence {sequence}", price, unit))
    if others and not rows:
        message = f"It has no day-ahead prices, only those of {' and '.join(sorted(others))}."
        fix = "Download it with contract_MarketAgreement.type=A01."
        if any("sequence" in text for text in others):
            fix += ' If you do buy at that exchange, set where = { Sequence = "Sequence 2" }.'
        raise source.error(message, fix)
    starts, ends, *more = zip(*rows, strict=True) if rows else [()] * 5
    return source.table(
        _FORM, starts, ends, dict(zip(("Sequence", "price", "unit"), more, strict=True))
    )
