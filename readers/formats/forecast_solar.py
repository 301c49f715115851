"""A reply of Forecast.Solar. Its stamps run from sunrise to sunset, and each ends a period."""

from datetime import datetime, time, timedelta
from itertools import groupby, pairwise
from zoneinfo import ZoneInfo

from fairfeeder.readers.formats.building import FormatSource
from fairfeeder.readers.tables import Table
from fairfeeder.readers.zones import parse_zone

_FORM = "Forecast.Solar's estimate"


def read(source: FormatSource, text: bytes) -> Table | None:
    if b'"result"' not in text or not (b'"watt_hours_period"' in text or b'"watt_hours"' in text):
        return None
    reply = source.json(text)
    with source.reading("as " + _FORM):
        result = reply["result"]
        # Stamps with no offset are on the clock of the roof's own place.
        place = (reply.get("message") or {}).get("info", {}).get("timezone")
        zone = parse_zone(source.settings.timezone or place or "") or ZoneInfo(source.timezone)
        is_running = "watt_hours_period" not in result
        given = result["watt_hours" if is_running else "watt_hours_period"]
        moments = map(datetime.fromisoformat, given)
        local = (at.astimezone(zone) if at.tzinfo else at.replace(tzinfo=zone) for at in moments)
        points = sorted(zip(local, map(float, given.values()), strict=True))
        rows: list[tuple[float, float, float]] = []
        for day, group in groupby(points, lambda point: point[0].date()):
            stamps, energies = map(list, zip(*group, strict=True))
            if is_running:
                energies = [later - earlier for earlier, later in pairwise([0.0, *energies])]
            first, last = (datetime.combine(day + timedelta(n), time(), zone) for n in (0, 1))
            edges = [moment.timestamp() for moment in (first, *stamps, last)]
            if energies[0] and len(stamps) > 1:  # The reply lacks its sunrise.
                edges.insert(1, max(2 * edges[1] - edges[2], edges[0]))
                energies.insert(0, 0.0)
            periods = zip(pairwise(edges), [*energies, 0.0], strict=True)
            rows += [(start, end, energy) for (start, end), energy in periods if end > start]
    starts, ends, values = zip(*rows, strict=True) if rows else ((), (), ())
    return source.table(_FORM, starts, ends, {"PV, watt_hours_period (Wh)": values})
