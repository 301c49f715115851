"""Day-ahead prices from Energy-Charts and aWATTar."""

import hashlib
from datetime import datetime

from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.addresses import redact
from fairfeeder.forecasts.interface import Reading, SourceUnavailableError
from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.forecasts.sources.download import api_key, download, endpoint, json_object
from fairfeeder.forecasts.sources.series_source import Series, SeriesSource
from fairfeeder.readers.series.file_unit import wrong_currency
from fairfeeder.readers.series.reader import read_series
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.units import currencies_of
from fairfeeder.readers.tables.reading import EmptyTableError
from fairfeeder.readers.timegrid import HOUR, MINUTE, Period, moment_at

_AWATTAR_HOSTS = {
    "DE": "https://api.awattar.de",
    "DE-LU": "https://api.awattar.de",
    "AT": "https://api.awattar.at",
}
# The zone goes without saying only where the site's clock has just one.
_ZONE_OF_CLOCK = {"Europe/Berlin": "DE-LU", "Europe/Luxembourg": "DE-LU", "Europe/Vienna": "AT"}
_COLUMNS = {
    "energy-charts": ("unix_seconds", "price"),
    "awattar": ("start_timestamp", "marketprice"),
}


class PriceService(SeriesSource):
    def __init__(self, role: Role) -> None:
        super().__init__(role)
        settings, context = role.settings, role.context
        if "EUR" not in currencies_of(context.currency):
            raise InputError(wrong_currency(context.site_file, role.key, "EUR", context.currency))
        zone = settings.bidding_zone or _ZONE_OF_CLOCK.get(context.timezone, "")
        self._zone = zone.strip()
        if settings.source == "energy-charts":
            host, path = "https://api.energy-charts.info", "/price"
            known, choices = bool(zone), "such as DE-LU, AT, FR or NL"
        else:
            host, path = _AWATTAR_HOSTS.get(self._zone.upper(), ""), "/v1/marketdata"
            known, choices = bool(host or settings.base_url), "DE or AT"
        if not known:
            message = f"{settings.source} needs a bidding zone that it serves."
            raise role.error(message, f"Set one, {choices}.", "bidding_zone")
        self._url = endpoint(settings.base_url or host, path)
        self._about = {"url": redact(self._url), "bidding zone": self._zone or "as the host's"}

    def series(self, period: Period) -> Series:
        role, shown = self.role, self._about["url"]
        # The margin gives gaps their neighbours, and shows the step even for one interval.
        margin = role.settings.max_gap_minutes * MINUTE + HOUR
        start, end = (
            int(edge) // HOUR * HOUR for edge in period.edges[[0, -1]] + [-margin, margin]
        )
        if role.settings.source == "awattar":
            query = {"start": str(start * 1000), "end": str(end * 1000)}
        else:
            first, last = (f"{moment_at(edge):%Y-%m-%dT%H:%MZ}" for edge in (start, end))
            query = {"bzn": self._zone, "start": first, "end": last}
        body = download(role, self._url, query, api_key(role))
        json_object(body, shown)

        time_column, column = _COLUMNS[role.settings.source]
        settings = SourceSettings(
            path=shown, time_column=time_column, column=column, stamps="start"
        )
        request = SeriesRequest("price", (), period.timezone, role.context.currency, 15 * MINUTE)
        try:
            file = read_series(body, shown, settings, request)
        except EmptyTableError:
            message = f"{shown} has not published the prices from {period.label(0)} yet."
            raise SourceUnavailableError(message) from None
        except InputError as error:
            raise SourceUnavailableError(f"The reply cannot be used. {error}") from None
        provenance = {**self._about, "sha256": hashlib.sha256(body).hexdigest()}
        return Series(shown, file.parts, {**self._about, **file.understood}, provenance)

    def inspect(self, minutes: int, as_of: datetime) -> Reading:
        api_key(self.role)
        return self._described(minutes, as_of, {**self._about, "unit": "EUR/MWh"})
