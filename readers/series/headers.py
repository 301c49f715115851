"""What the words of a header suggest about its column."""

import re

from fairfeeder.readers.tables.names import fold


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


START = _vocabulary(
    "start starts starting begin beginning beginn from von ab van début debut inicio desde inizio "
    "fra från hb"
)
END = _vocabulary(
    "end ends ending ended ende to bis until till til tot fin fine fim hasta einde slut koniec he"
)
_END_COMPOUND = re.compile(
    r"(?:interval+|hour|period[en]?|time|date)end|^(?:end|eind|slutt?|loppu)"
    r"(?:time|dat|zeit|tijd|tid|aika)"
)
# As in `converted to UTC` or `rounded to the hour`.
_IDLE_TO = re.compile(r"(?<=ed|ve)[ _]to[ _](?=\w)", re.IGNORECASE)
HOUR = _vocabulary("hour hours hr he hb stunde hora heure uur ora godzina hodina óra tunti timme")
PERIOD = _vocabulary("period periode periodo interval sp slot quarter viertelstunde position")
TIME = HOUR | _vocabulary(
    "time times timestamp datetime date day stamp ts epoch unix utc zeit uhrzeit datum "
    "zeitstempel fecha tijd interval"
)
BOOKKEEPING = _vocabulary(
    "created generated updated modified published issued exported export received inserted "
    "lastchanged"
)
NOT_A_VALUE = _vocabulary("id ptid version flag status quality type code index no nr number")
HOUSEHOLD = _vocabulary(
    "household home house meter customer id name zähler zählpunkt mpan nmi ean mprn cups prm pod "
    "esiid gsrn"
)
VALUE = _vocabulary("value wert")
QUANTITY = {
    "demand": _vocabulary("value wert demand load consumption usage use verbrauch bezug last"),
    "pv": _vocabulary("value wert pv solar generation production erzeugung yield"),
    "price": _vocabulary("value wert price marketprice preis prix precio prijs rrp lmp lbmp spot"),
}
DATE_PARTS = {
    "year": _vocabulary("year jahr yyyy año année jaar"),
    "month": _vocabulary("month monat mes mois maand"),
    "day": _vocabulary("day tag día dia jour dag"),
    "minute": _vocabulary("minute minutes min minuto"),
}
NOT_A_COUNT = _vocabulary("kw kwh w wh watt length duration minutes per read reading energy").union(
    *QUANTITY.values()
)
CHANNEL = _vocabulary(
    "channel direction flow register registre type typ tipo tyyppi kind quantity obis obiscode "
    "richtung energierichtung kanal richting sens rodzaj tariff tarif tarief phase entity suffix"
)
UNIT = _vocabulary("unit units uom einheit eenheid unité unite unidad unità enhet jednostka")
CURRENCY = _vocabulary("currency währung")


def words(header: str) -> frozenset[str]:
    """`IntervalStart`, `interval_start` and `INTERVAL START` have the same words."""
    return frozenset(re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))))


def edge(header: str) -> str | None:
    """`start` or `end`, if the header says which edge of the interval its stamps are."""
    found = words(_IDLE_TO.sub(" ", header))
    joined = fold(header)
    starts = bool(found & START) or "start" in joined or "beginn" in joined
    ends = bool(found & END) or _END_COMPOUND.search(joined)
    return None if starts == bool(ends) else "start" if starts else "end"


def speaks_of_end_stamps(title: str) -> bool:
    """A sentence such as `Times are interval ending`, and not a label such as `End time`."""
    found = words(title)
    return (
        len(found) > 3
        and not found & (START - {"from"})
        and bool(found & {"end", "ends", "ending", "ende"})
        and bool(found & {"time", "times", "timestamp", "timestamps", "stamps", "zeitstempel"})
    )
